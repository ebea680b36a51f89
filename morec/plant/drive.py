"""A policy with its law and its memory, in model rollouts."""

from dataclasses import dataclass

import torch
from torch import Tensor

from morec.paper.rollout import Step, World
from morec.paper.sac import Actor
from morec.plant.law import Law, Pick
from morec.recipe.choices import one_of_each
from morec.recipe.history import Layout


def last_action(s: Tensor, law: Law, layout: Layout) -> Tensor:
    last = layout.last_action(s).expand(len(s), layout.action_dim)
    return one_of_each(last, [choice.columns for choice in law.choices])


class Drive:
    """`drive(s) -> a`, for one set of rollouts. It remembers the actions that it asked for."""

    def __init__(self, actor: Actor, law: Law, layout: Layout, s: Tensor) -> None:
        self.actor, self.law, self.layout = actor, law, layout
        self.past = s[:, layout.reading_dim : layout.obs_dim]
        self.last = last_action(s, law, layout)
        self.bias = torch.zeros_like(self.last)

    def net(self, x: Tensor) -> Tensor:
        return self.actor.gaussian.net(x)[:, : self.layout.action_dim]

    def __call__(self, s: Tensor, pick: Pick | None = None) -> Tensor:
        readings = self.layout.reading_dim
        window = torch.cat([s[:, :readings], self.past], dim=1)
        x = window[:, : len(self.actor.gaussian.net.weights[0])]
        self.last, self.bias = self.law.act(torch, self.net, x, self.last, self.bias, pick)
        self.past = self.layout.unchanged(window, self.last)[:, readings:]
        return self.last


@dataclass
class Limited:
    """For SAC, the limits are part of the plant. A state ends with each action's wait."""

    world: World
    law: Law
    layout: Layout

    def __call__(self, s: Tensor, a: Tensor) -> Step:
        s, wait = s.split([s.shape[1] - a.shape[1], a.shape[1]], dim=1)
        a, wait = self.law.limited(torch, a, a, last_action(s, self.law, self.layout), wait)
        step = self.world(s, a)
        return step._replace(s_next=torch.cat([step.s_next, wait], dim=1))

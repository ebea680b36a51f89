"""A policy with its law and its memory, in model rollouts."""

from dataclasses import dataclass

import torch
from torch import Tensor

from morec.paper.rollout import Step, World
from morec.paper.sac import Actor
from morec.plant.law import Law
from morec.recipe.history import Layout


class Drive:
    """`drive(s) -> a`, for one set of rollouts. It remembers the actions that it asked for."""

    def __init__(self, actor: Actor, law: Law, layout: Layout, s: Tensor) -> None:
        self.actor, self.law, self.layout = actor, law, layout
        self.past, self.last = s[:, layout.reading_dim :], layout.last_action(s)
        self.last = self.last.expand(len(s), layout.action_dim)
        self.bias = torch.zeros_like(self.last)

    def net(self, x: Tensor) -> Tensor:
        return self.actor.gaussian.net(x)[:, : self.layout.action_dim]

    def __call__(self, s: Tensor) -> Tensor:
        readings = self.layout.reading_dim
        window = torch.cat([s[:, :readings], self.past], dim=1)
        x = window[:, : self.actor.seen]
        self.last, self.bias = self.law.act(torch, self.net, x, self.last, self.bias)
        self.past = self.layout.unchanged(window, self.last)[:, readings:]
        return self.last


@dataclass
class MoveLimited:
    """For SAC, the limit is part of the plant, and the state holds the action before."""

    world: World
    layout: Layout
    move: Tensor

    def __call__(self, s: Tensor, a: Tensor) -> Step:
        last = self.layout.last_action(s)
        return self.world(s, a.clamp(last - self.move, last + self.move))

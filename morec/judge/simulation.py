"""Whole episodes of several policies in a second ensemble, on which none of them has practised."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from morec.paper.buffer import Batch
from morec.paper.protocols import Policy
from morec.paper.rollout import Step, World
from morec.paper.sac import Actor
from morec.recipe.model import Model, disagreement
from morec.recipe.problem import Problem

IGNORANCE = 0.3  # a disagreement, in held-out errors, at which half of a member's spread is noise
REPLAYED_STEPS = 20


class Episodes(NamedTuple):
    """One policy's steps, as (steps, episodes, ·). The episodes take the members in turn."""

    steps: Batch
    alive: Tensor  # the chance that an episode has not ended before this step

    def total(self, per_step: Tensor) -> Tensor:
        """Each episode's sum over the steps that it lasts: (episodes,)."""
        return (self.alive * per_step).double().sum(dim=0)

    @property
    def mean_return(self) -> float:
        return float(self.total(self.steps.r).mean())

    @property
    def trip_rate(self) -> float:
        return float(self.total(self.steps.terminal).mean())


@dataclass
class Simulation:
    """Each episode stays in one member, so that its errors pile up as a real mismatch would."""

    problem: Problem
    ensemble: Model
    trained_in: Model
    horizon: int  # control steps in an episode
    rollouts: int  # episodes per member

    def __post_init__(self) -> None:
        held_out = self.problem.held_out
        self.members, self.count = self.ensemble.elites, self.ensemble.count
        self.error = torch.maximum(self.trained_in.error(held_out), self.ensemble.error(held_out))
        self.limits = self.problem.limits(self.error)
        self.ends_cost = bool(held_out.r.mean() > 0)
        self.usual = float(self.disagreement(held_out.s, held_out.a).mean())
        # Where the members disagree, their spread is ignorance. As noise it would topple policies.
        self.noise = IGNORANCE / (IGNORANCE + self.usual)

    def disagreement(self, s: Tensor, a: Tensor) -> Tensor:
        """How far the members, and the best one of the training ensemble, lie apart: (B,)."""
        means = [self.ensemble(s, a, self.members)[0], self.trained_in(s, a, slice(1))[0]]
        return disagreement(torch.cat(means)[..., :-1], self.error)

    def _step(self, s: Tensor, a: Tensor, noise: Tensor | float) -> Step:
        spare, never = -len(s) % self.count, torch.zeros(len(s))
        padded = (torch.cat([x, x[:1].expand(spare, -1)]) for x in (s, a))
        own_s, own_a = (x.unflatten(0, (-1, self.count)).transpose(0, 1) for x in padded)
        both = self.ensemble(own_s, own_a, self.members)
        mean, std = (x.transpose(0, 1).flatten(0, 1)[: len(s)] for x in both)
        drawn, rule = mean + std * noise, self.problem.terminated
        own = drawn.clamp(*self.ensemble.bounds)
        s_next, ended = own[:, :-1], never
        if rule:  # it may not recognise a state that has run away, which counts as a fall
            runaway = ((own != drawn)[:, :-1] & (self.error > 0)).any(dim=1) & self.ends_cost
            ended = torch.maximum(rule(s, a, s_next).float(), self.problem.ending * runaway)
        return Step(own[:, -1], s_next, ended, never, never, never)

    def undisturbed(self, noise: float = 0.0) -> World:
        """The members with this share of their spread, and with no ends and no jumps."""

        def step(s: Tensor, a: Tensor) -> Step:
            return self._step(s, a, noise * torch.randn(len(s), s.shape[1] + 1) if noise else 0.0)

        return replace(self.problem, termination=None, jump_rates=None).around(step, self.limits)

    @torch.no_grad()
    def run(self, policies: Sequence[Actor | Policy]) -> list[Episodes]:
        """All policies meet the same starts, noise and set points, so that differences show.

        An actor runs as it would be delivered.
        """
        problem, each, copies = self.problem, self.count * self.rollouts, len(policies)
        first = problem.first_rows.sample(each).s
        drives = [problem.drive(x, first) if isinstance(x, Actor) else x for x in policies]
        s, width = problem.placed(first).repeat(copies, 1), first.shape[1]

        def noisy(s: Tensor, a: Tensor) -> Step:
            return self._step(s, a, self.noise * torch.randn(each, width + 1).repeat(copies, 1))

        world = problem.replayed(problem.around(noisy, self.limits, copies))
        rows = torch.empty(self.horizon, len(s), problem.data.table.shape[1])
        alive, chances = torch.ones(len(s)), list[Tensor]()
        while (t := len(chances)) < self.horizon and alive.max() > 1e-3:
            states = s[:, :width].split(each)
            a = torch.cat([drive(x) for drive, x in zip(drives, states, strict=True)])
            step = world(s, a := problem.applied(a))
            rows[t] = Batch(s[:, :width], a, step.r, step.s_next[:, :width], step.ended).pack()
            chances.append(alive)
            # An episode that has ended stays put, or its policy would meet absurd states.
            alive = alive * (1 - step.ended)
            s = torch.where(alive[:, None] > 0, step.s_next, s)
        own = zip(*(x.split(each, dim=1) for x in (rows[:t], torch.stack(chances))), strict=True)
        return [Episodes(Batch.unpack(steps, width), chance) for steps, chance in own]

    @torch.no_grad()
    def replay(self, stretches: Sequence[Batch], clone: Actor) -> Tensor:
        """The model's reward less the logged one, per step, for each piece of held-out logs.

        It takes the logged actions, corrected as the clone would for where the model has got to.
        """
        length = min(REPLAYED_STEPS, max(len(stretch.r) for stretch in stretches))
        pieces = [x for own in stretches for x in own.pack().split(length) if len(x) == length]
        logged = Batch.unpack(torch.stack(pieces, dim=1), self.problem.data.obs_dim)
        s, errors, world = logged.s[0], [], self.undisturbed()
        for t in range(length):
            a = logged.a[t] + clone.mode(s) - clone.mode(logged.s[t])
            step = world(s, a.clamp(-1, 1))
            errors.append((step.r - logged.r[t]) * (1 - logged.terminal[t]))
            # Columns that the model holds still, such as set points, follow the logs.
            given = logged.s[min(t + 1, length - 1)] - logged.s_next[t]
            s = step.s_next + given * (t + 1 < length)
        return torch.stack(errors).mean(dim=0)

"""Disturbances and set points move in rollouts as they did in the logs.

Held still, they would teach a policy nothing about acting ahead of them. A rollout's state carries
its place in the logs as one further column. At an episode's end the replay turns back, since a
leap to another episode would be a disturbance that no plant has seen.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from morec.paper.rollout import Step, World

PLACES_TRIED = 256


@dataclass(frozen=True)
class Tape:
    values: Tensor  # (places, G), the given columns of a reading
    following: Tensor  # (places,), the place one control step later
    columns: slice  # theirs in a state
    set_points: int  # the last so many of them
    step_rate: float  # how often a set point changes in the logs, per control step
    forward: Tensor  # the places from which time runs as it did. Rollouts begin there

    @staticmethod
    def of(values: Tensor, lengths: Tensor, step: int, first: int, set_points: int) -> "Tape":
        """`values` are logged rows, in episodes of these `lengths`."""
        cycle = (2 * lengths).repeat_interleave(2 * lengths)
        start = (2 * (lengths.cumsum(0) - lengths)).repeat_interleave(2 * lengths)
        into = torch.arange(len(cycle), device=values.device) - start
        values = values[start // 2 + torch.minimum(into, cycle - 1 - into)]
        following, count = start + (into + step) % cycle, values.shape[1]
        changes = (values[following] != values)[:, count - set_points :].any(dim=1)
        rate = float(changes.float().mean())
        forward = (2 * into < cycle).nonzero()[:, 0]
        return Tape(values, following, slice(first, first + count), set_points, rate, forward)

    def placed(self, s: Tensor) -> Tensor:
        """The states, each with a random place at which the logs were much like it."""
        shape = len(s), PLACES_TRIED
        tried = self.forward[torch.randint(len(self.forward), shape, device=s.device)]
        apart = (self.values[tried] - s[:, None, self.columns]).square().sum(dim=-1)
        return torch.column_stack([s, tried.gather(1, apart.argmin(1, keepdim=True)).float()])

    def any_set_points(self, rows: int) -> Tensor:
        """Logged ones, or points between two of them."""
        places = torch.randint(len(self.values), (2, rows), device=self.values.device)
        first, second = self.values[places, self.values.shape[1] - self.set_points :]
        return torch.lerp(first, second, (3 * torch.rand_like(first[:, :1]) - 1).clamp(0, 1))


@dataclass
class Replayed:
    """A world of placed states. In training, set points also take steps that were never logged."""

    world: World
    tape: Tape
    extra_steps: float = 0.0  # their chance, per control step

    def __call__(self, s: Tensor, a: Tensor) -> Step:
        tape, columns, place = self.tape, self.tape.columns, s[:, -1].long()
        step, given = self.world(s[:, :-1], a), tape.values[tape.following[place]]
        if self.extra_steps and (count := tape.set_points):
            # A logged ramp goes on, but a step of our own lasts until the logged value changes.
            stays = given[:, -count:] == tape.values[place, -count:]
            points = torch.where(stays, s[:, columns][:, -count:], given[:, -count:])
            steps = torch.rand_like(s[:, :1]) < self.extra_steps
            given[:, -count:] = torch.where(steps, tape.any_set_points(len(s)), points).detach()
        before, after = step.s_next[:, : columns.start], step.s_next[:, columns.stop :]
        s_next = torch.column_stack([before, given, after, tape.following[place].float()])
        return step._replace(s_next=s_next)

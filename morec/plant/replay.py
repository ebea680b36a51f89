"""Disturbances and set points move in rollouts as they did in the logs.

Held still, they would teach a policy nothing about acting ahead of them. A rollout's state carries
its place in the logs as one further column. At an episode's end the replay leaps to a
similar place that has some way to go. Any other leap would be a disturbance that no plant has seen.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from morec.paper.rollout import Step, World

PLACES_TRIED, LANDINGS, LEAPS = 256, 4000, 16
ALIKE = 0.2  # in standard deviations


@dataclass(frozen=True)
class Tape:
    values: Tensor  # (places, G), the given columns of a reading
    following: Tensor  # (places, LEAPS), the place one control step later
    columns: slice  # theirs in a state
    set_points: int  # the last so many of them

    @staticmethod
    def of(values: Tensor, lengths: Tensor, step: int, first: int, set_points: int) -> "Tape":
        """`values` are logged rows, in episodes of these `lengths`."""
        places, count = torch.arange(len(values), device=values.device), values.shape[1]
        left = lengths.cumsum(0).repeat_interleave(lengths) - places
        following, ends = places + step, left <= step
        early = places[2 * left > lengths.repeat_interleave(lengths)]
        early = torch.cat(
            [early[:: 1 + len(early) // LANDINGS], (lengths.cumsum(0) - lengths)[:LANDINGS]]
        )
        # Several landings for each end, or replays would soon circle in a few of the episodes.
        generator = torch.Generator().manual_seed(0)
        luck = ALIKE * torch.rand(LEAPS, len(early), generator=generator, device="cpu").to(
            values.device
        )
        nearest = [
            (torch.cdist(x, values[early])[:, None] + luck).argmin(dim=2)
            for x in values[ends].split(100)
        ]
        landings, following = early[torch.cat(nearest)], following[:, None].repeat(1, LEAPS)
        # It lands one step after the similar place, or the replay would stand still for a step.
        following[ends] = landings + step * ~ends[landings]
        return Tape(values, following, slice(first, first + count), set_points)

    def placed(self, s: Tensor) -> Tensor:
        """The states, each with a random place at which the logs were much like it."""
        tried = torch.randint(len(self.values), (len(s), PLACES_TRIED), device=s.device)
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
        place_next = tape.following[place, torch.randint(LEAPS, (1,), device=s.device)]
        step, given = self.world(s[:, :-1], a), tape.values[place_next]
        if self.extra_steps and (count := tape.set_points):
            # A logged ramp goes on, but a step of our own lasts until the logged value changes.
            stays = given[:, -count:] == tape.values[place, -count:]
            points = torch.where(stays, s[:, columns][:, -count:], given[:, -count:])
            steps = torch.rand_like(s[:, :1]) < self.extra_steps
            given[:, -count:] = torch.where(steps, tape.any_set_points(len(s)), points).detach()
        before, after = step.s_next[:, : columns.start], step.s_next[:, columns.stop :]
        s_next = torch.column_stack([before, given, after, place_next.float()])
        return step._replace(s_next=s_next)

"""The range that the logs covered, and what it says about readings and rewards beyond it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from morec.paper.buffer import Batch
from morec.paper.rollout import Step, World

PILED_UP = 0.01  # share of rows at a column's extreme that marks it as a saturation
REWARD_ROOM = 0.25  # of the logged range, on either side
ROWS_AT_ONCE = 4096  # which bounds the memory


class Limits(NamedTuple):
    low: Tensor  # (S,), the extremes of the states that ended no episode, with their room
    high: Tensor
    margin: Tensor  # (S,), a large step of each column
    floor: Tensor  # (S + 1,), what (s', r) is clipped to
    ceiling: Tensor

    @staticmethod
    def of(data: Batch, error: Tensor, room: float = 0.0) -> "Limits":
        """`error` (S,) is the model's on held-out rows. `room` widens each range by that share."""
        alive = data.terminal == 0
        s = torch.cat([data.s, data.s_next[alive]])
        low, high = s.aminmax(dim=0)
        some = (alive | ~alive.any()).nonzero()[:20_000, 0]
        steps = (data.s_next[some] - data.s[some]).abs()
        margin = torch.maximum(steps.quantile(0.9, dim=0), error).clamp(min=1e-6)
        # A sensor saturates where rows pile up. A coarse one also has a few at its last level.
        floor, ceiling = (
            torch.where(_rows_at(edge, s) > max(20, PILED_UP * len(s)), edge, beyond)
            for edge, beyond in ((low, -torch.inf), (high, torch.inf))
        )
        least, most = data.r.aminmax()
        more_reward, more = (REWARD_ROOM + room) * (most - least), room * (high - low)
        floor = torch.cat([floor, (least - more_reward)[None]])
        ceiling = torch.cat([ceiling, (most + more_reward)[None]])
        return Limits(low - more, high + more, margin, floor, ceiling)

    def beyond(self, s: Tensor) -> Tensor:
        """By how many margins each state lies outside the logged range: (B,)."""
        return (torch.maximum(s - self.high, self.low - s) / self.margin).amax(dim=-1)


def _rows_at(edge: Tensor, s: Tensor) -> Tensor:
    """For each column, how many of the states have just that value: (S,)."""
    return torch.stack([(x == edge).sum(dim=0) for x in s.split(ROWS_AT_ONCE)]).sum(dim=0)


@dataclass
class WithinLimits:
    """A model knows no saturation, and promises rewards that were never paid. This clips both.

    Logs cannot show what trips or breaks beyond their range, so a rollout that leaves it stops.
    """

    world: World
    limits: Limits

    def __call__(self, s: Tensor, a: Tensor) -> Step:
        step, floor, ceiling = self.world(s, a), self.limits.floor, self.limits.ceiling
        s_next = step.s_next.clamp(floor[:-1], ceiling[:-1])
        stopped = torch.maximum(step.stopped, (self.limits.beyond(s_next) - 1).clamp(0, 1))
        return step._replace(r=step.r.clamp(floor[-1], ceiling[-1]), s_next=s_next, stopped=stopped)

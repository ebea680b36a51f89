"""What follows a stop. Where rewards are costs, the paper's zero pays for leaving the data."""

from typing import NamedTuple

import torch

from morec.paper.buffer import Batch
from morec.paper.rollout import Step

POOR_QUANTILE = 0.01


class Ends(NamedTuple):
    """What the logs show of episodes that end before their time."""

    share: float = 0.0
    worst_rest: float = 0.0  # a very poor sum of the rewards from some row up to such an end


NO_ENDS = Ends()


class PoorRewards(NamedTuple):
    per_step: float  # a very poor logged reward. Where episodes can end, it is at most 0
    at_the_end: float  # the worst terminal reward, if that is worse than nothing
    ends: Ends = NO_ENDS

    @staticmethod
    def of(data: Batch, ends: Ends = NO_ENDS) -> "PoorRewards":
        last = data.terminal > 0
        poor = float(data.r[~last if not last.all() else last].quantile(POOR_QUANTILE))
        if not last.any():
            return PoorRewards(poor, torch.inf)
        return PoorRewards(min(poor, 0), min(float(data.r[last].min()), 0), ends)

    def over(self, steps: float) -> float:
        """A very poor sum of so many further steps.

        As often as logged episodes end, it is the worst way to such an end. A stop that cost far
        more than a fall would teach a policy to fall on purpose.
        """
        going_on, (share, worst_rest) = self.per_step * steps, self.ends
        return min(going_on + share * max(0.0, worst_rest - going_on), self.at_the_end)

    def floor(self, gamma: float, stop_value: str = "floor") -> float:
        """The value of a stopped rollout."""
        return min(0.0, self.at_the_end) if stop_value == "end" else self.over(1 / (1 - gamma))

    def after_stops(self, batch: Batch, step: Step, stop_value: str, gamma: float) -> Batch:
        share = (1 - step.ended) * step.stopped
        if stop_value in ("floor", "end"):
            return batch._replace(r=batch.r + gamma * share * self.floor(gamma, stop_value))
        if stop_value == "critic":
            r = torch.lerp(batch.r, batch.r.clamp(max=self.per_step), share)
            return batch._replace(r=r, terminal=step.ended)
        return batch

"""What follows a stop. Where rewards are costs, the paper's zero pays for leaving the data."""

from typing import NamedTuple

import torch

from morec.paper.buffer import Batch
from morec.paper.rollout import Step

POOR_QUANTILE = 0.01


class PoorRewards(NamedTuple):
    per_step: float  # a very poor logged reward. Where episodes can end, it is at most 0
    at_the_end: float  # the worst terminal reward, if that is worse than nothing

    @staticmethod
    def of(data: Batch) -> "PoorRewards":
        ends = data.terminal > 0
        poor = float(data.r[~ends if not ends.all() else ends].quantile(POOR_QUANTILE))
        if not ends.any():
            return PoorRewards(poor, torch.inf)
        return PoorRewards(min(poor, 0), min(float(data.r[ends].min()), 0))

    def floor(self, gamma: float, stop_value: str = "floor") -> float:
        """A value that no logged way of going on, or of ending, falls under.

        Where going on pays, a fall is the worst. A lower stop would make a policy fall on purpose.
        """
        if stop_value == "end":
            return min(0.0, self.at_the_end)
        return min(self.per_step / (1 - gamma), self.at_the_end)

    def after_stops(self, batch: Batch, step: Step, stop_value: str, gamma: float) -> Batch:
        share = (1 - step.ended) * step.stopped
        if stop_value in ("floor", "end"):
            return batch._replace(r=batch.r + gamma * share * self.floor(gamma, stop_value))
        if stop_value == "critic":
            r = torch.lerp(batch.r, batch.r.clamp(max=self.per_step), share)
            return batch._replace(r=r, terminal=step.ended)
        return batch

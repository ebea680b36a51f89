"""What follows a stop. Where rewards are costs, the paper's zero pays for leaving the data."""

from typing import NamedTuple

import torch
from torch import Tensor

from morec.paper.buffer import Batch
from morec.paper.rollout import Step

POOR_QUANTILE = 0.01
LONG_EPISODE = 2.0  # times the mean length


class PoorRewards(NamedTuple):
    per_step: float  # a very poor logged reward. Where episodes can end, it is at most 0
    at_the_end: float = torch.inf  # the worst terminal reward, if that is worse than nothing
    until_the_end: float = 0.0  # what a long episode costs before its end, if its steps cost
    ending: float = 0.0  # from 0 to 1: how far the logs show that episodes end

    @staticmethod
    def of(data: Batch, ending: float = 0.0) -> "PoorRewards":
        last = data.terminal > 0
        ordinary = data.r[~last if not last.all() else last]
        poor = float(ordinary.quantile(POOR_QUANTILE))
        if not last.any():
            return PoorRewards(poor)
        until = LONG_EPISODE * min(float(ordinary.sum() / last.sum()), 0)
        return PoorRewards(min(poor, 0), min(float(data.r[last].min()), 0), until, ending)

    def over(self, steps: float) -> float:
        """A very poor sum of so many further steps.

        Where episodes end, it is a poor end. A stop that cost far more than a fall would teach a
        policy to fall on purpose.
        """
        going_on = min(self.per_step * steps, self.at_the_end)
        if not self.ending:
            return going_on
        return going_on + self.ending * max(0.0, self.until_the_end + self.at_the_end - going_on)

    def floor(self, gamma: float) -> float:
        """The value of a stopped rollout."""
        return self.over(1 / (1 - gamma))


def after_stops(step: Step, value: float, gamma: float) -> Tensor:
    """What to add to each reward, for the share of its future that is stopped at this value."""
    return gamma * ((1 - step.ended) * step.stopped) * value

"""Rewards on another scale: the task's own, in which a published β holds, or a smaller one."""

from dataclasses import dataclass

from torch import Tensor

from morec.paper.buffer import Rows
from morec.paper.rollout import Step, World


class RescaledRows(Rows):
    """The same table, whose rewards are changed as rows are read."""

    def __init__(self, rows: Rows, scale: float, shift: float) -> None:
        vars(self).update(vars(rows))
        self.scale, self.shift = scale, shift

    def packed(self, positions: Tensor | slice) -> Tensor:
        rows = super().packed(positions)
        rows[..., self.obs_dim + self.action_dim].mul_(self.scale).add_(self.shift)
        return rows


@dataclass
class Rescaled:
    world: World
    scale: float
    shift: float
    uncertainty_scale: float = 1.0
    free_uncertainty: float = 0.0

    def __call__(self, s: Tensor, a: Tensor) -> Step:
        step = self.world(s, a)
        u = (step.uncertainty - self.free_uncertainty) * self.uncertainty_scale
        return step._replace(r=step.r * self.scale + self.shift, uncertainty=u)

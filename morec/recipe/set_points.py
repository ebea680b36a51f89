"""Set points that are logged as ordinary columns, which `morec.data.roles` finds."""

from dataclasses import dataclass

import torch
from torch import Tensor

from morec.paper.buffer import Rows
from morec.paper.rollout import Step, World


@dataclass
class JumpingSetPoints:
    """The model holds these columns still. As often as in the logs, they take a logged value."""

    world: World
    rates: Tensor  # (S,), the chance of a jump per step
    logged: Rows
    copies: int = 1  # the rows are so many groups, which all meet the same jumps

    def __call__(self, s: Tensor, a: Tensor) -> Step:
        step, rows = self.world(s, a), len(s) // self.copies
        jumps, values = torch.rand_like(s[:rows, :1]) < self.rates, self.logged.sample(rows).s
        jumps, values = (x.repeat(self.copies, 1) for x in (jumps, values))
        return step._replace(s_next=torch.where(jumps, values, step.s_next))

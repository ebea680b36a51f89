"""Set points: the reward of a known one, and the jumps of those that are logged as columns."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from morec.paper.buffer import Rows
from morec.paper.rollout import Step, World


class Target(NamedTuple):
    matrix: Tensor  # (S, T), from a state to its targets' errors, in standard rewards
    offset: Tensor  # (T,)
    best_reward: float

    def errors(self, s: Tensor) -> Tensor:
        """Each set point less its state: (B, T)."""
        return s @ self.matrix + self.offset


@dataclass
class KnownTarget:
    """The reward of --target, in place of the model's, which would blur its kink."""

    world: World
    target: Target

    def __call__(self, s: Tensor, a: Tensor) -> Step:
        step, target = self.world(s, a), self.target
        return step._replace(r=target.best_reward - target.errors(step.s_next).abs().sum(dim=-1))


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

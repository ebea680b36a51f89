"""The reward of --target. It takes the place of the model's, which would blur its kink."""

from typing import NamedTuple

from torch import Tensor


class Target(NamedTuple):
    matrix: Tensor  # (S, T), from a state to its targets' errors, in standard rewards
    offset: Tensor  # (T,)
    best_reward: float

    def errors(self, s: Tensor) -> Tensor:
        """Each set point less its state: (B, T)."""
        return s @ self.matrix + self.offset

    def reward(self, s: Tensor, a: Tensor, s_next: Tensor) -> Tensor:
        return self.best_reward - self.errors(s_next).abs().sum(dim=-1)

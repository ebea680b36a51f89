"""States that are a window of readings and actions, for plants that lag."""

from typing import NamedTuple

import torch
from torch import Tensor


class Layout(NamedTuple):
    """A state is one reading, followed by `history - 1` earlier (reading, action) pairs."""

    reading_dim: int
    action_dim: int
    history: int = 1

    @property
    def obs_dim(self) -> int:
        return self.history * (self.reading_dim + self.action_dim) - self.action_dim

    def unchanged(self, s: Tensor, a: Tensor) -> Tensor:
        """The next state if the reading stayed as it is. Without a history, that is s."""
        if self.history == 1:
            return s
        reading, past = s[..., : self.reading_dim], s[..., self.reading_dim :]
        return torch.cat([reading, reading, a, past], dim=-1)[..., : self.obs_dim]

"""States that are a window of readings and actions, for plants that lag."""

from typing import NamedTuple

import torch
from torch import Tensor


class Layout(NamedTuple):
    """A state is one reading, followed by `history - 1` earlier (reading, action) pairs."""

    reading_dim: int
    action_dim: int
    history: int = 1
    set_points: int = 0  # the last columns of a reading

    @property
    def obs_dim(self) -> int:
        return self.history * (self.reading_dim + self.action_dim) - self.action_dim

    def lags(self, column: int) -> list[int]:
        """Where a state holds this column of its readings, newest first."""
        pair = self.reading_dim + self.action_dim
        return [column, *range(self.reading_dim + column, self.obs_dim, pair)]

    @property
    def past_actions(self) -> list[int]:
        readings = {index for column in range(self.reading_dim) for index in self.lags(column)}
        return [index for index in range(self.obs_dim) if index not in readings]

    @property
    def unread(self) -> list[int]:
        """The set points. They move the plant only through the action, so no model reads them."""
        columns = range(self.reading_dim - self.set_points, self.reading_dim)
        return [index for column in columns for index in self.lags(column)]

    def last_action(self, s: Tensor) -> Tensor:
        """Zero where the state holds none."""
        first = 2 * self.reading_dim
        return s[:, first : first + self.action_dim] if self.history > 1 else 0 * s[:, :1]

    def unchanged(self, s: Tensor, a: Tensor) -> Tensor:
        """The next state if the reading stayed as it is. Without a history, that is s."""
        if self.history == 1:
            return s
        reading, past = s[..., : self.reading_dim], s[..., self.reading_dim :]
        return torch.cat([reading, reading, a, past], dim=-1)[..., : self.obs_dim]

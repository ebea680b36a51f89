"""States that are a window of readings and actions, for plants that lag."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from morec.paper.buffer import Batch
from morec.paper.nets import GaussianMLP


class WindowMLP(GaussianMLP):
    """For a policy that sees less of the past than the model does: the first columns of a state."""

    def __init__(self, seen: int, hidden: Sequence[int], outputs: int) -> None:
        super().__init__(seen, hidden, outputs)
        self.seen = seen

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return super().forward(x[..., : self.seen])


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

    def blind_to_set_points(self, data: Batch) -> Batch:
        """Scales that are fitted on these rows take the set points as constant, and read 0."""
        unread = torch.tensor(self.unread, dtype=torch.long, device=data.s.device)
        s, s_next = (x.index_fill(-1, unread, 0) for x in (data.s, data.s_next))
        return data._replace(s=s, s_next=s_next)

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

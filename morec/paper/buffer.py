"""Transitions as tensors: the data D, and the model's buffer B."""

import copy
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .protocols import Dataset

FEWEST_STRETCHES, STRETCH_ROWS = 4, 60


class Batch(NamedTuple):
    s: Tensor  # (B, S)
    a: Tensor  # (B, A)
    r: Tensor  # (B,)
    s_next: Tensor  # (B, S)
    terminal: Tensor  # (B,), from 0 to 1: the share of the future that this step cuts off

    def pack(self) -> Tensor:
        """One row per transition, so that sampling is a single gather."""
        return torch.column_stack(list(self))

    @staticmethod
    def unpack(rows: Tensor, obs_dim: int) -> "Batch":
        action_dim = rows.shape[-1] - 2 * obs_dim - 2
        s, a, r, s_next, terminal = rows.split([obs_dim, action_dim, 1, obs_dim, 1], dim=-1)
        return Batch(s, a, r.squeeze(-1), s_next, terminal.squeeze(-1))


def _take(table: Tensor, index: Tensor) -> Tensor:
    """table[index], several times faster."""
    return table.index_select(0, index.flatten()).view(*index.shape, table.shape[1])


class Rows:
    """Some rows of a packed table. Subsets share the table's memory."""

    def __init__(self, table: Tensor, obs_dim: int) -> None:
        self.table, self.index = table, torch.arange(len(table), device=table.device)
        self.obs_dim, self.action_dim = obs_dim, table.shape[1] - 2 * obs_dim - 2

    @classmethod
    def of(cls, data: Dataset) -> Self:
        arrays = data.observations, data.actions, data.rewards, data.next_observations
        batch = Batch(*(torch.tensor(x, dtype=torch.float32) for x in (*arrays, data.terminals)))
        return cls(batch.pack(), batch.s.shape[1])

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, positions: Tensor | slice) -> Batch:
        return Batch.unpack(self.packed(positions), self.obs_dim)

    def packed(self, positions: Tensor | slice) -> Tensor:
        return _take(self.table, self.index[positions])

    def subset(self, positions: Tensor) -> Self:
        rows = copy.copy(self)
        rows.index = self.index[positions]
        return rows

    def positions(self, *shape: int) -> Tensor:
        return torch.randint(len(self), shape, device=self.table.device)

    def sample(self, *shape: int) -> Batch:
        return self[self.positions(*shape)]

    def spread(self, most: int = 200_000) -> Batch:
        """All rows, or a random sample of a large table: enough to take statistics from."""
        return self[:] if len(self) <= most else self.sample(most)

    def split(self, holdout: int) -> tuple[Self, Self]:
        """Training rows, and random held-out ones: at most a fifth. A single row serves as both."""
        order = torch.randperm(len(self), device=self.table.device)
        count = max(1, min(holdout, len(self) // 5))
        return self.subset(order[count:] if len(self) > 1 else order), self.subset(order[:count])

    def split_stretches(self, most: int, longest: int = STRETCH_ROWS) -> tuple[Self, Self]:
        """As `split`, but a tenth, in whole stretches: neighbouring rows can be near copies."""
        wanted = max(1, min(most, int(0.1 * len(self))))
        length = max(1, min(longest, wanted // FEWEST_STRETCHES))
        stretches = torch.randperm(max(1, len(self) // length), device="cpu")[: wanted // length]
        held = torch.isin(torch.arange(len(self), device="cpu") // length, stretches)
        return self.subset(~held | held.all()), self.subset(held)

    def episode_starts(self) -> Self:
        """The rows that do not begin where the row before them led."""
        s, _, _, s_next, _ = self[:]
        return self.subset(F.pad((s[1:] != s_next[:-1]).any(dim=1), (1, 0), value=True))


class Ring(nn.Module):
    """The newest `capacity` rows."""

    def __init__(self, capacity: int, width: int) -> None:
        super().__init__()
        self.table, self.added = nn.Buffer(torch.zeros(capacity, width)), 0

    def __len__(self) -> int:
        return min(self.added, len(self.table))

    def add(self, rows: Tensor) -> None:
        rows = rows[-len(self.table) :]
        positions = torch.arange(self.added, self.added + len(rows), device=rows.device)
        self.table[positions % len(self.table)] = rows
        self.added += len(rows)

    def sample(self, *shape: int) -> Tensor:
        return _take(self.table, torch.randint(len(self), shape, device=self.table.device))

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.added, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.added = int(state)

"""The one in-memory form of a data set."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from morec.tasks import EPISODE_STEPS, TASKS, normalised_score

RATE_TOLERANCE = 1.2  # between the usual intervals of logs of one system


@dataclass(frozen=True, eq=False)
class Transitions:
    """Logged steps, one per row, in the data's own units. Make one with `load_dataset`."""

    observations: np.ndarray  # (N, S)
    actions: np.ndarray  # (N, A)
    rewards: np.ndarray  # (N,)
    next_observations: np.ndarray  # (N, S); a copy of the observation where unknown_next
    terminals: np.ndarray  # (N,) bool: the task ended. A timeout is not a terminal
    unknown_next: np.ndarray  # (N,) bool: terminal rows that only the critic may learn from
    episode_ends: np.ndarray  # (N,) bool: the next row, if any, belongs to another episode
    name: str = "data"
    task: str | None = None
    kind: str = "user"  # or published, or regenerated
    notes: tuple[str, ...] = ()  # every assumption made in reading
    # What else the source says, as JSON values: column names, action bounds, its environment.
    about: dict[str, Any] = field(default_factory=dict)
    extra: dict[str, np.ndarray] = field(default_factory=dict)  # a table's times and metered values

    def __len__(self) -> int:
        return len(self.rewards)

    @property
    def episode_starts(self) -> np.ndarray:
        """The first row of each episode."""
        return np.flatnonzero(np.append(True, self.episode_ends[:-1]))

    @property
    def episode_lengths(self) -> np.ndarray:
        return np.diff(self.episode_starts, append=len(self))

    @property
    def typical_length(self) -> float:
        """The length of the episode that a typical row lies in."""
        return float(np.median(np.repeat(self.episode_lengths, self.episode_lengths)))

    @property
    def state_count(self) -> int:
        """A reading's further columns are given from outside: the context, then set points."""
        return len(self.about.get("state", ())) or self.observations.shape[1]

    @property
    def has_objective(self) -> bool:
        """The reward is a known function, of a table's targets, bands or cost."""
        return any(key in self.about for key in ("target", "band", "cost"))

    @property
    def can_end(self) -> bool:
        """Some row is terminal, or a known rule says that one could be."""
        return bool(self.terminals.any() or self.about.get("can_end"))

    @cached_property
    def checksum(self) -> str:
        digest = hashlib.sha256()
        for array in (
            self.observations, self.actions, self.rewards, self.next_observations,
            self.terminals, self.unknown_next, self.episode_ends,
        ):  # fmt: skip
            digest.update(f"{array.shape}{array.dtype}".encode())
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    @property
    def behaviour_return(self) -> float:
        """The logged policy's mean return. A task's cut episodes are pooled into whole ones."""
        episodes = float(self.episode_ends.sum())
        if self.task is not None:
            survived = self.episode_lengths[~self.terminals[self.episode_ends]]
            episodes = self.terminals.sum() + survived.sum() / EPISODE_STEPS
        return float(self.rewards.sum(dtype=np.float64) / episodes)

    @property
    def reference_returns(self) -> tuple[float, float] | None:
        """The returns that score 0 and 100: the user's or the file's, else the task's."""
        own = self.about.get("reference_returns")
        return (
            (own[0], own[1]) if own else TASKS[self.task].reference_returns if self.task else None
        )

    def summary(self) -> dict[str, Any]:
        reference = self.reference_returns
        score = normalised_score(*reference, self.behaviour_return) if reference else None
        return {
            "name": self.name,
            "task": self.task,
            "data": self.kind,
            "transitions": len(self),
            "episodes": int(self.episode_ends.sum()),
            "obs_dim": self.observations.shape[1],
            "action_dim": self.actions.shape[1],
            "terminals": int(self.terminals.sum()),
            "unknown_next": int(self.unknown_next.sum()),
            "mean_reward": float(self.rewards.mean(dtype=np.float64)),
            "behaviour_return": self.behaviour_return,
            "behaviour_score": score,
            "assumptions": list(self.notes),
        }

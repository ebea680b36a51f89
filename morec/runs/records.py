"""What config.json says about a run's data, as typed records."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from morec.data.transitions import Transitions


class _Record:
    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> Self:
        known = {spec.name for spec in fields(cls)}  # type: ignore[arg-type]
        return cls(**{key: value for key, value in stored.items() if key in known})


@dataclass(frozen=True)
class About(_Record):
    """What the source said beside its rows. The lists of names are empty unless it is a table."""

    state: list[str] = field(default_factory=list)
    context: list[str] = field(default_factory=list)
    action: list[str] = field(default_factory=list)
    target: dict[str, float | str] = field(default_factory=dict)  # a value, or a column
    set_point: list[str] = field(default_factory=list)  # those columns
    discrete: list[int] = field(default_factory=list)  # the actions that take only logged levels
    interval: float | None = None
    env: dict[str, str] | None = None  # the id and arguments of the recorded environment
    reference_returns: list[float] | None = None


@dataclass(frozen=True)
class DataRecord(_Record):
    name: str
    task: str | None
    data: str  # its kind
    transitions: int
    episodes: int
    obs_dim: int
    action_dim: int
    terminals: int
    mean_reward: float
    behaviour_return: float
    assumptions: list[str]
    checksum: str
    about: About
    episode_steps: int
    longest_episode: int
    observed: list[list[float]]  # each column's lowest values, and its highest
    action_varied: list[bool]

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> Self:
        return super().of({**stored, "about": About.of(stored["about"])})

    @property
    def reading_names(self) -> list[str]:
        named = [*self.about.state, *self.about.context, *self.about.set_point]
        return named or [f"observation_{i}" for i in range(self.obs_dim)]

    @property
    def state_count(self) -> int:
        return len(self.about.state) or self.obs_dim

    @property
    def action_names(self) -> list[str]:
        return self.about.action or [f"action_{i}" for i in range(self.action_dim)]


def describe(data: Transitions) -> dict[str, Any]:
    """What a run stores about its data. The checksum covers what the rows mean, too."""
    # Arrays' discrete actions follow from their type, and earlier releases did not note them.
    about = {key: x for key, x in data.about.items() if key != "discrete" or "state" in data.about}
    meaning = json.dumps([data.checksum, data.task, about], sort_keys=True)
    return data.summary() | {
        "checksum": hashlib.sha256(meaning.encode()).hexdigest(),
        "about": data.about,
        "episode_steps": int(np.median(data.episode_lengths)),
        "longest_episode": int(data.episode_lengths.max()),
        "observed": [data.observations.min(0).tolist(), data.observations.max(0).tolist()],
        "action_varied": (data.actions.max(0) > data.actions.min(0)).tolist(),
    }

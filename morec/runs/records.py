"""What config.json says about a run's data, as typed records."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from morec.data.columns import on_the_dial
from morec.data.transitions import RATE_TOLERANCE, Transitions
from morec.errors import MorecError

SHORTEST_HORIZON, LONGEST_HORIZON = 20, 1000  # control steps of an episode that is judged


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
    band: dict[str, list[float | None]] = field(default_factory=dict)
    cost: str | None = None
    metered: list[str] = field(default_factory=list)  # the cost's columns that are predicted
    prices: dict[str, Any] | None = None  # of the errors and the bands, in the reward
    clock: list[int] = field(default_factory=list)  # where a reading holds the time of day
    table: dict[str, Any] | None = None  # the flags with which the logs were read
    discrete: list[int] = field(default_factory=list)  # the actions that take only logged levels
    interval: float | None = None
    env: dict[str, str] | None = None  # the id and arguments of the recorded environment
    reference_returns: list[float] | None = None

    @property
    def has_objective(self) -> bool:
        return bool(self.target or self.band or self.cost)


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

    def with_clock(self, readings: Any, hour: Any = None) -> Any:
        """Where the time of day is read, readings that lack it get this hour's sine and cosine.

        Two values that name no hour become NaN, as any missing reading is.
        """
        if not (clock := self.about.clock):
            return readings
        try:
            rows = np.array(readings, np.float64)
            lacks = rows.shape[-1:] == (self.obs_dim - len(clock),)
            if lacks and hour is not None:
                dial = np.broadcast_to(on_the_dial(hour), (*rows.shape[:-1], len(clock)))
                rows = np.concatenate([rows[..., : clock[0]], dial, rows[..., clock[0] :]], axis=-1)
        except (TypeError, ValueError) as error:
            raise MorecError("The readings and the hour must be numbers, row for row.") from error
        if lacks and hour is None:
            raise MorecError("This run reads the time of day. Give hour=, from 0 to 24.")
        if rows.ndim and rows.shape[-1] >= self.obs_dim:
            rows[..., clock] = np.where(off_the_dial(rows, clock[0]), np.nan, rows[..., clock])
        return rows

    def check_same_system(self, other: "DataRecord", ours: object, advice: str) -> None:
        """Refuse other logs whose columns or rate are not these, which `ours` names."""
        sizes = [(x.obs_dim - len(x.about.clock), x.action_dim) for x in (self, other)]
        if sizes[0] != sizes[1]:
            raise MorecError(
                "{} has {} observations and {} actions, but {} has {} and {}. {}".format(
                    ours, *sizes[0], other.name, *sizes[1], advice
                )
            )
        self.check_columns(other.columns, other.about.interval, f"{other.name} and {ours}", advice)

    def check_columns(
        self, names: list[str], interval: float | None, both: str, advice: str
    ) -> None:
        if names and self.columns and names != self.columns:
            raise MorecError(
                f"{both} have other columns: {', '.join(names)}, and {', '.join(self.columns)}. "
                + advice
            )
        rates = interval or 0, self.about.interval or 0
        if all(rates) and max(rates) > RATE_TOLERANCE * min(rates):
            raise MorecError(f"{both} have rows {rates[0]:g} and {rates[1]:g} apart. {advice}")

    @property
    def columns(self) -> list[str]:
        """A table's readings and actions, without the time of day."""
        readings = [x for i, x in enumerate(self.reading_names) if i not in self.about.clock]
        return readings + self.action_names if self.about.state else []

    @property
    def state_count(self) -> int:
        return len(self.about.state) or self.obs_dim

    @property
    def action_names(self) -> list[str]:
        return self.about.action or [f"action_{i}" for i in range(self.action_dim)]


def off_the_dial(readings: Any, first: int) -> Any:
    """(..., 1): whether this column and the next are no sine and cosine."""
    sine, cosine = readings[..., first : first + 1], readings[..., first + 1 : first + 2]
    return ~(abs(sine * sine + cosine * cosine - 1) < 0.5)


def checksum_of(data: Transitions) -> str:
    """It covers what the rows mean, too."""
    # Arrays' discrete actions follow from their type, and earlier releases did not note them.
    about = {key: x for key, x in data.about.items() if key != "discrete" or "state" in data.about}
    about.pop("table", None)  # other flags may read the same rows
    about.pop("action_limits", None)  # nor did they note these
    meaning = json.dumps([data.checksum, data.task, about], sort_keys=True)
    return hashlib.sha256(meaning.encode()).hexdigest()


def describe(data: Transitions, checksum: str) -> dict[str, Any]:
    """What a run stores about its data. The checksum is of the data as the user gave it."""
    return data.summary() | {
        "checksum": checksum,
        "about": data.about,
        "episode_steps": int(np.median(data.episode_lengths)),
        "longest_episode": int(data.episode_lengths.max()),
        "observed": [data.observations.min(0).tolist(), data.observations.max(0).tolist()],
        "action_varied": (data.actions.max(0) > data.actions.min(0)).tolist(),
    }

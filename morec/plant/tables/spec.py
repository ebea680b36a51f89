"""Which columns of a table mean what. This file needs no data frame library."""

import math
import os
import re
import shlex
import subprocess
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import lru_cache
from typing import Any

from morec.errors import MorecError, nearest
from morec.flags import Columns
from morec.plant.cost import Cost

MOST_USED_COLUMNS = 1000
DAY = 86400  # seconds


@dataclass(frozen=True)
class TableSpec(Columns):
    def __post_init__(self) -> None:
        for key, value in vars(self).items():
            if isinstance(value, tuple | list):  # an exact repeat says nothing new
                object.__setattr__(self, key, tuple(dict.fromkeys(value)))

    @staticmethod
    def from_keywords(keywords: Mapping[str, Any]) -> tuple["TableSpec", dict[str, Any]]:
        """The spec that `load_dataset`'s keywords describe, and those that are functions."""
        known, roles, functions = {spec.name: spec.default for spec in fields(TableSpec)}, {}, {}
        for key, value in keywords.items():
            if key not in known:
                raise MorecError(
                    f"There is no column role {key!r}. Nearest: {nearest(key, known)}."
                )
            if value is None:
                continue
            if key in ("reward", "terminal") and callable(value):
                functions[key] = value
            elif isinstance(value, Mapping):
                roles[key] = tuple(f"{name}={_spelt(x)}" for name, x in value.items())
            elif known[key] == ():
                many = isinstance(value, Iterable) and not isinstance(value, str)
                roles[key] = tuple(map(str, value if many else [value]))
            else:
                roles[key] = str(value)  # type: ignore[assignment]
        return TableSpec(**roles), functions  # type: ignore[arg-type]

    def flags(self) -> list[str]:
        """The command line's words for this spec."""
        given = {key: value for key, value in asdict(self).items() if value}
        return [
            word
            for key, value in given.items()
            for word in (
                f"--{key.replace('_', '-')}",
                *([value] if isinstance(value, str) else value),
            )
        ]

    def observed(self) -> list[str]:
        """The columns of one reading, in order."""
        return [*self.state, *self.context, *self.set_point_columns()]

    def readings(self) -> list[str]:
        """The columns of numbers."""
        flags = (self.reward, self.terminal, self.truncated)
        return [*self.observed(), *self.action, *self.metered(), *filter(None, flags)]

    def metered(self) -> list[str]:
        """The columns of the cost that have no other role, so that they must be predicted."""
        taken = set(map(key_of, (*self.observed(), *self.action)))
        named = {key_of(x): x for x in (Cost(self.cost).columns if self.cost else ())}
        return [name for key, name in named.items() if key not in taken]

    def columns(self) -> list[str]:
        return [*self.readings(), *filter(None, (self.episode, self.time, self.date))]

    def trusted(self) -> bool:
        """Whether the user has said that the numbers and the order of the rows are real."""
        return "none" in self.missing

    def missing_numbers(self, column: str = "") -> list[float]:
        """Those for all columns, and those for this one."""
        entries = (entry.rpartition("=") for entry in self.missing)
        own = (text for name, _, text in entries if key_of(name) in ("", key_of(column)))
        return [x for text in own if (x := _number(text.replace(",", "."))) is not None]

    def set_point_columns(self) -> list[str]:
        values = [_split(entry, self.state)[1] for entry in self.target]
        named = {key_of(value): value for value in values if value and _number(value) is None}
        return list(named.values())

    def set_points(self) -> dict[str, float | str]:
        """A value or a column's name, by the state columns' names."""
        by_key = {key_of(name): name for name in (*self.set_point_columns(), *self.state)}
        points: dict[str, float | str] = {}
        for entry in self.target:
            name, text = _split(entry, self.state)
            value = _number(text)
            if not name or not text or not math.isfinite(value or 0):
                raise MorecError(
                    f"Cannot read --target {entry}. Write COLUMN=NUMBER, as in T1=50.5, or "
                    "COLUMN=OTHER_COLUMN for a logged set point."
                )
            point = by_key[key_of(text)] if value is None else value
            _assign(points, one_of(name, self.state, (), "target", "--state"), point, "target")
        return points

    def bands(self) -> dict[str, list[float | None]]:
        """The lower and the upper limit of each banded state. None is no limit."""
        bands: dict[str, list[float | None]] = {}
        for entry in self.band:
            name, text = _split(entry, self.state)
            ends = [_number(x) if x.strip() else None for x in text.split(":")]
            given = [x for x in ends if x is not None and not math.isnan(x)]
            unread = len(given) < sum(bool(x.strip()) for x in text.split(":"))
            if not name or len(ends) != 2 or unread or not any(map(math.isfinite, given)):
                raise MorecError(
                    f"Cannot read --band {entry}. Write COLUMN=LOW:HIGH, as in room=20:24, or "
                    "leave one limit out, as in room=20:."
                )
            if len(given) == 2 and given[0] >= given[1]:
                raise MorecError(f"--band {entry} leaves no room. Put the lower limit first.")
            limits = [x if x is not None and math.isfinite(x) else None for x in ends]
            _assign(bands, one_of(name, self.state, (), "band", "--state"), limits, "band")
        return bands

    def weights(self) -> dict[str, float]:
        return positive_numbers(self.weight, list(self.set_points()), "weight", "--target", 2)

    def check(self, has_reward_function: bool) -> None:
        if not self.state or not self.action:
            raise MorecError("A table needs both --state and --action columns.")
        known = bool(self.target or self.band or self.cost is not None)
        if (self.reward is not None) + known + has_reward_function != 1:
            raise MorecError(
                "Say what is good with one of --reward COLUMN and --target COLUMN=VALUE. --band "
                "and --cost go with --target, or stand in its place."
            )
        if (used := len(self.observed()) + len(self.action)) > MOST_USED_COLUMNS:
            raise MorecError(f"{used} columns are too many. Use at most {MOST_USED_COLUMNS}.")
        self.check_roles(key_of)
        if self.date and not self.time:
            raise MorecError("--date goes with --time. For a column of dates alone, use --time.")
        late = () if self.late == ("none",) else self.late
        coded = [x.rpartition("=") for x in self.missing]
        coded_columns = [name for name, _, text in coded if name and _number(text) is not None]
        for flag, names, among, role in (
            ("hold", self.hold, self.readings(), "used"),
            ("missing", coded_columns, self.readings(), "used"),
            ("discrete", self.discrete, self.action, "--action"),
            ("late", late, [*self.action, *filter(None, [self.reward])], "--action or --reward"),
        ):
            for name in names:
                one_of(name, among, (), flag, role)
        self._check_objective()

    def check_roles(self, identity: Callable[[str], Hashable]) -> None:
        """No column has two roles, except that the reward or a context may also serve the rows."""
        marks = filter(None, (self.time, self.episode, self.terminal, self.truncated))
        for names in ([*self.observed(), *self.action], [*self.state, *self.action, *marks]):
            keys = list(map(identity, names))
            if twice := [name for i, name in enumerate(names) if keys[i] in keys[:i]]:
                hint = " A set point needs only --target." * bool(self.set_point_columns())
                raise MorecError(
                    f"The column {twice[0]!r} is named twice. Give each column one role.{hint}"
                )

    def _check_objective(self) -> None:
        self.weights()
        for name, (low, high) in self.bands().items():
            point = self.set_points().get(name)
            if isinstance(point, float) and not (
                (low is None or low <= point) and (high is None or point <= high)
            ):
                raise MorecError(
                    f"The target {name}={point:g} lies outside its band. Move one or the other."
                )
        given = set(map(key_of, (*self.context, *self.set_point_columns())))
        if self.cost is not None and set(map(key_of, Cost(self.cost).columns)) <= given:
            raise MorecError(
                f"No action can change the cost {self.cost!r}. Use an action, a state or a "
                "metered column in it, and leave that column out of --context."
            )


def positive_numbers(
    entries: Iterable[str], names: Sequence[str], flag: str, role: str, example: int
) -> dict[str, float]:
    """Entries of the form COLUMN=NUMBER, by the columns' own names."""
    found: dict[str, float] = {}
    for entry in entries:
        name, text = _split(entry, names)
        if not name or not 0 < (value := _number(text) or 0) < math.inf:
            raise MorecError(
                f"Cannot read --{flag} {entry}. Write a column and a positive number, as in "
                f"{[*names, 'COLUMN'][0]}={example}."
            )
        _assign(found, one_of(name, names, (), flag, role), value, flag)
    return found


def _assign(found: dict[str, Any], name: str, value: Any, flag: str) -> None:
    if found.setdefault(name, value) != value:
        raise MorecError(f"--{flag} names {name!r} twice, with different values. Give it once.")


def one_of(name: str, names: Sequence[str], taken: Iterable[str], flag: str, role: str) -> str:
    own = next((x for x in names if key_of(x) == key_of(name)), None)
    if own is None:
        raise MorecError(
            f"--{flag} names {name!r}, which is not a {role} column ({', '.join(names) or 'none'})."
            " Name one of those, or add it to them."
        )
    if own in taken:
        raise MorecError(f"--{flag} names {name!r} twice. Give it once.")
    return own


def _spelt(value: Any) -> str:
    """A keyword's value as the command line has it. A pair is a band."""
    if isinstance(value, tuple | list):
        return ":".join("" if x is None else str(x) for x in value)
    return str(value)


def _split(entry: str, states: Iterable[str]) -> tuple[str, str]:
    """The two sides of STATE=SET_POINT. A column's name may itself hold an equals sign."""
    keys, signs = set(map(key_of, states)), [i for i, c in enumerate(entry) if c == "="]
    at = next((i for i in reversed(signs) if key_of(entry[:i]) in keys), max(signs, default=0))
    return entry[:at], entry[at + 1 :].strip() if signs else ""


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


class Doubt(MorecError):
    """A table can be read in several ways. `guess` holds the flags for the likeliest."""

    def __init__(self, message: str, **guess: Any) -> None:
        super().__init__(message)
        self.guess = guess


class NeedsColumns(MorecError):
    """A table was given without saying which columns to use."""

    def __init__(
        self, sources: list[str], columns: list[str], guess: TableSpec, notes: Iterable[str]
    ) -> None:
        join = subprocess.list2cmdline if os.name == "nt" else shlex.join
        self.columns, self.notes, source = columns, list(notes), sources[0]
        is_open = not (guess.state and guess.action)
        guess = (
            replace(guess, state=("STATE",), action=("ACTION",), context=()) if is_open else guess
        )
        self.pattern = join(["morec", "train", *sources, *guess.flags()])
        self.command = None if is_open else self.pattern
        how = (
            "The rows do not tell, so fill in" if is_open else "A guess, to check before you use it"
        )
        super().__init__(
            f"{source} has the columns {', '.join(columns)}. Say which are measured and which are "
            f"set. {how}:\n  {self.pattern}"
        )


@lru_cache(4096)
def key_of(name: Hashable) -> str:
    """A column's name without the differences of case, spacing and Unicode form."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s_\u200b\ufeff]+", "", text).strip("\"'")

"""The command line's flags that need more than tyro: repeated ones, and a table's columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Literal, get_origin

from morec.errors import MorecError
from morec.settings import TYPES


@dataclass(frozen=True)
class Columns:
    """The columns of CSV, TSV, xlsx or Parquet logs.

    In a file of arrays, --state, --action, --reward, --terminal, --truncated and --episode name
    its arrays.
    """

    state: tuple[str, ...] = ()
    """Measured columns that the actions influence."""
    action: tuple[str, ...] = ()
    """Columns that the controller sets. A row's action acts until the next row."""
    reward: str | None = None
    """The column to maximise. A row's reward is for that row's action."""
    target: tuple[str, ...] = ()
    """Set points: T1=50, or T1=COLUMN. The reward is minus the next row's distance from them."""
    context: tuple[str, ...] = ()
    """Columns that are measured but not controlled, such as the outdoor temperature."""
    episode: str | None = None
    """A column whose value changes between episodes."""
    time: str | None = None
    """A column of seconds or dates. A gap in it splits the episode."""
    terminal: str | None = None
    """A column that is 1 on the row whose action ended the episode for good."""
    truncated: str | None = None
    """A column that is 1 on a row after which the episode was cut short."""
    date: str | None = None
    """The column of dates, where --time holds only the time of day."""
    missing: tuple[str, ...] = ()
    """Further words or numbers that mean "no reading", as in -1, or level=0 for one column.
    `none` says that all other numbers, and the order of the rows, are real."""
    hold: tuple[str, ...] = ()
    """Columns that are logged only when they change: an empty cell keeps the last value."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, for a file that leaves it in doubt."""
    time_format: str | None = None
    """How dates are spelt, as in %d/%m/%Y %H:%M, for a file that leaves it in doubt."""
    discrete: tuple[str, ...] = ()
    """Actions that take only their logged levels, such as a compressor's stages."""
    band: tuple[str, ...] = ()
    """States to keep inside limits, as in room=20:24. One limit may be left out."""
    cost: str | None = None
    """An expression of columns whose sum to lower, as in 'price*kW'. A band comes first."""
    weight: tuple[str, ...] = ()
    """Targets' weights, as in level=2. Each error counts in units of its own logged size."""
    late: tuple[str, ...] = ()
    """Actions or the reward, if they are logged in the row that they led to. By default the rows
    tell. `none` takes all as they stand."""


# The flags whose entries add up. Those of any other list, such as a network's widths, have places.
LISTS = {
    *(spec.name for spec in fields(Columns) if get_origin(spec.type) is tuple),
    *("max_move", "min_dwell", "policy", "pid", "logs"),
}


def _name(flag: str) -> str:
    return re.sub(r"(^|\.)no_", r"\1", flag[2:].replace("-", "_"))


def gathered(words: Sequence[str]) -> list[str]:
    """The words with each flag once. A parser would keep only a repeated flag's last values."""
    uses: list[list[str]] = [[""]]  # each flag, with the words after it
    for word in words:
        if word.startswith("--") and word != "--":
            uses.append(word.split("=", 1))
        else:
            uses[-1].append(word)
    first: dict[str, list[str]] = {}
    for use in uses:
        earlier = first.setdefault(name := _name(use[0]), use)
        if earlier is not use and name in LISTS:
            earlier += use[1:]
        elif (earlier[0].replace("_", "-"), earlier[1:]) != (use[0].replace("_", "-"), use[1:]):
            raise MorecError(f"{' '.join(earlier)} contradicts {' '.join(use)}. Give it once.")
    return [word for use in first.values() for word in use][1:]


def given_keys(words: Sequence[str]) -> list[str]:
    """The settings that these words name, whatever their values."""
    names = [_name(word) for word in words if word.startswith("--")]
    return [key for key in TYPES if key.removeprefix("logs.") in names]

"""Which columns of a table mean what. This file needs no data frame library."""

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

from morec.errors import MorecError

SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".xlsx", ".xlsm", ".parquet", ".pq")
MOST_USED_COLUMNS = 1000


@dataclass(frozen=True)
class TableSpec:
    """The columns of CSV, TSV, xlsx or Parquet logs."""

    state: tuple[str, ...] = ()
    """Measured columns that the actions influence."""
    action: tuple[str, ...] = ()
    """Columns that the controller sets. A row's action acts until the next row."""
    reward: str | None = None
    """The column to maximise. A row's reward is for that row's action."""
    target: tuple[str, ...] = ()
    """Set points such as T1=50. The reward is then minus the next row's distance from them."""
    context: tuple[str, ...] = ()
    """Columns that are measured but not controlled, such as the outdoor temperature."""
    episode: str | None = None
    """A column whose value changes between episodes."""
    time: str | None = None
    """A column of seconds or dates. A gap in it splits the episode."""
    terminal: str | None = None
    """A column that is 1 on the row whose action ended the episode for good."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, for a file that leaves it in doubt."""
    time_format: str | None = None
    """How dates are spelt, as in %d/%m/%Y %H:%M, for a file that leaves it in doubt."""

    def columns(self) -> list[str]:
        optional = (self.reward, self.episode, self.time, self.terminal)
        return [*self.state, *self.context, *self.action, *filter(None, optional)]

    def set_points(self) -> dict[str, float]:
        """By the state columns' names."""
        by_key, points = {key_of(name): name for name in self.state}, {}
        for entry in self.target:
            name, _, text = entry.rpartition("=")
            try:
                value = float(text)
            except ValueError:
                value = math.nan
            if not name or not math.isfinite(value):
                raise MorecError(
                    f"Cannot read --target {entry}. Write COLUMN=NUMBER, as in T1=50.5."
                )
            if key_of(name) not in by_key:
                raise MorecError(
                    f"The target {name!r} is not a --state column ({', '.join(self.state)}). Name "
                    "one of those, or add it to them."
                )
            points[by_key[key_of(name)]] = value
        return points

    def check(self, has_reward_function: bool) -> None:
        if not self.state or not self.action:
            raise MorecError("A table needs both --state and --action columns.")
        if (self.reward is not None) + bool(self.target) + has_reward_function != 1:
            raise MorecError(
                "Say what is good with one of --reward COLUMN and --target COLUMN=VALUE."
            )
        used = [key_of(name) for name in (*self.state, *self.context, *self.action)]
        if len(used) > MOST_USED_COLUMNS:
            raise MorecError(f"{len(used)} columns are too many. Use at most {MOST_USED_COLUMNS}.")
        if twice := next((name for name in used if used.count(name) > 1), None):
            raise MorecError(f"The column {twice!r} is named twice. Give each column one role.")
        self.set_points()


class NeedsColumns(MorecError):
    """A table was given without saying which columns to use."""

    def __init__(self, source: str, columns: list[str], flags: str) -> None:
        self.columns, self.command = columns, f"morec train {source} {flags}"
        super().__init__(
            f"{source} has the columns {', '.join(columns)}. Say which are measured and which are "
            f"set. A guess, to check before you use it:\n  {self.command}"
        )


def key_of(name: object) -> str:
    """A column's name without the differences of case, spacing and Unicode form."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s_\u200b\ufeff]+", "", text).strip("\"'")

"""How a run computes. Reading it needs no torch."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Machine:
    """The choices that change rounding. A run stores them, so that resuming repeats them."""

    precision: str
    compiled: bool
    threads: int
    side_by_side: bool = False  # one of the threads fits the clone and the judge meanwhile

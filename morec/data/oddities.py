"""Finds readings that are probably wrong: error codes, and jumps. It changes nothing."""

import re
from collections.abc import Sequence

import numpy as np

# The ends of the integer types, absolute zero, and the null value of well logs.
CODE_DIGITS = (
    "127", "128", "255", "32767", "32768", "65535", "2147484", "4294967", "3402823", "27315",
    "99925",
)  # fmt: skip
REPEATED_DIGIT = re.compile(r"9{2,}|8{3,}")
CERTAIN_CODE = 999  # smaller ones such as 99 or 255 may well be a limit, or a reward
FAR = 5  # times the range of all other readings. A usual code need only be one such range away
JUMP = 8  # times the usual step
MOST_SAMPLED = 200_000


def listed(places: Sequence[object], noun: str, most: int = 5) -> str:
    """As in "line 4", "lines 4 and 9" or "lines 4, 9, … and 30 more"."""
    shown = [str(place) for place in places[:most]]
    last = f"{len(places) - most} more" if len(places) > most else shown.pop()
    return f"{noun}s {', '.join(shown)} and {last}" if shown else f"{noun} {last}"


def _codes(column: np.ndarray) -> list[float]:
    """Up to three values at each end of a column that stand apart from all the rest."""
    values = np.unique(column[~np.isnan(column)]).astype(np.float64)
    found: list[float] = []
    if len(values) > 7 and np.diff(values).max() * 3 <= values[-4] - values[3]:
        return found  # no gap is wide enough
    for low, high in ((low, high) for low in range(4) for high in range(4) if low + high):
        rest = values[low : len(values) - high]
        if len(rest) < 2 or len(values) <= low + high:
            continue
        odd = np.concatenate([values[:low], values[len(values) - high :]])
        distance = np.maximum(rest[0] - odd, odd - rest[-1]) / (rest[-1] - rest[0])
        usual = [abs(value) > 100 and _is_usual_code(value) for value in odd]
        apart = distance > np.where(usual, 1, FAR) * (1 if len(rest) >= 8 else 2 * FAR)
        if apart.all() and len(odd) > len(found):
            found = odd.tolist()
    return found


def error_codes(column: np.ndarray, name: str, places: np.ndarray, noun: str) -> list[str]:
    return [
        f"{name} holds {code:.9g} in {listed(places[column == code].tolist(), noun)}, far from all "
        f"its other readings. It is kept; if it is an error code, add --missing {code:.9g}."
        for code in _codes(column)
    ]


def _usual_steps(obs: np.ndarray, next_obs: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """For each column, a step that is beyond its usual ones, and large beside its spread."""
    rows = np.flatnonzero(usable)
    rows = rows[:: 1 + len(rows) // MOST_SAMPLED]
    limits = np.full(obs.shape[1], np.inf)
    for index, steps in enumerate(np.abs(next_obs[rows] - obs[rows]).T):
        if len(moves := steps[steps > 0]) >= 10:  # a set point's few moves are all jumps
            spread = np.subtract(*np.quantile(obs[rows, index], [0.9, 0.1]))
            limits[index] = max(JUMP * np.quantile(moves, 0.9), spread / 2)
    return limits


def jumps(
    obs: np.ndarray, next_obs: np.ndarray, usable: np.ndarray, places: np.ndarray, noun: str
) -> list[str]:
    far = np.zeros(len(obs), int)
    for index, most in enumerate(_usual_steps(obs, next_obs, usable)):
        far += np.abs(next_obs[:, index] - obs[:, index]) > most
    # Among many columns, an impact moves one or two. A reset moves more.
    rows = places[usable & (far > obs.shape[1] // 6)]
    if len(rows) == 0:
        return []
    return [
        f"After {listed(rows.tolist(), noun)}, the readings jump far beyond the usual step. These "
        "transitions are kept; if an episode ends there, mark it."
    ]


def resets_after_terminals(
    obs: np.ndarray, next_obs: np.ndarray, terminals: np.ndarray
) -> np.ndarray:
    """All terminal rows, if most of them step further than any other row: to a new start."""
    if terminals.any() and (~terminals).sum() >= 10:
        rows = np.flatnonzero(~terminals)[:: 1 + len(obs) // MOST_SAMPLED]
        largest = np.quantile(np.abs(next_obs[rows] - obs[rows]), 0.995, axis=0)
        steps = np.abs(next_obs[terminals] - obs[terminals])
        if ((steps > 3 * largest) & (largest > 0)).any(axis=1).mean() > 0.5:
            return terminals
    return np.zeros_like(terminals)


def of_arrays(
    obs: np.ndarray,
    next_obs: np.ndarray,
    actions: np.ndarray,
    usable: np.ndarray,
    kept: np.ndarray | slice = slice(None),
) -> list[str]:
    """Notes on the `kept` rows' codes, and on jumps in the `usable` ones. Rows count from 0."""
    rows, notes = np.arange(len(obs)), []
    for name, array in (("Observation", obs), ("Action", actions)):
        for index in range(array.shape[1]):
            column = np.ascontiguousarray(array[kept, index])
            notes += error_codes(column, f"{name} column {index}", rows[kept], "row")
    return notes + jumps(obs, next_obs, usable, rows, "row")


def _is_usual_code(value: float) -> bool:
    """Rows of nines or eights, and `CODE_DIGITS`, at any place of the point."""
    digits = f"{abs(value):.6e}".partition("e")[0].replace(".", "").rstrip("0")
    return abs(value) >= 80 and (digits in CODE_DIGITS or bool(REPEATED_DIGIT.fullmatch(digits)))


def _is_sure_code(value: float) -> bool:
    return _is_usual_code(value) and not 0 < value < CERTAIN_CODE


def bad_cells(column: np.ndarray) -> np.ndarray:
    """Which cells of a column are no readings, but error codes such as -9999. NaN is not marked."""
    sample = column[:: 1 + len(column) // MOST_SAMPLED]
    values = np.unique(sample[np.isfinite(sample)]).tolist()
    plain = [value for value in values[:8] + values[-8:] if not _is_sure_code(value)]
    if not plain:
        return np.zeros(len(column), bool)
    low, high = min(plain), max(plain)
    # A code lies a whole range beyond the readings, or well below 0 where they hardly go below it.
    floor = max(2 * low - high, 10 * min(low, 0))
    ceiling = 2 * high - low if len(set(plain)) > 1 or high else np.inf  # else off, and fully on
    outside = np.unique(column[(column < floor) | (column > ceiling)])
    return np.isin(column, [value for value in outside if _is_sure_code(float(value))])


def doubtful_values(column: np.ndarray, measured: bool) -> list[float]:
    """Values that stand apart and may be codes of the user's own. The others are real spikes."""
    values = np.unique(column[~np.isnan(column)])
    spacings = np.diff(values)
    if len(values) > 8 and values[0] == -1 and 1 <= spacings[0] > FAR * np.median(spacings):
        return [-1.0]
    far = [value for value in _codes(column) if value]
    size = np.abs(np.setdiff1d(values, far)).max(initial=0)
    return [
        value
        for value in far
        if _is_usual_code(value)
        or not 0 < value < 100 * size
        or (measured and np.count_nonzero(column == value) >= 3)  # a spike does not repeat exactly
    ]

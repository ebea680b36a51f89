"""Checks and casts one array at a time. Every error names the source and the array."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from morec.errors import MorecError

LARGEST = 1e30  # leaves float32 the room to add and subtract values
RESOLUTION = 1e-4  # of a column's range: float32 must resolve this much, or float64 is kept


class Columns:
    """A source's arrays under their own keys. All must be as long as the first one read."""

    def __init__(self, arrays: Mapping[str, Any], name: str) -> None:
        self.arrays, self.name = arrays, name
        self.first: tuple[str, int] | None = None

    def error(self, key: str, problem: str) -> MorecError:
        return MorecError(f"{self.name}: '{key}' {problem}")

    def raw(self, key: str) -> np.ndarray:
        """The array as numbers, of any length."""
        stored = self.arrays[key]
        try:
            array = np.asarray(stored)
        except (ValueError, TypeError) as error:
            raise self.error(key, "is not a rectangular array. Give every row one size.") from error
        if array.dtype.kind not in "biuf":
            raise self.error(key, f"holds {array.dtype} values. Store it as real numbers.")
        return array

    def matrix(self, key: str, may_lack: np.ndarray | None = None) -> np.ndarray:
        """(N, columns) floats. Rows in `may_lack` may be NaN throughout."""
        array = self.raw(key)
        if array.ndim not in (1, 2):
            raise self.error(key, f"has shape {array.shape}. Give one flat row per step.")
        if array.size == 0:
            raise self.error(key, "is empty. A data set needs at least one transition.")
        self.first = self.first or (key, len(array))
        if len(array) != self.first[1]:
            other, rows = self.first
            raise self.error(
                key, f"has {len(array)} rows but '{other}' has {rows}. Give one row per step."
            )
        array = array.reshape(len(array), -1)
        if array.dtype not in (np.float32, np.float64):
            array = array.astype(np.float64)
        self._check_values(key, array, may_lack)
        return array

    def vector(self, key: str) -> np.ndarray:
        array = self.matrix(key)
        if array.shape[1] != 1:
            raise self.error(key, f"has shape {array.shape}. Give one value per step.")
        return array[:, 0]

    def flags(self, key: str) -> np.ndarray:
        array = self.vector(key)
        odd = np.flatnonzero((array != 0) & (array != 1))
        if len(odd):
            raise self.error(key, f"holds {array[odd[0]]:g} in row {odd[0]}. Flags are 0 or 1.")
        return array != 0

    def _check_values(self, key: str, array: np.ndarray, may_lack: np.ndarray | None) -> None:
        if array.min() > -LARGEST and array.max() < LARGEST:  # False with any NaN
            return
        bad = ~(np.abs(array) < LARGEST)
        if may_lack is not None:
            bad[may_lack & np.isnan(array).all(axis=1)] = False
        if bad.any():
            row, column = np.unravel_index(bad.argmax(), bad.shape)
            value = array[row, column]
            what = "NaN" if np.isnan(value) else "infinity"
            if np.isfinite(value):
                what = f"{value:g}, which would overflow float32 arithmetic,"
            raise self.error(
                key,
                f"holds {what} in row {row}, column {column} ({bad.any(axis=1).sum()} such rows). "
                "Mend or remove those rows.",
            )


def side_by_side(parts: Mapping[str, np.ndarray], where: str) -> np.ndarray:
    """The parts of a Dict or Tuple space as one flat row per step."""
    for key, part in parts.items():
        if not 1 <= part.ndim <= 3:
            raise MorecError(
                f"{where}: '{key}' has shape {part.shape}, and images cannot be read. Name arrays "
                "of numeric vectors with --state."
            )
    if len({len(part) for part in parts.values()}) != 1:
        raise MorecError(f"{where}: {', '.join(parts)} differ in length. Give one row per step.")
    return np.hstack([x.reshape(len(x), int(np.prod(x.shape[1:]))) for x in parts.values()])


def narrow(*arrays: np.ndarray) -> list[np.ndarray]:
    """Arrays of the same columns as float32, unless a large offset would swallow their detail."""
    lossy = False
    if all(array.dtype == np.float64 for array in arrays):
        low = np.fmin.reduce([np.fmin.reduce(array) for array in arrays])
        high = np.fmax.reduce([np.fmax.reduce(array) for array in arrays])
        lossy = needs_float64(low, high)
    return [array if lossy else array.astype(np.float32, copy=False) for array in arrays]


def needs_float64(low: np.ndarray, high: np.ndarray) -> bool:
    """Whether float32 is too coarse for some column with these extremes."""
    rounding = np.maximum(-low, high) * np.finfo(np.float32).eps
    return bool(((high > low) & (rounding > RESOLUTION * (high - low))).any())


def on_the_dial(hours: Any) -> np.ndarray:
    """The sine and cosine of a time of day, which are both 0 where it is not known: (..., 2)."""
    angle = np.asarray(hours, np.float64) % 24 * np.pi / 12
    return np.nan_to_num(np.stack([np.sin(angle), np.cos(angle)], axis=-1))

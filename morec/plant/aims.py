"""The targets of --target, as positions in a reading."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


class Aims(NamedTuple):
    columns: list[int]  # of the targeted states
    logged: list[int | None]  # of each one's set point, or None where it is a fixed value
    values: np.ndarray  # the fixed ones, and 0 for the others

    @staticmethod
    def of(about: Mapping[str, Any]) -> "Aims":
        names = [name for role in ("state", "context", "set_point") for name in about.get(role, ())]
        target = about.get("target", {})
        return Aims(
            [names.index(name) for name in target],
            [names.index(x) if isinstance(x, str) else None for x in target.values()],
            np.array([0.0 if isinstance(x, str) else x for x in target.values()]),
        )

    def set_points(self, readings: np.ndarray) -> np.ndarray:
        """(..., readings) -> (..., targets), in the data's own units."""
        is_logged = [column is not None for column in self.logged]
        return np.where(is_logged, readings[..., [x or 0 for x in self.logged]], self.values)

    def errors(self, readings: np.ndarray) -> np.ndarray:
        return self.set_points(readings) - readings[..., self.columns]

"""Tells whether two runs had the same functions of the user's, by their answers on some rows."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from morec.data.transitions import Transitions
from morec.runs.folder import Run
from morec.runs.formats import Arrays

ROWS, FILE = 100, "functions"
INPUTS = ("observations", "actions", "next_observations")


def _answers(name: str, function: Callable[..., Any], inputs: Arrays) -> np.ndarray:
    """For the logged rows and for the others. A function need not be defined on the latter."""
    answers = []
    for part in (slice(ROWS), slice(ROWS, None)):
        with suppress(Exception), np.errstate(all="ignore"):
            rows = [inputs[key][part].copy() for key in INPUTS[: 2 if name == "model" else 3]]
            answers.append(np.ravel(np.asarray(function(*rows), np.float64)))
    return np.concatenate([np.zeros(0), *answers])


def _alike(ours: np.ndarray, theirs: np.ndarray) -> bool:
    if ours.shape != theirs.shape:
        return False
    known = np.isfinite(ours) & np.isfinite(theirs)
    return bool(np.allclose(ours[known], theirs[known], rtol=1e-4, atol=1e-6))


def store(run: Run, data: Transitions) -> None:
    """Logged rows, and steps that no log has, since functions that stop rollouts differ there."""
    rng = np.random.default_rng(0)
    rows = rng.integers(len(data), size=ROWS)
    s, a, s_next = (getattr(data, key)[rows] for key in INPUTS)
    strange = s_next + rng.normal(size=s.shape) * rng.exponential(size=(ROWS, 1)) * s.std(axis=0)
    pairs = zip(INPUTS, (s, a, s_next), (s, a[::-1], strange.astype(s.dtype)), strict=True)
    arrays = {key: np.concatenate(both) for key, *both in pairs}
    for name, function in run.functions.items():
        first, again = (_answers(name, function, arrays) for _ in range(2))
        arrays[name] = np.where(first == again, first, np.nan)  # chance tells nothing
    run.save(FILE, arrays)


def changed(run: Run, functions: dict[str, Callable[..., Any]]) -> list[str]:
    """Those of these functions that the run was not trained with. Format 3 stored no answers."""
    stored = run.load(FILE) if run.has(FILE) else {}
    return [
        name
        for name, function in functions.items()
        if name not in run.needs
        or (name in stored and not _alike(stored[name], _answers(name, function, stored)))
    ]


def same(run: Run, other: Run) -> bool:
    """Runs that stored no answers may differ."""
    if run.needs != other.needs or not (run.has(FILE) and other.has(FILE)):
        return not run.needs and not other.needs
    ours, theirs = run.load(FILE), other.load(FILE)
    return all(_alike(ours[name], theirs[name]) for name in run.needs)

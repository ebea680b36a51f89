"""Our methods against each other, on the same data, fitted model, budget and seeds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from morec.scoring.tables import Statistic, Table, bootstrap_interval
from morec.tasks import TASKS
from reproduce.shared.common import Record
from reproduce.stand_ins import STAND_INS
from reproduce.tables import PAPER


class DataSet(NamedTuple):
    task: str
    kind: str

    @property
    def label(self) -> str:
        return f"{self.task} ({self.kind})"


def score_grid(
    records: Sequence[Record],
    sets: Sequence[DataSet],
    method: str,
    seeds: Sequence[int],
    key: str = "normalized_score",
) -> np.ndarray:
    """(sets, seeds), with NaN for a run that is missing."""
    own = [r for r in records if r["method"] == method]
    found = {(r["task"], r["data"], r["seed"]): r.get(key, np.nan) for r in own}
    return np.array([[found.get((*data, seed), np.nan) for seed in seeds] for data in sets])


def interquartile_mean(scores: np.ndarray, axis: int = -1) -> Any:
    return stats.trim_mean(scores, 0.25, axis=axis)


def compare(
    records: Sequence[Record], sets: Sequence[DataSet], methods: Sequence[str], seeds: Sequence[int]
) -> Table:
    """Each set's mean and its seeds' scores, then the first method's lead over each other one.

    The means over sets and the lead stay empty until every run that they cover exists.
    """
    grids = [score_grid(records, sets, method, seeds) for method in methods]
    marked = [r | {"is_clone": r.get("delivered") == "clone"} for r in records]
    clones = [score_grid(marked, sets, method, seeds, "is_clone") == 1 for method in methods]
    logged = {(r["task"], r["data"]): f"{r['behaviour_score']:z.1f}" for r in records}
    rows = [
        [
            data.label,
            logged.get(data, ""),
            *(_cell(g[row], x[row]) for g, x in zip(grids, clones, strict=True)),
        ]
        for row, data in enumerate(sets)
    ]
    overall = [
        [name, "", *(_summary(grid, statistic) for grid in grids)]
        for name, statistic in (("interquartile mean", interquartile_mean), ("mean", np.mean))
    ]
    leads = [_summary(grids[0] - grid, np.mean, "+") for grid in grids[1:]]
    if np.any(clones):  # the judge then hides what a method learned
        both = [(grids[0] - grid)[~clones[0] & ~x] for grid, x in zip(grids, clones, strict=True)]
        lead = [f"{x.mean():+z.1f} ({len(x)} runs)" if len(x) else "" for x in both[1:]]
        overall.append(["lead where both delivered a learned policy", "", "", *lead])
    return [
        ["data", "its own score", *methods],
        *rows,
        *(overall if len(sets) > 1 else []),
        [f"lead of {methods[0]}", "", "", *leads],
    ]


def beside_the_paper(
    records: Sequence[Record], sets: Sequence[DataSet], methods: Sequence[str], seeds: Sequence[int]
) -> Table:
    """A row per task, and a mean per suite. A tick marks a policy that was called better."""

    def means(method: str, key: str) -> np.ndarray:
        return score_grid(records, sets, method, seeds, key).mean(axis=1)

    real = [STAND_INS[x.task].real_score if x.task in STAND_INS else np.nan for x in sets]
    ours = [means(methods[0], key) for key in ("behaviour_score", "clone_score")]
    ours += [means(method, "normalized_score") for method in methods]
    suites = [TASKS[data.task].suite for data in sets]
    papers = [
        [np.ravel(PAPER[x][data.task][m.upper()])[0] for x, data in zip(suites, sets, strict=True)]
        for m in methods
    ]
    figures = np.column_stack([real, *ours, *papers])
    ticks = np.zeros(figures.shape, bool)
    ticks[:, 3 : 3 + len(methods)] = np.column_stack([means(m, "better") == 1 for m in methods])
    table = [["data", "real set", "the logs", "cloning", *methods]]
    table[0] += [f"paper: {method.removeprefix('morec-')}" for method in methods]
    for suite in dict.fromkeys(suites):
        own = [index for index, name in enumerate(suites) if name == suite]
        table += [[sets[i].label, *map(_figure, figures[i], ticks[i])] for i in own]
        table.append([f"mean of {len(own)}", *map(_figure, figures[own].mean(axis=0))])
    return table


def _figure(value: float, ticked: bool = False) -> str:
    return "" if np.isnan(value) else f"{value:z.1f}" + " ✓" * bool(ticked)


def _cell(scores: np.ndarray, is_clone: np.ndarray) -> str:
    """A "c" marks a run that delivered its clone."""
    if np.isnan(scores).all():
        return ""
    each = ", ".join(
        "–" if np.isnan(score) else f"{round(score)}{'c' * int(mark)}"
        for score, mark in np.broadcast(scores, is_clone)
    )
    return f"{np.nanmean(scores):.1f}" + (f" ({each})" if len(scores) > 1 else "")


def _summary(grid: np.ndarray, statistic: Statistic, sign: str = "") -> str:
    if np.isnan(grid).any():
        return ""
    value = f"{statistic(grid.ravel()):{sign}z.1f}"
    if grid.size == 1:
        return value
    low, high = bootstrap_interval(grid, statistic)
    return f"{value} [{low:{sign}z.1f}, {high:{sign}z.1f}]"

"""Our methods against each other, on the same data, fitted model, budget and seeds."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from reproduce.tables import Record, Table

Statistic = Callable[..., Any]
RESAMPLES = 20_000


class DataSet(NamedTuple):
    task: str
    kind: str


def score_grid(
    records: Sequence[Record],
    sets: Sequence[DataSet],
    method: str,
    seeds: Sequence[int],
    key: str = "normalized_score",
) -> np.ndarray:
    """(sets, seeds), with NaN for a run that is missing."""
    found = {(r["task"], r["data"], r["seed"]): r[key] for r in records if r["method"] == method}
    return np.array([[found.get((*data, seed), np.nan) for seed in seeds] for data in sets])


def interquartile_mean(scores: np.ndarray, axis: int = -1) -> Any:
    return stats.trim_mean(scores, 0.25, axis=axis)


def bootstrap_interval(scores: np.ndarray, statistic: Statistic = np.mean) -> tuple[float, float]:
    """The 95% percentile interval of a statistic of (sets, seeds), resampling each set's seeds.

    The sets are fixed, so it says nothing of other data. With few seeds it is too narrow. With one
    seed the sets are resampled instead.
    """
    low, high = stats.bootstrap(
        tuple(scores if scores.shape[1] > 1 else scores.T),
        lambda *strata, axis: statistic(np.concatenate(strata, axis=axis), axis=axis),
        n_resamples=RESAMPLES,
        method="percentile",
        random_state=0,
    ).confidence_interval
    return float(low), float(high)


def compare(
    records: Sequence[Record], sets: Sequence[DataSet], methods: Sequence[str], seeds: Sequence[int]
) -> Table:
    """Each set's mean and its seeds' scores, then the first method's lead over each other one.

    The means over sets and the lead stay empty until every run that they cover exists.
    """
    grids = [score_grid(records, sets, method, seeds) for method in methods]
    logged = {(r["task"], r["data"]): f"{r['behaviour_score']:z.1f}" for r in records}
    rows = [
        [f"{data.task} ({data.kind})", logged.get(data, ""), *(_cell(g[row]) for g in grids)]
        for row, data in enumerate(sets)
    ]
    overall = [
        [name, "", *(_summary(grid, statistic) for grid in grids)]
        for name, statistic in (("interquartile mean", interquartile_mean), ("mean", np.mean))
    ]
    leads = [_summary(grids[0] - grid, np.mean, "+") for grid in grids[1:]]
    return [
        ["data", "its own score", *methods],
        *rows,
        *(overall if len(sets) > 1 else []),
        [f"lead of {methods[0]}", "", "", *leads],
    ]


def beside_clones(
    records: Sequence[Record], sets: Sequence[DataSet], method: str, seeds: Sequence[int]
) -> list[Table]:
    """Each set's delivered policies beside their runs' clones, and how true the verdicts were."""
    learned = [r | {"learned": r.get("delivered") == "learned"} for r in records if "better" in r]
    score, clone, logs, better, kept = (
        score_grid(learned, sets, method, seeds, key)
        for key in ("normalized_score", "clone_score", "behaviour_score", "better", "learned")
    )
    ran = ~np.isnan(score)

    def count(hits: np.ndarray, among: np.ndarray) -> str:
        return f"{(hits & among).sum()} of {among.sum()}"

    rows = [
        [
            f"{data.task} ({data.kind})",
            f"{np.nanmax(logs[i]):z.1f}",
            _cell(clone[i]),
            _cell(score[i]),
        ]
        + [count(flags[i] == 1, ran[i]) for flags in (kept, better)]
        for i, data in enumerate(sets)
        if ran[i].any()
    ]
    if ran.all():
        means = [f"{grid.mean():.1f}" for grid in (logs, clone, score)]
        rows.append(["mean", *means, count(kept == 1, ran), count(better == 1, ran)])
    checks = [
        ["over 5 points under their own clone", count(score < clone - 5, ran)],
        [
            "called better, among those over 3 under their logs",
            count(better == 1, score < logs - 3),
        ],
        [
            "called better, among those 10 or more over their logs",
            count(better == 1, score >= logs + 10),
        ],
    ]
    header = ["data", "the logs", "cloning", method, "learned", "better"]
    return [[header, *rows], [["runs that are", "count"], *checks]]


def _cell(scores: np.ndarray) -> str:
    if np.isnan(scores).all():
        return ""
    each = ", ".join("–" if np.isnan(score) else str(round(score)) for score in scores)
    return f"{np.nanmean(scores):.1f}" + (f" ({each})" if len(scores) > 1 else "")


def _summary(grid: np.ndarray, statistic: Statistic, sign: str = "") -> str:
    if np.isnan(grid).any():
        return ""
    value = f"{statistic(grid.ravel()):{sign}z.1f}"
    if grid.size == 1:
        return value
    low, high = bootstrap_interval(grid, statistic)
    return f"{value} [{low:{sign}z.1f}, {high:{sign}z.1f}]"

"""Means with intervals, and tables of them as text."""

import csv
import io
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

Table = list[list[str]]  # the first row is the header
Statistic = Callable[..., Any]
RESAMPLES = 20_000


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


def as_markdown(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = [table[0], ["-" * width for width in widths], *table[1:]]
    return "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in rows)


def as_csv(table: Table) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(table)
    return text.getvalue()

"""`morec compare`: several runs, grouped by the settings in which they differ."""

import json
import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from morec.config import flatten
from morec.errors import MorecError
from morec.runs.folder import Run
from morec.runs.summary import OUTCOMES
from morec.scoring.tables import as_csv, as_markdown, bootstrap_interval

FIGURES = ("return", "normalized_score", "estimated_return", "logged_return")
UNCOMPARED = ("seed", "speed.threads")


def compare(folders: Sequence[str | os.PathLike[str]]) -> list[dict[str, Any]]:
    """A row for each group of runs, with the mean of each figure and its 95% bootstrap interval."""
    if not folders:
        raise MorecError("Name the runs to compare.")
    runs = [Run(folder) for folder in dict.fromkeys(Path(x).resolve() for x in folders)]
    settings = [
        flatten(run.config) | {"data": run.data.checksum, "needs": run.needs} for run in runs
    ]
    # What follows from another choice, as the sizes do from the budget, would only repeat it.
    asked = {key for run in runs for key in run.record.get("chosen", run.record["settings"])}
    keys = [
        key for key in settings[0] if (key in asked or "." not in key) and key not in UNCOMPARED
    ]
    differing = [key for key in keys if any(own[key] != settings[0][key] for own in settings)]
    groups: dict[str, list[int]] = defaultdict(list)
    for index, own in enumerate(settings):
        groups[json.dumps([own[key] for key in differing])].append(index)
    rows = []
    for members in groups.values():
        first, results = runs[members[0]], [runs[index].result for index in members]
        shown = settings[members[0]] | {"data": Path(first.data.name).name}
        row = {key: shown[key] for key in ["data", *differing]} | {"runs": len(members)}
        for name in (x for x in FIGURES if all(x in result for result in results)):
            values = np.array([[result[name] for result in results]])
            apart = np.ptp(values) > 0
            low, high = bootstrap_interval(values) if apart else (None, None)
            row |= {name: float(values.mean()), f"{name}_low": low, f"{name}_high": high}
        rows.append(row | {x: sum(result["outcome"] == x for result in results) for x in OUTCOMES})
    return rows


def formatted(rows: list[dict[str, Any]], form: str) -> str:
    if form == "json":
        return json.dumps(rows, indent=2) + "\n"
    keys = list(dict.fromkeys(key for row in rows for key in row))
    if form == "csv":
        return as_csv(
            [keys, *(["" if x.get(k) is None else str(x[k]) for k in keys] for x in rows)]
        )

    def cell(row: dict[str, Any], key: str) -> str:
        if key not in FIGURES or key not in row:
            return str(row.get(key, ""))
        low, high = row[f"{key}_low"], row[f"{key}_high"]
        return f"{row[key]:.5g}" + ("" if low is None else f" [{low:.5g}, {high:.5g}]")

    keys = [key for key in keys if key.rpartition("_")[0] not in FIGURES]
    return as_markdown([keys, *([cell(row, key) for key in keys] for row in rows)])

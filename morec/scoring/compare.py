"""`morec compare`: several runs, grouped by the settings in which they differ."""

import json
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from morec.errors import MorecError
from morec.runs import fingerprints
from morec.runs.folder import Folder, Run
from morec.runs.summary import OUTCOMES
from morec.scoring.tables import as_csv, as_markdown, bootstrap_interval
from morec.settings import Values

FIGURES = ("return", "normalized_score", "estimated_return", "logged_return")
UNCOMPARED = ("seed", "device", "speed.threads")
Group = tuple[Values, list[Run]]  # what sets it apart, and its runs


def groups_of(folders: Sequence[Folder]) -> list[Group]:
    """Runs that differ only in their seed share a group."""
    if not folders:
        raise MorecError("Name the runs to compare.")
    runs = [Run(folder) for folder in dict.fromkeys(Path(x).resolve() for x in folders)]
    settings = [
        run.record["settings"] | run.config.flat() | {"data": run.data.checksum, "own": own}
        for run, own in zip(runs, _own_functions(runs), strict=True)
    ]
    # What follows from another choice, as the sizes do from the budget, would only repeat it.
    asked = {
        key
        for run in runs
        for key in (run.chosen if "chosen" in run.record else run.record["settings"])
    }
    keys = dict.fromkeys(key for own in settings for key in own if key in asked or "." not in key)
    differing = [
        key
        for key in keys
        if key not in UNCOMPARED and any(own.get(key) != settings[0].get(key) for own in settings)
    ]
    shown = ["data", *["label"] * any(run.config.label for run in runs), *differing]
    groups: dict[str, Group] = defaultdict(lambda: ({}, []))
    for run, own in zip(runs, settings, strict=True):
        about, members = groups[json.dumps([own.get(key) for key in differing])]
        about |= {key: own.get(key) for key in shown} | {"data": Path(run.data.name).name}
        members.append(run)
    return list(groups.values())


def _own_functions(runs: list[Run]) -> list[str]:
    """Their names, numbered where they differ. A label joins those, as with a model per seed."""
    distinct: list[Run] = []
    names = []
    for run in runs:
        names.append(" and ".join(run.needs))
        if run.needs and not run.config.label:
            same = (i for i, other in enumerate(distinct) if fingerprints.same(run, other))
            if (index := next(same, len(distinct))) == len(distinct):
                distinct.append(run)
            names[-1] += f" {index + 1}"
    return names


def compare(folders: Sequence[Folder]) -> list[Values]:
    """A row for each group of runs, with the mean of each figure and its 95% bootstrap interval."""
    rows = []
    for about, runs in groups_of(folders):
        row, results = about | {"runs": len(runs)}, [run.result for run in runs]
        for name in (x for x in FIGURES if all(x in result for result in results)):
            values = np.array([[result[name] for result in results]])
            low, high = bootstrap_interval(values) if np.ptp(values) > 0 else (None, None)
            row |= {name: float(values.mean()), f"{name}_low": low, f"{name}_high": high}
        rows.append(row | {x: sum(result["outcome"] == x for result in results) for x in OUTCOMES})
    return rows


def formatted(rows: list[Values], form: str) -> str:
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

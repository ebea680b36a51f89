"""The paper's tables beside our results."""

import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from morec.scoring.tables import Table
from morec.tasks import TASKS
from refrigerator.summary import summary
from reproduce.common import RESULTS

Record = dict[str, Any]

PAPER = json.loads((Path(__file__).parent / "paper.json").read_text(encoding="utf-8"))
TIMED_TASK = "halfcheetah-medium-v2"
OURS = ("morec-mopo", "morec-mobile")
ABLATIONS = ("morec-mopo", "select-only", "stop-only", "ensemble-mean", "no-filter")


def mean_and_error(values: Sequence[float], digits: int = 1) -> str:
    return f"{summary(values, digits)} ({len(values)} seed{'s' * (len(values) > 1)})"


def side_by_side(
    paper: dict[str, dict[str, Any]],
    records: Sequence[Record],
    ours: Callable[[Record], dict[str, float]],
    digits: int = 1,
) -> Table:
    """A row per task. Each budget and kind of data gets its own columns, never mixed."""
    cells: dict[str, dict[str, dict[int, float]]] = defaultdict(lambda: defaultdict(dict))
    for record in records:
        setting = ", ".join(filter(None, (record["budget"], record["variant"], record["data"])))
        for name, value in ours(record).items() if record["task"] in paper else ():
            cells[f"ours: {name} ({setting})"][record["task"]][record["seed"]] = value
    theirs, columns = list(next(iter(paper.values()))), sorted(cells)
    table = [["task", *(f"paper: {name}" for name in theirs), *columns]]
    for task, figures in paper.items():
        row = [task, *(" ± ".join(map(str, np.ravel(figures.get(name, [])))) for name in theirs)]
        for by_task in (cells[column] for column in columns):
            if task == "Average" and len(by_task) == len(paper) - 1:  # only over the whole suite
                row.append(f"{np.mean([np.mean(list(x.values())) for x in by_task.values()]):.1f}")
            else:
                row.append(
                    mean_and_error(list(by_task[task].values()), digits) if task in by_task else ""
                )
        table.append(row)
    return table


def scores(suite: str, records: Sequence[Record]) -> Table:
    main = [r for r in records if r["method"] in ("morec-mopo", "morec-mobile", "mopo", "mobile")]
    return side_by_side(PAPER[suite], main, lambda r: {r["method"].upper(): r["normalized_score"]})


def scores_in_brief(suite: str, records: Sequence[Record]) -> Table:
    """The paper's two methods and its best baseline, and ours on the best data at hand."""
    ours = [r for r in records if r["method"] in OURS and not r["variant"]]
    table = [
        ["task", "paper: MOPO*", "MOBILE*", "best other", "ours: MOPO*", "MOBILE*", "ours: data"]
    ]
    for task, figures in PAPER[suite].items():
        own = [r for r in ours if r["task"] == task]
        setting = min(((r["data"], r["budget"]) for r in own), key=_preference, default=("", ""))
        cells = [
            {
                r["seed"]: r["normalized_score"]
                for r in own
                if (r["data"], r["budget"], r["method"]) == (*setting, method)
            }
            for method in OURS
        ]
        others = max(np.ravel(x)[0] for name, x in figures.items() if name.lower() not in OURS)
        table.append([
            task.removesuffix("-v2"),
            *(str(np.ravel(figures[method.upper()])[0]) for method in OURS),
            str(others),
            *(f"{np.mean(list(x.values())):.1f} ({len(x)})" if x else "" for x in cells),
            f"{setting[0].partition(',')[0][:11]} {setting[1]}".strip(),
        ])  # fmt: skip
    return table


def _preference(setting: tuple[str, str]) -> tuple[int, int]:
    kinds = ["published", "regenerated", "stand-in", setting[0]]
    return kinds.index(setting[0]), ["paper", "quick", "smoke"].index(setting[1])


def ablation(records: Sequence[Record]) -> Table:
    paper = {
        task: {"MOREC-MOPO": figures["MOREC-MOPO"], "no filter": PAPER["no_filter"].get(task, [])}
        for task, figures in PAPER["d4rl"].items()
        if task != "Average"
    }
    chosen = [record for record in records if record["method"] in ABLATIONS]
    return side_by_side(paper, chosen, lambda r: {r["method"]: r["normalized_score"]})


def model_rmse(records: Sequence[Record]) -> Table:
    paper = {task: {"held-out RMSE": value} for task, value in PAPER["holdout_rmse"].items()}
    own_fits = [r for r in records if "holdout_rmse" in r and _fitted_by(r) == r["seed"]]
    return side_by_side(paper, own_fits, lambda r: {"held-out RMSE": r["holdout_rmse"]}, digits=3)


def _fitted_by(record: Record) -> int:
    """The seed of the run's model. A model that several seeds share counts once."""
    return int((record.get("reused") or record)["seed"])


def max_error(records: Sequence[Record]) -> Table:
    """Ours is over a cloned policy's rollouts; the paper's is over all of training."""

    def ours(record: Record) -> dict[str, float]:
        return {name: record["diagnosis"][f"max_mae_{name}"] for name in ("filtered", "unfiltered")}

    return side_by_side(PAPER["max_mae"], [r for r in records if "diagnosis" in r], ours, digits=3)


def cost(records: Sequence[Record]) -> Table:
    """The paper times both with the same settings on a GPU, at eight times our quick rollouts."""
    seconds = PAPER["seconds_per_epoch"]
    paper = {
        name: {
            "s/epoch, MOREC-MOPO": seconds["MOREC-MOPO"] if name == TIMED_TASK else [],
            "s/epoch, no filter": seconds["MOPO"] if name == TIMED_TASK else [],
            "reward, MB": PAPER["reward_megabytes"][task.robot],
        }
        for name, task in TASKS.items()
        if task.suite == "d4rl"
    }

    def ours(record: Record) -> dict[str, float]:
        size = {"reward, MB": record["reward_megabytes"]} if "reward_megabytes" in record else {}
        return {f"s/epoch, {record['method']}": record["seconds_per_epoch"]} | size

    timed = [record for record in records if record["method"] in ("morec-mopo", "no-filter")]
    return side_by_side(paper, timed, ours)


def refrigerator(records: Sequence[Record]) -> Table:
    from refrigerator.paper import RETURNS

    ours = json.loads((RESULTS / "refrigerator.json").read_text(encoding="utf-8"))["returns"]
    rows = [
        [name, str(RETURNS.get(name, "")), mean_and_error(values)] for name, values in ours.items()
    ]
    return [["method", "paper: return", "ours: return"], *rows]


SUITES: dict[str, Callable[[Sequence[Record]], Table]] = {
    "d4rl": lambda records: scores("d4rl", records),
    "neorl": lambda records: scores("neorl", records),
    "refrigerator": refrigerator,
    "ablation": ablation,
    "rmse": model_rmse,
    "max-error": max_error,
    "cost": cost,
}

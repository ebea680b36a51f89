"""The paper's tables beside our results."""

import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from morec.runs.folder import Run
from morec.scoring.tables import Table
from morec.tasks import TASKS
from refrigerator.summary import summary
from reproduce.shared.common import RESULTS, Record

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
    """The paper's two methods and its best baseline, and each of our recipes on the best data."""
    recipes = [{("", "quick"), ("", "smoke")}, {("recipe=paper", "quick"), ("", "paper")}]
    header = ["task", "paper: MOPO*", "MOBILE*", "other", "default: MOPO*", "MOBILE*"]
    table, means = [[*header, "--recipe paper", "our data"]], list[Any]()
    for task, figures in PAPER[suite].items():
        own = [r for r in records if r["task"] == task and r["method"] in OURS]
        data = min(((r["data"], r["budget"]) for r in own), key=_preference, default=("", ""))[0]
        scores = [
            _scores(
                [
                    r
                    for r in own
                    if (r["data"], r["method"]) == (data, method)
                    and (r["variant"], r["budget"]) in recipe
                ]
            )
            for recipe in recipes
            for method in OURS
        ]
        if task == "Average":  # only over the whole suite
            scores = [[] if np.isnan(mean) else [mean] for mean in np.mean(means, axis=0)]
        means.append([np.mean(x) if x else np.nan for x in scores])
        others = max(np.ravel(x)[0] for name, x in figures.items() if name.lower() not in OURS)
        table.append([
            task.removesuffix("-v2"),
            *(str(np.ravel(figures[method.upper()])[0]) for method in OURS),
            str(others),
            *(summary(x, 1) if x else "" for x in scores[:2]),
            ", ".join(f"{np.mean(x):.1f}" if x else "–" for x in scores[2:]) * any(scores[2:]),
            data.partition(",")[0][:11],
        ])  # fmt: skip
    return table


def _scores(records: Sequence[Record]) -> list[float]:
    """One for each seed, at the largest budget."""
    budget = min(((r["data"], r["budget"]) for r in records), key=_preference, default=("", ""))[1]
    return list(
        {r["seed"]: r["normalized_score"] for r in records if r["budget"] == budget}.values()
    )


def own_runs(suite: str, folder: Path) -> Table:
    """The runs that `morec train` has finished in this folder, on the suite's tasks."""
    table = [["your run", "data", "recipe", "budget", "score", "paper", "label"]]
    for path in sorted(folder.glob("*/result.json")):
        result = Run(path.parent).result
        if result.get("task") in PAPER[suite] and "normalized_score" in result:
            method = "MOREC-" * result["filter"] + result["algo"].upper()
            paper = np.ravel(PAPER[suite][result["task"]][method])[0]
            about = [result["data"], result.get("recipe", "default"), result["budget"]]
            scores = f"{result['normalized_score']:.1f}", str(paper)
            table.append([path.parent.name, *about, *scores, result.get("label", "")])
    return table if any(row[-1] for row in table[1:]) else [row[:-1] for row in table]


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

    def ours(record: Record) -> dict[str, float]:
        """A run that delivered its clone says nothing of what its method learned."""
        is_clone = record.get("delivered") == "clone"
        return {record["method"] + ", gave the clone" * is_clone: record["normalized_score"]}

    return side_by_side(paper, chosen, ours)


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

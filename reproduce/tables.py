"""The paper's tables beside our results."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from morec.runs.folder import Run
from morec.scoring.tables import Table
from morec.tasks import TASKS
from refrigerator.summary import summary
from reproduce.shared.common import RESULTS, Record
from reproduce.shared.methods import BASELINES

PAPER = json.loads((Path(__file__).parent / "paper.json").read_text(encoding="utf-8"))
TIMED_TASK = "halfcheetah-medium-v2"
OURS = ("morec-mopo", "morec-mobile")
LENGTHS = {"recipe", "minutes", "sac.epochs", "exact"}  # none makes a run another method
NAMELESS = "real, no task name"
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
    main = [r for r in records if r["method"] in (*OURS, *BASELINES)]
    return side_by_side(PAPER[suite], main, lambda r: {r["method"].upper(): r["normalized_score"]})


def scores_in_brief(suite: str, recipe: str, records: Sequence[Record]) -> Table:
    """One recipe beside the paper's two methods. Each task shows its best data and longest runs."""
    records = [r for r in records if r["method"] in OURS and _is_usual(r, recipe)]
    table = [["task", "paper: MOPO*", "ours", "paper: MOBILE*", "ours", "updates", "our data"]]
    means: list[list[float]] = []
    for task, figures in PAPER[suite].items():
        own = [r for r in records if r["task"] == task]
        data = min((r["data"] for r in own), key=_preference, default="")
        runs = [_longest([r for r in own if (r["data"], r["method"]) == (data, x)]) for x in OURS]
        cells = [mean_score(x) for x in runs]
        if task == "Average":  # only over the whole suite
            cells = ["" if np.isnan(mean) else f"{mean:.1f}" for mean in np.mean(means, axis=0)]
        means.append([np.mean([r["normalized_score"] for r in x]) if x else np.nan for x in runs])
        paper = [str(np.ravel(figures[method.upper()])[0]) for method in OURS]
        scores = (cell for pair in zip(paper, cells, strict=True) for cell in pair)
        table.append([task.removesuffix("-v2"), *scores, _updates(*runs), data[:11]])
    return table


def mean_score(runs: Sequence[Record]) -> str:
    """A ! marks a mean that counts a diverged run."""
    if not runs:
        return ""
    return summary([r["normalized_score"] for r in runs], 1) + "!" * any(map(_diverged, runs))


def _diverged(record: Record) -> bool:
    return bool(record.get("diverged"))


def _updates(*methods: Sequence[Record]) -> str:
    """Each method's, or one count if they agree."""
    counts = (max(r["updates"] for r in runs) for runs in methods if runs)
    return "; ".join(f"{count:,}" for count in dict.fromkeys(counts))


def _is_usual(record: Record, recipe: str) -> bool:
    """Whether the run is this recipe's, with no setting changed but its length."""
    changed = set(re.findall(r"(\S+?)=", record["variant"]))
    is_papers = record["budget"] == "paper" or "recipe=paper" in record["variant"]
    return changed <= LENGTHS and is_papers == (recipe == "paper") and record["data"] != NAMELESS


def _longest(records: Sequence[Record]) -> list[Record]:
    """All seeds of the budget and settings that made the most updates."""
    setting = itemgetter("budget", "variant")
    longest = max(records, key=itemgetter("updates"), default=None)
    return [r for r in records if longest and setting(r) == setting(longest)]


def _preference(data: str) -> int:
    return ["published", "regenerated", "stand-in", data].index(data)


def sweep_runs(records: Sequence[Record]) -> Table:
    """A row for each task and method of one sweep."""
    table = [["task", "method", "seeds", "diverged", "updates", "score", "paper", "data"]]
    for task, method in dict.fromkeys((r["task"], r["method"]) for r in records):
        runs = [r for r in records if (r["task"], r["method"]) == (task, method)]
        figures = PAPER[TASKS[task].suite][task] | {"NO-FILTER": PAPER["no_filter"].get(task, "")}
        counts = str(len(runs)), str(sum(map(_diverged, runs))), _updates(runs)
        paper = str(np.ravel(figures.get(method.upper(), ""))[0])
        row = task.removesuffix("-v2"), method, *counts, mean_score(runs), paper
        table.append([*row, runs[0]["data"][:11]])
    return table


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

    timed = [r for r in records if r["method"] in ("morec-mopo", "no-filter") and r["updates"]]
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

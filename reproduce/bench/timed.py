"""Score against time on the three `random` sets, beside TD3+BC and the paper's figures.

A run uses every core that the process may, so give it fewer with `taskset`.
"""

import argparse
import contextlib
import itertools
import sys
import tempfile
import time
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

import morec
from morec.datasets import regenerated_file, rows_to_regenerate
from morec.fast.mode import threads
from morec.scoring.tables import FORMATS, Table
from morec.tasks import TASKS
from reproduce.bench.peer import train_peer
from reproduce.experiments import ROBOTS
from reproduce.shared import benchmarks
from reproduce.shared.common import measurements, run_script, usable_cores
from reproduce.tables import PAPER

MINUTES, PAPERS_MINUTES = (2, 10, 30, 60), 13 * 60
CASES = {
    f"{method}-{robot}-{minutes}": (method, f"{robot}-random-v2", minutes)
    for method, robot, minutes in itertools.product(("morec", "td3bc"), ROBOTS, MINUTES)
}
LABELS = {"morec": "MOREC", "td3bc": "TD3+BC"}


def measure(name: str, seed: int, args: argparse.Namespace) -> dict[str, Any]:
    (method, task, minutes), cores = CASES[name], usable_cores()
    data = morec.load_dataset(regenerated_file(TASKS[task], rows_to_regenerate(args.budget)), task)
    began = time.monotonic()
    if method == "morec":
        config = morec.Config(budget=args.budget, seed=seed, minutes=minutes)
        args.work.mkdir(parents=True, exist_ok=True)
        folder = tempfile.mkdtemp(prefix=f"{name}-", dir=args.work)  # resuming would hide time
        run = morec.train(data, config.override({"speed.threads": cores}), folder)
        policy = morec.load_policy(run)
    else:
        with contextlib.redirect_stdout(sys.stderr), threads(cores):
            policy = train_peer(data, 60 * minutes, seed)[0]
    return {"cores": cores, "seconds": time.monotonic() - began} | benchmarks.evaluate(task, policy)


def papers_score(task: str, method: str) -> float:
    figures = PAPER["d4rl"][task]
    return float(figures["MOREC-MOPO"][0] if method == "morec" else figures["TD3+BC"])


def table_of(records: Sequence[dict[str, Any]]) -> Table:
    table = [["data", "method", "minutes", "cores", "taken", "score, by seed", "the paper's"]]
    for name, group in itertools.groupby(records, lambda record: record["name"]):
        (method, task, minutes), own = CASES[name], list(group)
        columns = ("cores", 1, 0), ("seconds", 60, 1), ("normalized_score", 1, 1)
        cells = (
            "; ".join(f"{x[key] / unit:.{digits}f}" for x in own) for key, unit, digits in columns
        )
        table.append([task, LABELS[method], str(minutes), *cells, str(papers_score(task, method))])
    return table


def figure_of(records: Sequence[dict[str, Any]]) -> Figure:
    figure = Figure((10, 3.2), layout="constrained")
    for axes, robot in zip(figure.subplots(1, 3, sharey=True), ROBOTS, strict=True):
        task = f"{robot}-random-v2"
        for colour, (method, label) in zip(("C0", "C1"), LABELS.items(), strict=True):
            own = [x for x in records if CASES[x["name"]][:2] == (method, task)]
            points = [x["seconds"] / 60 for x in own], [x["normalized_score"] for x in own]
            axes.plot(*points, "o", color=colour, label=f"{label}, regenerated data")
        paper = PAPERS_MINUTES, papers_score(task, "morec")
        axes.plot(*paper, "k*", ms=10, label="the paper: D4RL's file, a GPU")
        axes.set(title=task, xscale="log", xlim=(1, 1500), xlabel="minutes")
    figure.axes[0].set(ylabel="score of the delivered policy", ylim=(0, None))
    figure.axes[-1].legend(frameon=False, fontsize=8)
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    records = measurements(__doc__, "timed", [*CASES], measure, arguments, figure_of)
    print(FORMATS["markdown"](table_of(records)))


if __name__ == "__main__":
    run_script(main)

"""The paper's benchmark figures: three from a run folder, learning curves from result files."""

import argparse
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from morec.errors import MorecError
from morec.runs.folder import Run
from morec.runs.parts import load_actor, load_clone
from morec.runs.stages import repeatably
from morec.scoring.diagnose import Bench, scores_of
from reproduce.shared.common import RESULTS, run_script
from reproduce.shared.methods import METHODS
from reproduce.shared.sweep import read_results

# The usual cycle has ten colours, and there are more methods.
COLOURS = {method: colormaps["tab20"](2 * i % 20 + i // 10) for i, method in enumerate(METHODS)}


def dynamics_reward(run: Run, rollouts: int) -> Figure:
    """Reward against error, the reward differences, and error against rollout step."""
    with repeatably(run, "figures"):
        bench = Bench(run)
        starts = bench.rows.sample(rollouts).s
        cloned = bench.trace(load_clone(run).sample, starts, filtered=False)
        learned = {f: bench.trace(load_actor(run).sample, starts, f) for f in (False, True)}
    steps = torch.stack([cloned.s_next, cloned.truth])
    model, true = scores_of(bench.reward, cloned.s, cloned.a, steps).numpy()
    figure = Figure((10, 7), layout="constrained")
    figure.suptitle(f"{Path(run.data.name).name}, {run.config.budget} budget", parse_math=False)
    *clouds, by_step = figure.subplots(2, 2).flat
    titles = "Dynamics reward of the model's step", "…of the true step", "True minus model"
    for axes, values, title in zip(clouds, (model, true, true - model), titles, strict=True):
        axes.hexbin(
            cloned.error.clamp(min=1e-6).numpy(),
            values,
            xscale="log",
            gridsize=45,
            bins="log",
            cmap="Blues",
            mincnt=1,
        )
        axes.axhline(
            0 if axes is clouds[-1] else run.config.rollout.min_reward, color="tab:red", lw=1
        )
        axes.set(title=title, xlabel="the model's error (MAE), cloned policy")
    for filtered, trace in learned.items():
        steps = trace.depth.unique()
        errors = [trace.error[trace.depth == step].mean() for step in steps]
        by_step.plot(steps + 1, errors, label="with the filter" if filtered else "no filter")
    by_step.set(
        title="One-step error under the learned policy", xlabel="rollout step", ylabel="MAE"
    )
    by_step.set_ylim(bottom=0)
    by_step.legend()
    return figure


def learning_curves(records: list[dict[str, Any]]) -> Figure:
    """Means over the seeds that reached each epoch, shaded by one standard error."""
    panels: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for r in records:
        if r.get("curve"):  # only a run with a simulator has one
            title = f"{r['task']} ({r['data']})\n{r['budget']} budget {r['variant']}".strip()
            panels[title][r["method"]].append(r["curve"])
    if not panels:
        raise MorecError("No result is of such a run. Make some with table1.py --run.")
    rows = -(-len(panels) // 3)
    figure = Figure((13, 3.3 * rows), layout="constrained")
    for index, (title, methods) in enumerate(sorted(panels.items())):
        axes = figure.add_subplot(rows, 3, index + 1, title=title, xlabel="epoch", ylabel="score")
        for label, curves in sorted(methods.items()):
            longest = max(curves, key=len)  # a run that diverged ends early
            epochs = list(map(int, longest))
            scores = [[curve[epoch] for curve in curves if epoch in curve] for epoch in longest]
            mean = np.array([np.mean(x) for x in scores])
            error = np.array([np.std(x) / max(1, len(x) - 1) ** 0.5 for x in scores])
            colour = COLOURS.get(label)
            axes.plot(epochs, mean, color=colour, label=f"{label} (n = {len(curves)})")
            axes.fill_between(epochs, mean - error, mean + error, color=colour, alpha=0.15, lw=0)
        axes.legend(fontsize=7)
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "runs", nargs="*", type=Path, help="run folders; none draws learning curves"
    )
    parser.add_argument(
        "--results", type=Path, default=Path("out/results"), help="your result files"
    )
    parser.add_argument("--tasks", nargs="+", help="draw only these tasks' curves")
    parser.add_argument("--methods", nargs="+", choices=METHODS, help="and only these methods'")
    parser.add_argument("--set", nargs="+", metavar="KEY=VALUE", help="of runs with these settings")
    parser.add_argument("--rollouts", type=int, default=100)
    parser.add_argument("--out", type=Path, default=Path("out/figures"))
    args = parser.parse_args(arguments)
    figures = {
        run.resolve().name: dynamics_reward(Run(run), max(2, args.rollouts)) for run in args.runs
    }
    if not figures:
        records = [
            r
            for r in read_results([RESULTS / "runs", args.results])
            if r["task"] in (args.tasks or [r["task"]])
            and r["method"] in (args.methods or METHODS)
            and set(args.set or ()) <= set(r["variant"].split())
        ]
        figures = {"curves": learning_curves(records)}
    args.out.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(args.out / f"{name}.png", dpi=100)
        print(f"Wrote {args.out / name}.png.")


if __name__ == "__main__":
    run_script(main)

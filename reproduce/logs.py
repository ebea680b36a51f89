"""Measures MOREC on logs: control of three plants, ranking without a simulator, a real heater."""

import argparse
import copy
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import stats

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import morec
from morec.atomic import write_json
from morec.errors import MorecError, require
from morec.plant.export import export
from morec.runs.folder import Run
from morec.runs.judging import make_judge
from morec.runs.policy import Policy
from morec.runs.problem import load_actor, load_clone
from morec.runs.stages import arrays_of, repeatably
from morec.scoring.simulate import find_simulator
from reproduce import heater
from reproduce.common import hardware, run_script
from reproduce.plants import PLANTS, Plant

WEIGHT_NOISE = np.linspace(0, 0.9, 10)  # relative to each layer's weights


def control(plant: Plant, config: morec.Config, folder: Path) -> dict[str, Any]:
    """Log the plant to CSV, train with the defaults, and run the exported policy in the plant."""
    require("onnxruntime", extra="dev")
    import onnxruntime

    folder.mkdir(parents=True, exist_ok=True)
    plant.write_log(log := folder / "log.csv", config.seed)
    target = dict(zip(plant.states, plant.target, strict=True))
    began = time.monotonic()
    data = morec.load_dataset(
        log, state=plant.states, action=plant.actions, target=target, episode="run"
    )
    run = morec.train(data, config, folder / "run")
    seconds = max(time.monotonic() - began, run.result["seconds"])
    export(run, folder / "policy.onnx")
    session = onnxruntime.InferenceSession(folder / "policy.onnx")
    learned = plant.true_return(
        lambda x: session.run(None, {"observations": x.astype(np.float32)})[0]
    )
    # The baseline is the mediocre controller at its best, without the operators' meddling.
    mediocre, gains = plant.true_return(plant.mediocre), plant.tuned_gains()
    tuned = plant.true_return(plant.pid(gains))
    return {
        "return": learned,
        "mediocre_return": mediocre,
        "tuned_return": tuned,
        "gap_closed": (learned - mediocre) / (tuned - mediocre),
        "estimated_return": run.result["estimated_return"],
        "delivered": run.result["delivered"],
        "better": run.result["better"],
        "verdict": run.result["verdict"],
        "rows": len(data),
        "seconds": seconds,
    }


def ranking(run: Run, true_return: Callable[[Policy], float]) -> dict[str, Any]:
    """Estimated against true return, over the learned and the cloned policy with noisy weights."""
    with repeatably(run, "ranking"):
        judge, actors = make_judge(run), []
        for parent in (load_actor(run), load_clone(run)):
            for noise in WEIGHT_NOISE:
                actors.append(actor := copy.deepcopy(parent))
                for weights in actor.gaussian.net.weights:
                    weights += noise * weights.std() * torch.randn_like(weights)
        estimates = judge.estimate(actors)
    true = [true_return(Policy(arrays_of(actor), run)) for actor in actors]
    figures: dict[str, Any] = {"policies": len(actors), "true": np.round(true, 1).tolist()}
    for name in ("plain", "cautious"):
        means = [getattr(estimate, name).mean() for estimate in estimates]
        figures[f"spearman_{name}"] = float(stats.spearmanr(true, means).statistic)
    return figures


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="*", choices=PLANTS, default=list(PLANTS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--heater", type=Path, help="the folder of TCLab logs")
    parser.add_argument("--rank", type=Path, help="a finished run on a task, to rank policies in")
    parser.add_argument("--budget", choices=["smoke", "quick"], default="quick")
    parser.add_argument("--results", type=Path, default=Path("out/logs"), help="for result files")
    parser.add_argument("--work", type=Path, default=Path("runs/logs"), help="for run folders")
    args = parser.parse_args(arguments)
    torch.set_num_threads(1)

    def record(name: str, measure: Callable[..., dict[str, Any]], *inputs: Any) -> None:
        path = args.results / f"{name}.json"
        if not path.exists():
            write_json(path, {"format_version": 1, "hardware": hardware()} | measure(*inputs))
        figures = json.loads(path.read_text(encoding="utf-8"))
        print(
            name,
            {k: v for k, v in figures.items() if not (isinstance(v, list) and len(v) > 2)},
            flush=True,
        )

    for seed in args.seeds:
        config = morec.Config(budget=args.budget, seed=seed)
        tag = f"{config.recipe}-{args.budget}-seed{seed}"
        for name in args.plants:
            plant, folder = PLANTS[name], args.work / f"{name}-{tag}"
            record(folder.name, control, plant, config, folder)
            if seed == args.seeds[0]:
                in_plant = lambda policy, plant=plant: plant.true_return(policy.controller())  # noqa: E731
                record(f"ranking-{folder.name}", ranking, Run(folder / "run"), in_plant)
        if args.heater:
            record(
                f"heater-{tag}", heater.experiment, args.heater, config, args.work / f"heater-{tag}"
            )
    if args.rank:
        run = Run(args.rank)
        if (simulator := find_simulator(run.data, run.config.env)) is None:
            raise MorecError(f"{args.rank} has no simulator. Give --rank a run on a task.")
        name = f"ranking-{run.data.task}-{run.config.budget}-seed{run.config.seed}"
        record(name, ranking, run, lambda policy: simulator.returns(policy, 5).mean())


if __name__ == "__main__":
    run_script(main)

"""Measures MOREC on logs: control of three plants, and a real heater."""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

import morec
from morec.atomic import write_json
from morec.errors import require
from morec.plant.export import export
from reproduce.plant import heater
from reproduce.plant.plants import PLANTS, Plant
from reproduce.shared.common import hardware, run_script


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


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="*", choices=PLANTS, default=list(PLANTS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--heater", type=Path, help="the folder of TCLab logs")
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
        if args.heater:
            record(
                f"heater-{tag}", heater.experiment, args.heater, config, args.work / f"heater-{tag}"
            )


if __name__ == "__main__":
    run_script(main)

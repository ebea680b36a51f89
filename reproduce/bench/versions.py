"""Times `morec train` here and in another checkout, one after the other, from an empty cache.

The first run is that of `make run`. The nine real samples are trained on without a task's name.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import morec
from morec.errors import MorecError
from morec.runs.folder import Run
from morec.scoring.tables import FORMATS, Table
from reproduce.experiments import REAL
from reproduce.shared import benchmarks, sweep
from reproduce.shared.common import measurements, run_script

HERE, FIRST_RUN = Path(__file__).resolve().parents[2], "halfcheetah-random-v2"
VERSIONS = ("here", "other")


def timed_run(checkout: Path, task: str, seed: int, flags: Sequence[str]) -> dict[str, Any]:
    """From the start of the process to its end. The flags name the data."""
    if not (checkout / "morec/cli.py").is_file():  # or the installed morec would be timed
        raise MorecError(f"{checkout} has no morec/cli.py. Name a checkout of morec.")
    with tempfile.TemporaryDirectory() as folder:
        run = Run(Path(folder) / "run")
        env = os.environ | dict.fromkeys(("MOREC_CACHE", "D4RL_DATASET_DIR"), folder)
        command = [sys.executable, "-c", "import morec.cli; morec.cli.main()", "train", *flags]
        command += ["--offline", f"--seed={seed}", f"--out={run.folder}"]
        began = time.time()
        if subprocess.run(command, env=env, cwd=checkout, stdout=sys.stderr).returncode:
            raise MorecError("The timed run failed, as it says above.")
        seconds, stages = time.time() - began, ("dynamics", "reward", "judge", "candidates")
        scored = run.result if run.data.task else benchmarks.evaluate(task, morec.load_policy(run))
        return {
            "seed": seed,
            "threads": run.machine.threads,
            "seconds_to_verdict": seconds,
            "stage_seconds": {stage: run.info(stage)[-1]["seconds"] for stage in stages},
            **{key: run.result[key] for key in ("holdout_rmse", "better")},
            "normalized_score": scored["normalized_score"],
        }


def measure(name: str, seed: int, args: argparse.Namespace) -> dict[str, Any]:
    if args.beside is None:
        raise MorecError("Name the other checkout with --beside.")
    data = [name]
    if name != FIRST_RUN:
        data = [str(sweep.file_of(name, args.samples.resolve())), "--task=none"]
    flags = [*data, f"--budget={args.budget}"]
    checkouts = zip(VERSIONS, (HERE, args.beside), strict=True)
    return {version: timed_run(checkout, name, seed, flags) for version, checkout in checkouts}


def table_of(records: Sequence[dict[str, Any]]) -> Table:
    table = [["data", "runs", "seconds", "the other's", "speed-up", "score", "the other's"]]
    for label, is_first in (("`make run`", True), ("the nine real samples", False)):
        if own := [x for x in records if (x["name"] == FIRST_RUN) == is_first]:
            (here, other), scores = (
                [np.mean([x[version][key] for x in own]) for version in VERSIONS]
                for key in ("seconds_to_verdict", "normalized_score")
            )
            times = f"{here:.0f}", f"{other:.0f}", f"{other / here:.2f}"
            table.append([label, str(len(own)), *times, *(f"{x:.1f}" for x in scores)])
    return table


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT", help="of the other version")
    parser.add_argument("--samples", type=Path, default=Path("data"), help="of the real data")
    names = [FIRST_RUN, *(data.task for data in REAL)]
    records = measurements(__doc__, "versions", names, measure, arguments, parents=[parser])
    print(FORMATS["markdown"](table_of(records)))


if __name__ == "__main__":
    run_script(main)

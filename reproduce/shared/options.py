"""The command-line options of every script that trains a grid of runs."""

import argparse
import json
import os
from pathlib import Path
from typing import Any

from morec.errors import MorecError
from reproduce.shared.common import usable_cores
from reproduce.shared.printing import FORMATS


def add_sweep_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--format", choices=FORMATS, default="markdown")
    add("--results", type=Path, default=Path("out/results"), help="folder of your own result files")
    add("--run", action="store_true", help="first train what is missing from --results")
    add("--work", type=Path, default=Path("runs/reproduce"), help="where the run folders go")
    add("--workers", type=_at_least_one, help="runs at once (default: one, or with --slurm all)")
    add("--device", default="cpu", help="where to train, such as cuda")
    add("--slurm", nargs="*", metavar="KEY=VALUE", help="submit to Slurm, as in partition=cpu")


def slurm_parameters(args: argparse.Namespace) -> dict[str, Any] | None:
    return None if args.slurm is None else pairs(args.slurm)


def threads_per_run(args: argparse.Namespace) -> int:
    """A Slurm job's cores. Locally an equal share, unless OMP_NUM_THREADS says otherwise."""
    if (slurm := slurm_parameters(args)) is not None:
        cores = slurm.get("cpus_per_task", 1)
        if not isinstance(cores, int) or cores < 1:
            raise MorecError(f"cpus_per_task is {cores}. Give a whole number of at least 1.")
        return cores
    chosen = os.environ.get("OMP_NUM_THREADS", "")
    return int(chosen) if chosen.isdigit() else max(1, usable_cores() // (args.workers or 1))


def pairs(entries: list[str]) -> dict[str, Any]:
    """KEY=VALUE entries. A value is JSON, or else text."""
    found = {}
    for key, _, text in (entry.partition("=") for entry in entries):
        try:
            found[key] = json.loads(text)
        except ValueError:
            found[key] = text
    return found


def _at_least_one(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError("give a whole number of at least 1")
    return int(text)

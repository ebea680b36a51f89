"""Prints the paper's tables beside our results. With --run, first trains what is missing."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import morec
from morec.config import BUDGETS
from morec.tasks import TASKS, get_task
from reproduce import sweep, tables
from reproduce.common import RESULTS, run_script


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--suite", choices=tables.SUITES, help="the table to print (default: d4rl)")
    add("--format", choices=tables.FORMATS, default="markdown")
    add("--results", type=Path, default=Path("out/results"), help="folder of your own result files")
    add = parser.add_argument_group("training").add_argument
    add("--run", action="store_true", help="train what is missing from --results")
    add("--tasks", nargs="+", help="default: the --suite's tasks, or all 21")
    add("--methods", nargs="+", choices=sweep.METHODS, default=["morec-mopo", "morec-mobile"])
    add("--seeds", nargs="+", type=int, default=[0, 1, 2, 3, 4])
    add("--budget", choices=BUDGETS, default="quick")
    add("--set", nargs="+", default=[], metavar="KEY=VALUE", help="such as sac.epochs=300")
    add("--data", type=Path, help="a folder of files named after the tasks, in place of downloads")
    add("--label", default="user", help="what the files in --data are, such as stand-in")
    add(
        "--diagnose", action="store_true", help="also store `morec diagnose` for runs with a filter"
    )
    add("--reuse", type=Path, help="a run whose model and reward all seeds take over")
    add("--work", type=Path, default=Path("runs/reproduce"), help="where the run folders go")
    add("--workers", type=int, default=1, help="runs at once")
    add(
        "--slurm",
        nargs="*",
        metavar="KEY=VALUE",
        help="submit to Slurm, as in partition=cpu time=600",
    )
    args = parser.parse_args(arguments)
    if args.workers < 1:
        parser.error("--workers must be at least 1")
    return args


def pairs(entries: list[str]) -> dict[str, Any]:
    found = {}
    for key, _, text in (entry.partition("=") for entry in entries):
        try:
            found[key] = json.loads(text)
        except ValueError:
            found[key] = text
    return found


def train_missing(args: argparse.Namespace) -> list[str]:
    in_suite = [name for name, task in TASKS.items() if task.suite == args.suite]
    tasks = [get_task(name).name for name in args.tasks or in_suite or TASKS]
    changes = pairs(args.set)
    morec.Config(budget=args.budget).override(changes)  # refuses a bad setting before any run
    groups = [
        sweep.Group(
            task,
            seed,
            tuple(args.methods),
            args.budget,
            args.results.resolve(),
            args.work.resolve(),
            file=args.data and sweep.file_of(task, args.data.resolve()),
            label=args.data and args.label,
            changes=changes,
            threads=sweep.threads_for(args.workers),
            diagnose=args.diagnose,
            reuse=args.reuse and args.reuse.resolve(),
        )
        for seed in args.seeds
        for task in tasks
    ]
    return sweep.run_groups(groups, args.workers, None if args.slurm is None else pairs(args.slurm))


def main(arguments: list[str] | None = None) -> None:
    args = parse(arguments)
    failures = train_missing(args) if args.run else []
    records = sweep.read_results([RESULTS / "runs", args.results])
    print(tables.FORMATS[args.format](tables.SUITES[args.suite or "d4rl"](records)), end="")
    if failures:
        sys.exit("These failed; the same command tries them again:\n" + "\n".join(failures))


if __name__ == "__main__":
    run_script(main)

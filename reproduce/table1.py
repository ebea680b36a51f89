"""Prints the paper's tables beside our results. With --run, first trains what is missing."""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from morec.scoring.tables import FORMATS, as_markdown
from morec.tasks import TASKS, get_task
from reproduce import tables
from reproduce.shared import sweep
from reproduce.shared.common import RESULTS, run_script
from reproduce.shared.options import add_sweep_options, pairs, slurm_parameters, threads_per_run

LEGEND = """\
* With MOREC. "Other" is the paper's best baseline. The last columns are ours: the default recipe,
which adds much to the paper, and then the paper's own (MOPO*, MOBILE*). A ± is a standard error
over seeds. The stored results are of commit f31e958, at the quick budget. See also --all.
"""


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--suite", choices=tables.SUITES, help="the table to print (default: d4rl)")
    add("--all", action="store_true", help="every baseline, kind of data and budget, with errors")
    add("--runs", type=Path, default=Path("runs"), help="where `morec train` put your own runs")
    add_sweep_options(parser)
    add = parser.add_argument_group("what --run trains").add_argument
    add("--tasks", nargs="+", help="default: the --suite's tasks, or all 21")
    add("--methods", nargs="+", choices=sweep.METHODS, default=["morec-mopo", "morec-mobile"])
    add("--seeds", nargs="+", type=int, default=[0, 1, 2, 3, 4])
    add("--budget", choices=sweep.MINUTES, default="quick")
    add("--set", nargs="+", default=[], metavar="KEY=VALUE", help="such as sac.epochs=300")
    add("--data", type=Path, help="a folder of files named after the tasks, in place of downloads")
    add("--label", default="user", help="what the files in --data are, such as stand-in")
    add(
        "--diagnose", action="store_true", help="also store `morec diagnose` for runs with a filter"
    )
    add("--reuse", type=Path, help="a run whose model and reward all seeds take over")
    return parser.parse_args(arguments)


def train_missing(args: argparse.Namespace) -> list[str]:
    in_suite = [name for name, task in TASKS.items() if task.suite == args.suite]
    tasks = [get_task(name).name for name in args.tasks or in_suite or TASKS]
    changes = pairs(args.set)
    sweep.config_of(args.budget, args.methods[0], changes)  # refuses a bad setting before any run
    groups = [
        sweep.Group(
            task,
            seed,
            tuple(args.methods),
            args.budget,
            args.results.resolve(),
            args.work.resolve(),
            file=args.data and sweep.file_of(task, args.data.resolve()),
            kind=args.data and args.label,
            changes=changes,
            threads=threads_per_run(args),
            diagnose=args.diagnose,
            reuse=args.reuse and args.reuse.resolve(),
        )
        for seed in args.seeds
        for task in tasks
    ]
    return sweep.run_groups(groups, args.workers, slurm_parameters(args))


def main(arguments: list[str] | None = None) -> None:
    args = parse(arguments)
    failures = train_missing(args) if args.run else []
    records = sweep.read_results([RESULTS / "runs", args.results])
    suite = args.suite or "d4rl"
    if suite in ("d4rl", "neorl") and args.format == "markdown" and not args.all:
        print(as_markdown(tables.scores_in_brief(suite, records)))
        print(LEGEND)
        if len(own := tables.own_runs(suite, args.runs)) > 1:
            print(as_markdown(own))
    else:
        print(FORMATS[args.format](tables.SUITES[suite](records)), end="")
    sweep.exit_on(failures)


if __name__ == "__main__":
    run_script(main)

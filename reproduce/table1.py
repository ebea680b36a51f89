"""Prints the paper's tables beside our results. With --run, first trains what is missing."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from morec.tasks import TASKS, get_task
from refrigerator.paper import WHY_NOT_640
from reproduce import tables
from reproduce.shared import methods, sweep
from reproduce.shared.common import RESULTS, Record, run_script
from reproduce.shared.options import add_sweep_options, pairs, slurm_parameters, threads_per_run
from reproduce.shared.printing import FORMATS, for_a_terminal, paragraph

RECIPES = {
    "paper": "The paper's method (--recipe paper)",
    "default": "Our default recipe, which adds much to it",
}
LEGEND = (
    "* With MOREC. The paper made 3,000,000 updates on the published data. A ± is a standard error "
    "over seeds. A ! marks a mean with a diverged run, which scores 0 if it gave no policy. "
    "docs/results.md says what the data are. "
    "--all adds the baselines and all other runs."
)


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--suite", choices=tables.SUITES, help="the table to print (default: d4rl)")
    add("--all", action="store_true", help="every baseline, kind of data and budget, with errors")
    add("--runs", type=Path, default=Path("runs"), help="where `morec train` put your own runs")
    add_sweep_options(parser)
    add = parser.add_argument_group("what --run trains").add_argument
    add("--dry-run", action="store_true", help="only list the jobs, with their estimated time")
    add("--tasks", nargs="+", help="default: the --suite's tasks, or all 21")
    add("--methods", nargs="+", choices=methods.METHODS, default=list(tables.OURS))
    add("--seeds", nargs="+", type=int, default=[0, 1, 2, 3, 4])
    add("--budget", choices=sweep.MINUTES, default="quick")
    add("--set", nargs="+", default=[], metavar="KEY=VALUE", help="such as recipe=paper")
    add("--data", type=Path, help="a folder of files named after the tasks, in place of downloads")
    add("--label", default="user", help="what the files in --data are, such as stand-in")
    add("--diagnose", action="store_true", help="also store `morec diagnose` and rollouts' errors")
    add("--reuse", type=Path, help="a run whose model and reward all seeds take over")
    return parser.parse_args(arguments)


def plan(args: argparse.Namespace) -> list[sweep.Group]:
    in_suite = [name for name, task in TASKS.items() if task.suite == args.suite]
    tasks = [get_task(name).name for name in args.tasks or in_suite or TASKS]
    changes, folder = {"device": args.device} | pairs(args.set), not args.dry_run and args.data
    for method in args.methods:
        methods.config_of(args.budget, method, changes)  # refuses a bad setting before any run
    return [
        sweep.Group(
            task,
            seed,
            tuple(args.methods),
            args.budget,
            args.results.resolve(),
            args.work.resolve(),
            file=sweep.file_of(task, folder.resolve()) if folder else None,
            kind=args.data and args.label,
            changes=changes,
            threads=threads_per_run(args),
            diagnose=args.diagnose,
            reuse=args.reuse and args.reuse.resolve(),
        )
        for seed in args.seeds
        for task in tasks
    ]


def show_jobs(groups: Sequence[sweep.Group]) -> None:
    rows = [
        [group.task, str(group.seed), " ".join(group.missing()), f"{group.minutes():,.1f}"]
        for group in groups
        if group.missing()
    ]
    print(for_a_terminal([["task", "seed", "methods", "minutes on one CPU core"], *rows]))
    print(sweep.estimate_in_words(groups))


def show_suite(args: argparse.Namespace, records: Sequence[Record]) -> None:
    suite = args.suite or "d4rl"
    if args.format != "markdown":
        print(FORMATS[args.format](tables.SUITES[suite](records)), end="")
    elif suite in ("d4rl", "neorl") and not args.all:
        for recipe, title in RECIPES.items():
            print(
                title,
                FORMATS["markdown"](tables.scores_in_brief(suite, recipe, records)),
                sep="\n\n",
            )
        print(paragraph(LEGEND))
        if len(own := tables.own_runs(suite, args.runs)) > 1:
            print(for_a_terminal(own))
    else:
        print(for_a_terminal(tables.SUITES[suite](records)))
        print(paragraph(WHY_NOT_640) * (suite == "refrigerator"), end="")


def show_sweep(groups: Sequence[sweep.Group]) -> None:
    files = [group.result_file(method) for group in groups for method in group.methods]
    if not (records := [sweep.read_result(file) for file in files if file.exists()]):
        return
    first = groups[0]
    print(paragraph(f"This sweep's runs, at the {first.budget} budget. {first.variant}"))
    print(for_a_terminal(tables.sweep_runs(records)))
    for words in methods.differences(first.task, first.budget, first.methods, first.changes):
        print(paragraph(words))


def main(arguments: list[str] | None = None) -> None:
    args = parse(arguments)
    groups = plan(args) if args.run or args.dry_run else []
    if args.dry_run:
        return show_jobs(groups)
    failures = sweep.run_groups(groups, args.workers, slurm_parameters(args)) if groups else []
    show_suite(args, sweep.read_results([RESULTS / "runs", args.results]))
    if args.format == "markdown":
        show_sweep(groups)
    sweep.exit_on(failures)


if __name__ == "__main__":
    run_script(main)

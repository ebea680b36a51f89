"""The experiments of docs/results.md: prints their tables, and with --run trains them."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from morec.errors import MorecError
from morec.scoring.tables import FORMATS, Table
from morec.tasks import TASKS
from reproduce.shared import ablation, sweep
from reproduce.shared.benchmarks import NEORL2
from reproduce.shared.common import RESULTS, run_script
from reproduce.shared.comparison import DataSet, beside_clones, beside_the_paper, compare
from reproduce.shared.options import add_sweep_options, slurm_parameters, threads_per_run
from reproduce.tables import OURS, Record

FIT_ONLY = {"sac.epochs": 1, "sac.updates": 1}
ROBOTS = ("halfcheetah", "hopper", "walker2d")
RANDOM = tuple(DataSet(f"{robot}-random-v2", "regenerated") for robot in ROBOTS)
STAND_INS = tuple(DataSet(f"{robot}-medium-v2", "stand-in") for robot in ROBOTS)
CONTROLS = ("disagreement", "ensemble-mean", "no-filter", "short-rollouts")
EVERY_TASK = tuple(
    DataSet(name, "regenerated" if task.is_random else "stand-in") for name, task in TASKS.items()
)
NAMELESS = "real, no task name"
REAL = tuple(
    DataSet(name, NAMELESS)
    for name in (
        *(f"{robot}-{kind}-v2" for kind in ("medium", "medium-replay") for robot in ROBOTS),
        *NEORL2,
    )
)


@dataclass(frozen=True)
class Experiment:
    """The first method is compared with each of the others, or else with its own clone."""

    sets: tuple[DataSet, ...]
    methods: tuple[str, ...]
    seeds: tuple[int, ...] = (0, 1, 2)
    changes: dict[str, Any] = field(default_factory=dict)
    budget: str = "quick"
    diagnose: bool = False  # the first seed's reward
    ablates: bool = False  # as the paper does, with the rollouts' largest errors

    def select(self, records: Sequence[Record]) -> list[Record]:
        """The records with this budget and these settings."""
        setting = self.budget, sweep.variant_of(self.changes)
        return [r for r in records if (r["budget"], r["variant"]) == setting]

    def tables(self, records: Sequence[Record]) -> list[Table]:
        if self.sets == EVERY_TASK:
            return beside_the_paper(records, self.sets, self.methods, self.seeds)
        if self.ablates:
            return [ablation.table(records, self.sets[0].task, self.methods)]
        if len(self.methods) == 1:
            return beside_clones(records, self.sets, self.methods[0], self.seeds)
        return [compare(records, self.sets, self.methods, self.seeds)]


EXPERIMENTS = {
    "large": Experiment(RANDOM + STAND_INS, ("morec-mopo",), diagnose=True),
    "tasks": Experiment(EVERY_TASK, OURS, (0,)),
    "controls": Experiment(REAL + STAND_INS, ("morec-mopo", *CONTROLS), (0, 1)),
    "paper": Experiment(
        STAND_INS, ("morec-mopo", "no-filter", "mopo", "morec-mobile"), (0,), {"recipe": "paper"}
    ),
    "ablation": Experiment(
        RANDOM[:1],
        ("morec-mopo", "no-filter", "range-stop"),
        (0, 1),
        {"recipe": "paper", "minutes": 60, "reward.clamp": True},
        ablates=True,
    ),
    "long": Experiment(
        RANDOM[:1], ("morec-mopo",), (0,), {"sac.epochs": 240, "dynamics.epochs": 140}
    ),
}


def plan(
    experiment: Experiment, args: argparse.Namespace
) -> tuple[list[sweep.Group], list[sweep.Group]]:
    """The fits that several seeds share, and the runs that are still missing."""
    folders = {"stand-in": args.stand_ins, NAMELESS: args.samples}
    work, fits, runs = args.work.resolve(), [], []
    for data in experiment.sets:
        group = sweep.Group(
            data.task,
            0,
            experiment.methods,
            experiment.budget,
            args.results.resolve(),
            work,
            label=data.kind,
            changes=experiment.changes,
            threads=threads_per_run(args),
            ablates=experiment.ablates,
            nameless=data in REAL,
        )
        if not any(replace(group, seed=seed).missing() for seed in experiment.seeds):
            continue
        if data.kind in folders:
            if folders[data.kind] is None:
                raise MorecError(
                    f"{data.task} needs its {data.kind} file: give --stand-ins and --samples, or "
                    "choose other experiments."
                )
            group = replace(group, file=sweep.file_of(data.task, folders[data.kind].resolve()))
        if data in RANDOM and len(experiment.seeds) > 1 and "minutes" not in experiment.changes:
            # The reported seeds share seed 0's fit.
            fit = replace(group, methods=("morec-mopo",), changes=group.changes | FIT_ONLY)
            fits.append(replace(fit, results=work / "fits"))
            group = replace(group, reuse=work / fit.name("morec-mopo", data.kind))
        runs += [
            replace(group, seed=seed, diagnose=experiment.diagnose and seed == 0)
            for seed in experiment.seeds
        ]
    return fits, sorted(runs, key=lambda group: group.seed)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(EXPERIMENTS)} (default: all)")
    parser.add_argument("--stand-ins", type=Path, help="the folder that stand_ins.py wrote")
    parser.add_argument(
        "--samples", type=Path, help="folder of the real samples: see docs/results.md"
    )
    add_sweep_options(parser)
    args = parser.parse_args(arguments)
    if unknown := set(args.names) - set(EXPERIMENTS):
        parser.error(f"no experiment {', '.join(unknown)}; choose from {', '.join(EXPERIMENTS)}")
    chosen = {name: EXPERIMENTS[name] for name in args.names or EXPERIMENTS}
    plans = [plan(experiment, args) for experiment in chosen.values() if args.run]
    failures = [
        failure
        for waves in plans
        for groups in waves
        for failure in sweep.run_groups(groups, args.workers, slurm_parameters(args))
    ]
    records = sweep.read_results([RESULTS / "runs", args.results])
    for name, experiment in chosen.items():
        ours = experiment.select(records)
        done = {(r["task"], r["data"], r["method"]) for r in ours}
        if args.names or all(
            any((*x, m) in done for x in experiment.sets) for m in experiment.methods
        ):
            print(name, *map(FORMATS[args.format], experiment.tables(ours)), sep="\n\n")
        else:
            print(f"{name}: not run yet\n")
    sweep.exit_on(failures)


if __name__ == "__main__":
    run_script(main)

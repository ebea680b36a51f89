"""The experiments of docs/results.md: prints their tables, and with --run trains them."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from morec.errors import MorecError
from morec.merge import Found, merge
from morec.scoring.tables import Table
from morec.tasks import TASKS
from reproduce.shared import ablation, rewards, sweep
from reproduce.shared.benchmarks import NEORL2
from reproduce.shared.common import RESULTS, Record, run_script
from reproduce.shared.comparison import DataSet, beside_the_paper, compare
from reproduce.shared.methods import config_of, variant_of
from reproduce.shared.options import add_sweep_options, slurm_parameters, threads_per_run
from reproduce.shared.printing import FORMATS
from reproduce.tables import NAMELESS, OURS

ROBOTS = ("halfcheetah", "hopper", "walker2d")
STAND_INS = tuple(DataSet(f"{robot}-medium-v2", "stand-in") for robot in ROBOTS)
EVERY_TASK = tuple(
    DataSet(name, "regenerated" if task.is_random else "stand-in") for name, task in TASKS.items()
)
D4RL = tuple(data for data in EVERY_TASK if TASKS[data.task].suite == "d4rl")
ABLATED = (DataSet("halfcheetah-random-v2", "regenerated"), *STAND_INS)
REAL = tuple(
    DataSet(name, NAMELESS)
    for name in (
        *(f"{robot}-{kind}-v2" for kind in ("medium", "medium-replay") for robot in ROBOTS),
        *NEORL2,
    )
)
SHORT: dict[str, Any] = {"recipe": "paper"}
LONG = SHORT | {"sac.epochs": 400}
LONG_FIT = LONG | {"dynamics.epochs": 160}
# The paper's sizes, for as many of its 5,000 rounds as one core plays in two hours.
LARGE_GAME = SHORT | {
    "reward.iterations": 3000,
    "reward.batch_size": 20_000,
    "reward.steps": 5,
    "reward.adversary_steps": 5,
    "reward.hidden": [128, 256, 256, 128],
    "reward.adversary_hidden": [256, 256],
}


@dataclass(frozen=True)
class Experiment:
    """The first method is compared with each of the others."""

    sets: tuple[DataSet, ...]
    methods: tuple[str, ...]
    seeds: tuple[int, ...] = (0, 1, 2)
    changes: dict[str, Any] = field(default_factory=dict)
    budget: str = "quick"
    shows: Literal["scores", "errors", "reward"] = "scores"  # errors: also of the model's rollouts

    def table(self, records: Sequence[Record]) -> Table:
        """Of the records with this budget and these settings."""
        setting = self.budget, variant_of(self.changes)
        records = [r for r in records if (r["budget"], r["variant"]) == setting]
        tasks = [data.task for data in self.sets]
        if self.shows == "errors":
            return ablation.table(records, tasks, self.methods)
        if self.shows == "reward":
            settings = merge(config_of(self.budget, "morec-mopo", self.changes), Found())
            return rewards.table(records, tasks, settings.reward)
        tabulate = beside_the_paper if self.sets == EVERY_TASK else compare
        return tabulate(records, self.sets, self.methods, self.seeds)


EXPERIMENTS = {
    "tasks": Experiment(EVERY_TASK, OURS, (0,)),
    "controls": Experiment(REAL, ("morec-mopo", "disagreement", "no-filter"), (0, 1)),
    "paper": Experiment(STAND_INS, ("morec-mopo", "mopo", "morec-mobile", "mobile"), (0,), SHORT),
    "reward": Experiment(STAND_INS, ("morec-mopo",), (0,), SHORT, shows="reward"),
    "game": Experiment(STAND_INS[1:2], ("morec-mopo",), (0,), LARGE_GAME, shows="reward"),
    "long": Experiment(ABLATED, ("morec-mopo", "no-filter"), (0,), LONG, shows="errors"),
    "fit": Experiment(STAND_INS[:1], ("morec-mopo",), (0,), LONG_FIT, shows="errors"),
    "d4rl": Experiment(D4RL, ("morec-mopo",), (0,), LONG, shows="errors"),
}


def plan(experiment: Experiment, args: argparse.Namespace) -> list[sweep.Group]:
    """The runs that are still missing."""
    folders = {"stand-in": args.stand_ins, NAMELESS: args.samples}
    runs = []
    for data in experiment.sets:
        group = sweep.Group(
            data.task,
            0,
            experiment.methods,
            experiment.budget,
            args.results.resolve(),
            args.work.resolve(),
            kind=data.kind,
            changes=experiment.changes | {"device": args.device},
            threads=threads_per_run(args),
            diagnose=experiment.changes.get("recipe") == "paper",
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
        runs += [replace(group, seed=seed) for seed in experiment.seeds]
    return sorted(runs, key=lambda group: group.seed)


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
        for groups in plans
        for failure in sweep.run_groups(groups, args.workers, slurm_parameters(args))
    ]
    records = sweep.read_results([RESULTS / "runs", args.results])
    for name, experiment in chosen.items():
        print(name, FORMATS[args.format](experiment.table(records)), sep="\n\n")
    sweep.exit_on(failures)


if __name__ == "__main__":
    run_script(main)

"""Trains a grid of tasks, methods and seeds, and keeps one small result file per run."""

import hashlib
import json
import multiprocessing
import re
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

import morec
from morec.atomic import write_json
from morec.data.download import cache_path, is_offline
from morec.datasets import regenerated_file, rows_to_regenerate
from morec.errors import MorecError
from morec.merge import Found, merge, unread_settings
from morec.process import keep_freed_memory
from morec.progress import say
from morec.runs.folder import Run
from morec.scoring.diagnose import diagnose
from morec.tasks import TASKS, task_in_file_name
from reproduce.shared import benchmarks, cluster
from reproduce.shared.ablation import largest_error
from reproduce.shared.common import Record, hardware

FORMAT_VERSION = 2
LONGEST_VARIANT = 140
METHODS: dict[str, dict[str, Any]] = {
    "morec-mopo": {},
    "morec-mobile": {"algo": "mobile"},
    "select-only": {"rollout.min_reward": 0.0},
    "stop-only": {"rollout.kappa": 1e6},  # at such a temperature the choice ignores the reward
    "disagreement": {"filter": False, "rollout.stop_on": "disagreement"},
    "no-filter": {"filter": False},
    "range-stop": {"filter": False, "rollout.stop_on": "range"},
    "ensemble-mean": {"filter": False, "rollout.draws": 0},
    # As many model steps as the quick budget's 128 rollouts of 100.
    "short-rollouts": {"filter": False, "rollout.horizon": 5, "rollout.starts": 2560},
    "mopo": {"plain": True},
    "mobile": {"plain": True, "algo": "mobile"},
}
# Rough minutes on one core: to fit a model and a reward, and to learn one policy.
MINUTES = {"smoke": (0.2, 0.2), "quick": (3, 4), "paper": (600, 900)}


def variant_of(changes: dict[str, Any]) -> str:
    return " ".join(f"{key}={value}" for key, value in sorted(changes.items()))


def config_of(budget: Any, method: str, changes: dict[str, Any]) -> morec.Config:
    """A sweep's methods share its `changes`, less those that the method itself leaves unread."""
    shared = morec.Config(budget=budget).override(changes)
    own = morec.Config(budget=budget).override(METHODS[method] | changes)
    merge(shared, Found())  # which refuses what no method would read
    settings = merge(replace(own, given={}), Found()).changed(own.given)
    unread = tuple(name for names, _ in unread_settings(settings, Found()) for name in names)
    return replace(own, given={k: x for k, x in own.given.items() if not k.startswith(unread)})


@dataclass(frozen=True)
class Group:
    """The runs of one task and seed. They share a fitted model and reward."""

    task: str
    seed: int
    methods: tuple[str, ...]
    budget: str
    results: Path
    work: Path
    file: Path | None = None  # in place of the task's published file
    kind: str | None = None  # of that file's data, such as stand-in
    changes: dict[str, Any] = field(default_factory=dict)
    threads: int = 0
    diagnose: bool = False
    reuse: Path | None = None  # a run whose model and reward serve every seed
    ablates: bool = False  # also measure the largest error of each run's rollouts
    nameless: bool = False  # train as with --task none; the name serves only for scoring

    @property
    def variant(self) -> str:
        return variant_of(self.changes)

    def name(self, method: str, kind: str) -> str:
        variant = self.variant
        if len(variant) > LONGEST_VARIANT:  # a file's name is limited
            variant = hashlib.sha256(variant.encode()).hexdigest()[:16]
        parts = self.task, kind, method, self.budget, variant, f"seed{self.seed}"
        return re.sub(r"[^\w.=-]+", "_", "_".join(filter(None, parts)))

    def missing(self) -> list[str]:
        task = TASKS.get(self.task)
        regenerates = task and is_offline() and task.is_random and not cache_path(task).exists()
        kind = self.kind or ("regenerated" if regenerates else "published")
        return [
            m for m in self.methods if not (self.results / f"{self.name(m, kind)}.json").exists()
        ]

    def minutes(self) -> float:
        if "minutes" in self.changes:
            return 1.2 * float(self.changes["minutes"]) * len(self.missing())
        fit, policy = MINUTES[self.budget]
        usual = merge(config_of(self.budget, "morec-mopo", {}), Found()).sac.epochs
        length = float(self.changes.get("sac.epochs", usual)) / usual
        return (0 if self.reuse else fit) + policy * length * len(self.missing())

    def __call__(self) -> list[str]:
        """Train what is missing. Returns a message for each run that failed."""
        keep_freed_memory()
        failures = []
        try:
            rows = rows_to_regenerate(self.budget)
            source = self.file or self.task
            if self.kind == "regenerated" and self.file is None:
                source = regenerated_file(TASKS[self.task], rows)
            data = morec.load_dataset(
                source, "none" if self.nameless else self.task, regenerated_rows=rows
            )
        except (MorecError, OSError) as error:
            return [f"{self.task}, seed {self.seed}: {error}"]
        for method in sorted(self.missing(), key=list(METHODS).index):
            try:
                self._train(data, method)
            except Exception as error:  # one run must not end the sweep
                failures.append(f"{self.task}, {method}, seed {self.seed}: {error}")
        return failures

    def checkpoint(self) -> Any:
        """submitit calls this when Slurm pre-empts the job. Runs resume from their folders."""
        import submitit

        return submitit.helpers.DelayedSubmission(self)

    def _train(self, data: morec.Transitions, method: str) -> None:
        kind = self.kind or data.kind
        changes = self.changes | {"seed": self.seed, "speed.threads": self.threads}
        folder = self.work / self.name(method, kind)
        if (donor := self._donor(kind, folder)) and "minutes" in changes:
            # As many updates as the first method made, so that nothing else differs.
            changes["sac.epochs"] = Run(donor).config.sac.epochs
        began = time.monotonic()
        run = morec.train(data, config_of(self.budget, method, changes), folder, reuse=donor)
        figures = {"wall_seconds": time.monotonic() - began} | self._figures(run)
        named = data if self.task not in TASKS else replace(data, task=self.task)
        record = figures | {
            "format_version": FORMAT_VERSION,
            "task": self.task,
            "data": kind,
            "method": method,
            "variant": self.variant,
            "behaviour_score": benchmarks.score_of(self.task)(named.behaviour_return),
            "hardware": hardware(),
        }
        write_json(self.results / f"{self.name(method, kind)}.json", record)

    def _donor(self, kind: str, own: Path) -> Path | None:
        """Another run of this group with a fitted reward, or else with a fitted model."""
        if Run(own).begun and not self.reuse:  # it resumes as it began
            return (reused := Run(own).record["reused"]) and self.work / reused["run"]
        folders = [self.work / self.name(method, kind) for method in METHODS]
        fitted = (
            folder
            for stage in ("reward", "dynamics")
            for folder in folders
            if Run(folder).path(stage).exists()
        )
        return self.reuse or next(fitted, None)

    def _figures(self, run: Run) -> Record:
        epochs = run.info("policy")
        figures = run.result | {
            "seconds_per_epoch": float(
                np.median(np.diff([0, *(row["seconds"] for row in epochs)]))
            ),
            "reused": run.record["reused"],
            "machine": asdict(run.machine),
            "rollout_length": epochs[-1]["rollout_length"],
            "stopped_share": epochs[-1]["stopped_share"],
            "curve": {
                row["epoch"]: round(row["normalized_score"], 1) for row in epochs if "return" in row
            },
        }
        clone = morec.load_policy(run, "clone")
        figures["clone_score"] = benchmarks.evaluate(self.task, clone)["normalized_score"]
        figures |= benchmarks.evaluate(self.task, benchmarks.delivered_policy(run))
        figures |= {"largest_error": largest_error(run)} if self.ablates else {}
        if run.config.filter:
            figures["reward_megabytes"] = run.path("reward").stat().st_size / 2**20
            figures |= {"diagnosis": diagnose(run)} if self.diagnose else {}
        return figures


def file_of(task: str, folder: Path) -> Path:
    if task in benchmarks.NEORL2:
        return benchmarks.find_neorl2(task, folder)
    within = folder / "d4rl" if (folder / "d4rl").is_dir() else folder
    files = [
        path for path in sorted(within.iterdir()) if task_in_file_name(path.name) is TASKS[task]
    ]
    if len(files) != 1:
        raise MorecError(f"{folder} has {len(files)} files named after {task}. Keep exactly one.")
    return files[0]


def read_results(folders: Sequence[Path]) -> list[Record]:
    """Every run's record. A later folder's run replaces the same run from an earlier one."""
    records = {}
    for path in (path for folder in folders for path in sorted(folder.glob("*.json"))):
        try:
            record = json.loads(path.read_text(encoding="utf-8"))
            if record["format_version"] > FORMAT_VERSION:
                raise MorecError(f"{path} is in a newer format. Upgrade morec.")
            key = tuple(record[k] for k in ("task", "data", "method", "budget", "variant", "seed"))
            float(record["normalized_score"])
        except MorecError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise MorecError(f"{path} is not a run's result ({error!r}). Move it away.") from error
        records[key] = record
    return list(records.values())


def run_groups(groups: Sequence[Group], workers: int, slurm: dict[str, Any] | None) -> list[str]:
    """Run on local processes, or with `slurm` (sbatch's parameters) on a cluster."""
    groups = [group for group in groups if group.missing()]
    runs = sum(len(group.missing()) for group in groups)
    hours = sum(group.minutes() for group in groups) / 60
    say(f"{runs} runs to train: roughly {hours:.1f} core-hours, {workers} at a time.")
    if not groups:
        return []
    if slurm is not None:
        longest = max(group.minutes() for group in groups)
        minutes = cluster.minutes_to_ask(
            longest, slurm.get("partition") and str(slurm["partition"])
        )
        defaults = {
            "time": minutes,
            "array_parallelism": workers,
            "cpus_per_task": groups[0].threads,
        }
        return _gather(groups, cluster.submit(groups, groups[0].work / "slurm", defaults | slurm))
    if workers == 1:
        return [failure for group in groups for failure in group()]
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        return _gather(groups, [pool.submit(group).result for group in groups])


def _gather(groups: Sequence[Group], results: Sequence[Callable[[], list[str]]]) -> list[str]:
    failures = []
    for group, result in zip(groups, results, strict=True):
        try:
            failures += result()
        except Exception as error:  # the process itself died
            failures.append(f"{group.task}, seed {group.seed}: {error}")
    return failures


def exit_on(failures: Sequence[str]) -> None:
    if failures:
        sys.exit("These failed; the same command tries them again:\n" + "\n".join(failures))

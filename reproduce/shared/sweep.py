"""Trains a grid of tasks, methods and seeds, and keeps one small result file per run."""

import hashlib
import json
import multiprocessing
import re
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import morec
from morec.atomic import write_json
from morec.data.download import cache_path, is_offline
from morec.datasets import regenerated_file, rows_to_regenerate
from morec.errors import Diverged, MorecError
from morec.merge import Found, merge
from morec.process import keep_freed_memory
from morec.progress import say
from morec.runs.folder import Run
from morec.scoring.diagnose import diagnose
from morec.tasks import TASKS, task_in_file_name
from reproduce.shared import benchmarks, cluster
from reproduce.shared.ablation import largest_error
from reproduce.shared.common import Record, hardware
from reproduce.shared.methods import METHODS, TRUE_MODEL, config_of, variant_of

FORMAT_VERSION = 2
LONGEST_VARIANT = 140
IDENTITY = ("task", "data", "method", "budget", "variant", "seed")
# Rough minutes on one core, by budget and recipe: to fit a model and a reward, and for one policy.
MINUTES: dict[str, dict[str, tuple[float, float]]] = {
    "smoke": {"default": (0.2, 0.2), "paper": (0.2, 0.2)},
    "quick": {"default": (3, 4), "paper": (18, 15)},
    "paper": {"paper": (600, 900)},
}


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
    diagnose: bool = False  # also measure the rollouts' errors, and the reward if there is one
    reuse: Path | None = None  # a run whose model and reward serve every seed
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

    def result_file(self, method: str) -> Path:
        task = TASKS.get(self.task)
        regenerates = task and is_offline() and task.is_random and not cache_path(task).exists()
        kind = self.kind or ("regenerated" if regenerates else "published")
        return self.results / f"{self.name(method, kind)}.json"

    def missing(self) -> list[str]:
        return [method for method in self.methods if not self.result_file(method).exists()]

    def minutes(self) -> float:
        if "minutes" in self.changes:
            return 1.2 * float(self.changes["minutes"]) * len(self.missing())
        config = config_of(self.budget, "morec-mopo", self.changes)
        usual = merge(replace(config, given={}), Found())
        fit, policy = MINUTES[self.budget][usual.recipe]
        length = config.given.get("sac.epochs", usual.sac.epochs) / usual.sac.epochs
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
        changes = {"speed.threads": self.threads} | self.changes | {"seed": self.seed}
        folder = self.work / self.name(method, kind)
        if (donor := self._donor(kind, folder)) and "minutes" in changes:
            # As many updates as the first method made, so that nothing else differs.
            changes["sac.epochs"] = Run(donor).config.sac.epochs
        config = config_of(self.budget, method, changes)
        model = partial(benchmarks.true_model, self.task) if method == TRUE_MODEL else None
        try:
            run = morec.train(data, config, folder, reuse=None if model else donor, model=model)
        except Diverged:  # it gives no policy, so it scores as a random one does
            figures = config.choices() | {"normalized_score": 0.0, "updates": 0, "diverged": True}
        else:
            figures = self._figures(run)
        named = data if self.task not in TASKS else replace(data, task=self.task)
        record = figures | {
            "format_version": FORMAT_VERSION,
            "task": self.task,
            "data": kind,
            "method": method,
            "variant": self.variant,
            "behaviour_score": benchmarks.score_of(self.task)(named.behaviour_return),
            "hardware": hardware(),
            "device": config.device,
            "version": morec.__version__,
        }
        write_json(self.results / f"{self.name(method, kind)}.json", record)

    def _donor(self, kind: str, own: Path) -> Path | None:
        """Another run of this group with a fitted reward, or else with a fitted model."""
        if Run(own).begun and not self.reuse:  # it resumes as it began
            return (reused := Run(own).record["reused"]) and self.work / reused["run"]
        folders = [self.work / self.name(x, kind) for x in METHODS if x != TRUE_MODEL]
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
        figures |= {"largest_error": largest_error(run)} if self.diagnose else {}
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


def read_result(path: Path) -> Record:
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        if record["format_version"] <= FORMAT_VERSION:
            hash(tuple(record[key] for key in IDENTITY))
            float(record["normalized_score"])
            return dict(record)
    except (ValueError, KeyError, TypeError) as error:
        raise MorecError(f"{path} is not a run's result ({error!r}). Move it away.") from error
    raise MorecError(f"{path} is in a newer format. Upgrade morec.")


def read_results(folders: Sequence[Path]) -> list[Record]:
    """Every run's record. A later folder's run replaces the same run from an earlier one."""
    records = [read_result(path) for folder in folders for path in sorted(folder.glob("*.json"))]
    return list({tuple(record[key] for key in IDENTITY): record for record in records}.values())


def estimate_in_words(groups: Sequence[Group]) -> str:
    runs = sum(len(group.missing()) for group in groups)
    hours = sum(group.minutes() for group in groups if group.missing()) / 60
    return f"{runs} runs to train: roughly {hours:.1f} hours of one CPU core."


def run_groups(
    groups: Sequence[Group], workers: int | None, slurm: dict[str, Any] | None
) -> list[str]:
    """Run on local processes, or with `slurm` (sbatch's parameters) on a cluster.

    Unless `workers` limits them, local groups run one at a time, and a cluster's all at once.
    """
    groups = [group for group in groups if group.missing()]
    say(estimate_in_words(groups))
    if not groups:
        return []
    if slurm is not None:
        parameters = _usual_parameters(groups, workers, slurm) | slurm
        return _gather(groups, cluster.submit(groups, groups[0].work / "slurm", parameters))
    if workers in (None, 1):
        return [failure for group in groups for failure in group()]
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        return _gather(groups, [pool.submit(group).result for group in groups])


def _usual_parameters(
    groups: Sequence[Group], workers: int | None, slurm: dict[str, Any]
) -> dict[str, Any]:
    longest, partition = max(group.minutes() for group in groups), slurm.get("partition")
    on_a_gpu = groups[0].changes.get("device", "cpu").startswith("cuda")
    asks_for_one = any("gpu" in key or "gres" in key for key in slurm)
    return {
        "time": cluster.minutes_to_ask(longest, partition and str(partition)),
        "array_parallelism": workers or len(groups),
        "cpus_per_task": groups[0].threads,
    } | ({"gres": "gpu:1"} if on_a_gpu and not asks_for_one else {})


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

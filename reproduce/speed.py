"""Times an epoch of policy learning at the paper's sizes, or what each speed-up saves of one.

The data are random rows of HalfCheetah's shape, and the networks are barely fitted: values do not
change the time. What a run pays only once, such as compiling, is not counted.
"""

import argparse
import json
import math
import statistics
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict
from functools import lru_cache, partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import morec
from morec.atomic import write_json
from morec.fast import probe
from morec.fast.distill import Distilling
from morec.paper import mobile
from morec.paper.buffer import Rows
from morec.paper.reward import RewardLearner
from morec.paper.settings import RewardSettings, Settings
from morec.process import keep_freed_memory
from morec.progress import console, say
from morec.runs import parts
from morec.runs.folder import Run
from morec.runs.minutes import timed
from morec.scoring.tables import Table, as_markdown
from morec.training import Job
from reproduce.faithful import authors
from reproduce.faithful.case import Case
from reproduce.shared.common import RESULTS, Record, hardware, run_script

ROWS, OBS_DIM, ACTION_DIM = 50_000, 17, 6
WHOLE_EPOCHS, FEWEST_TURNS, SECONDS_OF_TURNS = 3, 3, 8
# As many discriminators are kept as in a real run.
BARELY_FITTED = {
    "dynamics.epochs": 1,
    "dynamics.steps": 10,
    "reward.iterations": 40,
    "reward.keep_every": 1,
    "reward.batch_size": 8,
    "judge.clone_steps": 10,
}
PAPER = morec.Config(budget="paper").override({"rollout.min_reward": 0.0})  # no rollout stops early
A_FIFTIETH = {"rollout.horizon": 2, "sac.updates": 20}


class Workload(NamedTuple):
    config: morec.Config
    slices: int = 1  # how many of its epochs make a whole one. 0 times a round of Algorithm 2


class Technique(NamedTuple):
    """The workload in which it counts, and the settings or patches of morec that turn it off."""

    workload: str
    settings: Mapping[str, Any] = {}
    patches: Mapping[str, Any] = {}


WORKLOADS = {
    "MOREC-MOPO": Workload(PAPER.override(A_FIFTIETH), 50),
    "MOREC-MOBILE": Workload(PAPER.override(A_FIFTIETH | {"algo": "mobile"}), 50),
    "default recipe": Workload(morec.Config()),
    "the paper's game": Workload(PAPER, slices=0),
}
FREED_MEMORY = "keeping freed memory"  # it cannot be undone, so another process goes without
TECHNIQUES = {
    "distillation": Technique("MOREC-MOPO", {"speed.distill": False}),
    "small student": Technique("MOREC-MOPO", patches={"fast.distill.LARGE_TEACHER": math.inf}),
    "compilation": Technique("MOREC-MOPO", {"speed.compile": False}),
    FREED_MEMORY: Technique("the paper's game"),
    "bfloat16": Technique("MOREC-MOPO", {"speed.precision": "float32"}),
    "one draw": Technique("MOREC-MOBILE", patches={"runs.training.one_draw": mobile.uncertainty}),
    "replay": Technique("default recipe", patches={"fast.wrappers.Replay": lambda plain, _: plain}),
}


def random_rows(count: int, episode: int = 1000) -> morec.Transitions:
    rng = np.random.default_rng(0)
    s, a = rng.normal(size=(count + 1, OBS_DIM)), rng.uniform(-1, 1, (count, ACTION_DIM))
    rows = {"observations": s[:-1], "actions": a, "rewards": s[1:, 0], "next_observations": s[1:]}
    return morec.load_dataset(rows | {"timeouts": np.arange(1, count + 1) % episode == 0})


class Epoch:
    """A run's policy learner, warmed up by one epoch."""

    def __init__(self, workload: Workload) -> None:
        config, data = workload.config.override(BARELY_FITTED), random_rows(ROWS)
        with tempfile.TemporaryDirectory() as folder:
            morec.fit_model(data, config.override({"speed.compile": False}), Path(folder, "fits"))
            run = Run(Path(folder, "run"))
            with Job(run, data, config, reuse=Path(folder, "fits")).opened() as (training, _):
                training.fit_clone()
                with training.stages.making("policy"):
                    self.learner: Any = training.policy_learner(parts.load_model(run))
                self.machine, self.slices, self.student = asdict(run.machine), workload.slices, None
        if isinstance(self.learner, Distilling):
            self.learner, self.student = self.learner.learner, self.learner.student
            # A student that has a lesson skips its long first study.
            self.student.lessons.add(torch.randn_like(self.student.lessons.table[:1]))
        self.seconds()

    def seconds(self) -> float:
        """Of a whole epoch. The student is refreshed once in it, however it is sliced."""
        seconds = self.slices * timed(lambda: self.learner.run_epoch(1))
        student, (s, a, *_) = self.student, self.learner.data.sample(1024)
        return seconds + (timed(lambda: student.refresh(s, a)) if student else 0)


class Round:
    """One step of each player, at the paper's sizes."""

    def __init__(self) -> None:
        self.learner = RewardLearner(
            Rows.of(random_rows(ROWS)), RewardSettings(steps=1, adversary_steps=1)
        )

    def seconds(self) -> float:
        batch = self.learner.rows.sample(RewardSettings.batch_size)
        return timed(lambda: self.learner.update(batch))


def process(keeps_memory: bool = True) -> Executor:
    return ProcessPoolExecutor(1, get_context("spawn"), _prepare, (keeps_memory,))


def _prepare(keeps_memory: bool) -> None:
    console.quiet = True
    if keeps_memory:
        keep_freed_memory()


def whole_epochs(config: morec.Config) -> Record:
    """The peak memory is the process's, so this needs a fresh one."""
    epoch = Epoch(Workload(config))
    figures = {"seconds": statistics.median(epoch.seconds() for _ in range(WHOLE_EPOCHS))}
    if sys.platform != "win32":
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        figures["peak_memory_gb"] = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return figures | epoch.machine


def epoch_figures() -> dict[str, Record]:
    figures = {}
    for algo in ("mopo", "mobile"):
        say(f"Timing {(name := f'MOREC-{algo.upper()}')}.")
        with process() as own:
            figures[name] = own.submit(whole_epochs, PAPER.override({"algo": algo})).result()
    return figures


@lru_cache(maxsize=2)  # the two that take turns
def _epoch_of(workload: Workload, without: str) -> Epoch | Round:
    return Epoch(workload) if workload.slices else Round()


def turn(workload: Workload, without: str = "") -> float:
    """An epoch's seconds without the technique of this name."""
    with ExitStack() as stack:
        if without:
            _, settings, patches = TECHNIQUES[without]
            workload = workload._replace(config=workload.config.override(settings))
            for name, value in patches.items():
                stack.enter_context(patch(f"morec.{name}", value))
        return _epoch_of(workload, without).seconds()


def in_turns(workload: Workload, name: str, usual: Executor, other: Executor) -> Record:
    """Medians. A machine's speed drifts, and short turns give both sides the same drift."""

    def pair() -> tuple[float, float]:
        return usual.submit(turn, workload).result(), other.submit(turn, workload, name).result()

    pair()
    pairs, end = list[tuple[float, float]](), time.monotonic() + SECONDS_OF_TURNS
    while len(pairs) < FEWEST_TURNS or time.monotonic() < end:
        pairs.append(pair())
    on, off = np.array(pairs).T
    return {
        "seconds": float(np.median(on)),
        "seconds_without": float(np.median(off)),
        "per_cent_saved": float(100 * np.median(1 - on / off)),
        "turns": len(pairs),
    }


def technique_figures(names: Sequence[str]) -> dict[str, Record]:
    """bfloat16 is left out where a run would not choose it."""
    figures, precision = {}, probe.faster_precision(torch.device("cpu"))
    with process() as usual, process(keeps_memory=False) as forgetful:
        for name in (x for x in names if x != "bfloat16" or x == precision):
            technique = TECHNIQUES[name]
            say(f"Timing {technique.workload} with and without {name}.")
            config, slices = WORKLOADS[technique.workload]
            if config.budget == "paper":  # so that both sides agree on it
                config = config.override({"speed.precision": precision})
            other = forgetful if name == FREED_MEMORY else usual
            times = in_turns(Workload(config, slices), name, usual, other)
            figures[name] = {"workload": technique.workload} | times
            say(f"It saves {times['per_cent_saved']:.0f}%.")
    return figures


def beside_the_authors(code: Path, kit: Path) -> dict[str, Record]:
    """MOREC-MOPO's epoch in their code, from a hundredth of it, in turns with ours."""
    learner = authors.policy(authors.load(code, kit), Case(), "mopo", min_reward=0.0)
    rows, usual = Rows.of(random_rows(ROWS)), Settings()
    real = int(usual.sac.batch_size * usual.sac.real_ratio)

    def a_hundredth() -> None:
        learner.rollout(rows.sample(usual.rollout.starts).s.numpy(), usual.rollout.horizon // 100)
        for _ in range(usual.sac.updates // 100):
            learner.learn(authors.mixed(rows.sample(usual.sac.batch_size), real))

    with process() as own:
        ours = partial(own.submit, turn, WORKLOADS["MOREC-MOPO"])
        ours().result()
        pairs = [(ours().result(), 100 * timed(a_hundredth)) for _ in range(FEWEST_TURNS)]
    seconds, theirs = np.median(pairs, axis=0).tolist()
    return {"MOREC-MOPO": {"seconds": seconds, "their_seconds": theirs, "ratio": theirs / seconds}}


def table(figures: Mapping[str, Record]) -> Table:
    header = ["", *(key.replace("_", " ") for key in next(iter(figures.values())))]
    return [header] + [
        [name, *(f"{x:z.2f}" if isinstance(x, float) else str(x) for x in own.values())]
        for name, own in figures.items()
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--techniques", nargs="*", choices=TECHNIQUES, help="turn each off alone")
    parser.add_argument(
        "--authors", nargs=2, type=Path, metavar=("MOREC", "KIT"), help="beside their clones"
    )
    parser.add_argument("--out", type=Path, default=RESULTS / "speed.json", help="the result file")
    args = parser.parse_args(arguments)
    stored = json.loads(args.out.read_text(encoding="utf-8")) if args.out.exists() else {}
    if args.techniques is not None:
        kind, figures = "techniques", technique_figures(args.techniques or [*TECHNIQUES])
    elif args.authors:
        kind, figures = "authors", beside_the_authors(*args.authors)
    else:
        kind, figures = "epochs", epoch_figures()
    figures = stored.get(kind, {}).get("figures", {}) | figures
    print(as_markdown(table(figures)), end="")
    own = {"hardware": hardware(), "threads": torch.get_num_threads(), "figures": figures}
    write_json(args.out, stored | {kind: own})


if __name__ == "__main__":
    run_script(main)

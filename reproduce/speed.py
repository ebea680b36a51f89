"""Times an epoch at the paper's sizes, plain and tuned, and the other stages at two data sizes."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any
from unittest import mock

import h5py
import numpy as np
import torch
from torch.utils.flop_counter import FlopCounterMode

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import morec
from morec.config import Config
from morec.errors import MorecError, require
from morec.fast import engine, probe
from morec.fast.distill import Distilling, student_of
from morec.fast.engine import FastEngine
from morec.fast.mobile import penalty_with
from morec.fast.mode import CHUNK_ROWS, running
from morec.paper.buffer import Rows
from morec.paper.engine import Engine, using
from morec.paper.reward import ROUNDS_PER_EPOCH
from morec.paper.sac import Actor
from morec.progress import say
from morec.recipe import assembly
from morec.recipe.history import Layout
from morec.recipe.model import Model
from morec.recipe.problem import OwnUnits, Problem
from morec.recipe.reward import make_reward
from morec.recipe.rule import Evidence
from morec.recipe.settings import EXACT, resolve
from morec.recipe.soft_stop import Usual
from morec.runs.minutes import timed
from morec.scoring.evaluate import evaluate
from morec.tasks import TASKS
from reproduce.bench.versions import FIRST_RUN, HERE, timed_run
from reproduce.shared.common import hardware, run_script

TASK = TASKS["halfcheetah-medium-v2"]
CPU = torch.device("cpu")
# Each adds to the ones before it.
TECHNIQUES: dict[str, dict[str, Any]] = {
    "plain": {},
    "distillation": {"speed.distill": True},
    "one draw in MOBILE's penalty": {"speed.mobile_draws": 1},
    "precision by probe": {"speed.precision": "auto"},
    "compilation": {"speed.compile": True},
}
METHOD = (
    "Random weights and data. plain_seconds times 2 rollout steps and 20 updates and scales up; "
    "tuned_seconds is the faster of two whole epochs after a warm-up; floor_seconds divides the "
    "tuned path's matrix arithmetic by the best measured rate in its precision. The stages run the "
    "quick budget's sizes, uncompiled, and scale one timed epoch up to that budget."
)
TURNS, ROWS = 15, (1_000_000, 10_000_000)
# Times a tenth of an epoch for each line that it reads. It runs in any checkout since morec 0.1.
TURN_TAKER = """
import sys
from reproduce import speed
epoch = speed.Epoch(sys.argv[1], {})
with speed.running(epoch.machine.precision, epoch.machine.compiled):
    for _ in sys.stdin:
        print(epoch.parts(speed.timed, 10, 100), flush=True)
"""


class Epoch:
    """A learner at the paper's sizes, in which no rollout ends early."""

    def __init__(self, algo: Any, changes: dict[str, Any]) -> None:
        config = Config(algo, "paper").override({"rollout.min_reward": 0.0} | changes)
        self.config = config = resolve(config, TASK, Evidence(10**6))
        self.machine = probe.choose(config)
        table = torch.randn(100_000, 42)
        table[:, -1] = 0
        rows, model = Rows(table, TASK.sizes[0]), Model(Layout(*TASK.sizes), config.dynamics)
        model.requires_grad_(False).fit_scales(rows[:])
        reward = make_reward(model, config.reward)
        problem = Problem(rows, rows[:100], rows, OwnUnits(torch.ones(18), 0.0))
        usual = Usual.on(rows[:100], model, assembly.filtered_model(problem, model, reward, config))
        self.student = student_of(reward, model, 2) if config.speed.distill else None
        with running(self.machine.precision, self.machine.compiled):
            clone, score = Actor(*TASK.sizes, config.sac.hidden), self.student or reward
            penalty = penalty_with(config.speed.mobile_draws)
            self.learner = assembly.policy_learner(
                problem, model, score, clone, usual, config, penalty
            )
        self.engine: Engine = FastEngine()
        self.learner.buffer.add(table)

    def parts(
        self, measure: Callable[[Callable[[], Any]], float], steps: int, updates: int
    ) -> float:
        """A few rollout steps, a few updates and the student's upkeep, scaled to an epoch."""
        learner, config = self.learner, self.config
        s, a, *_ = learner.data.sample(config.rollout.starts)
        learner.rollout = replace(config.rollout, horizon=steps)
        learner.sac.config = replace(config.sac, updates=updates)
        with using(self.engine):
            total = config.rollout.horizon / steps * measure(lambda: learner.generate(s))
            total += config.sac.updates / updates * measure(lambda: learner.improve(0))
            if (student := self.student) is not None:
                total += measure(lambda: student.refresh(s, a))
        learner.rollout, learner.sac.config = config.rollout, config.sac
        return total

    def seconds(self, whole: bool) -> float:
        with running(self.machine.precision, self.machine.compiled), using(self.engine):
            self.parts(timed, 1, 2)  # warm-up, and compilation
            if whole:
                learner = Distilling(self.learner, self.student) if self.student else self.learner
                return min(timed(lambda: learner.run_epoch(1)) for _ in range(2))
            return self.parts(timed, *((10, 100) if self.config.speed.distill else (2, 20)))

    def operations(self) -> float:
        def counted(work: Callable[[], Any]) -> float:
            with FlopCounterMode(display=False) as counter:
                work()
            return counter.get_total_flops()

        return self.parts(counted, 1, 20)  # in float32, which adds no padding


def epoch_figures(algo: str, rates: dict[str, float]) -> dict[str, Any]:
    say(f"Timing MOREC-{algo.upper()}.")
    plain, tuned = Epoch(algo, EXACT).seconds(whole=False), Epoch(algo, {})
    seconds, operations = tuned.seconds(whole=True), tuned.operations()
    return {
        "plain_seconds": plain,
        "tuned_seconds": seconds,
        "floor_seconds": operations / rates[tuned.machine.precision],
        "float32_floor_seconds": operations / rates["float32"],
        **asdict(tuned.machine),
    }


def figures_in_turns(algo: str, other: Path) -> dict[str, float]:
    """Median epoch times here and in another checkout. Short turns give both the same noise."""
    if not (other / "reproduce/speed.py").is_file():
        raise MorecError(f"{other} has no reproduce/speed.py. Name a checkout of morec.")
    say(f"Timing MOREC-{algo.upper()}.")
    command, pipes = [sys.executable, "-c", TURN_TAKER, algo], subprocess.PIPE
    with ExitStack() as stack:
        takers = []
        for root in (HERE, other):
            taker = subprocess.Popen(command, cwd=root, stdin=pipes, stdout=pipes, text=True)
            takers.append(stack.enter_context(taker))
            _turn(taker)  # it compiles, and chooses its precision while the other is idle
        turns = [[_turn(taker) for taker in takers] for _ in range(TURNS)]
    own, others = np.median(turns, axis=0)
    return {"seconds": own, "seconds_of_other": others, "times_as_fast": others / own}


def stage_figures_in(checkout: Path, rows: int) -> dict[str, float]:
    """Call it while this process is still small: a child's peak memory starts at its parent's."""
    code = f"import json, reproduce.speed as x; print(json.dumps(x.stage_figures({rows})))"
    done = subprocess.run([sys.executable, "-c", code], cwd=checkout, stdout=subprocess.PIPE)
    if done.returncode:
        raise MorecError("The timed run failed, as it says above.")
    return dict(json.loads(done.stdout))


def _turn(taker: Any) -> float:
    print(file=taker.stdin, flush=True)
    if not (answer := taker.stdout.readline()):
        raise MorecError("The timed epoch failed, as it says above.")
    return float(answer)


def technique_figures(algo: str) -> dict[str, float]:
    changes, figures = dict(EXACT), {}
    for name, change in TECHNIQUES.items():
        if algo == "mobile" or "MOBILE" not in name:
            changes |= change
            figures[name] = Epoch(algo, changes).seconds(whole=False)
    return figures


def write_random_rows(path: Path, rows: int) -> None:
    """One block of HalfCheetah's shape, repeated. Values do not change the time."""
    rng, block = np.random.default_rng(0), min(rows, 100_000)
    states = rng.standard_normal((block + 1, 17), np.float32)
    arrays = {
        "observations": states[:-1],
        "next_observations": states[1:],
        "actions": rng.uniform(-1, 1, (block, 6)).astype(np.float32),
        "rewards": states[1:, 8],
        "terminals": np.zeros(block, bool),
        "timeouts": np.arange(block) % 1000 == 999,
    }
    with h5py.File(path, "w") as file:
        for key, array in arrays.items():
            stored = file.create_dataset(key, (rows, *array.shape[1:]), array.dtype)
            for row in range(0, rows, block):
                stored[row : row + block] = array[: rows - row]


def peak_memory() -> int:
    """In bytes. Windows has no `resource`."""
    if sys.platform == "win32":
        require("psutil", extra="dev")
        import psutil

        return int(psutil.Process().memory_info().peak_wset)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def stage_figures(rows: int) -> dict[str, float]:
    """Run this in a fresh process, so that the peak memory is its own."""
    quick = resolve(Config(), TASK, Evidence(rows))
    short = {"dynamics.epochs": 2, "reward.iterations": 2 * ROUNDS_PER_EPOCH, "sac.epochs": 2}
    config = Config().override(short | {"judge.epochs": 1, "judge.rollouts": 2})
    with tempfile.TemporaryDirectory() as folder:
        write_random_rows(path := Path(folder) / "rows.hdf5", rows)
        began = time.perf_counter()
        data = morec.load_dataset(path, TASK.name)
        loading = time.perf_counter() - began
        run = morec.train(data, config, Path(folder) / "run")
        model, reward, policy = (
            run.info(stage)[1]["seconds"] - run.info(stage)[0]["seconds"]
            for stage in ("dynamics", "reward", "policy")
        )
        return {
            "loading_seconds": loading,
            "model_fitting_seconds": model * quick.dynamics.epochs,
            "reward_learning_seconds": reward * quick.reward.iterations / ROUNDS_PER_EPOCH,
            "quick_epoch_seconds": policy,
            "evaluation_seconds": timed(lambda: evaluate(run)),
            "arrays_gb": path.stat().st_size / 1e9,
            "peak_memory_gb": peak_memory() / 1e9,
        }


def column_figures(columns: int) -> dict[str, float]:
    """A smoke run on random rows, and the arithmetic of its matrix products."""
    rng = np.random.default_rng(0)
    s, a = rng.normal(size=(5001, columns)).cumsum(axis=0), rng.uniform(-1, 1, (5000, 3))
    rows = {"observations": s[:-1], "next_observations": s[1:], "actions": a, "rewards": a[:, 0]}
    rows["timeouts"] = np.arange(5000) % 100 == 99
    config = Config(budget="smoke").override({"speed.threads": 1})
    with tempfile.TemporaryDirectory() as folder:
        seconds = timed(lambda: morec.train(rows, config, Path(folder) / "timed"))
        counter = FlopCounterMode(display=False)
        counter.mod_tracker = mock.MagicMock(parents={"Global"})  # its hooks break autograd.grad
        with counter, mock.patch.object(engine, "_replays", lambda x: False):
            morec.train(rows, config, Path(folder) / "counted")
    return {"seconds": seconds, "gigaflops": counter.get_total_flops() / 1e9}


def show(figures: dict[str, Any], indent: str = "") -> None:
    for name, value in figures.items():
        if isinstance(value, dict):
            print(f"{indent}{name}")
            show(value, indent + "  ")
        else:
            print(f"{indent + name:<34}{f'{value:.2f}' if isinstance(value, float) else value}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--techniques", action="store_true", help="time each technique instead")
    parser.add_argument("--first-run", type=int, metavar="SEED", help="time `make run` instead")
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT", help="compare with that one")
    parser.add_argument("--minutes", type=float, help="for --first-run")
    parser.add_argument("--columns", action="store_true", help="time 20 and 200 columns instead")
    args = parser.parse_args()
    figures: dict[str, Any] = {"format_version": 1, "hardware": hardware()}
    if args.first_run is not None:
        flags = [FIRST_RUN, *[f"--minutes={args.minutes}"] * bool(args.minutes)]
        figures |= timed_run(HERE, FIRST_RUN, args.first_run, flags)
        if args.beside:
            figures["other"] = timed_run(args.beside, FIRST_RUN, args.first_run, flags)
    elif args.columns:
        column_figures(2)  # the first run pays for imports
        figures |= {f"{count} columns": column_figures(count) for count in (20, 200)}
    elif args.beside:
        figures |= {algo: figures_in_turns(algo, args.beside) for algo in ("mopo", "mobile")}
        for name, checkout in (("here", HERE), ("other", args.beside)):
            figures[f"{ROWS[-1]} rows, {name}"] = stage_figures_in(checkout, ROWS[-1])
    elif args.techniques:
        figures |= {algo: technique_figures(algo) for algo in ("mopo", "mobile")}
    else:
        stages = {str(rows): stage_figures_in(HERE, rows) for rows in ROWS}
        rates = {
            precision: max(
                probe.matmul_rate(precision, CPU, n * CHUNK_ROWS, 0.3) for n in (1, 4, 16)
            )
            for precision in ("float32", "bfloat16")
        }
        figures |= {"method": METHOD, "gflops": {name: rate / 1e9 for name, rate in rates.items()}}
        figures |= {algo: epoch_figures(algo, rates) for algo in ("mopo", "mobile")}
        figures["stages_by_rows"] = stages
    print(json.dumps(figures, indent=2)) if args.json else show(figures)


if __name__ == "__main__":
    run_script(main)

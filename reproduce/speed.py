"""Times an epoch at the paper's sizes, plain and tuned, and the other stages at two data sizes."""

import argparse
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from torch.utils.flop_counter import FlopCounterMode

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import morec
from morec.algorithm import PolicyLearner, Problem
from morec.buffer import Layout, Rows
from morec.config import Config
from morec.dynamics import Ensemble
from morec.fast import probe
from morec.fast.mode import CHUNK_ROWS, running
from morec.progress import say
from morec.reward import ROUNDS_PER_EPOCH, DynamicsReward
from morec.rollout import roll_out
from morec.runs.evaluate import evaluate
from morec.settings import EXACT, resolve
from morec.tasks import TASKS
from reproduce.common import hardware, run_script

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


def timed(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


class Epoch:
    """A learner at the paper's sizes, in which no rollout ends early."""

    def __init__(self, algo: Any, changes: dict[str, Any]) -> None:
        config = Config(algo, "paper").override({"rollout.min_reward": 0.0} | changes)
        self.config = config = resolve(config, TASK, 10**6)
        self.machine = probe.choose(config.speed, CPU)
        table = torch.randn(100_000, 42)
        table[:, -1] = 0
        rows = Rows(table, Layout(*TASK.sizes))
        model = Ensemble(rows.layout, config.dynamics).requires_grad_(False)
        model.fit_scales(rows[:])
        reward = DynamicsReward(model, config.reward)
        self.learner = PolicyLearner(Problem(rows, torch.ones(18)), model, reward, config)
        self.learner.buffer.add(table)

    def parts(
        self, measure: Callable[[Callable[[], Any]], float], steps: int, updates: int
    ) -> float:
        """A few rollout steps, a few updates and the student's upkeep, scaled to an epoch."""
        learner, config = self.learner, self.config
        starts, policy = learner.data.sample(config.rollout.starts or 0), learner.sac.actor.sample
        learner.config = replace(config, sac=replace(config.sac, updates=updates))
        total = (
            100
            / steps
            * measure(
                lambda: roll_out(learner.world, policy, starts.s, steps, learner.mopo_penalty)
            )
        )
        total += config.sac.updates / updates * measure(lambda: learner.improve(0))
        if (student := learner.student) is not None:
            total += measure(lambda: student.refresh(starts.s, starts.a))
        learner.config = config
        return total

    def seconds(self, whole: bool) -> float:
        with running(self.machine.precision, self.machine.compiled):
            self.parts(timed, 1, 2)  # warm-up, and compilation
            if whole:
                return min(timed(lambda: self.learner.run_epoch(0)) for _ in range(2))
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


def stage_figures(rows: int) -> dict[str, float]:
    """Run this in a fresh process, so that the peak memory is its own."""
    quick, steps, updates = Config(), 100, 200
    config = quick.override(
        {"dynamics.epochs": 2, "dynamics.steps": steps, "reward.iterations": 2 * ROUNDS_PER_EPOCH}
        | {
            "sac.epochs": 2,
            "sac.updates": updates,
            "rollout.horizon": 20,
            "rollout.min_reward": 0.0,
        }
        | {"speed.compile": False}
    )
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
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return {
            "loading_seconds": loading,
            "model_fitting_seconds": model * quick.dynamics.epochs * quick.dynamics.steps / steps,
            "reward_learning_seconds": reward * quick.reward.iterations / ROUNDS_PER_EPOCH,
            "quick_epoch_seconds": policy * quick.sac.updates / updates,
            "evaluation_seconds": timed(lambda: evaluate(run)),
            "arrays_gb": path.stat().st_size / 1e9,
            "peak_memory_gb": peak * (1 if sys.platform == "darwin" else 1024) / 1e9,
        }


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
    args = parser.parse_args()
    figures: dict[str, Any] = {"format_version": 1, "hardware": hardware()}
    if args.techniques:
        figures |= {algo: technique_figures(algo) for algo in ("mopo", "mobile")}
    else:
        stages = {}
        for rows in (1_000_000, 10_000_000):  # first, while this process is still small
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                stages[str(rows)] = pool.apply(stage_figures, (rows,))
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

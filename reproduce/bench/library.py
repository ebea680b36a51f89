"""Measures what researchers build on: discrete actions, the model, known functions, carrying on.

It needs stable-baselines3 and d3rlpy, which are no dependencies of the project.
"""

import argparse
import contextlib
import runpy
import sys
import time
import timeit
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import morec
from morec.envs import make_gym_env
from morec.fast.mode import in_chunks
from morec.runs.rows import standard_rows
from morec.scoring.tables import FORMATS
from reproduce.bench.peer import train_peer
from reproduce.bench.systems import RECORDED_ROWS, SYSTEMS, Array, record, side_by_side
from reproduce.shared.common import by_seed, measurements, run_script

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
EPISODES, ROUND_ROWS, STEP_ROWS = 50, 5000, 10_000
Figures = dict[str, float]


def _true(env_id: str, policy: Callable[[Array], Array]) -> float:
    return side_by_side(partial(make_gym_env, env_id), EPISODES)(lambda: policy, 1000)


def _timed(*arguments: Any, **keywords: Any) -> tuple[Any, float]:
    """A run that was resumed counts all of its stages."""
    began = time.monotonic()
    run = morec.train(*arguments, **keywords)
    return run, max(time.monotonic() - began, run.result["seconds"])


def _example(name: str) -> dict[str, Any]:
    sys.path.append(str(EXAMPLES))
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def _discrete(env_id: str, config: morec.Config, folder: Path, act: Any) -> Figures:
    data = morec.load_dataset(record(env_id, act, RECORDED_ROWS, config.seed))
    run, seconds = _timed(data, config, folder)
    with contextlib.redirect_stdout(sys.stderr):
        peer = train_peer(data, seconds, config.seed)[0].controller()
    return {
        "the logs": data.behaviour_return,
        "morec": _true(env_id, morec.load_policy(run)),
        "discrete CQL in the same time": _true(env_id, lambda x: np.array([*map(peer, x)])),
    }


def _half_random(now: Array, rng: np.random.Generator, space: Any) -> int:
    """Or else it pushes the way that the elbow is moving."""
    return int(rng.integers(3) if rng.random() < 0.5 else 2 * (now[5] > 0))


def _in_the_model(config: morec.Config, folder: Path) -> Figures:
    data = SYSTEMS["Pendulum-v1"].load(folder, folder.parent)
    run = morec.train(data, config, folder)
    model, rows = morec.load_model(run), (data.observations[:STEP_ROWS], data.actions[:STEP_ROWS])
    internal = torch.no_grad()(partial(in_chunks, model.worlds[1], *standard_rows(run, *rows)[:2]))
    turns = [
        [timeit.timeit(f, number=1) for f in (partial(model.step, *rows), internal)]
        for _ in range(9)
    ]
    return {
        "the planner": _example("planner")["main"](run),
        "Stable-Baselines3's SAC": _example("other_agent")["main"](run),
        "time of `step` ÷ the internal step's": float(np.median(np.divide(*np.transpose(turns)))),
    }


def _tip(x: Array) -> tuple[Array, Array]:
    """Of the double pendulum, whose poles are 0.6 long."""
    (sine, second_sine), (cosine, second_cosine) = x[:, 1:3].T, x[:, 3:5].T
    across = sine + sine * second_cosine + cosine * second_sine
    return x[:, 0] + 0.6 * across, 0.6 * (cosine + cosine * second_cosine - sine * second_sine)


def _fallen(s: Array, a: Array, s_next: Array) -> Array:
    return _tip(s_next)[1] <= 1


def _upright(s: Array, a: Array, s_next: Array) -> Array:
    (across, up), speeds = _tip(s_next), s_next[:, 6:8] ** 2 @ [1e-3, 5e-3]
    return 10 * (up > 1) - 0.01 * across**2 - (up - 2) ** 2 - speeds


def _known_functions(config: morec.Config, folder: Path) -> Figures:
    """The bench has the run without them, on the same rows and starts."""
    system = SYSTEMS["InvertedDoublePendulum-v5"]
    data = system.load(folder, folder.parent)
    run = morec.train(data, config, folder, reward_fn=_upright, termination_fn=_fallen)
    return {"with known functions": system.true_return(lambda: morec.load_policy(run), 1000)}


def _carrying_on(config: morec.Config, folder: Path) -> Figures:
    collect = _example("pendulum")["collect"]
    logs = [collect(ROUND_ROWS, 4 * config.seed)]
    run = morec.train(logs, config, folder / "0")
    for turn in (1, 2, 3):
        logs.append(collect(ROUND_ROWS, 4 * config.seed + turn, morec.load_policy(run)))
        run, seconds = _timed(logs, config, folder / str(turn), start_from=run)
    afresh, whole = _timed(logs, config, folder / "afresh")
    return {
        "after three rounds": _true("Pendulum-v1", morec.load_policy(run)),
        "afresh on all rows": _true("Pendulum-v1", morec.load_policy(afresh)),
        "time of the last round ÷ afresh": seconds / whole,
    }


MEASURES: dict[str, Callable[[morec.Config, Path], Figures]] = {
    "CartPole": partial(_discrete, "CartPole-v1", act=lambda now, rng, space: rng.integers(2)),
    "Acrobot": partial(_discrete, "Acrobot-v1", act=_half_random),
    "Pendulum-model": _in_the_model,
    "InvertedDoublePendulum": _known_functions,
    "Pendulum-rounds": _carrying_on,
}


def measure(name: str, seed: int, args: argparse.Namespace) -> dict[str, Any]:
    config = morec.Config(budget=args.budget, seed=seed).override({"speed.threads": 1})
    return {"figures": MEASURES[name](config, args.work / f"{name}-{args.budget}-seed{seed}")}


def main(arguments: Sequence[str] | None = None) -> None:
    print(
        FORMATS["markdown"](
            by_seed(measurements(__doc__, "library", [*MEASURES], measure, arguments))
        )
    )


if __name__ == "__main__":
    run_script(main)

"""The bench's data sets, each with its true system, its scale and some policies."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import pandas as pd

import morec
from morec.data.files import write_arrays
from morec.envs import make_gym_env
from morec.example import building
from morec.tasks import TASKS
from reproduce import stand_ins
from reproduce.bench import generated
from reproduce.bench.generated import Act, Array
from reproduce.plant import control
from reproduce.plant.loops import LOOPS
from reproduce.shared import benchmarks, sweep

Start = Callable[..., Act]  # a fresh controller, which may be told the action now applied
RECORDED_ROWS, JOINED_ROWS, FIRST_SEED = 20_000, 5000, 1_000_000
# The beginnings of the names of the sets on which nothing was tuned.
SET_ASIDE = (
    "walker2d-medium-v2", "halfcheetah-medium-replay", "RandomFrictionHopper", "hopper-expert",
    "MountainCar", "InvertedPendulum", "Swimmer", "Walker2d-v3-L", "dryer",
)  # fmt: skip


@dataclass(frozen=True)
class System:
    """`load` and `others` take the folder of the real data, and `load` one for recorded data."""

    group: str
    load: Callable[[Path, Path], morec.Transitions]
    true_return: Callable[[Start, int], float]  # over so many rows
    reference: tuple[float, float]  # the returns of a poor policy and of a good one
    others: Callable[[Path], Mapping[str, Act]] = lambda samples: {}
    settings: Mapping[str, Any] = field(default_factory=dict)


def side_by_side(make: Callable[[], gymnasium.Env], episodes: int) -> Callable[[Start, int], float]:
    """All episodes at once, so that a policy is called once a step."""
    made = cache(lambda: [make() for _ in range(episodes)])

    def true_return(start: Start, rows: int) -> float:
        act, envs, total, alive = start(), made(), 0.0, set(range(episodes))
        space: Any = envs[0].action_space
        readings = np.array([env.reset(seed=FIRST_SEED + i)[0] for i, env in enumerate(envs)])
        for _ in range(rows):
            actions = act(readings).reshape(episodes, *space.shape)
            actions = (actions.clip(space.low, space.high) if space.shape else actions).astype(
                space.dtype
            )
            for i in sorted(alive):
                readings[i], reward, terminated, truncated, _ = envs[i].step(actions[i])
                total += float(reward)
                alive -= {i} if terminated or truncated else set()
            if not alive:
                break
        return total / episodes

    return true_return


def _public_policies(task: str, samples: Path) -> dict[str, Act]:
    parts = (stand_ins.Part(x, 0) for x in (stand_ins.REPLAY, stand_ins.MEDIUM, stand_ins.EXPERT))
    return {
        f"public {x.policy}": stand_ins.behaviour(TASKS[task], x, samples / "policies", 0)
        for x in parts
    }


def _robot(group: str, task: str, load: Callable[[Path, Path], Any]) -> System:
    truth = side_by_side(partial(morec.make_env, task), benchmarks.EPISODES)
    return System(
        group, load, truth, TASKS[task].reference_returns, partial(_public_policies, task)
    )


def _sample(group: str, name: str) -> System:
    def load(samples: Path, recorded: Path) -> morec.Transitions:
        found = sorted(samples.rglob(f"{name}-sample.npz"))
        return morec.load_dataset(found[0] if found else sweep.file_of(name, samples), "none")

    return _robot(group, name.replace("expert", "medium"), load)


def _neorl2(name: str) -> System:
    spec = benchmarks.NEORL2[name]
    return System(
        "real",
        lambda samples, _: morec.load_dataset(benchmarks.find_neorl2(name, samples), "none"),
        side_by_side(partial(benchmarks.make_neorl2, name), spec.episodes),
        spec.reference_returns,
    )


def _stand_in(name: str) -> System:
    def load(samples: Path, recorded: Path) -> morec.Transitions:
        stand_ins.main([name, "--policies", str(samples / "policies"), "--out", str(recorded)])
        return morec.load_dataset(sweep.file_of(name, recorded), "none")

    return _robot("large", name, load)


def _joined(robot: str) -> System:
    """Two controllers' logs: the first rows of the robot's medium sample, then of its expert."""

    def load(samples: Path, recorded: Path) -> morec.Transitions:
        parts = [SYSTEMS[f"{robot}-{x}-v2"].load(samples, recorded) for x in ("medium", "expert")]
        names = "observations", "actions", "rewards", "next_observations", "terminals"
        arrays = {x: np.concatenate([getattr(y, x)[:JOINED_ROWS] for y in parts]) for x in names}
        ends = np.concatenate([np.append(x.episode_ends[: JOINED_ROWS - 1], True) for x in parts])
        return morec.load_dataset(arrays | {"timeouts": ends & ~arrays["terminals"]}, "none")

    return _robot("joined", f"{robot}-medium-v2", load)


def _generated(env_id: str, logger: str) -> System:
    def load(samples: Path, recorded: Path) -> morec.Transitions:
        if not (path := recorded / f"{env_id}-{logger}.npz").exists():
            write_arrays(path, generated.record(env_id, logger, RECORDED_ROWS))
        return morec.load_dataset(path, "none")

    kind, truth = generated.KINDS[env_id], side_by_side(partial(make_gym_env, env_id), 50)
    return System("generated", load, truth, kind.reference, lambda _: {"rule": kind.rule})


def _building() -> System:
    """With a made-up reward column: the electricity, and 1 € per K·h outside the band."""

    def rewards(record: dict[str, Array]) -> Array:
        return -building.HOURS * (record["euros_per_hour"] + record["outside"])

    def load(samples: Path, recorded: Path) -> morec.Transitions:
        record, names = building.logged(0), building.COLUMNS
        table = pd.DataFrame(record["readings"].round(4), columns=list(names))
        table = table.assign(heat=record["actions"][:, 0].round(1), reward=rewards(record))
        return morec.load_dataset(
            table, state=names[:1], context=names[1:], action="heat", reward="reward"
        )

    def thermostat(wanted: float, preheat: float = 0.0) -> Act:
        return lambda x: 35 + 50 * (wanted + preheat * (x[:, 3:4] < 0.15) - x[:, :1])

    rules = {f"thermostat at {x}": thermostat(x) for x in (19, 20.6, 23)}
    return System(
        "plant",
        load,
        lambda start, rows: rewards(building.run(start(), rows, 20, FIRST_SEED)).sum(0).mean(),
        (-150, -47),  # a room that is often too cold, and a good schedule
        lambda _: rules | {"preheating": thermostat(20.6, 2.5)},
    )


def _loop(name: str, reference: tuple[float, float]) -> System:
    loop = LOOPS[name]

    def true_return(start: Start, rows: int) -> float:
        return -rows * control.tested(loop, start, as_logged=True)["error"]

    def load(samples: Path, recorded: Path) -> morec.Transitions:
        return control.load_logs(loop, recorded / name, 0)

    def proportional(gain: float) -> Act:
        return lambda x: 50 + (x[:, -1:] - 80) / 0.8 + gain * (x[:, -1:] - x[:, :1])

    rules = {f"feedforward and a gain of {x}": proportional(x) for x in (0, 1, 6)}
    return System("plant", load, true_return, reference, lambda _: rules, control.limits_of(loop))


_ROBOTS = ("halfcheetah", "hopper", "walker2d")
_LARGE = ("halfcheetah-medium", "halfcheetah-medium-expert")
SYSTEMS = {
    **{
        name: _sample("real", name)
        for name in (f"{x}-{kind}-v2" for kind in ("medium", "medium-replay") for x in _ROBOTS)
    },
    **{name: _neorl2(name) for name in benchmarks.NEORL2},
    **{f"{x}-expert-v2": _sample("expert", f"{x}-expert-v2") for x in _ROBOTS},
    **{f"{x}-joined": _joined(x) for x in _ROBOTS},
    **{f"{x}-{y}": _generated(x, y) for x in generated.KINDS for y in generated.LOGGERS},
    **{name: _stand_in(name) for name in ("HalfCheetah-v3-M", "HalfCheetah-v3-H", "Walker2d-v3-L")},
    **{f"{x}-stand-in": _stand_in(f"{x}-v2") for x in _LARGE},
    "building": _building(),
    "dryer": _loop("dryer", (-10_000, -2500)),  # a valve that stays put, and the tuned PI
}

"""The bench's twenty data sets, each with its true system, its scale and some policies."""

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
from reproduce.plant import control
from reproduce.plant.loops import LOOPS
from reproduce.shared import benchmarks, sweep

Array = np.ndarray
Act = Callable[[Array], Array]  # readings (N, S) -> actions (N, A)
Start = Callable[..., Act]  # a fresh controller, which may be told the action now applied
RECORDED_ROWS, FIRST_SEED = 20_000, 1_000_000
# Chosen before any experiment. Nothing was tuned on them.
SET_ASIDE = (
    "walker2d-medium-v2", "halfcheetah-medium-replay-v2", "RandomFrictionHopper",
    "hopper-expert-v2", "InvertedDoublePendulum-v5", "Walker2d-v3-L", "dryer",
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
        if not (path := recorded / f"{name}-stand-in.npz").exists():
            stand_ins.main([name, "--policies", str(samples / "policies"), "--out", str(recorded)])
        return morec.load_dataset(path, "none")

    return _robot("large", name, load)


def _swing_up(x: Array) -> Array:
    """Pumps energy until the pendulum is near the top, and then balances it."""
    angle, speed = np.arctan2(x[:, 1:2], x[:, :1]), x[:, 2:]
    energy = speed**2 / 30 + x[:, :1] - 1
    return np.where(x[:, :1] > 0.9, -10 * angle - 2 * speed, -20 * energy * np.sign(speed))


def _land(x: Array) -> Array:
    from gymnasium.envs.box2d.lunar_lander import LunarLander, heuristic

    lander = cache(LunarLander)(continuous=True)
    return np.array([heuristic(lander, row) for row in x])


def record(
    env_id: str, act: Callable[[Array, np.random.Generator, Any], Any], rows: int, seed: int = 0
) -> dict[str, Array]:
    """`act` takes a reading, a generator and the action space."""
    env, rng, steps = make_gym_env(env_id), np.random.default_rng(seed), []
    now, _ = env.reset(seed=seed)
    for _ in range(rows):
        following, reward, ended, cut, _ = env.step(action := act(now, rng, env.action_space))
        steps.append((now, action, reward, following, ended, cut and not ended))
        now = env.reset()[0] if ended or cut else following
    names = "observations", "actions", "rewards", "next_observations", "terminals", "timeouts"
    return dict(zip(names, map(np.array, zip(*steps, strict=True)), strict=True))


def _gym(env_id: str, reference: tuple[float, float], rule: Act | None, noisy: bool) -> System:
    """Its logs are of random actions, or if `noisy` of the rule plus noise of spread 1."""

    def act(now: Array, rng: np.random.Generator, space: Any) -> Array:
        action = rng.uniform(space.low, space.high)
        if rule and noisy:
            action = rule(now[None])[0] + rng.normal(size=space.shape)
        return np.clip(action, space.low, space.high).astype(space.dtype)

    def load(samples: Path, recorded: Path) -> morec.Transitions:
        if not (path := recorded / f"{env_id}.npz").exists():
            write_arrays(path, record(env_id, act, RECORDED_ROWS))
        return morec.load_dataset(path, "none")

    truth = side_by_side(partial(make_gym_env, env_id), 50)
    return System("gymnasium", load, truth, reference, lambda _: {"rule": rule} if rule else {})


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
SYSTEMS = {
    **{
        name: _sample("real", name)
        for name in (f"{x}-{kind}-v2" for kind in ("medium", "medium-replay") for x in _ROBOTS)
    },
    **{name: _neorl2(name) for name in benchmarks.NEORL2},
    **{f"{x}-expert-v2": _sample("expert", f"{x}-expert-v2") for x in _ROBOTS},
    "Pendulum-v1": _gym("Pendulum-v1", (-1230, -140), _swing_up, False),
    "LunarLanderContinuous-v3": _gym("LunarLanderContinuous-v3", (-210, 280), _land, True),
    "InvertedDoublePendulum-v5": _gym("InvertedDoublePendulum-v5", (48, 1000), None, False),
    **{name: _stand_in(name) for name in ("HalfCheetah-v3-M", "HalfCheetah-v3-H", "Walker2d-v3-L")},
    "building": _building(),
    "dryer": _loop("dryer", (-10_000, -2500)),  # a valve that stays put, and the tuned PI
}

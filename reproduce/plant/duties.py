"""Plants that ask for more than a set point: a cost, a band, stages, or a changed plant."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import differential_evolution

from morec.example import building
from reproduce.plant import battery
from reproduce.plant.loops import Array, Controller, Start

Figures = dict[str, float]
TEST_SEED, EPISODES, WEEK = 12345, 16, 7 * 96


@dataclass(frozen=True)
class Duty:
    logs: Callable[[int], pd.DataFrame]
    roles: dict[str, Any]
    settings: dict[str, Any]
    tested: Callable[[Start], Figures]
    others: dict[str, Start]  # the logged controller, and a good classical one


def table_of(names: str, seconds: float, *columns: Array) -> pd.DataFrame:
    table = pd.DataFrame(
        np.column_stack([x[:, 0] for x in columns]).round(4), columns=names.split()
    )
    return table.assign(time=pd.date_range("2026-01-05", periods=len(table), freq=f"{seconds}s"))


def _stacked(rows: list[Any]) -> list[Array]:
    return [np.array(x) for x in zip(*rows, strict=True)]


def _jumps(rng: np.random.Generator, now: Array, rows: float, new: Array) -> Array:
    """About once in so many rows, each episode takes the new value."""
    return np.where(rng.random(len(now)) < 1 / rows, new, now)


def _pi(gain: float, rows: float, error: Callable[[Array], Array], most: float = np.inf) -> Start:
    """For the first action. Its integral stands still at a limit."""

    def start(action: Array) -> Controller:
        integral = last = action[:, 0]

        def act(reading: Array) -> Array:
            nonlocal integral, last
            wanted = integral + (push := gain * error(reading))
            last = wanted.clip(last - most, last + most).clip(0, 100)
            integral = integral + push / rows * (last == wanted)
            return last[:, None]

        return act

    return start


def _building_logs(seed: int) -> pd.DataFrame:
    record = {key: x[:, None] for key, x in building.logged(seed).items()}
    columns = record["readings"][..., :4].round(2), record["actions"].round(1), record["kW"]
    return table_of("room outside sun price heat kW", 900, *columns)


def _building_tested(start: Start) -> Figures:
    act = start(np.full((EPISODES, 1), 35.0))
    record = building.run(lambda x: act(x[:, :4]), 2 * WEEK, EPISODES, TEST_SEED)
    return {
        "€ a week": 168 * record["euros_per_hour"].mean(),
        "K·h a week outside": 168 * record["outside"].mean(),
    }


def _schedule(action: Array) -> Controller:
    """It preheats at night, and before the evening's peak price."""
    rows = count()

    def error(x: Array) -> Array:
        return np.where((13 <= next(rows) / 4 % 24 < 16) | (x[:, 3] < 0.15), 23, 20.3) - x[:, 0]

    return _pi(50, 6, error)(action)


TOWER_BAND = 30, 90  # per cent full


def run_tower(start: Start, rows: int, episodes: int, seed: int) -> list[Array]:
    """A water tower with three pumps, in rows of 15 minutes: readings, stages, kW and levels.

    A further pump adds less flow than the one before, and lifting into a full tower takes more.
    """
    rng, steps, act = np.random.default_rng(seed), [], start(np.ones((episodes, 1)))
    level, mood = np.full(episodes, 60.0), np.zeros(episodes)
    for row in range(rows):
        hour, mood = row / 4 % 24, 0.98 * mood + rng.normal(0, 0.02, episodes)
        peaks = np.exp(-(((hour - 8) / 2.5) ** 2)) + 0.9 * np.exp(-(((hour - 19) / 2.5) ** 2))
        demand = (0.8 + 1.3 * peaks) * (1 + mood)
        price = 0.38 if 17 <= hour < 21 else 0.24 if 7 <= hour < 23 else 0.11
        seen = level + rng.normal(0, 0.15, episodes), demand + rng.normal(0, 0.03, episodes), price
        reading = np.column_stack(np.broadcast_arrays(*seen)).round(2)
        pumps = np.asarray(act(reading), float)[:, 0]
        power = 22 * pumps * (0.9 + level / 500) + rng.normal(0, 0.2, episodes) * (pumps > 0)
        level = (level + 1.4 * pumps - 0.1 * pumps**2 - demand).clip(0, 100)
        steps.append((reading, pumps[:, None], power, level))
    return _stacked(steps)


def _staging(wanted: Callable[[int, Array], Array], slack: float = 0.7) -> Start:
    """One more pump for each 5% under the wanted level, changed at most once an hour."""

    def start(pumps: Array) -> Controller:
        rows, held = count(), np.zeros_like(pumps)

        def act(reading: Array) -> Array:
            nonlocal pumps, held
            need = (1 + (wanted(next(rows), reading) - reading[:, 0]) / 5).clip(0, 3)[:, None]
            changes = (abs(need - pumps) > slack) & (held >= 4)
            pumps, held = np.where(changes, need.round(), pumps), np.where(changes, 1, held + 1)
            return pumps

        return act

    return start


def _operators(seed: int) -> Start:
    """Twice a day they choose another level, with no thought of the price."""
    levels = np.random.default_rng([seed, 1]).uniform(36, 84, (1000, EPISODES))
    return _staging(lambda row, x: levels[row // 53, : len(x)])


def _by_the_hour(levels: Array) -> Start:
    return _staging(lambda row, x: levels[row // 4 % 24])


@cache
def _best_levels() -> Array:
    """A wanted level for each hour, optimised in the true plant."""

    def cost(population: Array) -> Array:
        start = _by_the_hour(population.repeat(4, axis=1))
        readings, _, power, level = run_tower(start, WEEK, 4 * population.shape[1], 1)
        outside = abs(level - level.clip(TOWER_BAND[0] + 1, TOWER_BAND[1] - 1))
        return (readings[..., 2] * power + 10 * outside).mean(axis=0).reshape(-1, 4).mean(axis=1)

    options: dict[str, Any] = {"vectorized": True, "updating": "deferred", "polish": False}
    return differential_evolution(
        cost, [(25, 95)] * 24, popsize=5, maxiter=150, rng=0, tol=0, **options
    ).x


def _tower_logs(seed: int) -> pd.DataFrame:
    return table_of(
        "level demand price pumps kW", 900, *run_tower(_operators(seed), 8 * WEEK, 1, seed)[:3]
    )


def _tower_tested(start: Start) -> Figures:
    readings, pumps, power, level = run_tower(start, 2 * WEEK, EPISODES, TEST_SEED)
    return {
        "€ a day": 24 * (readings[..., 2] * power).mean(),
        "% of rows outside": 100 * (level != level.clip(*TOWER_BAND)).mean(),
        "starts an hour": 4 * np.diff(pumps, axis=0).clip(0).mean(),
    }


def run_chiller(start: Start, rows: int, episodes: int, seed: int) -> list[Array]:
    """A buffer tank with a make-up valve and a compressor of two stages, in rows of 30 seconds."""
    rng, steps, act = np.random.default_rng(seed), [], start(np.tile([50.0, 1], (episodes, 1)))
    firsts = np.tile([[1.0], [1], [10], [10], [0.5], [0.5], [0.5], [1]], episodes)
    level, level_wanted, water, water_wanted, draw, load, inflow, cooling = firsts
    for _ in range(rows):
        level_wanted = _jumps(rng, level_wanted, 250, rng.integers(8, 13, episodes) / 10)
        water_wanted = _jumps(rng, water_wanted, 250, rng.integers(8, 13, episodes))
        load = _jumps(rng, load, 150, rng.uniform(0.35, 0.65, episodes))
        draw = draw + 0.3 * (load - draw)
        seen = np.column_stack([level, water, draw]) + rng.normal(
            0, [0.002, 0.03, 0.004], (episodes, 3)
        )
        action = act(reading := np.column_stack([seen, level_wanted, water_wanted]))
        steps.append(
            (reading, action, np.column_stack([level - level_wanted, water - water_wanted]))
        )
        inflow = inflow + 0.5 * (action[:, 0] / 100 - inflow)
        cooling = cooling + 0.4 * (action[:, 1].round() - cooling)
        water = water + 0.03 * (inflow * (20 - water) - 4.6 * cooling) / level.clip(0.2)
        level = (level + 0.03 * (inflow - draw * level**0.5)).clip(0.05, 2)
    return _stacked(steps)


def _pi_and_hysteresis(gain: float, rows: float, band: float) -> Start:
    def start(action: Array) -> Controller:
        valve, stage = _pi(gain, rows, lambda x: x[:, 3] - x[:, 0], 15)(action), action[:, 1]

        def act(reading: Array) -> Array:
            nonlocal stage
            warm = reading[:, 1] - reading[:, 4]
            stage = np.select([warm > band, warm < -band, (stage - 1) * warm < 0], [2, 0, 1], stage)
            return np.column_stack([valve(reading), stage])

        return act

    return start


def _chiller_logs(seed: int) -> pd.DataFrame:
    columns = run_chiller(_pi_and_hysteresis(40, 60, 1.2), 8000, 1, seed)[:2]
    return table_of("level water draw level_sp water_sp valve stage", 30, *columns)


def _chiller_tested(start: Start) -> Figures:
    _, actions, errors = run_chiller(start, 2000, EPISODES, TEST_SEED)
    return {
        "level error, cm": 100 * abs(errors[..., 0]).mean(),
        "temperature error, K": abs(errors[..., 1]).mean(),
        "starts an hour": 120 * np.diff(actions[..., 1], axis=0).clip(0).mean(),
        "% of stages not whole": 100 * (actions[..., 1] % 1 != 0).mean(),
    }


def run_level(
    start: Start, rows: int, episodes: int, seed: int, gain: float = 1, delay: int = 4
) -> list[Array]:
    """A tank that integrates, behind a sticky outlet valve, in rows of ten seconds."""
    rng, steps, act = np.random.default_rng(seed), [], start(np.full((episodes, 1), 50.0))
    level, wanted, feed, load, stem = np.full((5, episodes), 50.0)
    unmeasured, on_its_way = np.zeros(episodes), [stem] * delay
    for _ in range(rows):
        wanted = _jumps(rng, wanted, 400, 5.0 * rng.integers(8, 13, episodes))
        load = _jumps(rng, load, 200, rng.uniform(38, 62, episodes))
        feed = feed + 0.15 * (load - feed)
        unmeasured = 0.995 * unmeasured + rng.normal(0, 0.1, episodes)
        seen = np.column_stack([level, feed]) + rng.normal(0, [0.15, 0.3], (episodes, 2))
        action = act(reading := np.column_stack([seen.round(2), wanted])).clip(0, 100)
        steps.append((reading, action, level - wanted))
        pull = action[:, 0] - stem
        on_its_way.append(stem := np.where(abs(pull) > 3, action[:, 0] - 2 * np.sign(pull), stem))
        level = (level + 0.03 * (feed + unmeasured - gain * on_its_way.pop(0))).clip(0, 100)
    return _stacked(steps)


def level_pi(gain: float, rows: float) -> Start:
    return _pi(gain, rows, lambda x: x[:, 0] - x[:, 2], 10)


def level_logs(seed: int, rows: int = 8000, **changes: Any) -> pd.DataFrame:
    """Under a sluggish PI controller, with a manual spell about every two hours."""

    def start(action: Array) -> Controller:
        rng, automatic, left = np.random.default_rng([seed, 1]), level_pi(1, 120)(action), 0

        def act(reading: Array) -> Array:
            nonlocal action, left
            if left <= 0 and rng.random() < 1 / 700:
                left, action = 30, action + rng.choice([-8, 8])
            left, action = left - 1, action if left > 0 else automatic(reading)
            return action

        return act

    return table_of("level feed wanted valve", 10, *run_level(start, rows, 1, seed, **changes)[:2])


def _level_tested(start: Start) -> Figures:
    cases: dict[str, Any] = {
        "": {},
        " at a gain of 0.8": {"gain": 0.8},
        " at twice the delay": {"delay": 8},
    }
    runs = {name: run_level(start, 2000, EPISODES, TEST_SEED, **x) for name, x in cases.items()}
    errors = {f"error{name}": abs(own[2]).mean() for name, own in runs.items()}
    return errors | {"travel": abs(np.diff(runs[""][1], axis=0)).mean()}


DUTIES = {
    "building": Duty(
        _building_logs,
        {"state": "room", "context": ["outside", "sun", "price"], "action": "heat",
         "band": {"room": building.BAND}, "cost": "price*kW"},
        {},
        _building_tested,
        {"logged": lambda _: building.occupants(1), "a schedule": _schedule},
    ),
    "battery": Duty(
        battery.logs,
        {"state": "charge", "context": ["sun", "load", "price"], "action": "kW",
         "band": {"charge": battery.BAND}, "cost": f"price*bought-{battery.FEED_IN}*sold"},
        {"logs.action_low": (-battery.MOST_KW,), "logs.action_high": (battery.MOST_KW,)},
        battery.tested,
        {"logged": battery.site_controller(1),
         "linear MPC": lambda x: battery.planner(battery.logs(0))(x)},
    ),
    "tower": Duty(
        _tower_logs,
        {"state": "level", "context": ["demand", "price"], "action": "pumps", "discrete": "pumps",
         "band": {"level": TOWER_BAND}, "cost": "price*kW"},
        {"logs.min_dwell": {"pumps": 4}},
        _tower_tested,
        {"logged": _operators(1), "a tuned schedule": lambda x: _by_the_hour(_best_levels())(x)},
    ),
    "chiller": Duty(
        _chiller_logs,
        {"state": ["level", "water"], "context": "draw", "action": ["valve", "stage"],
         "discrete": "stage", "target": {"level": "level_sp", "water": "water_sp"}},
        {"logs.max_move": {"valve": 15, "stage": 1}, "logs.integral": True,
         "logs.min_dwell": {"stage": 6}, "logs.action_low": (0,), "logs.action_high": (100, 2)},
        _chiller_tested,
        {"logged": _pi_and_hysteresis(40, 60, 1.2), "tuned": _pi_and_hysteresis(400, 15, 0.4)},
    ),
    "level": Duty(
        level_logs,
        {"state": "level", "context": "feed", "action": "valve", "target": {"level": "wanted"}},
        {"logs.max_move": {"valve": 10}, "logs.integral": True, "logs.action_low": (0,),
         "logs.action_high": (100,)},
        _level_tested,
        {"logged": level_pi(1, 120), "tuned PI": level_pi(3.7, 36)},
    ),
}  # fmt: skip

"""A home battery beside solar panels, under a tariff with three prices, in rows of 15 minutes."""

from itertools import count

import numpy as np
import pandas as pd
from scipy.optimize import linprog

from reproduce.plant.loops import Array, Controller, Start

ROWS_A_DAY, BAND, MOST_KW, FEED_IN = 96, (20, 90), 5.0, 0.05
POINTS_PER_KW, EFFICIENCY = 100 / 13.5 / 4, 0.95  # of the charge in one row, and each way
SPARE = 1  # points of charge that the rules keep inside the band


def _stored(kw: Array) -> Array:
    return POINTS_PER_KW * np.where(kw > 0, kw * EFFICIENCY, kw / EFFICIENCY)


def run(start: Start, days: int, episodes: int, seed: int) -> list[Array]:
    """The readings (charge, sun, load, price), the kW into the battery, the grid's, the charge."""
    rng, act, steps = np.random.default_rng(seed), start(np.zeros((episodes, 1))), []
    charge, (sky, cloud, mood, appliance) = np.full(episodes, 50.0), np.zeros((4, episodes))
    for row in range(days * ROWS_A_DAY):
        hour, kicks = row / 4 % 24, rng.normal(size=(5, episodes))
        sky = sky if hour else 0.5 * sky + 0.24 * kicks[0]
        cloud, mood = 0.85 * cloud + 0.08 * kicks[1], 0.8 * mood + 0.15 * kicks[2]
        sun = (
            4 * max(0, np.sin(np.pi * (hour - 7) / 11)) ** 1.5 * (0.55 + sky + cloud).clip(0.02, 1)
        )
        appliance = np.where((rng.random(episodes) < 0.02) & (hour > 7), 3, appliance - 1)
        peaks = np.exp(-(((hour - np.array([7.5, 19])) / [1.2, 2.2]) ** 2)) @ [0.9, 1.6]
        load = (0.4 + peaks) * np.exp(mood) + 1.5 * (appliance > 0)
        price = np.full(episodes, 0.12 if hour < 6 else 0.45 if 16 <= hour < 21 else 0.26)
        reading = np.column_stack([charge + 0.15 * kicks[3], sun, load, price]).round(3)
        kw = np.asarray(act(reading), float)[:, 0].clip(-MOST_KW, MOST_KW)
        flow = _within(kw, charge, 0, 100)
        charge = charge + _stored(flow) - 0.01 * POINTS_PER_KW
        steps.append((reading, kw[:, None], load - sun + flow + 0.02 * kicks[4], charge))
    return [np.array(x) for x in zip(*steps, strict=True)]


def _within(kw: Array, charge: Array, low: float, high: float) -> Array:
    least, most = (low - charge) * EFFICIENCY, (high - charge) / EFFICIENCY
    return kw.clip(least / POINTS_PER_KW, most / POINTS_PER_KW)


def _in_band(kw: Array, reading: Array) -> Array:
    return _within(kw, reading[:, 0], BAND[0] + SPARE, BAND[1] - SPARE)[:, None]


def site_controller(seed: int) -> Start:
    """It stores the surplus and ignores the price. About once a day, someone forces a flow."""

    def start(action: Array) -> Controller:
        rng, (left, forced) = np.random.default_rng([seed, 1]), np.zeros((2, len(action)))

        def act(reading: Array) -> Array:
            nonlocal left, forced
            begins = (left <= 0) & (rng.random(len(left)) < 1 / ROWS_A_DAY)
            left = np.where(begins, rng.integers(4, 9, len(left)), left - 1)
            forced = np.where(begins, rng.uniform(-3, 4, len(left)), forced)
            return _in_band(np.where(left > 0, forced, reading[:, 1] - reading[:, 2]), reading)

        return act

    return start


def logs(seed: int) -> pd.DataFrame:
    readings, kw, grid, _ = (x[:, 0] for x in run(site_controller(seed), 60, 1, seed))
    table = pd.DataFrame(readings, columns=["charge", "sun", "load", "price"])
    table = table.assign(kW=kw[:, 0], bought=grid.clip(0), sold=(-grid).clip(0)).round(3)
    return table.assign(time=pd.date_range("2026-03-02", periods=len(table), freq="15min"))


def planner(table: pd.DataFrame) -> Start:
    """Linear MPC: a linear programme over the next day of the logs' mean profile, in every row.

    What a kW stores or takes comes from least squares on the logs.
    """
    flows = np.column_stack([table.kW.clip(lower=0), -table.kW.clip(upper=0)])[:-1]
    gains = np.linalg.lstsq(flows, np.diff(table.charge))[0]
    daily = table.assign(need=table.load - table.sun).groupby(table.index % ROWS_A_DAY)
    need, price = daily[["need", "price"]].mean().to_numpy().T
    # For each row, the unknowns are what is put in, taken out, bought and sold, and the charge.
    eye, bounds = np.eye(ROWS_A_DAY), [(0, MOST_KW), (0, MOST_KW), (0, None), (0, None)]
    balance = np.kron([[-1, 1, 1, -1, 0], [*-gains, 0, 0, 1]], eye)
    balance[ROWS_A_DAY:, -ROWS_A_DAY:] -= np.eye(ROWS_A_DAY, k=-1)
    bounds = np.repeat([*bounds, (BAND[0] + SPARE, BAND[1] - SPARE)], ROWS_A_DAY, axis=0).tolist()

    def first_move(row: int, reading: Array) -> float:
        prices = np.roll(price, -row) * np.linspace(1, 0.99, ROWS_A_DAY)  # the sure saving first
        costs = np.concatenate([0 * prices, 0 * prices, prices, 0 * prices - FEED_IN, 0 * prices])
        given = np.concatenate([np.roll(need, -row), reading[0] * eye[0]])
        given[0] = reading[2] - reading[1]
        plan = linprog(costs, A_eq=balance, b_eq=given, bounds=bounds).x
        return float(plan[0] - plan[ROWS_A_DAY])

    def start(action: Array) -> Controller:
        rows = count()
        return lambda x: np.array([[first_move(row, y)] for row in [next(rows)] for y in x])

    return start


def tested(start: Start) -> dict[str, float]:
    readings, _, grid, charge = run(start, 14, 4, 12345)
    return {
        "€ a day": 24 * (readings[..., 3] * grid.clip(0) + FEED_IN * grid.clip(max=0)).mean(),
        "% of rows outside": 100 * (charge != charge.clip(*BAND)).mean(),
    }

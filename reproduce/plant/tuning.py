"""The PI controllers to compare with: one tuned in the true plant, and an engineer's."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import differential_evolution

import morec
from reproduce.plant.loops import Array, Loop, Record

TUNING_ROWS, TUNING_EPISODES = 400, 12
ORDERS, DELAYS, AHEAD = (1, 2, 4, 8, 16), 12, 20


def mean_errors(loop: Loop, record: Record) -> Array:
    """(episodes, targets). After a trip, the error is the whole range of the set point."""
    span = np.ptp(loop.set_points, axis=1)
    return np.where(record.tripped[..., None], span, np.abs(record.errors)).mean(axis=0)


def tuned_gains(loop: Loop) -> Array:
    """The P and I matrices with the least absolute error, under the limit on moves."""
    points, load = loop.scenario(np.random.default_rng(54321), TUNING_ROWS, TUNING_EPISODES, False)
    logged = (
        np.abs(loop.logged_gains).reshape(2, -1).max(axis=1).repeat(len(loop.logged_gains) // 2)
    )

    def gains_of(x: Array) -> Array:
        return logged * np.sinh(x)  # up to 74 times the logged gains, of either sign

    def cost(population: Array) -> Array:
        size = population.shape[1]
        start = loop.pi(gains_of(population.T).repeat(TUNING_EPISODES, axis=0))
        with np.errstate(all="ignore"):
            record = loop.run(start, np.tile(points, (1, size, 1)), np.tile(load, (1, size)), 1)
        errors = np.nan_to_num(mean_errors(loop, record), nan=1e9).sum(axis=1)
        return errors.reshape(size, -1).mean(axis=1)

    best = differential_evolution(
        cost, [(-5, 5)] * len(logged), popsize=8, maxiter=12 * len(logged), polish=False, rng=0,
        x0=np.arcsinh(loop.logged_gains / logged), vectorized=True, updating="deferred", tol=1e-3,
    )  # fmt: skip
    return gains_of(best.x)


def linear_twin(loop: Loop, data: morec.Transitions) -> Loop:
    """The plant as least squares sees it in the logs, with the order that predicts them best."""
    states, given = len(loop.states), len(loop.context)
    rows = np.column_stack([data.observations[:, : states + given], data.actions]).astype(float)
    logs, centre = np.split(rows, data.episode_starts[1:]), rows.mean(axis=0)

    def windows(length: int) -> Array:
        """(windows, length, columns), oldest first."""
        view = np.lib.stride_tricks.sliding_window_view
        return np.concatenate(
            [view(x - centre, length, axis=0) for x in logs if len(x) >= length]
        ).mT

    def fit(order: int, some: Array) -> Callable[[Array], Array]:
        def features(past: Array) -> Array:
            inputs = past[:, -order - DELAYS :, states:].reshape(len(past), -1)
            own = past[:, -order:, :states].reshape(len(past), -1)
            return np.column_stack([own, inputs, np.ones(len(past))])

        weights = np.linalg.lstsq(features(some[:, :-1]), some[:, -1, :states])[0]
        return lambda past: features(past) @ weights

    length = max(ORDERS) + DELAYS
    everything = windows(length + AHEAD)
    train, test = np.split(everything, [len(everything) * 3 // 4])

    def held_out_error(order: int) -> float:
        predict, path = fit(order, train[:, : length + 1]), test.copy()
        for row in range(length, length + AHEAD):
            path[:, row, :states] = predict(path[:, :row])
        return float(np.square((path - test)[:, -1] / rows.std(axis=0)).mean())

    predict = fit(min(ORDERS, key=held_out_error), windows(length + 1))

    def advance(hidden: Array, action: Array, load: Array) -> Array:
        now = np.column_stack([hidden[:, :states], *[load] * given, action]) - centre
        past = np.concatenate(
            [hidden[:, states:].reshape(len(now), length - 1, -1), now[:, None]], 1
        )
        return np.column_stack([predict(past) + centre[:states], past[:, 1:].reshape(len(now), -1)])

    rest = (*centre[:states], *[0.0] * ((length - 1) * len(centre)))
    return replace(loop, advance=advance, rest=rest, rest_action=centre[states + given :])

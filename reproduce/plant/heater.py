"""The real heater logs: predictions against a linear model, and control of a physical one."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.optimize import least_squares

import morec
from morec.data.windows import Windows
from morec.report.forecast import forecast
from morec.runs import problem
from morec.runs.folder import Run

ROLES: dict[str, Any] = {"state": ["T1", "T2"], "action": ["Q1"], "target": {"T1": 50}}
AHEAD = 60  # rows, which are seconds
LAGS = (1, 2, 5, 10, 20, 40, 60)
WARM_UP = 200  # rows of each log before the first prediction, so that all models have a history
SENSOR_STEP = 0.322  # °C


def episodes(data: morec.Transitions) -> list[np.ndarray]:
    """Rows of (T1, T2, Q1) for each log."""
    return np.split(
        np.column_stack([data.observations, data.actions]).astype(float), data.episode_starts[1:]
    )


def prediction_starts(data: morec.Transitions) -> np.ndarray:
    spans = zip(data.episode_starts, data.episode_lengths, strict=True)
    return np.concatenate(
        [np.arange(start + WARM_UP, start + length - AHEAD, 5) for start, length in spans]
    )


def rmse(predicted: np.ndarray, test: morec.Transitions) -> list[float]:
    truth = test.observations[prediction_starts(test) + AHEAD]
    return np.sqrt(np.square(predicted - truth).mean(axis=0)).tolist()


def linear_error(train: morec.Transitions, test: morec.Transitions, lags: int) -> list[float]:
    """Least squares on the last `lags` rows, run forwards on the logged power."""
    windows = np.concatenate(
        [np.lib.stride_tricks.sliding_window_view(log, lags + 1, axis=0) for log in episodes(train)]
    )

    def features(past: np.ndarray) -> np.ndarray:
        return np.column_stack([past.reshape(len(past), -1), np.ones(len(past))])

    weights = np.linalg.lstsq(features(windows[..., :-1]), windows[:, :2, -1])[0]
    rows, starts = np.concatenate(episodes(test)), prediction_starts(test)
    past = rows[starts[:, None] + np.arange(1 - lags, 1)].transpose(0, 2, 1)
    for step in range(1, AHEAD + 1):
        newest = np.column_stack([features(past) @ weights, rows[starts + step, 2]])
        past = np.concatenate([past[..., 1:], newest[..., None]], axis=2)
    return rmse(past[:, :2, -1], test)


def model_error(run: Run, test: morec.Transitions) -> list[float]:
    model, step, starts = problem.load_model(run), run.config.logs.step, prediction_starts(test)
    windows, width = Windows(test, run.units, model.layout.history, step), model.layout.obs_dim
    tables = [windows.table(starts + k, starts + k + step - 1) for k in range(0, AHEAD, step)]
    rows = torch.tensor(np.array(tables))
    path = forecast(model, rows[0, :, :width], rows[..., width : width + 1])
    return rmse(run.units.own_observations(path[-1].mean(dim=0).numpy()), test)


def advance(state: np.ndarray, power: Any, ambient: Any, rates: np.ndarray) -> np.ndarray:
    """A heater and its sensor T1. T2, which the policy also reads, trails the heater."""
    (heater, first, second), (gain, loss, lag, share, second_lag) = state, rates
    return state + np.array([
        gain * power - loss * (heater - ambient),
        lag * (heater - first),
        second_lag * (ambient + share * (heater - ambient) - second),
    ])  # fmt: skip


def fit_physical_model(data: morec.Transitions) -> tuple[np.ndarray, float]:
    """Its rates, and its RMSE over whole logs. Each log starts at the room's temperature."""
    shortest = data.episode_lengths.min()
    logs = np.stack([log[:shortest] for log in episodes(data)], axis=2)  # (rows, 3, logs)

    def residuals(rates: np.ndarray) -> np.ndarray:
        ambient = logs[0, 0]
        states = [np.tile(ambient, (3, 1))]
        for row in logs[:-1]:
            states.append(advance(states[-1], row[2], ambient, rates))
        return (np.array(states)[:, 1:] - logs[:, :2]).ravel()

    fit = least_squares(residuals, [0.004, 0.007, 0.05, 0.3, 0.01], bounds=(0, 1), x_scale="jac")
    return fit.x, float(np.sqrt(np.mean(fit.fun**2)))


def held_temperatures(run: Run, rates: np.ndarray, ambient: float) -> np.ndarray:
    """T1 over the last 10 of 20 minutes from cold."""
    state, act, path = np.full(3, ambient), morec.load_policy(run).controller(), []
    for _ in range(1200):
        reading = np.round(state[1:] / SENSOR_STEP) * SENSOR_STEP
        state = advance(state, act(reading)[0], ambient, rates)
        path.append(state[1])
    return np.array(path[600:])


def experiment(folder: Path, config: morec.Config, out: Path) -> dict[str, Any]:
    """Every fourth log, by name, is kept from all fitting but the physical model's."""
    files = sorted(folder.glob("*.csv"))
    held_out = files[3::4]
    train, test, everything = (
        morec.load_dataset(some, **ROLES)
        for some in ([f for f in files if f not in held_out], held_out, files)
    )
    run = morec.train(train, config, out)
    linear = {lags: linear_error(train, test, lags) for lags in LAGS}
    best = min(linear, key=lambda lags: linear[lags][0])  # chosen on the test logs: generous
    rates, fit_error = fit_physical_model(everything)
    held = held_temperatures(
        run, rates, float(np.median(everything.observations[everything.episode_starts, 0]))
    )
    return {
        "rmse_60s_t1_t2": model_error(run, test),
        "linear_rmse_60s_t1_t2": linear[best],
        "linear_lags": best,
        "physical_model_rmse": fit_error,
        "held_between": [held.min(), held.max()],
        "step": run.config.logs.step,
        "model_history": run.config.logs.model_history,
        "seconds": run.result["seconds"],
    }

"""A trained policy in the data's own units. It runs on numpy alone."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from morec.config import LogsConfig
from morec.data.units import Units
from morec.errors import MorecError
from morec.progress import say
from morec.runs.folder import Run


def checked_rows(values: Any, width: int, what: str) -> np.ndarray:
    """One row or many, as float64."""
    try:
        array = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise MorecError(f"The {what} must be numbers in rows of {width}.") from error
    if array.shape[-1:] != (width,):
        raise MorecError(f"The {what} have shape {array.shape}. Give rows of {width} values.")
    if not np.isfinite(array).all():
        raise MorecError(f"The {what} hold NaN or infinity. Give finite values.")
    return array


class Policy:
    """`policy(observations) -> actions`, for one row or many. It is deterministic.

    With a history, a row is the present reading followed by the earlier (reading, action) pairs,
    newest first; `controller()` keeps that window for you.
    """

    def __init__(self, actor: Mapping[str, np.ndarray], units: Units, logs: LogsConfig) -> None:
        self.history, self.step, self._units = logs.history, logs.step, units
        self._centre, self._scale = units.window(logs.history)
        self._layers = [
            (actor[f"gaussian.net.weights.{i}"], actor[f"gaussian.net.biases.{i}"][0])
            for i in range(len(actor) // 2)
        ]
        weight, bias = self._layers[-1]  # its second half is the spread, for exploring
        self._layers[-1] = weight[:, : len(bias) // 2], bias[: len(bias) // 2]

    def __call__(self, observations: Any) -> np.ndarray:
        rows = checked_rows(observations, len(self._centre), "observations")
        x = ((rows - self._centre) / self._scale).astype(np.float32)
        for weight, bias in self._layers[:-1]:
            x = np.maximum(x @ weight + bias, 0)
        weight, bias = self._layers[-1]
        return self._units.own_actions(np.tanh(x @ weight + bias))

    def controller(self, last_action: Any = None) -> Callable[[Any], np.ndarray]:
        """`act(reading) -> action`, to call once per logged row of one episode.

        It holds each action for the control step. It starts as if the first reading had long been
        steady under `last_action`, which is the middle of the action range unless given.
        """
        units, calls = self._units, 0
        action = (units.action_low + units.action_high) / 2
        if last_action is not None:
            action = checked_rows(last_action, len(action), "last action")
        past = np.empty(0)

        def act(reading: Any) -> np.ndarray:
            nonlocal calls, action, past
            reading = checked_rows(reading, len(units.obs_mean), "readings")
            if calls == 0:
                action = np.broadcast_to(action, (*reading.shape[:-1], action.shape[-1]))
                past = np.tile(np.concatenate([reading, action], axis=-1), self.history - 1)
            if calls % self.step == 0:
                action = self(np.concatenate([reading, past], axis=-1))
                past = np.concatenate([reading, action, past], axis=-1)[..., : past.shape[-1]]
            calls += 1
            return action.copy()

        return act


def actor_arrays(run: Run) -> dict[str, np.ndarray]:
    """The delivered policy's weights; of an unfinished run, those of its last checkpoint."""
    if run.path("policy").exists() or not run.path("policy-checkpoint").exists():
        return run.load("policy")
    say(f"{run.folder} is unfinished: this is the policy of its last checkpoint.")
    prefix, arrays = "sac.actor.", run.load("policy-checkpoint")
    return {key.partition(prefix)[2]: x for key, x in arrays.items() if prefix in key}


def load_policy(folder: str | os.PathLike[str]) -> Policy:
    """The policy of a run folder."""
    run = Run(folder)
    units, logs = run.units, run.config.logs
    try:
        return Policy(actor_arrays(run), units, logs)
    except (KeyError, IndexError) as error:
        raise run.damaged("policy.safetensors", "it holds no policy") from error

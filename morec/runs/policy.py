"""A trained policy in the data's own units. It runs on numpy alone."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from morec.data.columns import needs_float64
from morec.errors import MorecError
from morec.plant.controller import Controller
from morec.plant.laws import covered_range, law_of
from morec.progress import say
from morec.runs.folder import Run


def checked_rows(values: Any, width: int, what: str, finite: bool = True) -> np.ndarray:
    """One row or many, as float64."""
    try:
        array = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise MorecError(f"The {what} must be numbers in rows of {width}.") from error
    if array.shape[-1:] != (width,):
        raise MorecError(f"The {what} have shape {array.shape}. Give rows of {width} values.")
    if finite and not np.isfinite(array).all():
        raise MorecError(f"The {what} hold NaN or infinity. Give finite values.")
    return array


class Policy:
    """`policy(observations) -> actions`, for one row or many. It is deterministic.

    With a history, a row is the present reading followed by the earlier (reading, action) pairs,
    newest first; `controller()` keeps that window for you.
    """

    def __init__(self, actor: Mapping[str, np.ndarray], run: Run, is_clone: bool = False) -> None:
        logs = run.config.logs
        self.history, self.step = logs.history, logs.step
        layers = [
            (actor[f"gaussian.net.weights.{i}"], actor[f"gaussian.net.biases.{i}"][0])
            for i in range(len(actor) // 2)
        ]
        weight, bias = layers[-1]  # its second half is the spread, for exploring
        layers[-1] = weight[:, : len(bias) // 2], bias[: len(bias) // 2]
        law = law_of(run).for_clone() if is_clone else law_of(run)
        self._data, self._has_memory = run.data, logs.has_memory
        self.reads_clock = bool(run.data.about.clock)
        self._controller = Controller(
            layers, run.units, logs.history, logs.step, law, covered_range(run)
        )

    def __call__(self, observations: Any) -> np.ndarray:
        if self._has_memory:
            raise MorecError(
                "With --max-move, --min-dwell or --integral, an action depends on earlier ones. "
                "Call act = policy.controller(last_action) once, and act(reading) on every row."
            )
        units = self._controller.units
        width, observations = units.window_width(self.history), self._data.with_clock(observations)
        actions = self._controller.stateless(np, checked_rows(observations, width, "observations"))
        whole = all(own and all(x % 1 == 0 for x in own) for own in units.all_levels)
        return actions.astype(np.int64) if whole else actions

    def outside_logs(self, readings: Any) -> np.ndarray:
        """For each reading, whether a value is missing or lies outside what the logs covered."""
        readings = self._data.with_clock(readings)
        rows = checked_rows(readings, self._data.obs_dim, "readings", finite=False)
        return self._controller.outside(np, rows)[..., 0]

    def controller(self, last_action: Any = None) -> "Running":
        """`act(reading) -> action`, to call once per logged row of one episode.

        It holds each action for the control step. It starts as if the first reading had long been
        steady under `last_action`, which is the middle of the action range unless given.
        """
        return Running(self, last_action)


class Running:
    """A policy at work. After each call, `outside_logs` holds that reading's flag."""

    def __init__(self, policy: Policy, last_action: Any) -> None:
        units = policy._controller.units
        self._policy, self._calls, self._known = policy, 0, last_action is not None
        self._action = (units.action_low + units.action_high) / 2
        if self._known:
            self._action = checked_rows(last_action, len(self._action), "last action")
        self._reading = self._memory = self._asked = np.empty(0)
        self._before, self._rows_held = self._action, np.zeros(())  # of what was really applied
        # The exported memory is float32, and an integral would sum the differences.
        self._kept_as = (
            np.float64 if needs_float64(units.action_low, units.action_high) else np.float32
        )
        self.outside_logs: Any = False

    def __call__(self, reading: Any, applied: Any = None, hour: Any = None) -> np.ndarray:
        """`applied` is the action that was really applied since the last call. `hour` is the time
        of day, from 0 to 24, for a policy that can read it."""
        policy, controller = self._policy, self._policy._controller
        reading, stateless = policy._data.with_clock(reading, hour), not policy._has_memory
        reading = checked_rows(reading, policy._data.obs_dim, "readings", finite=stateless).copy()
        if applied is not None:
            self._action, self._known = (
                checked_rows(applied, self._action.shape[-1], "applied actions"),
                True,
            )
        if self._calls == 0:
            self._begin(reading)
        elif reading.shape != self._reading.shape:
            raise MorecError(
                f"This controller began with readings of shape {self._reading.shape}, not "
                f"{reading.shape}. Make a new one."
            )
        else:
            real = self._asked if applied is None else self._action
            self._rows_held = np.where(np.isclose(real, self._before), self._rows_held + 1, 1)
            self._before = real
            if applied is not None:
                self._remember(real)
        if not stateless:
            self._asked, memory, flag = controller.advance(np, reading, self._memory)
            self._memory = memory.astype(self._kept_as).astype(np.float64)
        else:
            flag = controller.outside(np, reading)
            if self._calls % policy.step == 0:
                self._asked = policy(np.concatenate([reading, self._memory], axis=-1))
                window = np.concatenate([reading, self._asked, self._memory], axis=-1)
                self._memory = window[..., : self._memory.shape[-1]]
        self._calls, self._reading, self.outside_logs = self._calls + 1, reading, flag[..., 0][()]
        return self._asked.copy()

    def _remember(self, action: np.ndarray) -> None:
        """Put this in place of the last action that was asked for."""
        controller, count = self._policy._controller, action.shape[-1]
        newest = len(controller.units.obs_mean)  # where a window of the past holds its last action
        if self._policy._has_memory:
            self._memory[..., :count], self._memory[..., count] = action, 1
            discrete, to_go = (
                np.flatnonzero(controller.units.discrete),
                self._memory[..., count + 2],
            )
            for i, choice in zip(discrete, controller.law.choices, strict=True):
                done = (self._rows_held[..., i] + to_go) // controller.step
                self._memory[..., count + 3 + i] = np.maximum(choice.dwell - done, 0)
            newest, action = newest + 2 * count + 3, controller.units.actions(action)
        if controller.history > 1:
            self._memory[..., newest : newest + action.shape[-1]] = action

    def _begin(self, reading: np.ndarray) -> None:
        controller, rows, count = (
            self._policy._controller,
            reading.shape[:-1],
            self._action.shape[-1],
        )
        if self._action.ndim > 1 and self._action.shape[:-1] != rows:
            raise MorecError("Give one last action, or one for each row of the readings.")
        self._action = np.broadcast_to(self._action, (*rows, count))
        pair = np.concatenate([reading, self._action], axis=-1)
        self._memory = np.tile(pair, controller.history - 1)
        if self._policy._has_memory:
            rest = np.zeros((*rows, 3 + count + controller.past_width))
            rest[..., 0] = self._known
            self._memory = np.concatenate([self._action, rest], axis=-1)


def actor_arrays(run: Run) -> dict[str, np.ndarray]:
    """The delivered policy's weights; of an unfinished run, those of its last checkpoint."""
    unjudged = [x for x in ("policy-checkpoint", "candidates") if run.path(x).exists()]
    if run.path("policy").exists() or run.finished or not unjudged:
        return run.load("policy")
    say(f"{run.folder} is unfinished: this is the policy of its last checkpoint.")
    if unjudged == ["candidates"]:
        return candidate_arrays(run)[-1]
    prefix, arrays = "sac.actor.", run.load("policy-checkpoint")
    return {key.partition(prefix)[2]: x for key, x in arrays.items() if prefix in key}


def candidate_arrays(run: Run) -> list[dict[str, np.ndarray]]:
    """Each learned policy's weights, from the most cautious. A previous run's comes last."""
    candidates: dict[int, dict[str, np.ndarray]] = {}
    for key, array in run.load("candidates").items():
        index, _, name = key.partition(".")
        candidates.setdefault(int(index), {})[name] = array
    further = [run.load(name) for name in ("refine", "previous") if run.path(name).exists()]
    return [candidates[index] for index in sorted(candidates)] + further


def load_policy(folder: str | os.PathLike[str], candidate: int | str | None = None) -> Policy:
    """The policy that a run delivered, or its candidate of this number from 1, or its "clone"."""
    run = Run(folder)
    run.record  # noqa: B018 (a folder that is no run says so first)
    has_clone = run.path("clone").exists()
    try:
        if candidate is None:
            return Policy(actor_arrays(run), run, run.delivers_clone)
        if candidate == "clone" and has_clone:
            return Policy(run.load("clone"), run, is_clone=True)
        numbered = {str(i): x for i, x in enumerate(candidate_arrays(run), start=1)}
        if str(candidate) in numbered:
            return Policy(numbered[str(candidate)], run)
    except (KeyError, IndexError) as error:
        raise run.damaged("policy.safetensors", "it holds no policy") from error
    choices = ", ".join([*numbered, *['"clone"'] * has_clone])
    raise MorecError(f"{run.folder} has no candidate {candidate!r}. Choose one of {choices}.")

"""A trained policy in the data's own units. It runs on numpy alone."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from morec.errors import MorecError
from morec.progress import say
from morec.runs.controller import Controller
from morec.runs.folder import Run
from morec.runs.laws import covered_range, law_of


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
        law = law_of(run) if logs.has_memory else None
        law = law.for_clone() if law and is_clone else law
        self._controller = Controller(
            layers, run.units, logs.history, logs.step, law, covered_range(run)
        )

    def __call__(self, observations: Any) -> np.ndarray:
        if self._controller.law is not None:
            raise MorecError(
                "With --max-move or --integral, an action depends on earlier ones. Call "
                "act = policy.controller(last_action) once, and act(reading) on every row."
            )
        width = len(self._controller.layers[0][0])
        return self._controller.stateless(np, checked_rows(observations, width, "observations"))

    def outside_logs(self, readings: Any) -> np.ndarray:
        """For each reading, whether a value is missing or lies outside what the logs covered."""
        rows = checked_rows(readings, self._controller.covered.shape[1], "readings", finite=False)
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
        self._reading = self._memory = np.empty(0)

    @property
    def outside_logs(self) -> Any:
        return self._policy.outside_logs(self._reading)[()] if self._calls else False

    def __call__(self, reading: Any) -> np.ndarray:
        policy, controller = self._policy, self._policy._controller
        width, stateless = controller.covered.shape[1], controller.law is None
        reading = checked_rows(reading, width, "readings", finite=stateless).copy()
        if self._calls == 0:
            self._begin(reading)
        elif reading.shape != self._reading.shape:
            raise MorecError(
                f"This controller began with readings of shape {self._reading.shape}, not "
                f"{reading.shape}. Make a new one."
            )
        if not stateless:
            self._action, self._memory, _ = controller.advance(np, reading, self._memory)
        elif self._calls % policy.step == 0:
            self._action = policy(np.concatenate([reading, self._memory], axis=-1))
            window = np.concatenate([reading, self._action, self._memory], axis=-1)
            self._memory = window[..., : self._memory.shape[-1]]
        self._calls, self._reading = self._calls + 1, reading
        return self._action.copy()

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
        if controller.law is not None:
            rest = np.zeros((*rows, 3 + count + self._memory.shape[-1]))
            rest[..., 0] = self._known
            self._memory = np.concatenate([self._action, rest], axis=-1)


def actor_arrays(run: Run) -> dict[str, np.ndarray]:
    """The delivered policy's weights; of an unfinished run, those of its last checkpoint."""
    if run.path("policy").exists() or not run.path("policy-checkpoint").exists():
        return run.load("policy")
    say(f"{run.folder} is unfinished: this is the policy of its last checkpoint.")
    prefix, arrays = "sac.actor.", run.load("policy-checkpoint")
    return {key.partition(prefix)[2]: x for key, x in arrays.items() if prefix in key}


def candidate_arrays(run: Run) -> list[dict[str, np.ndarray]]:
    """The weights of each learned policy, from the most cautious one. Format 1 learned only one."""
    if run.format_version == 1:
        return [run.load("policy")]
    candidates: dict[int, dict[str, np.ndarray]] = {}
    for key, array in run.load("candidates").items():
        index, _, name = key.partition(".")
        candidates.setdefault(int(index), {})[name] = array
    refined = [run.load("refine")] if run.path("refine").exists() else []
    return [candidates[index] for index in sorted(candidates)] + refined


def load_policy(folder: str | os.PathLike[str], candidate: int | str | None = None) -> Policy:
    """The policy that a run delivered, or its candidate of this number from 1, or its "clone"."""
    run = Run(folder)
    has_clone = run.format_version > 1  # a folder that is no run says so here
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

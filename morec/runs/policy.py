"""A trained policy in the data's own units. It runs on numpy alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from morec.data.units import Units
from morec.errors import MorecError
from morec.runs.folder import Run
from morec.runs.formats import Arrays

ROOM = 0.05  # of a column's logged range, on either side, before a reading raises the flag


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


def any_of(xp: Any, flags: Any) -> Any:
    return xp.amax(xp.astype(flags, np.float64), axis=-1, keepdims=True) > 0


@dataclass(frozen=True)
class Network:
    """Its functions take a namespace `xp`: numpy, or one that records a graph to export.

    All is in float64, so that a large offset costs no precision.
    """

    layers: Sequence[tuple[np.ndarray, np.ndarray]]
    units: Units
    history: int
    covered: np.ndarray  # (2, readings), the range in which a reading raises no flag
    net_type: Any = np.float64

    @staticmethod
    def of(run: Run, actor: Arrays) -> "Network":
        try:
            layers = [
                (actor[f"gaussian.net.weights.{i}"], actor[f"gaussian.net.biases.{i}"][0])
                for i in range(len(actor) // 2)
            ]
            weight, bias = layers[-1]  # its second half is the spread, for exploring
        except (KeyError, IndexError) as error:
            raise run.damaged("policy.safetensors", "it holds no policy") from error
        units, history, count = run.units, run.config.logs.history, run.units.action_width
        if (len(layers[0][0]) + count, len(bias)) != (
            history * (run.data.obs_dim + count),
            2 * count,
        ):
            raise run.damaged("policy.safetensors", "its arrays do not fit config.json")
        low, high = np.array(run.data.observed, np.float64)
        room = ROOM * (high - low) + 1e-6 * np.maximum(abs(low), abs(high))
        room[[*units.hidden, *run.data.about.clock]] = 1e300  # any finite value will do
        layers[-1] = weight[:, :count], bias[:count]
        return Network(layers, units, history, np.array([low - room, high + room]))

    def net(self, xp: Any, x: Any) -> Any:
        x = xp.astype(x, self.net_type)
        for index, (weight, bias) in enumerate(self.layers):
            x = (xp.maximum(x, 0.0) if index else x) @ weight + bias
        return xp.astype(x, np.float64)

    def stateless(self, xp: Any, window: Any) -> Any:
        output = self.net(xp, self.units.windows(xp, window, self.history))
        squashed, choice = xp.tanh(output), np.zeros(self.units.action_width)
        for columns in self.units.choices:  # tanh would round their large outputs into ties
            choice[columns] = 1
        mixed = squashed * (1 - choice) + output * choice if choice.any() else squashed
        return self.units.own_actions(mixed, xp)

    def outside(self, xp: Any, reading: Any) -> Any:
        """(..., 1): whether any value is missing, or outside what the logs covered."""
        return any_of(xp, ~((reading >= self.covered[0]) & (reading <= self.covered[1])))


class Policy:
    """`policy(observations) -> actions`, for one row or many. It is deterministic.

    With a history, a row is the present reading followed by the earlier (reading, action) pairs,
    newest first; `controller()` keeps that window for you.
    """

    def __init__(self, run: Run, actor: Arrays) -> None:
        self.history, self.step = run.config.logs.history, run.config.logs.step
        self.data, self.network = run.data, Network.of(run, actor)
        self.reads_clock = bool(run.data.about.clock)

    def __call__(self, observations: Any, hour: Any = None) -> np.ndarray:
        units, observations = self.network.units, self.data.with_clock(observations, hour)
        rows = checked_rows(observations, units.window_width(self.history), "observations")
        actions = self.network.stateless(np, rows)
        whole = all(own and all(x % 1 == 0 for x in own) for own in units.all_levels)
        return actions.astype(np.int64) if whole else actions

    def outside_logs(self, readings: Any) -> np.ndarray:
        """For each reading, whether a value is missing or lies outside what the logs covered."""
        readings = self.data.with_clock(readings, hour=0)
        rows = checked_rows(readings, self.data.obs_dim, "readings", finite=False)
        return self.network.outside(np, rows)[..., 0]

    def controller(self, last_action: Any = None) -> "Running":
        """`act(reading) -> action`, to call once per logged row of one episode.

        It holds each action for the control step. It starts as if the first reading had long been
        steady under `last_action`, which is the middle of the action range unless given.
        """
        return Running(self, last_action)


class Running:
    """A policy at work. After each call, `outside_logs` holds that reading's flag."""

    def __init__(self, policy: Policy, last_action: Any) -> None:
        units = policy.network.units
        self.policy, self.calls, self.knows_last = policy, 0, last_action is not None
        self.action = (units.action_low + units.action_high) / 2
        if self.knows_last:
            self.action = checked_rows(last_action, len(self.action), "last action")
        self.memory = self.asked = np.empty(0)
        self.outside_logs: Any = False

    def __call__(self, reading: Any, applied: Any = None, hour: Any = None) -> np.ndarray:
        """`applied` is the action that was really applied since the last call. `hour` is the time
        of day, from 0 to 24, which a policy that reads it needs."""
        data = self.policy.data
        reading = checked_rows(data.with_clock(reading, hour), data.obs_dim, "readings", False)
        rows = reading.shape[:-1]
        if applied is not None:
            self.action = checked_rows(applied, self.action.shape[-1], "applied actions")
            self.knows_last = True
        if self.action.ndim > 1 and self.action.shape[:-1] != rows:
            raise MorecError("Give one last action, or one for each row of the readings.")
        if self.calls and rows != self.asked.shape[:-1]:
            raise MorecError(
                f"This controller began with {self.asked.shape[:-1]} rows of readings, not {rows}. "
                "Make a new one."
            )
        self.action = np.broadcast_to(self.action, (*rows, self.action.shape[-1]))
        self.outside_logs = self.advance(reading, applied is not None)[..., 0][()]
        self.calls += 1
        return self.asked.copy()

    def advance(self, reading: np.ndarray, is_applied: bool) -> np.ndarray:
        """Sets `asked` and `memory`, and returns the flag."""
        policy, width = self.policy, checked_rows(reading, reading.shape[-1], "readings").shape[-1]
        if self.calls == 0:
            self.memory = np.tile(np.concatenate([reading, self.action], -1), policy.history - 1)
        elif is_applied and policy.history > 1:
            self.memory[..., width : width + self.action.shape[-1]] = self.action
        if self.calls % policy.step == 0:
            self.asked = policy(np.concatenate([reading, self.memory], axis=-1))
            window = np.concatenate([reading, self.asked, self.memory], axis=-1)
            self.memory = window[..., : self.memory.shape[-1]]
        return policy.network.outside(np, reading)


def delivered_arrays(run: Run) -> tuple[Arrays, bool]:
    """The delivered policy's weights, or an unfinished run's latest, and whether it is a clone."""
    if run.finished or run.has("verdict"):
        return run.load("policy"), run.verdict["delivered"] == "clone"
    if run.has("candidates") or run.has("policy"):
        return candidate_arrays(run)[-1], False
    if not run.has("policy-checkpoint"):
        raise MorecError(f"{run.folder} has no policy yet. {run.how_to_go_on}")
    prefix, arrays = "sac.actor.", run.load("policy-checkpoint")
    return {key.partition(prefix)[2]: x for key, x in arrays.items() if prefix in key}, False


def candidate_arrays(run: Run) -> list[Arrays]:
    """Each learned policy's weights, from the most cautious. A previous run's comes last."""
    candidates: dict[int, Arrays] = {}
    for key, array in run.load("policy" if run.format_version == 1 else "candidates").items():
        index, _, name = (key if key[0].isdigit() else f"0.{key}").partition(".")
        candidates.setdefault(int(index), {})[name] = array
    further = [run.load(name) for name in ("refine", "previous") if run.has(name)]
    return [candidates[index] for index in sorted(candidates)] + further


def chosen_arrays(run: Run, candidate: int | str | None) -> tuple[Arrays, bool]:
    """As `delivered_arrays`, or those of the candidate of this number from 1, or the "clone"."""
    if candidate is None:
        return delivered_arrays(run)
    if candidate == "clone" and run.format_version > 1:
        return run.load("clone"), True
    numbered = {str(i): x for i, x in enumerate(candidate_arrays(run), start=1)}
    if str(candidate) not in numbered:
        choices = ", ".join([*numbered, *['"clone"'] * run.has("clone")])
        raise MorecError(f"{run.folder} has no candidate {candidate!r}. Choose one of {choices}.")
    return numbered[str(candidate)], False

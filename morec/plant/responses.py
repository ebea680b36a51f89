"""Step responses of the delivered and the logged controller, in the judge's model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from morec.judge.simulation import Simulation
from morec.plant.laws import aims_of
from morec.plant.loop import Loop, pid_inputs
from morec.runs import parts
from morec.runs.folder import Run

SETTLING_STEPS, RESPONSE_STEPS = 200, 200
RUNS = 16  # per member
BAND = 0.05  # of the step, within which a response has settled
WELL_IMITATED = 0.7
FROM, TO = 0.25, 0.75  # of the trusted range


class Response(NamedTuple):
    """Of one target, in its own units, averaged over runs in the judge's members."""

    wanted: float
    values: np.ndarray  # (steps + 1,)
    actions: np.ndarray  # (steps + 1, A), from the one before the step
    single: Any = None  # (steps + 1, 1 + A), the values and the actions of one of the runs

    @property
    def errors(self) -> np.ndarray:
        return self.wanted - self.values

    @property
    def overshoot(self) -> float:
        return max(0.0, float((-np.sign(self.errors[0]) * self.errors).max()))

    @property
    def settling_steps(self) -> int | None:
        outside = np.flatnonzero(np.abs(self.errors) > BAND * abs(self.errors[0]))
        steps = int(outside.max(initial=-1)) + 1
        return steps if steps < len(self.errors) else None

    @property
    def travel(self) -> np.ndarray:
        return np.abs(np.diff(self.actions, axis=0)).sum(axis=0)


def logged_controller(run: Run, loop: Loop, last: np.ndarray) -> Callable[[Tensor], Tensor]:
    """The PID controller that was fitted to the logs, at the run's control step."""
    units, aims, step = run.units, aims_of(run), run.config.logs.step
    count, readings = len(aims.columns), list[np.ndarray]()
    per_step = np.repeat([step, 1, 1 / step], [count, run.data.obs_dim, count])

    def act(s: Tensor) -> Tensor:
        nonlocal last
        now = units.own_observations(s[:, : run.data.obs_dim].numpy())
        readings[:] = [now, *(readings or [now, now])[:2]]
        change = (pid_inputs(aims, *readings) * per_step) @ np.array(loop.gains)
        last = np.clip(last + change, units.action_low, units.action_high)
        return torch.tensor(units.actions(last)).float()

    return act


@torch.no_grad()
def step_responses(run: Run, judge: Simulation, loop: Loop, target: int) -> dict[str, Response]:
    """A logged set point steps up, with the rest held still. A fixed one is met from afar."""
    units, aims, rows, width = run.units, aims_of(run), judge.problem.data[:], run.data.obs_dim
    logged, column = aims.logged[target], aims.columns[target]
    readings = units.own_observations(rows.s[:, :width].numpy())
    first, (low, high) = np.median(readings, axis=0), loop.trusted[target]
    if logged is None:
        distance = np.abs(aims.errors(readings)[:, target])
        row = int(np.argsort(distance)[int(0.9 * (len(distance) - 1))])
        first, wanted = readings[row], float(aims.values[target])
    else:
        first[[logged, column]], wanted = low + FROM * (high - low), low + TO * (high - low)
        row = int(
            np.square(units.observations(readings) - units.observations(first)).sum(1).argmin()
        )
    start, given = rows.s[row].repeat(RUNS * judge.count, 1), slice(run.data.state_count, width)
    applied = units.own_actions(rows.a[row].numpy())
    controllers = {"delivered": judge.problem.drive(parts.load_actor(run), start)}
    if loop.imitated > WELL_IMITATED and not units.choices:
        controllers["logged, as a fitted PID"] = logged_controller(run, loop, applied)
    else:
        controllers["logged, as its clone"] = judge.problem.drive(parts.load_clone(run), start)
    responses, world = {}, judge.undisturbed(judge.noise)
    for name, act in controllers.items():
        s = start.clone()
        reading = first.copy()
        values = []
        actions = [np.tile(applied, (len(start), 1))]
        for step in range(-SETTLING_STEPS * (logged is not None), RESPONSE_STEPS + 1):
            if step == 0 and logged is not None:
                reading[logged] = wanted
            s[:, given] = torch.tensor(units.observations(reading)[given])
            values.append(units.own_observations(s[:, :width].numpy())[:, column])
            actions.append(units.own_actions((a := act(s)).numpy()))
            s = world(s, a).s_next
        kept = slice(-RESPONSE_STEPS - 1, None)
        runs = np.dstack([np.array(values[kept]), np.array(actions[:-1][kept])])
        responses[name] = Response(wanted, runs[..., 0].mean(1), runs[..., 1:].mean(1), runs[:, 0])
    return responses

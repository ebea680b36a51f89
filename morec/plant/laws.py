"""From a run's settings and columns to its control law, and to its targets as linear maps."""

import numpy as np

from morec.plant.aims import Aims
from morec.plant.law import Law
from morec.plant.moves import move_limits
from morec.runs.folder import Run

ROOM = 0.05  # of a column's logged range, on either side, before a reading raises the flag
UNLIMITED = 4.0  # a move of twice the whole range


def aims_of(run: Run) -> Aims:
    return Aims.of(vars(run.data.about))


def error_map(run: Run, width: int) -> tuple[np.ndarray, np.ndarray]:
    """x @ matrix + offset is each target's error in its own units, for a standard window x."""
    aims, units = aims_of(run), run.units
    offset = aims.errors(units.obs_mean)
    matrix = np.zeros((width, len(offset)))
    for target, (column, logged) in enumerate(zip(aims.columns, aims.logged, strict=True)):
        matrix[column, target] = -units.obs_scale[column]
        if logged is not None:
            matrix[logged, target] = units.obs_scale[logged]
    return matrix, offset


def law_of(run: Run) -> Law:
    logs, units, data, aims = run.config.logs, run.units, run.data, aims_of(run)
    width = units.window_width(logs.history)
    # A logged set point is moved to its state. Where it is fixed, the state is moved to it.
    shift = np.zeros((len(aims.columns), width))
    for target, (column, logged) in enumerate(zip(aims.columns, aims.logged, strict=True)):
        alone = logged is not None and aims.logged.count(logged) == 1
        moved, sign = (logged, -1) if logged is not None and alone else (column, 1)
        lags = [moved, *range(data.obs_dim + moved, width, data.obs_dim + data.action_dim)]
        shift[target, lags] = sign / units.obs_scale[moved]
    matrix, offset = error_map(run, width)
    half = (units.action_high - units.action_low) / 2
    move = move_limits(logs.max_move, data.action_names) / np.where(half > 0, half, 1)
    rate = logs.integral / logs.integral_time
    return Law(np.minimum(move, UNLIMITED), rate, np.eye(width) + matrix @ shift, offset @ shift)


def covered_range(run: Run) -> np.ndarray:
    """(2, readings). A column that the policy ignores may take any finite value."""
    low, high = np.array(run.data.observed, np.float64)
    room = ROOM * (high - low) + 1e-6 * np.maximum(abs(low), abs(high))
    room[run.units.hidden] = 1e300
    return np.array([low - room, high + room])

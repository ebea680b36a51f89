"""From a run's settings and columns to its control law, and to its targets as linear maps."""

import numpy as np

from morec.plant.aims import Aims
from morec.plant.law import Choice, Law
from morec.plant.moves import ROUNDING, dwells, move_limits
from morec.runs.folder import Run

UNLIMITED = 4.0  # a move of twice the whole range


def aims_of(run: Run) -> Aims:
    return Aims.of(vars(run.data.about))


def aimed_states(run: Run) -> list[int]:
    """Those with a target or a band, or else all."""
    about = run.data.about
    aimed = [about.state.index(name) for name in {**about.target, **about.band}]
    return aimed or list(range(run.data.state_count))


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
    pair = data.obs_dim + units.action_width
    width = logs.history * pair - units.action_width
    # A logged set point is moved to its state. Where it is fixed, the state is moved to it.
    shift = np.zeros((len(aims.columns), width))
    for target, (column, logged) in enumerate(zip(aims.columns, aims.logged, strict=True)):
        alone = logged is not None and aims.logged.count(logged) == 1
        moved, sign = (logged, -1) if logged is not None and alone else (column, 1)
        lags = [moved, *range(data.obs_dim + moved, width, pair)]
        shift[target, lags] = sign / units.obs_scale[moved]
    shift[run.record.get("staged_targets", [])] = 0  # no integral answers to those
    half, moves = (units.action_high - units.action_low) / 2, move_limits(logs, data.action_names)
    steps, choices = np.ceil(dwells(logs, data.action_names) / logs.step), []
    for i, columns in zip(np.flatnonzero(units.discrete), units.choices, strict=True):
        apart = np.subtract.outer(units.levels[i], units.levels[i])
        reachable = abs(apart) <= moves[i] * (1 + ROUNDING)
        reachable &= units.allowed[columns]
        choices.append(Choice(columns, 1.0 * reachable, 1.0 * (apart < 0), int(steps[i])))
    move = np.minimum(moves / np.where(half > 0, half, 1), UNLIMITED)
    return Law(
        move @ units.spread, logs.integral / logs.integral_time, *error_map(run, width), shift,
        ~units.discrete @ units.spread, tuple(choices),
    )  # fmt: skip

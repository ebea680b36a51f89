"""From logs to transitions. Two rows form a transition only if nothing is missing between."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from morec.data import oddities
from morec.plant.tables import sense
from morec.plant.tables.align import Log, usual_interval
from morec.plant.tables.spec import TableSpec

GAP = 1.5  # times the usual interval


@dataclass
class Part:
    """One log's transitions."""

    name: str
    arrays: dict[str, np.ndarray]
    interval: float | None
    notes: list[str]


def rows_in_turn(log: Log, spec: TableSpec) -> Part:
    """Each row leads to the following one."""
    sense.check_order(log, spec)
    notes = log.notes
    obs, action = log.stacked(spec.observed()), log.stacked(spec.action)
    reward = log.values.get(spec.reward or "", np.zeros(len(obs)))
    terminal = log.flags(spec.terminal)
    seen = ~np.isnan(obs).any(axis=1) & (log.episode >= 0)
    linked = (log.episode[1:] == log.episode[:-1]) & ~log.flags(spec.truncated)[:-1]
    interval = None
    if log.time is not None:
        seen &= ~np.isnan(log.time)
        interval, uneven = _gaps(np.diff(log.time), linked & ~terminal[:-1])
        if uneven.any():
            where = f"the first after line {log.lines[uneven.argmax()]}"
            notes.append(f"{log.name}: {uneven.sum()} gaps in time split episodes, {where}.")
        linked &= ~uneven
    leads_on = np.append(linked & seen[1:], False)[: len(obs)] & ~terminal
    following, unknown = np.roll(obs, -1, axis=0), terminal
    values = np.column_stack([action, reward])
    late = sense.late_columns(notes, spec, obs, values, seen & leads_on)
    values = np.where(late & leads_on[:, None], np.roll(values, -1, axis=0), values)
    if late[:-1].any():  # a terminal flag then stands in the row of the last reading
        terminal, unknown = np.roll(terminal, -1) & leads_on, np.zeros_like(terminal)
    action, reward, metered = values[:, :-1], values[:, -1], log.stacked(spec.metered())
    complete = seen & ~np.isnan(np.column_stack([values, metered])).any(axis=1)
    if not complete.all():
        notes += _of_empty_cells(log, spec, complete)
    keep, leads_on = complete & (leads_on | terminal), leads_on & ~terminal
    states = slice(len(spec.state))
    jumps = oddities.jumps(obs[:, states], following[:, states], keep & leads_on, log.lines, "line")
    notes += [f"{log.name}: {note}" for note in jumps]
    arrays = {
        "obs": obs,
        "action": action,
        "reward": reward,
        "next_obs": np.where(unknown[:, None], obs, following),
        "terminal": terminal,
        "unknown": unknown,
        "end": ~(leads_on & np.roll(keep, -1)),
        "metered": metered,
    } | ({} if log.time is None else {"time": log.time})
    return Part(log.name, {key: x[keep] for key, x in arrays.items()}, interval, notes)


def whole_transitions(log: Log, spec: TableSpec, nexts: Sequence[str]) -> Part:
    """Each row holds its own next state, so their order only tells where episodes go on."""
    obs, action = log.stacked(spec.observed()), log.stacked(spec.action)
    following = log.stacked([*nexts, *spec.observed()[len(nexts) :]])
    reward = log.values.get(spec.reward or "", np.zeros(len(obs)))
    terminal, cut = log.flags(spec.terminal), log.flags(spec.truncated)
    metered, states = log.stacked(spec.metered()), slice(len(nexts))
    keep = ~np.isnan(np.column_stack([obs, action, following, reward, metered])).any(axis=1)
    goes_on = (following[:-1, states] == obs[1:, states]).all(axis=1) & (np.diff(log.episode) == 0)
    end = terminal | cut | ~np.append(goes_on & keep[1:], False)[: len(obs)]
    arrays = {"obs": obs, "action": action, "reward": reward, "next_obs": following}
    arrays |= {"terminal": terminal, "unknown": np.zeros_like(end), "end": end, "metered": metered}
    log.notes.append(f"Each row is a whole transition, which leads to {', '.join(nexts)}.")
    if not keep.all():
        log.notes.append(f"{log.name}: {(~keep).sum()} rows with empty cells are left out.")
    return Part(log.name, {key: x[keep] for key, x in arrays.items()}, None, log.notes)


def _gaps(steps: np.ndarray, linked: np.ndarray) -> tuple[float | None, np.ndarray]:
    """The usual interval, and the linked pairs of rows that are not that far apart."""
    timed = linked & ~np.isnan(steps)
    if not timed.any():
        return None, timed
    interval = usual_interval(steps[timed])
    return interval, timed & ~((steps > interval / 10) & (steps <= GAP * interval))


def _of_empty_cells(log: Log, spec: TableSpec, complete: np.ndarray) -> list[str]:
    name, where = log.name, f"the first in line {log.lines[complete.argmin()]}"
    notes = [f"{name}: {(~complete).sum()} rows with empty cells split episodes, {where}."]
    for column in (*spec.observed(), *spec.action, *spec.metered()):
        if (filled := np.count_nonzero(~log.empty[column])) < 0.8 * len(complete):
            notes.append(
                f"{name}: {column!r} has only {filled} of {len(complete)} cells filled. If it is "
                f"logged on change, add --hold {shlex.quote(column)}; else leave it out."
            )
    return notes

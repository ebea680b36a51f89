"""Steps to `Transitions`: where episodes end, and which next states are real."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from morec.data import oddities
from morec.data.columns import narrow
from morec.data.conventions import realigned
from morec.data.steps import Steps
from morec.data.transitions import Transitions
from morec.data.unflagged import at_time_limit, resets, steps_into_episode
from morec.errors import MorecError
from morec.tasks import EPISODE_STEPS, Task

Codes = Sequence[float] | None  # further numbers that mean "no reading". With None, all are real

MOST_LEVELS = 32  # of a discrete action. Whole numbers with more levels are continuous
MEANINGS = ("state", "context", "action", "target", "band", "cost", "weight", "discrete")


def settled(steps: Steps, name: str, task: Task | None, codes: Codes) -> Transitions:
    if task is not None:
        _check_sizes(steps, name, task)
    if steps.keys.get("terminal") in ("done", "dones") and not steps.trusted:
        steps = _done_without_timeouts(steps)
    steps = realigned(steps) if task is None else steps
    obs, next_obs = narrow(steps.obs, steps.following())
    notes, terminals = list(steps.notes), steps.terminals
    [actions], [rewards] = narrow(steps.actions), narrow(steps.rewards)
    coded = _with_codes((*obs.T, *actions.T, *next_obs.T), rewards, terminals, codes)
    ends, missing = _ends(steps, obs, next_obs, task, coded, notes)

    # Under a task's rule, a true terminal row shows the robot fallen.
    unconfirmed = terminals & ~task.fallen(next_obs) & ~missing if task else False
    if task is not None:
        at_limit = steps.timeouts if steps.marked else steps_into_episode(ends) == EPISODE_STEPS
        out_of_time = at_limit & (unconfirmed | (terminals & missing & (not steps.marked)))
    elif steps.trusted or (
        "truncated" in steps.keys and "done" not in steps.keys.get("terminal", "")
    ):
        # A source that keeps terminals and timeouts apart has said which it means.
        out_of_time = np.zeros_like(terminals)
    else:
        out_of_time = at_time_limit(steps, np.where(missing[:, None], obs, next_obs), ends)
    if out_of_time.any():
        terminals = terminals & ~out_of_time
        notes.append(
            f"{out_of_time.sum()} terminal flags at the time limit are timeouts."
            + " If the task does end there, name their array with --terminal." * (task is None)
        )

    unknown_next = terminals & (missing | unconfirmed)
    if unknown_next.any():
        next_obs = np.where(unknown_next[:, None], obs, next_obs)
        notes.append(
            f"{unknown_next.sum()} terminal rows lack a true next observation: they train the "
            "critic, but not the model or the dynamics reward."
        )
    fields = [obs, actions, rewards, next_obs, terminals, unknown_next, ends]
    dropped = missing & ~terminals
    if dropped.any():
        notes.append(f"{dropped.sum()} last rows of episodes have no next observation: left out.")
    coded &= ~dropped
    if coded.any():
        places = oddities.listed(np.flatnonzero(coded).tolist(), "row")
        notes.append(f"An error code, such as -9999, stands for a reading in {places}: left out.")
    dropped |= coded
    if dropped.all():
        raise MorecError(f"{name}: no transition is left. {' '.join(notes)}")
    notes += oddities.of_arrays(obs, next_obs, actions, ~dropped & ~terminals, ~dropped)
    if dropped.any():
        ends[:-1] |= dropped[1:]
        fields = [array[~dropped] for array in fields]
    if np.ptp(fields[2]) == 0 and not terminals.any():
        notes.append(
            f"The reward is always {fields[2][0] + 0:g} and nothing is terminal, so all policies "
            "earn the same. Name another array with --reward, or give a reward function."
        )
    discrete = [] if task else _discrete_columns(steps, fields[1], notes)
    data = Transitions(*fields, name=name, task=task.name if task else None, notes=tuple(notes))  # type: ignore[misc,arg-type]
    return with_discrete(data, discrete)


def _done_without_timeouts(steps: Steps) -> Steps:
    """A `done` that is set on every timeout means only that the episode is over."""
    both = steps.terminals & steps.timeouts
    if not both.any() or (steps.timeouts & ~both & ~steps.file_ends).any():
        return steps
    note = (
        f"{both.sum()} '{steps.keys['terminal']}' flags coincide with timeouts, and are timeouts."
    )
    return replace(steps, terminals=steps.terminals & ~both).noting(note)


def _ends(
    steps: Steps,
    obs: np.ndarray,
    next_obs: np.ndarray,
    task: Task | None,
    coded: np.ndarray,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that end an episode, and those whose next observation is not their own."""
    ends, missing = steps.ends, np.isnan(next_obs[:, 0])
    continues = np.append((next_obs[:-1] == obs[1:]).all(axis=1), False) & ~steps.file_ends
    if steps.next_obs is None:
        notes.append("No next observations: each row leads to the following row.")
        if not steps.marked and task is not None:
            ends |= steps_into_episode(ends) % EPISODE_STEPS == 0
            notes.append(f"No 'timeouts': episodes time out after {EPISODE_STEPS} steps.")
        missing = ends.copy()
    elif not steps.paired:
        # Replay files also flag timeouts in mid-episode. Those rows are sound, and are told apart
        # by the file's other ends, which do not run on into the following row.
        inner = ends & ~steps.file_ends
        if inner.any() and continues[inner].all():
            missing |= steps.terminals | steps.timeouts
        elif task is None and not {"terminal", "goes_on"} <= set(steps.keys):
            missing |= continues & steps.terminals
        if task is None:  # a task's own rule tells which terminal rows are true
            missing |= oddities.resets_after_terminals(obs, next_obs, steps.terminals)
    if (jumps := ~continues & ~ends).any():
        notes.append(f"{jumps.sum()} unflagged episode ends, where the next row jumps.")
    ends |= jumps
    # A source that flags no timeouts, and stores hardly any episode's own last observation.
    own_last = ~continues & ~steps.file_ends & (steps.next_obs is not None)
    if not steps.paired and not (steps.timeouts & ~steps.file_ends).any() and own_last.sum() <= 1:
        found = resets(obs, steps.actions, next_obs, ends, ~missing & ~steps.terminals & ~coded)
        if found.any():
            places = oddities.listed(np.flatnonzero(found).tolist(), "row")
            notes.append(f"After {places}, the system starts afresh: episodes end there.")
        ends, missing = ends | found, missing | found
    return ends, missing


def _with_codes(
    readings: Sequence[np.ndarray],
    rewards: np.ndarray,
    terminals: np.ndarray,
    codes: Codes,
) -> np.ndarray:
    """The rows that hold an error code, in a column of readings or as their reward."""
    if codes is None:
        return np.zeros_like(terminals)
    # A reward of 99 may be a bonus, and one of -999 on a terminal row a penalty.
    found = oddities.bad_cells(rewards) & (np.abs(rewards) >= oddities.CERTAIN_CODE) & ~terminals
    found |= np.isin(rewards, np.array(codes, rewards.dtype))
    for column in map(np.ascontiguousarray, readings):
        bad = oddities.bad_cells(column)
        if bad.any() and not (column % 1 > 0).any():  # a count or a byte may well be 255
            bad &= np.abs(column) >= oddities.CERTAIN_CODE
        found |= bad | np.isin(column, np.array(codes, column.dtype))
    return found


def _discrete_columns(steps: Steps, actions: np.ndarray, notes: list[str]) -> list[int]:
    """Many libraries store the levels' numbers as floats. A heater's 0 and 50 are not such."""
    numbered = False
    if "discrete" not in steps.keys and not steps.discrete.any():
        values = np.unique(actions)
        if 1 < len(values) <= min(MOST_LEVELS, len(actions) / 2):
            numbered = values[0] % 1 == 0 and (np.diff(values) == 1).all()
            if not numbered:
                notes.append(
                    f"The actions take only {len(values)} values, and are read as continuous. If "
                    "they are discrete, store them as integers."
                )
    columns = np.flatnonzero(steps.discrete | numbered).tolist()
    return [i for i in columns if len(np.unique(actions[:, i])) <= MOST_LEVELS]


def _check_sizes(steps: Steps, name: str, task: Task) -> None:
    found = {"state": steps.obs.shape[1], "action": steps.actions.shape[1]}
    for (role, width), size in zip(found.items(), task.sizes, strict=True):
        if width != size:
            raise MorecError(
                f"{name}: '{steps.keys[role]}' has {width} dimensions, but {task.name} has "
                f"{size}. Name the right task with --task, or pass --task none."
            )


def with_discrete(data: Transitions, columns: Sequence[int]) -> Transitions:
    """The data with these actions marked as taking only their logged levels."""
    names, notes = data.about.get("action") or range(data.actions.shape[1]), []
    for i in columns:
        if len(levels := np.unique(data.actions[:, i])) > MOST_LEVELS:
            raise MorecError(
                f"{data.name}: the action {names[i]} takes {len(levels)} values, too many to "
                f"choose among. Round it to at most {MOST_LEVELS}, or treat it as continuous."
            )
        listed = ", ".join(f"{level:g}" for level in levels)
        notes.append(f"The action {names[i]} is discrete, and takes only {listed}.")
    about = data.about | ({"discrete": list(columns)} if columns else {})
    return replace(data, about=about, notes=(*data.notes, *notes))


def joined(parts: Sequence[Transitions]) -> Transitions:
    """Several data sets of one system as one."""
    if len(parts) == 1:
        return parts[0]
    first, sizes = parts[0], [(x.observations.shape[1], x.actions.shape[1]) for x in parts]
    for part, size in zip(parts, sizes, strict=True):
        alike = all(part.about.get(key) == first.about.get(key) for key in MEANINGS)
        if size != sizes[0] or not alike:
            raise MorecError(
                f"{part.name} has {size[0]} observations and {size[1]} actions, and {first.name} "
                f"has {sizes[0][0]} and {sizes[0][1]}{', of other kinds or names' * (not alike)}. "
                "Join only rows of the same system."
            )
    names = [name for name, x in vars(first).items() if isinstance(x, np.ndarray)]
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    shared = [key for key in first.extra if all(key in part.extra for part in parts)]
    return replace(
        first, **arrays,  # type: ignore[arg-type]
        extra={key: np.concatenate([part.extra[key] for part in parts]) for key in shared},
        task=first.task if len({part.task for part in parts}) == 1 else None,
        kind=first.kind if len({part.kind for part in parts}) == 1 else "user",
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )  # fmt: skip

"""From tables to `Transitions`, or to a command that would read them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

import numpy as np

from morec.data.arrays import with_discrete
from morec.data.columns import Columns, narrow
from morec.data.transitions import RATE_TOLERANCE, Transitions
from morec.errors import MorecError
from morec.plant.aims import Aims, priced
from morec.plant.tables import faults
from morec.plant.tables.align import align
from morec.plant.tables.episodes import Part, rows_in_turn, whole_transitions
from morec.plant.tables.layouts import joined_on_time, with_parts, with_vectors
from morec.plant.tables.logs import log_of
from morec.plant.tables.names import next_column, time_columns
from morec.plant.tables.sheets import Sheet, read_sheets
from morec.plant.tables.spec import Doubt, NeedsColumns, TableSpec, key_of
from morec.plant.tables.suggest import MOST_DOUBTS, guess
from morec.progress import progress

RowFunction = Callable[[np.ndarray, np.ndarray, np.ndarray], Any]

FEW_LEVELS, MOST_JOINED = 6, 24


def read_tables(
    tables: Sequence[Any],
    sources: list[str],
    spec: TableSpec,
    reward: RowFunction | None = None,
    terminal: RowFunction | None = None,
) -> Transitions:
    """Each table, a file's content or a data frame, holds at least one episode of its own."""
    if not spec.state and not spec.action:
        raise _suggestion(tables, sources, spec)
    spec.check(has_reward_function=reward is not None)
    name, (parts, spec) = sources[0], _parts(tables, spec)
    keys = set.intersection(*(set(part.arrays) for part in parts))
    arrays = {key: np.concatenate([part.arrays[key] for part in parts]) for key in keys}
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    if len(arrays["obs"]) == 0:
        raise MorecError(
            f"{name}: no two complete rows follow each other, so there is no transition. "
            + " ".join([*notes[-3:], "Check the columns that you named."])
        )
    about: dict[str, Any] = {
        "state": [*spec.state],
        "context": [*spec.context],
        "action": [*spec.action],
        "table": {key: value for key, value in asdict(spec).items() if value},
    }
    further = {
        "band": spec.bands(),
        "cost": spec.cost,
        "weight": spec.weights(),
        "metered": spec.metered(),
    }
    about |= (further := {key: value for key, value in further.items() if value})
    if interval := _common_interval(parts):
        about["interval"] = interval
        notes.append(f"Rows are {interval:g} apart, in seconds or the time column's own unit.")
    if metered := spec.metered():
        notes.append(f"The cost's {', '.join(metered)} will be predicted from the other columns.")
    obs, action, next_obs = arrays["obs"], arrays["action"], arrays["next_obs"]
    if spec.target:
        about["target"] = spec.set_points()
        about |= {"set_point": logged} if (logged := spec.set_point_columns()) else {}
        aims = Aims.of(about)
        arrays["reward"] = -np.abs(aims.set_points(obs) - next_obs[:, aims.columns]).sum(axis=1)
    results = Columns({"observations": obs}, name)
    results.matrix("observations")  # sets the length that the functions' results must have
    if reward is not None:
        results.arrays = {"reward function": reward(obs, action, next_obs)}
        arrays["reward"] = results.vector("reward function")
    terminals = arrays["terminal"]
    if terminal is not None:
        results.arrays = {"terminal function": terminal(obs, action, next_obs)}
        terminals = terminals | results.flags("terminal function")
    obs, next_obs = narrow(obs, next_obs)
    [action], [rewards] = narrow(action), narrow(arrays["reward"])
    discrete = [i for i, x in enumerate(spec.action) if key_of(x) in map(key_of, spec.discrete)]
    for i, column in enumerate(spec.action):
        if (
            i not in discrete
            and 1 < (count := len(np.unique(action[:, i]))) <= FEW_LEVELS < len(action) // 4
        ):
            notes.append(
                f"'{column}' takes only {count} values. If it can take no others, add "
                f"--discrete {column}."
            )
    data = Transitions(
        obs, action, rewards, next_obs, terminals, arrays["unknown"], arrays["end"] | terminals,
        name=name, notes=tuple(notes), about=about,
        extra={key: arrays[key] for key in ("metered", "time") if key in arrays},
    )  # fmt: skip
    return with_discrete(priced(data) if further else data, discrete)


def _sheets(tables: Sequence[Any], spec: TableSpec) -> Iterator[Sheet]:
    """A few tables may be joined on their times. Many are read one at a time."""
    wanted, measured = spec.columns(), [*spec.observed(), *filter(None, [spec.time])]
    if len(tables) <= MOST_JOINED:
        sheets = [x for table in tables for x in read_sheets(table, wanted, measured)]
        yield from joined_on_time(sheets, spec.time)
        return
    with progress("reading", len(tables)) as report:
        for done, table in enumerate(tables, 1):
            yield from joined_on_time(read_sheets(table, wanted, measured), spec.time)
            report(done)


def _parts(tables: Sequence[Any], spec: TableSpec) -> tuple[list[Part], TableSpec]:
    """Each file's transitions, and the spec with its vectors spelt out."""
    first = next(sheets := _sheets(tables, spec))
    spec, sheets = with_parts(spec, first), chain([first], sheets)
    nexts = [next_column(first, name) or "" for name in spec.state]
    in_turn = not all(nexts) or bool(set(nexts) & set(spec.observed()))
    read = spec if in_turn else replace(spec, state=(*spec.state, *nexts))
    logs = [log_of(sheet, read, in_turn) for sheet in sheets]
    faults.blank_codes(logs, read)
    logs = [align(log, spec) for log in logs] if in_turn else logs
    faults.blank_dead_sensors(logs, read)
    if in_turn:
        return [rows_in_turn(log, spec) for log in logs], spec
    return [whole_transitions(log, spec, nexts) for log in logs], spec


def _common_interval(parts: list[Part]) -> float | None:
    known = sorted((part.interval, part.name) for part in parts if part.interval)
    if not known:
        return None
    (shortest, fast), (longest, slow) = known[0], known[-1]
    if longest > RATE_TOLERANCE * shortest:
        raise MorecError(
            f"Rows are {shortest:g} apart in {fast} but {longest:g} in {slow}. Use logs of "
            "one rate."
        )
    return float(f"{np.median([interval for interval, _ in known]):.4g}")


def _is_shredded(data: Transitions) -> bool:
    """Gaps in time cut the rows into scraps, as they do if the column holds no times."""
    return data.typical_length < 3 and any("gaps in time" in note for note in data.notes)


def _suggestion(tables: Sequence[Any], sources: list[str], given: TableSpec) -> MorecError:
    """The likeliest roles under which all the tables do read, or else what stands in the way."""
    sheets = [
        x
        for table in tables[: MOST_JOINED if len(tables) <= MOST_JOINED else 1]
        for x in read_sheets(table, given.columns())
    ]
    sheet = joined_on_time(sheets, given.time or time_columns(sheets[0])[0])[0]
    columns, full = guess(sheet, given)
    if not full.action:
        return NeedsColumns(sources, columns, full, ())
    full = with_vectors(full, sheet)
    aimed = [name for name in full.state if any(t.startswith(f"{name}=") for t in full.target)]
    fewer = replace(full, state=(*aimed, *full.state)[:1], action=full.action[:1], context=())
    unflagged = replace(fewer, episode=None, terminal=None, truncated=None)
    held = replace(fewer, hold=(*fewer.state, *fewer.action))
    untimed = [replace(spec, time=None, date=None) for spec in (full, unflagged)]
    errors = []
    for spec in dict.fromkeys([full, fewer, unflagged, held, *untimed]):
        for _ in range(MOST_DOUBTS):
            try:
                data = read_tables(tables, sources, spec)
                if spec.time and not given.time and _is_shredded(data):
                    errors.append(MorecError(f"{sources[0]}: most rows lie between gaps in time."))
                    break
                return NeedsColumns(sources, columns, spec, data.notes)
            except MorecError as error:
                errors.append(error)
                if not (isinstance(error, Doubt) and error.guess):
                    break
                spec = replace(spec, **error.guess)
    return errors[0]

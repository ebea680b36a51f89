"""Takes out the numbers that are no readings: error codes, and the stretches of a dead sensor.

All logs are judged together, since a sensor may be dead for the whole of one file.
"""

import shlex
from collections.abc import Sequence

import numpy as np

from morec.data import oddities
from morec.plant.tables.align import Log
from morec.plant.tables.spec import Doubt, TableSpec

FEWEST_MOVES = 10
JUMP = 5  # times the usual step
BRIEF = 2  # rows
LONG = 10  # rows at one value, and so many times the usual spell
HABIT = 3  # spells, from which on a value may be one at which the plant rests
SLOW = 0.2  # a slow column usually steps by less than this share of its standard deviation


def blank_codes(logs: Sequence[Log], spec: TableSpec) -> None:
    if spec.trusted():
        return
    if spec.reward:  # -999 may be the penalty that ends an episode, and -99 any penalty
        ends = [log.flags(spec.terminal) | (np.diff(log.episode, append=-2) != 0) for log in logs]
        rewards = _joined(logs, spec.reward)
        coded = oddities.bad_cells(rewards) & (np.abs(rewards) >= oddities.CERTAIN_CODE)
        _blank(logs, spec.reward, coded & ~np.concatenate(ends), "is an error code")
    for name in [*spec.observed(), *spec.action, *spec.metered()]:
        _blank(logs, name, oddities.bad_cells(_joined(logs, name)), "is an error code")
        if name not in spec.discrete:
            column = _joined(logs, name)
            for value in oddities.doubtful_values(column, measured=name in spec.state):
                raise _doubt(logs, spec, name, column == value, "far from all its other readings")


def blank_dead_sensors(logs: Sequence[Log], spec: TableSpec) -> None:
    if spec.trusted():
        return
    for name in [*spec.state, *spec.context]:
        values = _joined(logs, name)
        known, dead = ~np.isnan(values), np.zeros(len(values), bool)
        others = [x for x in (*spec.action, *spec.context) if x != name]
        causes = np.column_stack([_joined(logs, x) for x in others])
        spells = _Spells(values[known], causes[known])
        if name in spec.hold or len(spells.moves) < FEWEST_MOVES:
            continue
        frozen = spells.frozen(len(spec.action), name in spec.state)
        dropped, unclear = spells.dropouts(name in spec.state)
        dead[known] = np.repeat(unclear if unclear.any() else frozen | dropped, spells.lengths)
        if unclear.any():
            raise _doubt(logs, spec, name, dead, "to which it jumps with no cause in the logs")
        _blank(logs, name, dead, "looks like a dead sensor")


class _Spells:
    """A column's runs of equal values. `causes` are the actions, and then the other contexts."""

    def __init__(self, column: np.ndarray, causes: np.ndarray) -> None:
        self.column, self.causes = column, causes
        self.starts = np.flatnonzero(np.diff(column, prepend=np.nan) != 0)
        self.values, self.lengths = column[self.starts], np.diff(self.starts, append=len(column))
        self.steps = np.abs(np.diff(self.values))
        self.moves = self.steps[(self.values[:-1] != 0) & (self.values[1:] != 0)]

    def _long(self) -> np.ndarray:
        return self.lengths >= LONG * np.quantile(self.lengths[self.values != 0], 0.9)

    def _jumps(self, ends: bool) -> np.ndarray:
        """Before each spell, and after the last. The column's own ends count as `ends`."""
        return np.concatenate([[ends], self.steps > JUMP * np.quantile(self.moves, 0.9), [ends]])

    def frozen(self, actions: int, is_state: bool) -> np.ndarray:
        """Long spells that are no rest. At the end of its range, a sensor may saturate."""
        long = self._long()
        frozen = long & (self.values > self.values.min()) & (self.values < self.values.max())
        jumps = self._jumps(ends=False)
        if not is_state:  # the weather lingers without a jump, and a schedule holds all its values
            is_sensor = long.sum() < HABIT and np.median(self.lengths) <= BRIEF
            return frozen & (jumps[:-1] | jumps[1:]) & is_sensor
        spread = np.nanstd(self.causes[:, :actions], axis=0)
        for index in np.flatnonzero(frozen):
            # The last actions of a spell may be those that end a true rest.
            during = self.causes[self.starts[index] :][: self.lengths[index] * 3 // 4, :actions]
            is_pushed = (during.std(axis=0) > spread / 4).any()
            is_habit = np.count_nonzero(long & (self.values == self.values[index])) >= HABIT
            frozen[index] = (is_pushed or jumps[index + 1]) and not is_habit
        return frozen

    def dropouts(self, is_state: bool) -> tuple[np.ndarray, np.ndarray]:
        """The spells of a dead sensor between two jumps, and those that may also be true rests."""
        jumps = self._jumps(ends=True)
        apart = jumps[:-1] & jumps[1:] & ((self.values == 0) | self._long())
        dead, unclear = np.zeros((2, len(apart)), bool)
        is_slow = np.quantile(self.moves, 0.9) < SLOW * self.values[self.values != 0].std()
        for value in np.unique(self.values[apart]):
            spells = self.values == value
            own, rests = apart & spells, np.count_nonzero(spells & (self.lengths > BRIEF))
            # A temperature that passes through 0 does not rest there.
            is_end = value in (self.values.min(), self.values.max())
            glides_there = is_end and own.sum() < spells.sum() / 2
            if glides_there or (rests >= HABIT and not is_slow) or self._is_caused(own, value):
                continue
            may_rest = is_end and rests >= (HABIT if is_state else 1)
            (unclear if may_rest else dead)[own] = True
        return dead, unclear

    def _is_caused(self, spells: np.ndarray, value: float) -> bool:
        """Whether the causes tell the jumps, as a pump's speed tells that its flow stops."""
        inside = np.repeat(spells, self.lengths)
        # A switch is in one position during the spells, and in the other at nearly all other times.
        for cause in self.causes.T:
            usual = np.median(np.nan_to_num(cause[~inside]))
            if np.mean(cause[~inside] == usual) > 0.9 and np.mean(cause[inside] != usual) > 0.5:
                return True
        x = np.column_stack([self.column[:-1], self.causes[:-1], self.causes[1:]])
        complete = ~np.isnan(x).any(axis=1)
        sound, during = complete & ~inside[:-1] & ~inside[1:], complete & inside[1:]
        if not sound.any() or not during.any():
            return False
        mean = x[sound].mean(axis=0)
        slopes = np.linalg.lstsq(x[sound] - mean, np.diff(self.column)[sound], rcond=None)[0]
        told = (x[during].mean(axis=0) - mean)[1:] @ slopes[1:]  # in one step, by the causes alone
        return bool(told * (value - mean[0]) > (value - mean[0]) ** 2 / 3)


def _joined(logs: Sequence[Log], name: str) -> np.ndarray:
    return np.concatenate([log.values[name] for log in logs])


def _by_log(logs: Sequence[Log], cells: np.ndarray) -> list[tuple[Log, np.ndarray]]:
    """The logs that hold any of these cells, each with its own."""
    own = np.split(cells, np.cumsum([len(log.lines) for log in logs])[:-1])
    return [(log, marked) for log, marked in zip(logs, own, strict=True) if marked.any()]


def _blank(logs: Sequence[Log], name: str, cells: np.ndarray, fault: str) -> None:
    for log, own in _by_log(logs, cells):
        values = " or ".join(f"{x:.9g}" for x in np.unique(log.values[name][own])[:5])
        lines = oddities.listed(log.lines[own].tolist(), "line")
        log.notes.append(
            f"{log.name}: {name!r} holds {values} in {lines}, which {fault}: left out. If these "
            "are real readings, add --missing none."
        )
        log.values[name] = np.where(own, np.nan, log.values[name])


def _doubt(logs: Sequence[Log], spec: TableSpec, name: str, cells: np.ndarray, why: str) -> Doubt:
    log, own = _by_log(logs, cells)[0]
    value = np.format_float_positional(log.values[name][own][0], trim="-")
    return Doubt(
        f"{log.name}: {name!r} holds {value} in {oddities.listed(log.lines[own].tolist(), 'line')}"
        f", {why}. If that means no reading, add --missing {shlex.quote(f'{name}={value}')}. If it "
        "is real, add --missing none.",
        missing=(*spec.missing, f"{name}={value}"),
    )

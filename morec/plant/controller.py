"""What runs on the plant, from readings to actions in the data's own units.

Every function takes a namespace `xp`: numpy, or the one that records a graph to export.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from morec.data.units import FAR, Units
from morec.plant.law import Law
from morec.plant.laws import law_of
from morec.runs.folder import Run
from morec.runs.policy import Network, any_of
from morec.runs.records import off_the_dial

LARGEST = 1e30
EASING_STEPS = 3  # in which a controller with an integral takes over from the last action
ROUNDING = 4 * float(np.finfo(np.float32).eps)  # a move keeps this far inside its limit


@dataclass(frozen=True)
class Controller:
    """The memory is one row of numbers: see `memory_names`. All zeros is a fresh start."""

    network: Network
    step: int
    law: Law
    clock: list[int]  # where a reading holds the time of day

    @staticmethod
    def of(run: Run, network: Network, is_clone: bool) -> "Controller":
        law = law_of(run).for_clone() if is_clone else law_of(run)
        return Controller(network, run.config.logs.step, law, run.data.about.clock)

    @property
    def units(self) -> Units:
        return self.network.units

    def outside(self, xp: Any, reading: Any) -> Any:
        return self.network.outside(xp, reading) | self._missing(xp, reading)

    def _missing(self, xp: Any, reading: Any) -> Any:
        missing = any_of(xp, ~(abs(reading) < np.inf))
        return missing | off_the_dial(reading, self.clock[0]) if self.clock else missing

    def earlier_names(self, readings: list[str], actions: list[str]) -> list[str]:
        return [
            f"{name}[-{k}]" for k in range(1, self.network.history) for name in readings + actions
        ]

    def memory_names(self, readings: list[str], actions: list[str]) -> list[str]:
        columns = [
            f"{name} is {level:g}" if levels else name
            for name, levels in zip(actions, self.units.all_levels, strict=True)
            for level in levels or [0]
        ]
        earlier = self.earlier_names(readings, columns)
        kinds = ["wait" if x else "integral" for x in self.units.discrete]
        biases = [f"{kind} of {name}" for kind, name in zip(kinds, actions, strict=True)]
        own = ["control steps", "rows held", *biases, *earlier]
        return [*(f"last {name}" for name in actions), "last action is given", *own]

    def advance(self, xp: Any, reading: Any, memory: Any) -> tuple[Any, Any, Any]:
        """One logged row: the action, the next memory, and the flag."""
        units, count = self.units, len(self.units.action_low)
        low, high = units.action_low, units.action_high
        # A last action that is missing is not known, and one beyond the limits is taken at them.
        given, room = memory[..., :count], ROUNDING * (abs(low) + abs(high))
        odd = any_of(xp, ~((given >= low - room) & (given <= high + room)))
        lost = any_of(xp, ~(abs(given) < np.inf))
        memory = xp.clip(xp.where(abs(memory) < np.inf, memory, 0.0), -LARGEST, LARGEST)
        edges = np.cumsum([0, count, 1, 1, 1, count]).tolist()
        last, known, steps, held, bias, past = (
            memory[..., first:end] for first, end in zip(edges, [*edges[1:], None], strict=True)
        )
        odd, known = odd & (known > 0), xp.where(lost, 0.0, known)
        last = xp.where(known > 0, xp.clip(last, low, high), (low + high) / 2)
        if units.choices:
            last = units.own_actions(units.actions(last, xp), xp)
        action, steps, bias, past = self._act(xp, reading, last, known, steps, bias, past)
        acted = [action, known * 0 + 1, steps, held * 0 + (self.step - 1), bias, past]
        # Between control steps, and on a missing reading, the action and the memory are held.
        waits = (held > 0) | self._missing(xp, reading)
        kept = [memory[..., : edges[3]], xp.maximum(held - 1, 0.0), memory[..., edges[4] :]]
        memory = xp.where(waits, xp.concatenate(kept, axis=-1), xp.concatenate(acted, axis=-1))
        return xp.where(waits, last, action), memory, self.outside(xp, reading) | odd

    def _act(
        self, xp: Any, reading: Any, last: Any, known: Any, steps: Any, bias: Any, past: Any
    ) -> tuple[Any, Any, Any, Any]:
        """One control step: the action, and the next count of steps, bias and past."""
        law, units, net = self.law, self.units, partial(self.network.net, xp)
        low, high, fresh = units.action_low, units.action_high, steps < 1
        before, now = units.actions(last, xp), units.windows(xp, reading, 1)
        # It starts as if the first reading had long been steady under the last action.
        steady = xp.concatenate(
            [now[..., :0], *[now, before] * (self.network.history - 1)], axis=-1
        )
        past = xp.where(fresh, steady, xp.clip(past, -FAR, FAR))
        x, bias = xp.concatenate([now, past], axis=-1), bias @ units.spread
        eased = (known > 0) & fresh if law.rate else known < -1
        if law.rate:
            bias = xp.where(eased, law.first_bias(xp, net, x, before), bias)
        # Nobody knows how long the first level has been held, so its dwell begins now.
        wait = np.zeros(units.action_width)
        for choice in law.choices:
            wait[choice.columns] = choice.dwell - 1
        bias = xp.where(fresh & (known * wait > 0), 1.0, bias) if wait.any() else bias
        action, bias = law.act(xp, net, x, before, bias)
        bias = xp.where(fresh & (bias * 0 + wait > 0), wait, bias) if wait.any() else bias
        # Without a known last action there is no bump to avoid, so the easing is skipped.
        steps = xp.where(~fresh | eased, steps, float(EASING_STEPS))
        asked = units.own_actions(action, xp)
        first_columns = np.diff(units.spread, prepend=0).clip(0).T
        room = ROUNDING * np.maximum(abs(low), abs(high))
        most = np.maximum(law.move @ first_columns * (high - low) / 2 - room, 0)
        move = xp.clip((asked - last) * (steps / EASING_STEPS), -most, most)
        action = xp.clip(last + move, low, high)
        if units.choices:
            action = xp.where(action * 0 + units.discrete > 0, asked, action)
        past = xp.concatenate([now, units.actions(action, xp), past], axis=-1)
        steps = xp.minimum(steps + 1, float(EASING_STEPS))
        return action, steps, bias @ first_columns, past[..., : self.past_width]

    @property
    def past_width(self) -> int:
        return (self.network.history - 1) * (len(self.units.obs_mean) + self.units.action_width)

"""What runs on the plant, from readings to actions in the data's own units.

Every function takes a namespace `xp`: numpy, or the one that records an ONNX graph. Scaling is done
in float64, so that a large offset costs no precision, and the network runs in float32.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from morec.data.units import FAR, Units
from morec.plant.law import Law

LARGEST = 1e30
EASING_STEPS = 3  # in which a controller with an integral takes over from the last action
ROUNDING = 4 * float(np.finfo(np.float32).eps)  # a move keeps this far inside its limit


@dataclass(frozen=True)
class Controller:
    """The memory is one row of numbers: see `memory_names`. All zeros is a fresh start."""

    layers: Sequence[tuple[np.ndarray, np.ndarray]]
    units: Units
    history: int
    step: int
    law: Law | None  # None is a policy with no memory
    covered: np.ndarray  # (2, readings), the range in which a reading raises no flag

    def net(self, xp: Any, x: Any) -> Any:
        x = xp.astype(x, np.float32)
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
        return _any(xp, ~((reading >= self.covered[0]) & (reading <= self.covered[1])))

    def earlier_names(self, readings: list[str], actions: list[str]) -> list[str]:
        return [f"{name}[-{k}]" for k in range(1, self.history) for name in readings + actions]

    def memory_names(self, readings: list[str], actions: list[str]) -> list[str]:
        earlier = self.earlier_names(readings, actions)
        biases = [f"integral of {name}" for name in actions]
        own = ["control steps", "rows held", *biases, *earlier]
        return [*(f"last {name}" for name in actions), "last action is given", *own]

    def advance(self, xp: Any, reading: Any, memory: Any) -> tuple[Any, Any, Any]:
        """One logged row: the action, the next memory, and the flag."""
        assert self.law is not None
        law, units, count = self.law, self.units, len(self.units.action_low)
        # A last action that is missing is not known, and one beyond the limits is taken at them.
        given = memory[..., :count]
        room = ROUNDING * (abs(units.action_low) + abs(units.action_high))
        odd = _any(xp, ~((given >= units.action_low - room) & (given <= units.action_high + room)))
        lost = _any(xp, ~(abs(given) < np.inf))
        memory = xp.clip(xp.where(abs(memory) < np.inf, memory, 0.0), -LARGEST, LARGEST)
        edges = np.cumsum([0, count, 1, 1, 1, count]).tolist()
        last, known, steps, held, bias, past = (
            memory[..., first:end] for first, end in zip(edges, [*edges[1:], None], strict=True)
        )
        middle, half = (
            (units.action_high + sign * units.action_low) / 2 for sign in (1, -1)
        )  # fmt: skip
        odd, known = odd & (known > 0), xp.where(lost, 0.0, known)
        last = xp.where(known > 0, xp.clip(last, units.action_low, units.action_high), middle)
        before, now = (
            (last - middle) / np.where(half > 0, half, np.inf),
            units.windows(xp, reading, 1),
        )

        def net(x: Any) -> Any:
            return self.net(xp, x)

        # It starts as if the first reading had long been steady under the last action.
        steady = xp.concatenate([now[..., :0], *[now, before] * (self.history - 1)], axis=-1)
        past = xp.where(steps > 0, xp.clip(past, -FAR, FAR), steady)
        x = xp.concatenate([now, past], axis=-1)
        eased = (known > 0) & (steps < 1) if law.rate else known < -1
        if law.rate:
            bias = xp.where(eased, law.first_bias(xp, net, x, before), bias)
        action, next_bias = law.act(xp, net, x, before, bias)
        # Without a known last action there is no bump to avoid, so the easing is skipped.
        steps = xp.where((steps > 0) | eased, steps, float(EASING_STEPS))
        move = (units.own_actions(action, xp) - last) * (steps / EASING_STEPS)
        most = np.maximum(law.move * half - ROUNDING * (abs(middle) + half), 0)
        action = xp.clip(last + xp.clip(move, -most, most), units.action_low, units.action_high)
        applied = (action - middle) / np.where(half > 0, half, np.inf)
        next_past = xp.concatenate([now, applied, past], axis=-1)[..., : self._past_width]
        next_steps = xp.minimum(steps + 1, float(EASING_STEPS))
        acted = [
            action,
            known * 0 + 1,
            next_steps,
            held * 0 + (self.step - 1),
            next_bias,
            next_past,
        ]
        # Between control steps, and on a missing reading, the action and the memory are held.
        waits = (held > 0) | _any(xp, ~(abs(reading) < np.inf))
        kept = [memory[..., : edges[3]], xp.maximum(held - 1, 0.0), memory[..., edges[4] :]]
        memory = xp.where(waits, xp.concatenate(kept, axis=-1), xp.concatenate(acted, axis=-1))
        return xp.where(waits, last, action), memory, self.outside(xp, reading) | odd

    @property
    def _past_width(self) -> int:
        return (self.history - 1) * (len(self.units.obs_mean) + len(self.units.action_low))


def _any(xp: Any, flags: Any) -> Any:
    return xp.max(xp.astype(flags, np.float64), axis=-1, keepdims=True) > 0

"""A policy whose action depends on its earlier ones: --max-move, --min-dwell or --integral."""

from typing import Any

import numpy as np

from morec.data.columns import needs_float64
from morec.errors import MorecError
from morec.plant.controller import Controller
from morec.runs.folder import Run
from morec.runs.formats import Arrays
from morec.runs.policy import Policy, Running


class PolicyWithMemory(Policy):
    def __init__(self, run: Run, actor: Arrays, is_clone: bool = False) -> None:
        super().__init__(run, actor)
        self.control = Controller.of(run, self.network, is_clone)

    def __call__(self, observations: Any, hour: Any = None) -> np.ndarray:
        raise MorecError(
            "With --max-move, --min-dwell or --integral, an action depends on earlier ones. "
            "Call act = policy.controller(last_action) once, and act(reading) on every row."
        )

    def controller(self, last_action: Any = None) -> Running:
        return Remembering(self, last_action)


class Remembering(Running):
    def __init__(self, policy: PolicyWithMemory, last_action: Any) -> None:
        super().__init__(policy, last_action)
        self.control, self.units = policy.control, policy.network.units
        self.before, self.rows_held = self.action, np.zeros(())  # of what was really applied
        # The exported memory is float32, and an integral would sum the differences.
        is_wide = needs_float64(self.units.action_low, self.units.action_high)
        self.kept_as = np.float64 if is_wide else np.float32

    def advance(self, reading: np.ndarray, is_applied: bool) -> np.ndarray:
        if self.calls == 0:
            rest = np.zeros(
                (*reading.shape[:-1], 3 + self.action.shape[-1] + self.control.past_width)
            )
            rest[..., 0] = self.knows_last
            self.memory = np.concatenate([self.action, rest], axis=-1)
        else:
            real = self.action if is_applied else self.asked
            self.rows_held = np.where(np.isclose(real, self.before), self.rows_held + 1, 1)
            self.before = real
            if is_applied:
                self._remember(real)
        self.asked, memory, flag = self.control.advance(np, reading, self.memory)
        self.memory = memory.astype(self.kept_as).astype(np.float64)
        return np.asarray(flag)

    def _remember(self, action: np.ndarray) -> None:
        """Put this in place of the last action that was asked for."""
        control, count, memory = self.control, action.shape[-1], self.memory
        memory[..., :count], memory[..., count] = action, 1
        for i, choice in zip(np.flatnonzero(self.units.discrete), control.law.choices, strict=True):
            done = (self.rows_held[..., i] + memory[..., count + 2]) // control.step
            memory[..., count + 3 + i] = np.maximum(choice.dwell - done, 0)
        if control.past_width:
            newest = 2 * count + 3 + len(self.units.obs_mean)  # the window's last action
            memory[..., newest : newest + self.units.action_width] = self.units.actions(action)

"""An ONNX file as a policy: one that `morec export` wrote, or any from readings to actions."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from morec.errors import MorecError, require
from morec.plant import clock
from morec.runs.folder import Run


class OnnxPolicy:
    def __init__(self, path: Path) -> None:
        require("onnxruntime", extra="onnx")
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        try:
            self.session = onnxruntime.InferenceSession(path.read_bytes(), options)
            about = self.session.get_modelmeta()
            own = about.custom_metadata_map if about.producer_name == "morec" else {}
            self.about = {key: json.loads(text) for key, text in own.items()}
        except Exception as error:  # the runtime's errors have no common base
            raise MorecError(
                f"Cannot read {path} as ONNX: {error}. Give a run folder or an exported file."
            ) from error
        self.path, self.reads_clock = path, "clock" in self.about

    def controller(self, last_action: Any = None) -> Callable[[np.ndarray], np.ndarray]:
        """As `Policy.controller`, for rows of readings. Without a memory, the past starts at 0."""
        inputs, count = self.session.get_inputs(), len(self.about.get("outputs", ()))
        dtype = np.float64 if inputs[0].type == "tensor(double)" else np.float32
        history, step = self.about.get("history", 1), self.about.get("step", 1)
        memory: Any = np.empty(0)
        action = memory
        calls = 0

        def remembering(readings: np.ndarray) -> np.ndarray:
            nonlocal memory
            if not memory.size:
                memory = np.zeros((len(readings), len(self.about["memory"])), dtype)
                if last_action is not None:
                    memory[:, :count], memory[:, count] = last_action, 1
            given = {"observations": readings.astype(dtype), "memory": memory}
            actions, memory, _ = self.session.run(None, given)
            return actions.astype(float)

        def stateless(readings: np.ndarray) -> np.ndarray:
            nonlocal memory, action, calls
            if calls == 0:
                before = np.zeros((len(readings), count)) + (
                    0 if last_action is None else last_action
                )
                memory = np.tile(np.hstack([readings, before]), history - 1)
            if calls % step == 0:
                rows = np.hstack([readings, memory]).astype(dtype)
                pieces = rows[:, None] if inputs[0].shape[:1] == [1] else [rows]
                action = np.concatenate(
                    [self.session.run(None, {inputs[0].name: x})[0] for x in pieces]
                )
                memory = np.column_stack([readings, action, memory])[:, : memory.shape[1]]
            calls += 1
            return action

        return remembering if "memory" in self.about else stateless

    def check_fits(self, run: Run) -> None:
        """A file that names its columns and its rate must agree with the run."""
        names = [*self.about.get("inputs", ()), *self.about.get("outputs", ())]
        names = [x for x in names if not re.search(r"\[-\d+\]$", x) and x not in clock.NAMES]
        names = [] if "observation_0" in names else names
        interval = (self.about.get("control_interval") or 0) / self.about.get("step", 1)
        advice = "Give a policy for the same columns and rate."
        run.data.check_columns(names, interval, f"{self.path} and {run.folder}", advice)

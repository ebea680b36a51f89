"""`morec export`: the controller with its scaling and column names, as ONNX or as source code."""

import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import morec
from morec.atomic import replacing
from morec.data.columns import needs_float64
from morec.data.units import Units
from morec.errors import MorecError, require
from morec.plant.controller import Controller
from morec.plant.to_source import to_c, to_st
from morec.plant.tracing import Traced, Tracing
from morec.progress import say
from morec.runs.folder import Run
from morec.runs.policy import Network, delivered_arrays
from morec.runs.summary import is_unfit, outcome_of

STATELESS_VERSION, MEMORY_VERSION, SOURCE_VERSION = 1, 2, 1
HOW_TO_START = (
    "Start with a memory of zeros. To take over from the action now applied, put that action in "
    "the first entries, and 1 in the entry after them."
)
HOW_TO_CALL = (
    "Call the graph once per logged row, with one reading, and pass next_memory back as memory."
)
THE_CLOCK = (
    "The time of day is required: for the hour h, give sin(h * pi / 12) and cos(h * pi / 12). "
    "Other values count as a missing reading."
)


def export(run: Run, path: Path, flag: bool = False, force: bool = False) -> None:
    """`flag` adds `outside_logs` to ONNX without a memory. The other forms always have it."""
    if (suffix := path.suffix.lower()) not in (".onnx", ".c", ".st"):
        raise MorecError(
            f"{path} does not end in .onnx, .c or .st. Give a name such as policy.onnx."
        )
    units, (arrays, is_clone) = run.units, delivered_arrays(run)
    network = replace(
        Network.of(run, arrays), net_type=np.float32 if suffix == ".onnx" else np.float64
    )
    controller = Controller.of(run, network, is_clone)
    if path.exists() and not force:
        raise MorecError(f"{path} exists. Choose another name, or add --force to replace it.")
    if is_unfit(run) and not force:
        raise MorecError(f"{outcome_of(run)} To export it all the same, add --force.")
    wide = needs_float64(*np.array(run.data.observed)) or needs_float64(
        units.action_low, units.action_high
    )
    if suffix == ".onnx":
        dtype = np.float64 if wide else np.float32
        content = _onnx(run, controller, dtype, flag or bool(controller.clock))
    else:
        content = _source(run, controller, suffix).encode()
        if wide:
            say("A column has so large an offset that a float blurs it. ONNX keeps all its digits.")
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def _inner_limits(units: Units, dtype: Any) -> list[np.ndarray]:
    """The nearest numbers of this type inside the limits, which rounding then cannot cross."""
    limits = np.array([units.action_low, units.action_high])
    rounded, inwards = limits.astype(dtype), np.array([[1], [-1]], dtype)
    inner = np.where(
        (rounded - limits) * inwards < 0, np.nextafter(rounded, inwards * np.inf), rounded
    )
    # A level was logged as such a number, and may lie a rounding beyond a limit that was typed.
    return list(np.where(units.discrete | (inner[0] > inner[1]), rounded, inner))


def _traced(
    function: Any, units: Units, widths: dict[str, int], dtype: Any
) -> tuple[list[Traced], list[Traced]]:
    """The inputs and the outputs of one of the controller's functions."""
    xp, inputs = Tracing(), [Traced("Input", x, dtype, value=name) for name, x in widths.items()]
    action, *others = function(xp, *(xp.astype(x, np.float64) for x in inputs))
    results = xp.clip(action, *_inner_limits(units, dtype)), *others
    return inputs, [x if x.dtype == np.bool_ else xp.astype(x, dtype) for x in results]


def _onnx(run: Run, controller: Controller, dtype: Any, flag: bool) -> bytes:
    require("onnx", extra="onnx")
    from morec.plant.to_onnx import to_onnx

    def stateless(xp: Any, window: Any) -> list[Any]:
        outside = controller.outside(xp, window[..., : run.data.obs_dim])
        return [controller.network.stateless(xp, window), *[outside] * flag]

    properties = _properties(run, controller)
    widths, names = {"observations": len(properties["inputs"])}, ["actions", "outside_logs"]
    if has_memory := "memory" in properties:
        widths["memory"] = len(properties["memory"])
        names.insert(1, "next_memory")
    inputs, outputs = _traced(
        controller.advance if has_memory else stateless, run.units, widths, dtype
    )
    return to_onnx(inputs, dict(zip(names, outputs, strict=False)), properties)


def _source(run: Run, controller: Controller, suffix: str) -> str:
    readings = run.data.reading_names
    actions = run.data.action_names
    interval = run.data.about.interval
    names = {
        "reading": readings,
        "memory": controller.memory_names(readings, actions),
        "action": actions,
    }
    _, outputs = _traced(
        controller.advance, run.units, {x: len(names[x]) for x in ("reading", "memory")}, np.float32
    )
    paragraphs = [
        f"A controller, written by morec {morec.__version__} in format version {SOURCE_VERSION}.",
        outcome_of(run),
        "Call it once per logged row" + f", every {interval or 0:g} seconds" * bool(interval)
        + ", in the logs' units. The arrays of names tell each entry's meaning. The flag is raised "
        "where a reading is missing or outside the logs. Keep IEEE arithmetic: no fast-math.",
        HOW_TO_START,
        *[THE_CLOCK] * bool(run.data.about.clock),
    ]  # fmt: skip
    about = [line for x in paragraphs for line in textwrap.wrap(x, 96)]
    named = dict(zip(("action", "memory", "flag"), outputs, strict=True))
    return (to_c if suffix == ".c" else to_st)(named, names, about)


def _properties(run: Run, controller: Controller) -> dict[str, Any]:
    data, logs = run.data, run.config.logs
    readings, actions, interval = data.reading_names, data.action_names, data.about.interval
    properties = {
        "format_version": STATELESS_VERSION,
        "inputs": readings + controller.earlier_names(readings, actions),
        "outputs": actions,
        "history": logs.history,
        "step": logs.step,
        "control_interval": interval and interval * logs.step,
        "target": data.about.target or None,
        "outcome": run.verdict["outcome"] if run.finished else None,
    }
    properties |= {"clock": THE_CLOCK} if data.about.clock else {}
    if not logs.has_memory:
        return properties
    names = controller.memory_names(readings, actions)
    return properties | {
        "format_version": MEMORY_VERSION,
        "inputs": readings,
        "call_interval": interval,
        "memory": names,
        "initial_memory": [0.0] * len(names),
        "how_to_start": f"{HOW_TO_START} {HOW_TO_CALL}",
        "min_dwell": list(logs.min_dwell),
        "max_move": list(logs.max_move),
        "integral": logs.integral,
    }

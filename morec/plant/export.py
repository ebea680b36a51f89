"""`morec export`: the controller as an ONNX graph, with its scaling and column names inside."""

import json
from pathlib import Path
from typing import Any

import numpy as np

import morec
from morec.atomic import replacing
from morec.data.columns import needs_float64
from morec.errors import MorecError, require
from morec.plant.controller import Controller
from morec.runs.folder import Run
from morec.runs.policy import load_policy

STATELESS_VERSION, MEMORY_VERSION = 1, 2
OPSET, IR_VERSION = 17, 8  # old enough for the runtimes on industrial computers
HOW_TO_START = (
    "Start with a memory of zeros. To take over from the action now applied, put that action in "
    "the first entries, and 1 in the entry after them. Call the graph once per logged row, with "
    "one reading, and pass next_memory back as memory."
)


def export(run: Run, path: Path) -> None:
    require("onnx", extra="onnx")
    import onnx
    from onnx import helper

    from morec.plant.tracing import Graph, Traced

    if path.suffix.lower() != ".onnx":
        raise MorecError(f"{path} does not end in .onnx. Give a name such as policy.onnx.")
    controller, units, xp = load_policy(run)._controller, run.units, Graph()
    wide = needs_float64(*np.array(run.data.observed)) or needs_float64(
        units.action_low, units.action_high
    )
    outer, properties = np.float64 if wide else np.float32, _properties(run, controller)
    inputs = {"observations": len(properties["inputs"])}
    outputs = {"actions": len(properties["outputs"])}
    if controller.law is not None:
        inputs["memory"] = outputs["next_memory"] = len(properties["memory"])
        outputs["outside_logs"] = 1
    given = [xp.astype(Traced(xp, name, outer), np.float64) for name in inputs]
    results = (
        controller.advance(xp, *given) if controller.law else [controller.stateless(xp, *given)]
    )
    types = dict.fromkeys([*inputs, *outputs], outer) | {"outside_logs": np.bool_}
    for name, result in zip(outputs, results, strict=True):
        xp.astype(result, types[name], out=name)

    def declared(widths: dict[str, int]) -> list[Any]:
        kinds = {name: helper.np_dtype_to_tensor_dtype(np.dtype(types[name])) for name in widths}
        return [helper.make_tensor_value_info(x, kinds[x], ["rows", widths[x]]) for x in widths]

    model = helper.make_model(
        helper.make_graph(xp.nodes, "policy", declared(inputs), declared(outputs), xp.constants),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="morec",
        producer_version=morec.__version__,
    )
    helper.set_model_props(
        model, {k: json.dumps(v, ensure_ascii=False) for k, v in properties.items()}
    )
    onnx.checker.check_model(model, full_check=True)
    with replacing(path) as temporary:
        temporary.write_bytes(model.SerializeToString())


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
        "outcome": run.result["outcome"] if run.finished else None,
    }
    if controller.law is None:
        return properties
    names = controller.memory_names(readings, actions)
    return properties | {
        "format_version": MEMORY_VERSION,
        "inputs": readings,
        "call_interval": interval,
        "memory": names,
        "initial_memory": [0.0] * len(names),
        "how_to_start": HOW_TO_START,
        "max_move": list(logs.max_move),
        "integral": logs.integral,
    }

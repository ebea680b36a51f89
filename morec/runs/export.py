"""`morec export`: the policy as an ONNX graph, with its scaling and column names inside."""

import json
from pathlib import Path
from typing import Any

import numpy as np

import morec
from morec.atomic import replacing
from morec.data.columns import needs_float64
from morec.errors import MorecError, require
from morec.runs.folder import Run
from morec.runs.policy import load_policy

FORMAT_VERSION = 1
OPSET, IR_VERSION = 17, 8  # old enough for the runtimes on industrial computers


def export(run: Run, path: Path) -> None:
    require("onnx", extra="onnx")
    import onnx
    from onnx import TensorProto, helper, numpy_helper

    if path.suffix.lower() != ".onnx":
        raise MorecError(f"{path} does not end in .onnx. Give a name such as policy.onnx.")
    policy, units, data = load_policy(run), run.units, run.data
    nodes: list[Any] = []
    constants: list[Any] = []

    def apply(operator: str, *inputs: Any, out: str = "", **attributes: Any) -> str:
        names = [
            x if isinstance(x, str) else f"constant_{len(nodes)}_{i}" for i, x in enumerate(inputs)
        ]
        for name, x in zip(names, inputs, strict=True):
            if not isinstance(x, str):
                constants.append(numpy_helper.from_array(np.ascontiguousarray(x), name))
        out = out or f"{operator.lower()}_{len(nodes)}"
        nodes.append(helper.make_node(operator, names, [out], **attributes))
        return out

    # The same steps as Policy.__call__: scaling in float64, the network in float32.
    low, high = units.action_low, units.action_high
    wide = needs_float64(*np.array(data.observed)) or needs_float64(low, high)
    outer = TensorProto.DOUBLE if wide else TensorProto.FLOAT
    centre, scale = units.window(policy.history)
    x = apply(
        "Div", apply("Sub", apply("Cast", "observations", to=TensorProto.DOUBLE), centre), scale
    )
    x = apply("Cast", x, to=TensorProto.FLOAT)
    for index, (weight, bias) in enumerate(policy._layers):
        x = apply("Add", apply("MatMul", apply("Relu", x) if index else x, weight), bias)
    x = apply("Cast", apply("Tanh", x), to=TensorProto.DOUBLE)
    x = apply("Add", apply("Mul", x, (high - low) / 2), (high + low) / 2)
    apply("Cast", apply("Min", apply("Max", x, low), high), out="actions", to=outer)

    graph = helper.make_graph(
        nodes,
        "policy",
        [helper.make_tensor_value_info("observations", outer, ["rows", len(centre)])],
        [helper.make_tensor_value_info("actions", outer, ["rows", len(low)])],
        constants,
    )
    model = helper.make_model(
        graph,
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="morec",
        producer_version=morec.__version__,
    )
    readings, actions = data.reading_names, data.action_names
    earlier = [f"{name}[-{lag}]" for lag in range(1, policy.history) for name in readings + actions]
    interval = data.about.interval
    properties = {
        "format_version": FORMAT_VERSION,
        "inputs": readings + earlier,
        "outputs": actions,
        "history": policy.history,
        "step": policy.step,
        "control_interval": interval and interval * policy.step,
        "target": data.about.target or None,
    }
    helper.set_model_props(
        model, {k: json.dumps(v, ensure_ascii=False) for k, v in properties.items()}
    )
    onnx.checker.check_model(model, full_check=True)
    with replacing(path) as temporary:
        temporary.write_bytes(model.SerializeToString())

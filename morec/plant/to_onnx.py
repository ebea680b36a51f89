"""A traced controller as an ONNX model."""

import json
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

import morec
from morec.plant.tracing import Traced, in_order

OPSET, IR_VERSION = 17, 8  # old enough for the runtimes on industrial computers


def _type(dtype: Any) -> Any:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


def to_onnx(inputs: list[Traced], outputs: dict[str, Traced], properties: dict[str, Any]) -> bytes:
    """Every value is a matrix with one row per plant."""
    names, nodes, constants = {x: x.value for x in inputs}, list[Any](), list[Any]()

    def constant(array: np.ndarray) -> str:
        constants.append(numpy_helper.from_array(array, f"constant_{len(constants)}"))
        return str(constants[-1].name)

    def node(operator: str, *given: str, out: str = "", **attributes: Any) -> str:
        out = out or f"{operator.lower()}_{len(nodes)}"
        nodes.append(helper.make_node(operator, given, [out], **attributes))
        return out

    for x in in_order(list(outputs.values())):
        given = [names[own] for own in x.inputs]
        match x.operator:
            case "Input":
                pass
            case "Constant":
                names[x] = constant(x.value)
            case "Slice":
                ends = (constant(np.int64([i])) for i in (x.value, x.value + x.width, 1))  # type: ignore[arg-type]
                names[x] = node("Slice", *given, *ends)
            case "Tanh" | "Atanh":  # not every runtime has these in float64
                narrow = node(x.operator, node("Cast", *given, to=_type(np.float32)))
                names[x] = node("Cast", narrow, to=_type(x.dtype))
            case operator:
                options: dict[str, Any] = {
                    "Cast": {"to": _type(x.dtype)},
                    "Concat": {"axis": -1},
                    "ReduceMax": {"axes": [-1]},
                }
                names[x] = node(operator, *given, **options.get(operator, {}))
    for name, x in outputs.items():
        node("Identity", names[x], out=name)
    declared = (
        [
            helper.make_tensor_value_info(k, _type(x.dtype), ["rows", x.width])
            for k, x in own.items()
        ]
        for own in ({x.value: x for x in inputs}, outputs)
    )
    model = helper.make_model(
        helper.make_graph(nodes, "policy", next(declared), next(declared), constants),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="morec",
        producer_version=morec.__version__,
    )
    helper.set_model_props(
        model, {k: json.dumps(v, ensure_ascii=False) for k, v in properties.items()}
    )
    onnx.checker.check_model(model, full_check=True)
    return bytes(model.SerializeToString())

"""As much of numpy as the controller uses, recorded as the nodes of an ONNX graph."""

from dataclasses import dataclass
from functools import partialmethod
from typing import Any

import numpy as np
from onnx import helper, numpy_helper

TESTS = ("Less", "LessOrEqual", "Greater", "GreaterOrEqual")


@dataclass(eq=False)
class Traced:
    graph: "Graph"
    name: str
    dtype: Any

    __array_ufunc__ = None  # an array on the left leaves the operation to this class

    def _apply(self, operator: str, *others: Any) -> "Traced":
        return self.graph.apply(operator, self, *others)

    __add__, __sub__ = partialmethod(_apply, "Add"), partialmethod(_apply, "Sub")
    __mul__, __truediv__ = partialmethod(_apply, "Mul"), partialmethod(_apply, "Div")
    __lt__, __le__ = partialmethod(_apply, "Less"), partialmethod(_apply, "LessOrEqual")
    __gt__, __ge__ = partialmethod(_apply, "Greater"), partialmethod(_apply, "GreaterOrEqual")
    __and__, __or__ = partialmethod(_apply, "And"), partialmethod(_apply, "Or")
    __abs__, __invert__ = partialmethod(_apply, "Abs"), partialmethod(_apply, "Not")
    __matmul__, __rmul__ = partialmethod(_apply, "MatMul"), __mul__

    def __getitem__(self, index: tuple[Any, slice]) -> "Traced":
        """Only `[..., start:stop]`."""
        start, stop = index[1].start or 0, 2**31 if index[1].stop is None else index[1].stop
        return self._apply("Slice", *(self.graph.constant([x], np.int64) for x in (start, stop, 1)))


class Graph:
    """The namespace `xp`. Every value in it is a matrix with one row per plant."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def constant(self, value: Any, dtype: Any) -> Traced:
        name = f"constant_{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(np.array(value, dtype, order="C"), name))
        return Traced(self, name, dtype)

    def apply(self, operator: str, *inputs: Any, out: str = "", **attributes: Any) -> Traced:
        """Plain numbers take the type of the first traced input that is no condition."""
        dtypes = (x.dtype for x in inputs[operator == "Where" :] if isinstance(x, Traced))
        dtype = next(dtypes, np.float64)
        names = [(x if isinstance(x, Traced) else self.constant(x, dtype)).name for x in inputs]
        out = out or f"{operator.lower()}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [out], **attributes))
        return Traced(self, out, np.bool_ if operator in TESTS else dtype)

    where, minimum = partialmethod(apply, "Where"), partialmethod(apply, "Min")
    maximum = partialmethod(apply, "Max")

    def astype(self, x: Traced, dtype: Any, out: str = "") -> Traced:
        to = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        return Traced(self, self.apply("Cast", x, out=out, to=to).name, dtype)

    def tanh(self, x: Traced) -> Traced:
        return self._in_float32("Tanh", x)

    def arctanh(self, x: Traced) -> Traced:
        return self._in_float32("Atanh", x)

    def _in_float32(self, operator: str, x: Traced) -> Traced:
        """Not every runtime has these in float64."""
        return self.astype(self.apply(operator, self.astype(x, np.float32)), x.dtype)

    def clip(self, x: Traced, low: Any, high: Any) -> Traced:
        return self.minimum(self.maximum(x, low), high)

    def concatenate(self, parts: list[Traced], axis: int) -> Traced:
        return self.apply("Concat", *parts, axis=axis)

    def max(self, x: Traced, axis: int, keepdims: bool) -> Traced:
        return self.apply("ReduceMax", x, axes=[axis], keepdims=int(keepdims))

"""As much of numpy as the controller uses, recorded as a graph for the exports to write."""

from dataclasses import dataclass, field
from functools import partialmethod
from typing import Any

import numpy as np

TESTS = ("Less", "LessOrEqual", "Greater", "GreaterOrEqual")


@dataclass(eq=False)
class Traced:
    """A row of numbers. Its `operator` is ONNX's, or else "Input" or "Constant"."""

    operator: str
    width: int
    dtype: Any
    inputs: tuple["Traced", ...] = ()
    value: Any = field(default=None, repr=False)  # an input's name, a constant, or a slice's start

    __array_ufunc__ = None  # an array on the left leaves the operation to this class

    def _apply(self, operator: str, *others: Any) -> "Traced":
        return apply(operator, self, *others)

    __add__, __sub__ = partialmethod(_apply, "Add"), partialmethod(_apply, "Sub")
    __mul__, __truediv__ = partialmethod(_apply, "Mul"), partialmethod(_apply, "Div")
    __lt__, __le__ = partialmethod(_apply, "Less"), partialmethod(_apply, "LessOrEqual")
    __gt__, __ge__ = partialmethod(_apply, "Greater"), partialmethod(_apply, "GreaterOrEqual")
    __and__, __or__ = partialmethod(_apply, "And"), partialmethod(_apply, "Or")
    __abs__, __invert__ = partialmethod(_apply, "Abs"), partialmethod(_apply, "Not")
    __rmul__ = __mul__

    def __matmul__(self, matrix: np.ndarray) -> "Traced":
        return Traced("MatMul", matrix.shape[1], self.dtype, (self, constant(matrix, self.dtype)))

    def __getitem__(self, index: tuple[Any, slice]) -> "Traced":
        """Only `[..., start:stop]`."""
        columns = range(self.width)[index[1]]
        return Traced("Slice", len(columns), self.dtype, (self,), columns.start)


def constant(value: Any, dtype: Any) -> Traced:
    array = np.array(value, dtype, order="C", ndmin=1)
    return Traced("Constant", array.shape[-1], dtype, value=array)


def apply(operator: str, *inputs: Any) -> Traced:
    """Elementwise. Plain numbers take the type of the first traced input that is no condition."""
    dtypes = (x.dtype for x in inputs[operator == "Where" :] if isinstance(x, Traced))
    dtype = next(dtypes, np.float64)
    traced = tuple(x if isinstance(x, Traced) else constant(x, dtype) for x in inputs)
    [width] = np.broadcast_shapes(*(x.width for x in traced))
    return Traced(operator, width, np.bool_ if operator in TESTS else dtype, traced)


class Tracing:
    """The namespace `xp`."""

    def _apply(self, operator: str, *inputs: Any) -> Traced:
        return apply(operator, *inputs)

    where, minimum = partialmethod(_apply, "Where"), partialmethod(_apply, "Min")
    maximum, tanh = partialmethod(_apply, "Max"), partialmethod(_apply, "Tanh")
    arctanh = partialmethod(_apply, "Atanh")

    def astype(self, x: Traced, dtype: Any) -> Traced:
        return x if x.dtype == dtype else Traced("Cast", x.width, dtype, (x,))

    def clip(self, x: Traced, low: Any, high: Any) -> Traced:
        return self.minimum(self.maximum(x, low), high)

    def concatenate(self, parts: list[Traced], axis: int) -> Traced:
        parts = [x for x in parts if x.width] or parts[:1]
        return Traced("Concat", sum(x.width for x in parts), parts[0].dtype, tuple(parts))

    def amax(self, x: Traced, axis: int, keepdims: bool) -> Traced:
        return Traced("ReduceMax", 1, x.dtype, (x,))


def in_order(outputs: list[Traced]) -> list[Traced]:
    """All that the outputs need, each after its inputs."""
    done: dict[Traced, None] = {}
    waiting = outputs[::-1]
    while waiting:
        missing = [x for x in waiting[-1].inputs if x not in done]
        if missing:
            waiting += missing[::-1]
        else:
            done[waiting.pop()] = None
    return list(done)

"""The switch between plain and tuned execution of the same functions."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

CHUNK_ROWS = 256  # a chunk's activations stay in the CPU's cache


@dataclass
class Mode:
    hidden_dtype: torch.dtype = torch.float32
    compiled: bool = False


MODE = Mode()


@contextmanager
def running(precision: str = "float32", compiled: bool = False) -> Iterator[None]:
    """Run hidden layers in this precision, and `hot` functions compiled."""
    before = MODE.hidden_dtype, MODE.compiled
    MODE.hidden_dtype, MODE.compiled = getattr(torch, precision), compiled
    if compiled:
        torch.compiler.reset()  # earlier runs' shapes would use up the limit on recompilation
    try:
        yield
    finally:
        MODE.hidden_dtype, MODE.compiled = before


def hot(function: Function) -> Function:
    """Mark a function of tensors with fixed shapes as worth compiling."""

    @functools.cache
    def compiled() -> Callable[..., Any]:
        return torch.compile(function, dynamic=False)

    @functools.wraps(function)
    def dispatch(*args: Any) -> Any:
        if MODE.compiled and not torch.compiler.is_compiling():
            return compiled()(*args)
        return function(*args)

    return cast(Function, dispatch)


def affine(x: Tensor, weight: Tensor, bias: Tensor, dtype: torch.dtype) -> Tensor:
    """x @ weight + bias in the given precision."""
    x, weight, bias = x.to(dtype), weight.to(dtype), bias.to(dtype)
    if weight.shape[-1] == 1 and torch.compiler.is_compiling():
        return (x * weight.mT).sum(dim=-1, keepdim=True) + bias  # fuses with the layer before
    return x @ weight + bias


def in_chunks(function: Callable[..., tuple[Tensor, ...]], *inputs: Tensor) -> list[Tensor]:
    """Apply a row-wise function piece by piece, and join its outputs.

    Compiled code and bfloat16 kernels are built per shape, so there the last piece is padded.
    """
    rows = len(inputs[0])
    size = CHUNK_ROWS if inputs[0].device.type == "cpu" else 8 * CHUNK_ROWS
    if MODE != Mode() and rows % size:
        inputs = tuple(torch.cat([x, x[:1].expand(-rows % size, *x.shape[1:])]) for x in inputs)
    pieces = zip(*(x.split(size) for x in inputs), strict=True)
    outputs = zip(*(function(*piece) for piece in pieces), strict=True)
    return [torch.cat(output)[:rows] for output in outputs]

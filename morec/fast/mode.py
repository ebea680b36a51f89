"""The switch between plain and tuned execution of the same functions."""

import ctypes
import functools
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

CHUNK_ROWS = 256  # a chunk's activations stay in the CPU's cache
COMPILER_OPTIONS: dict[str, Any] = {
    "fallback_random": True,
    "size_asserts": False,
    "pattern_matcher": False,  # it would turn a product and a sum back into addmm
}


@dataclass
class Mode:
    dtype: torch.dtype = torch.float32
    compiled: bool = False
    tracing: bool = False  # `fuse` is recording a step


MODE = Mode()


@contextmanager
def running(precision: str = "float32", compiled: bool = False) -> Iterator[None]:
    """Run hidden layers in this precision, and `hot` functions compiled."""
    before = MODE.dtype, MODE.compiled
    MODE.dtype, MODE.compiled = getattr(torch, precision), compiled
    _keep_freed_memory()
    if compiled:
        torch.compiler.reset()  # earlier runs' shapes would use up the limit on recompilation
    try:
        yield
    finally:
        MODE.dtype, MODE.compiled = before


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Compute on this many CPU threads. 0 leaves the number as it is."""
    before = torch.get_num_threads()
    torch.set_num_threads(count or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def hot(function: Function) -> Function:
    """Mark a function of tensors with fixed shapes as worth compiling."""

    @functools.cache
    def compiled() -> Callable[..., Any]:
        return torch.compile(function, dynamic=False, options=COMPILER_OPTIONS)

    def dispatch(*args: Any) -> Any:
        if MODE.compiled and not in_graph():
            return compiled()(*args)
        return function(*args)

    return cast(Function, dispatch)


def in_graph() -> bool:
    return MODE.tracing or torch.compiler.is_compiling()


def _keep_freed_memory() -> None:
    """glibc returns large tensors' pages to the system at every step, and faults them in again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3  # from malloc.h
        libc = ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 32 * 2**20)
        libc.mallopt(trim_threshold, 256 * 2**20)


def in_chunks(function: Callable[..., tuple[Tensor, ...]], *inputs: Tensor) -> list[Tensor]:
    """Apply a row-wise function piece by piece, and join its outputs.

    Replays, compiled code and bfloat16 kernels are made per shape, so the last piece is padded.
    """
    rows = len(inputs[0])
    size = CHUNK_ROWS if inputs[0].device.type == "cpu" else 8 * CHUNK_ROWS
    if not MODE.compiled:  # a further shape costs little
        size = min(size, 2 ** (rows - 1).bit_length())
    if rows % size:
        inputs = tuple(torch.cat([x, x[:1].expand(-rows % size, *x.shape[1:])]) for x in inputs)
    pieces = zip(*(x.split(size) for x in inputs), strict=True)
    outputs = zip(*(function(*piece) for piece in pieces), strict=True)
    return [torch.cat(output)[:rows] for output in outputs]

"""Records the kernels of one call, and runs just those again, as a CUDA graph would.

With small networks, much of a step is spent between kernels: in modules, autograd, views and
allocation. A replay has none of that, needs no compiler, and computes the very same numbers.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from types import BuiltinFunctionType
from typing import Any

import torch
from torch import Tag, Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from morec.paper.nets import Adam

NO_REPEAT = {Tag.data_dependent_output, Tag.dynamic_output_shape, Tag.inplace_view}
# A view goes on showing the memory that an earlier kernel fills, and a number stays what it is.
LASTING = torch.ops.aten._unsafe_view.default, torch.ops.aten.scalar_tensor.default
MOST_BYTES_PER_KERNEL = 2**18  # larger results gain nothing, and a replay keeps them all
MOST_BYTES_OVER = 2**26  # by which the first kernels may exceed that


class Replay:
    """`function` of tensors that keep their shapes. Its result lasts until the next call.

    The `optimisers` step afresh each time. All else that changes between calls must be a tensor,
    and be changed in place. A function that branches on a tensor, or takes one from numpy, is
    simply called each time.
    """

    def __init__(self, function: Callable[..., Any], optimisers: Sequence[Adam] = ()) -> None:
        self.function, self.optimisers = function, optimisers
        self.inputs, self.result = list[Tensor](), None
        self.kernels: list[Callable[[], Any]] = []

    def __call__(self, *inputs: Tensor) -> Any:
        if not self.inputs:
            self.inputs = [x.clone(memory_format=torch.contiguous_format) for x in inputs]
            with Recording() as recording, stepping(self.optimisers, recording.whole_step):
                self.result = self.function(*self.inputs)
            self.kernels = recording.kernels if recording.excess <= 0 else []
        elif not self.kernels:
            return self.function(*(x.contiguous() for x in inputs))
        else:
            with torch.no_grad():
                torch._foreach_copy_(self.inputs, inputs)
                for kernel in self.kernels:
                    kernel()
        return self.result


@contextmanager
def stepping(optimisers: Sequence[Adam], step: Callable[..., None]) -> Iterator[None]:
    """Let these optimisers take `step(optimiser, gradients)` in place of their own."""
    for optimiser in optimisers:
        vars(optimiser)["step"] = partial(step, optimiser)
    try:
        yield
    finally:
        for optimiser in optimisers:
            del optimiser.step


class Recording(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.kernels: list[Callable[[], Any]] = []
        self.paused, self.excess = False, 0.0  # in bytes; infinite if it cannot be replayed

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first call would import the compiler, which takes a second

    def whole_step(self, optimiser: Adam, gradients: list[Tensor]) -> None:
        """A step reads Python's values, such as its rate, so it counts as one kernel."""
        self.kernels.append(step := partial(type(optimiser).step, optimiser, gradients))
        self.paused = True
        step()
        self.paused = False

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs := kwargs or {}))
        if self.paused:
            return result
        if self.excess > MOST_BYTES_OVER or not _repeats(op, args):
            self.kernels, self.excess = [], torch.inf
        elif not (op.is_view or op in LASTING):
            self.kernels.append(_again(op, args, kwargs, result))
            made = [] if op._schema.is_mutable else _listed(result)
            self.excess += sum(x.nbytes for x in made if torch.is_tensor(x)) - MOST_BYTES_PER_KERNEL
        return result


def _repeats(op: Any, args: Any) -> bool:
    if op is torch.ops.aten.index.Tensor:  # only a mask's values decide the result's shape
        return all(x is None or x.dtype != torch.bool for x in args[1])
    return not NO_REPEAT & set(op.tags) and op is not torch.ops.aten.lift_fresh.default


def _again(op: Any, args: Any, kwargs: Any, result: Any) -> Callable[[], Any]:
    """The same call, which writes into the memory of its first result."""
    public = getattr(torch, op.overloadpacket.__name__, None)  # a third of the operator's overhead
    kernel = public if isinstance(public, BuiltinFunctionType) else op
    if op._schema.is_mutable:
        return partial(kernel, *args, **kwargs)
    # A loss would resize its `out` to hold the terms, before it reduces them.
    if not (writing := _writing_form(op)) or "reduction" in str(op._schema):
        return partial(_into, _listed(result), partial(op, *args, **kwargs))
    form, name = writing
    kernel = kernel if kernel is not op and name == "out" else form
    return partial(kernel, *args, **kwargs, **{name: result})


@cache
def _writing_form(op: Any) -> tuple[Any, str] | None:
    """The overload that writes its one result into a given tensor, and that argument's name."""
    if op._overloadname == "Scalar" and op.overloadpacket.__name__ in ("mul", "div"):
        op = op.overloadpacket.Tensor  # which takes a number too
    wanted = [(x.name, x.type) for x in op._schema.arguments]
    for other in (getattr(op.overloadpacket, name) for name in op.overloadpacket.overloads()):
        outs = [x.name for x in other._schema.arguments if x.is_out]
        given = [(x.name, x.type) for x in other._schema.arguments if not x.is_out]
        if len(outs) == 1 and given == wanted and Tag.generated not in other.tags:
            return other, outs[0]
    return None


def _listed(result: Any) -> Sequence[Any]:
    return result if isinstance(result, tuple | list) else [result]


def _into(places: Sequence[Tensor | None], kernel: Callable[[], Any]) -> None:
    for place, value in zip(places, _listed(kernel()), strict=True):
        if place is not None:
            place.copy_(value)

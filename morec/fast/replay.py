"""Records the kernels of one call, and runs just those again, as a CUDA graph would.

With small networks, much of a step is spent between kernels: in modules, autograd, views and
allocation. A replay has none of that, needs no compiler, and computes the very same numbers.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import torch
from torch import Tag, Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

NO_REPEAT = {Tag.data_dependent_output, Tag.dynamic_output_shape, Tag.inplace_view}
MOST_BYTES_PER_KERNEL = 2**18  # larger results gain nothing, and a replay keeps them all


class Replay:
    """`function` of tensors that keep their shapes. Its result lasts until the next call.

    All else that changes between calls must be a tensor, and be changed in place. A function that
    branches on a tensor, or takes one from numpy, is simply called each time.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.inputs, self.result = function, list[Tensor](), None
        self.kernels: list[Callable[[], Any]] = []

    def __call__(self, *inputs: Tensor) -> Any:
        if not self.inputs:
            self.inputs = [x.clone(memory_format=torch.contiguous_format) for x in inputs]
            with Recording() as recording:
                self.result = self.function(*self.inputs)
            small = recording.bytes <= MOST_BYTES_PER_KERNEL * len(recording.kernels)
            self.kernels = recording.kernels if recording.repeatable and small else []
        elif not self.kernels:
            return self.function(*(x.contiguous() for x in inputs))
        else:
            with torch.no_grad():
                torch._foreach_copy_(self.inputs, inputs)
                for kernel in self.kernels:
                    kernel()
        return self.result


def each_time(work: Callable[[], None]) -> None:
    """Do work that reads Python's values, such as an optimiser's step, now and in every replay."""
    depth = torch._C._len_torch_dispatch_stack()
    if depth and isinstance(mode := torch._C._get_dispatch_stack_at(depth - 1), Recording):
        mode.kernels.append(work)
        with _disable_current_modes():
            return work()
    return work()


class Recording(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.kernels: list[Callable[[], Any]] = []
        self.repeatable, self.bytes = True, 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first call would import the compiler, which takes a second

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs := kwargs or {}))
        self.repeatable &= _repeats(op, args)
        if op.is_view or op is torch.ops.aten._unsafe_view.default:
            return result  # it goes on showing the memory that an earlier kernel fills
        # The generated bindings take a third of the time of the general one.
        kernel = getattr(torch._C._VariableFunctions, op.overloadpacket.__name__, op)
        if op._schema.is_mutable:
            self.kernels.append(partial(kernel, *args, **kwargs))
            return result
        outputs = _listed(result)
        self.bytes += sum(x.nbytes for x in outputs if isinstance(x, Tensor))
        if (writing := _writing_form(op)) and kernel is not op and writing[1] == "out":
            self.kernels.append(partial(kernel, *args, **kwargs, out=result))
        elif writing:
            self.kernels.append(partial(writing[0], *args, **kwargs, **{writing[1]: result}))
        else:
            self.kernels.append(partial(_into, outputs, partial(op, *args, **kwargs)))
        return result


def _repeats(op: Any, args: Any) -> bool:
    if op is torch.ops.aten.index.Tensor:  # only a mask's values decide the result's shape
        return all(x is None or x.dtype != torch.bool for x in args[1])
    return not NO_REPEAT & set(op.tags) and op is not torch.ops.aten.lift_fresh.default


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

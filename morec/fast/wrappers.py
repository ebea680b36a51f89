"""Takes a learner's plain functions, and gives back ones that are replayed or compiled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from morec.fast.compiling import Compiled
from morec.fast.kernels import tune
from morec.fast.replay import Replay
from morec.paper.nets import Adam

CHUNK_ROWS = 256  # which bounds the memory, and gives replays and compiled code one shape


class Plain:
    """Gives every function back as it is, for --exact."""

    def step(self, function: Callable[..., Any], *owners: nn.Module) -> Callable[..., Any]:
        return function

    def rows(self, function: Callable[..., Any], *owners: Any) -> Callable[..., Any]:
        return function

    def tune(self, *modules: Any) -> None:
        pass


@dataclass(frozen=True)
class Faster(Plain):
    precision: str = "float32"  # of the hidden layers
    compiled: bool = False

    def step(self, function: Callable[..., Any], *owners: nn.Module) -> Callable[..., Any]:
        """`function(batch, *options)`, for a tuple of tensors that keep their shapes.

        `owners` hold its networks and optimisers. It has a faster form for each set of options.
        """

        @cache
        def variant(kind: Any, device: torch.device, *options: Any) -> Callable[..., Any]:
            make = getattr(kind, "_make", tuple)
            return self._wrapped(lambda *x: function(make(x), *options), owners, device)

        def faster(batch: Any, *options: Any) -> Any:
            return variant(batch.__class__, batch[0].device, *options)(*batch)

        self.tune(*owners)
        return faster

    def rows(self, function: Callable[..., Any], *owners: Any) -> Callable[..., Any]:
        """A function that treats each row alone and trains nothing, on any number of rows."""

        @cache
        def variant(rows: int, device: torch.device) -> Callable[..., Any]:
            return self._wrapped(function, (), device)

        def on_chunk(*rows: Tensor) -> Any:
            result = variant(len(rows[0]), rows[0].device)(*rows)
            return _each(lambda x: x[0].clone(), [result])  # a replay writes over its last result

        self.tune(*owners)
        return lambda *inputs: in_chunks(on_chunk, *inputs, whole=self.compiled)

    def tune(self, *modules: Any) -> None:
        """A part may also be absent, or a function of the user's."""
        for module in (x for x in modules if isinstance(x, nn.Module)):
            tune(module, getattr(torch, self.precision), self.compiled)

    def _wrapped(
        self, function: Callable[..., Any], owners: Sequence[nn.Module], device: torch.device
    ) -> Callable[..., Any]:
        owner = nn.ModuleList(owners)
        optimisers = [x for x in owner.modules() if isinstance(x, Adam)]
        if self.compiled and all(type(x) is Adam for x in optimisers):  # SOAP branches on its count
            return Compiled(function, optimisers, [*owner.parameters(), *owner.buffers()])
        return Replay(function, optimisers) if device.type == "cpu" else function


def in_chunks(function: Callable[..., Any], *inputs: Tensor, whole: bool = False) -> Any:
    """Apply a row-wise function piece by piece, and join its tensor or its named tuple of them.

    Replays and compiled code are made per shape, so the last piece is padded: to a power of two,
    or to a `whole` chunk.
    """
    rows, size = len(inputs[0]), CHUNK_ROWS if inputs[0].is_cpu else 8 * CHUNK_ROWS
    size = size if whole else min(size, 2 ** (rows - 1).bit_length())
    if rows % size:
        inputs = tuple(torch.cat([x, x[:1].expand(-rows % size, *x.shape[1:])]) for x in inputs)
    pieces = zip(*(x.split(size) for x in inputs), strict=True)
    return _each(lambda x: torch.cat(x)[:rows], [function(*piece) for piece in pieces])


def _each(join: Callable[[Any], Tensor], results: list[Any]) -> Any:
    if isinstance(results[0], Tensor):
        return join(results)
    return results[0]._make(map(join, zip(*results, strict=True)))

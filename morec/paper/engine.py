"""How the method's arithmetic is carried out. This engine is plain PyTorch.

Nothing here changes what is computed. `morec.fast` hands in an engine that is quicker.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn


class Engine:
    def layer(self, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        """x W + b, for one network or for a stack of them."""
        if weight.ndim == 2:
            return torch.addmm(bias, x, weight)
        return torch.baddbmm(bias, x.expand(len(weight), -1, -1), weight)

    def activate(self, activation: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return activation(x)

    def adam_options(self, optimiser: Any) -> dict[str, Any]:
        return {"lr": optimiser.lr, "fused": True}

    def step(self, optimiser: Any, gradients: list[Tensor]) -> None:
        optimiser.step(gradients)

    def on_rows(self, function: Callable[..., Any], *inputs: Tensor) -> Any:
        """Call a function that treats each row alone, on any number of rows."""
        return function(*inputs)

    def train(self, step: Callable[..., Any], owner: nn.Module, *batch: Tensor) -> Any:
        """Take a training step, which changes only `owner`, on a batch that keeps its shape."""
        return step(*batch)


class Current:
    engine = Engine()


@contextmanager
def using(engine: Engine) -> Iterator[None]:
    before, Current.engine = Current.engine, engine
    try:
        yield
    finally:
        Current.engine = before

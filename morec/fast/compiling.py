"""Compiles a whole training step, from the loss to the optimiser, into one graph.

With small networks most of a step is spent between kernels. Compiling the loss alone leaves
autograd's and the optimiser's share of that.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx
from torch.optim.adamw import adamw

from morec.fast.replay import stepping
from morec.paper.nets import Adam
from morec.progress import say

OPTIONS: dict[str, Any] = {
    "fallback_random": True,
    "size_asserts": False,
    "pattern_matcher": False,  # it would turn a product and a sum back into addmm
}


class Compiled:
    """`function` of tensors that keep their shapes.

    It may change only `state`, in place, and only by these `optimisers`, whose rates may vary.
    """

    def __init__(
        self, function: Callable[..., Any], optimisers: Sequence[Adam], state: Sequence[Tensor]
    ) -> None:
        self.function = function
        self.graph: Any = None
        self.rates = {x: x.trained[0].new_zeros(()) for x in optimisers}  # a number would be fixed
        self.tensors = [*state, *self.rates.values()]
        self.detached = [x.detach() for x in self.tensors]

    def __call__(self, *inputs: Tensor) -> Any:
        inputs = tuple(x.clone(memory_format=torch.contiguous_format) for x in inputs)
        for optimiser, rate in self.rates.items():
            rate.fill_(optimiser.lr)
        self.graph = self.graph or self._compile(inputs)
        with torch.no_grad():  # the graph holds its own backward pass
            try:
                return self.graph(*inputs, *self.detached)
            except torch._dynamo.exc.BackendCompilerFailed as error:  # before anything has run
                say(f"A step did not compile ({type(error).__name__}), so it runs uncompiled.")
                self.graph = self.traced
                return self.graph(*inputs, *self.detached)

    def _compile(self, inputs: Sequence[Tensor]) -> Any:
        """Tracing takes a real step. It is undone, so a resumed run repeats an unbroken one."""
        before, device = [x.clone() for x in self.detached], inputs[0].device
        devices = [] if device.type == "cpu" else [device]
        trace = make_fx(lambda *tensors: self.function(*tensors[: len(inputs)]))
        with (
            torch.random.fork_rng(devices, device_type=device.type),
            stepping(list(self.rates), self._traceable_step),
        ):
            self.traced = trace(*inputs, *self.tensors)
        for tensor, value in zip(self.detached, before, strict=True):
            tensor.copy_(value)
        return torch.compile(self.traced.forward, dynamic=False, options=OPTIONS)

    def _traceable_step(self, own: Adam, gradients: list[Tensor]) -> None:
        """The differentiable form keeps the step count in a tensor."""
        adamw(
            own.trained, gradients, own.means, own.squares, [], own.counts,
            amsgrad=False, beta1=0.9, beta2=0.999, eps=1e-8, maximize=False,
            weight_decay=own.weight_decay, lr=self.rates[own], fused=False, differentiable=True,
        )  # fmt: skip

"""The engine that runs the method's own functions faster: replayed, rounded or compiled."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.fast.fuse import fuse
from morec.fast.mode import MODE, hot, in_chunks, in_graph
from morec.fast.replay import Replay, each_time
from morec.paper.engine import Engine
from morec.paper.nets import Adam
from morec.paper.rollout import Step

PADE_REACHES_ONE = 4.971787


def relu(x: Tensor) -> Tensor:
    """max(x, 0). Compiled, the usual gradient stores a boolean mask, which is slow on a CPU."""
    if x.requires_grad and in_graph():
        return x * (x.detach() * 1e30).clamp(0, 1)
    return x.relu_()


def silu(x: Tensor) -> Tensor:
    """Compiled, a frozen network takes tanh's Padé approximant, at half the cost of exp."""
    if x.requires_grad or not in_graph():
        return F.silu(x)
    y = (x.float() / 2).clamp(-PADE_REACHES_ONE, PADE_REACHES_ONE)
    q = y * y
    tanh = y * (135135 + q * (17325 + q * (378 + q))) / (135135 + q * (62370 + q * (3150 + 28 * q)))
    return (x * (1 + tanh) / 2).to(x.dtype)


class FastEngine(Engine):
    """It follows the mode that `running` sets, and keeps what it has compiled."""

    def __init__(self) -> None:
        self.compiled: dict[Hashable, Any] = {}
        self.rates: dict[Adam, Tensor] = {}  # a traced step would take a number as fixed

    def layer(self, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        if MODE.dtype != torch.float32:
            x, weight = x.to(MODE.dtype), weight.to(MODE.dtype)
        if weight.shape[-1] == 1:
            # Faster than a product, and summed in float32: bfloat16 would round 1,000 by up to 2.
            return (x * weight.mT).sum(dim=-1, keepdim=True, dtype=torch.float32) + bias
        if in_graph() and MODE.dtype == torch.float32:
            # The compiler adds the bias inside the activation's loop. addmm would first copy it.
            return (x if weight.ndim == 2 else x.expand(len(weight), -1, -1)) @ weight + bias
        return super().layer(x, weight, bias.to(x.dtype))

    def activate(self, activation: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        if activation is torch.relu:
            return relu(x)
        return silu(x) if activation is F.silu else activation(x)

    def adam_options(self, optimiser: Any) -> dict[str, Any]:
        if MODE.tracing:  # the differentiable form keeps the step count in a tensor
            return {"lr": self.rates[optimiser], "fused": False, "differentiable": True}
        return super().adam_options(optimiser)

    def step(self, optimiser: Any, gradients: list[Tensor]) -> None:
        each_time(partial(optimiser.step, gradients))

    def on_rows(self, function: Callable[..., Any], *inputs: Tensor) -> Any:
        key = function if isinstance(function, Hashable) else id(function)

        def on_chunk(*rows: Tensor) -> tuple[Tensor, ...]:
            if (place := (key, len(rows[0]))) not in self.compiled:
                self.compiled[place] = Replay(function) if _replays(rows[0]) else hot(function)
            result = self.compiled[place](*(x.clone() for x in rows))  # views would compile anew
            return tuple(x.clone() for x in (result if isinstance(result, Step) else [result]))

        outputs = in_chunks(on_chunk, *inputs)
        return Step(*outputs) if len(outputs) > 1 else outputs[0]

    def train(self, step: Callable[..., Any], owner: nn.Module, *batch: Tensor) -> Any:
        if not MODE.compiled:
            if step not in self.compiled:
                self.compiled[step] = Replay(step) if _replays(batch[0]) else step
            return self.compiled[step](*batch)
        batch = tuple(x.contiguous() for x in batch)
        if step not in self.compiled:
            optimisers = [x for x in owner.modules() if isinstance(x, Adam)]
            rates = [self.rates.setdefault(x, x.trained[0].new_zeros(())) for x in optimisers]
            traceable = all(type(x) is Adam for x in optimisers)  # SOAP branches on its count
            state = [*owner.parameters(), *owner.buffers(), *rates]
            self.compiled[step] = fuse(step, state, batch) if traceable else step
        for optimiser, rate in self.rates.items():
            rate.fill_(optimiser.lr)
        return self.compiled[step](*batch)


def _replays(x: Tensor) -> bool:
    return x.is_cpu and not MODE.compiled

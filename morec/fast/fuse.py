"""Compiles a whole training step, from the loss to the optimiser, into one graph.

With small networks most of a step is spent between kernels. Compiling the loss alone leaves
autograd's and the optimiser's share of that.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.fx.experimental.proxy_tensor import make_fx

from morec.fast.layers import TraceableAdam
from morec.fast.mode import COMPILER_OPTIONS, MODE

Step = Callable[[Tensor], Tensor]


def fuse(step: Step, *modules: nn.Module) -> Step:
    """`step`, as one graph where the mode is compiled. Its input must keep its shape.

    All that the step changes, or that changes between calls, must be a parameter or a buffer of
    `modules`, and be changed in place.
    """
    graph: Step | None = None
    owner = nn.ModuleList(modules)
    optimisers = [module for module in owner.modules() if isinstance(module, TraceableAdam)]

    def dispatch(rows: Tensor) -> Tensor:
        nonlocal graph
        if not MODE.compiled:
            return step(rows)
        graph = graph or _compile(step, owner, rows)
        for optimiser in optimisers:
            optimiser.rate.fill_(optimiser.lr)
        return graph(rows)

    return dispatch


def _compile(step: Step, owner: nn.Module, rows: Tensor) -> Step:
    tensors = [*owner.parameters(), *owner.buffers()]
    state = [tensor.detach() for tensor in tensors]
    # Tracing takes a real step. It is undone, so that a resumed run repeats an unbroken one.
    before = [tensor.clone() for tensor in state]
    MODE.tracing = True
    try:
        with torch.random.fork_rng(devices=[] if rows.is_cpu else None):
            traced = make_fx(lambda rows, *_: step(rows))(rows, *tensors)
    finally:
        MODE.tracing = False
        torch._foreach_copy_(state, before)
    compiled = torch.compile(traced.forward, dynamic=False, options=COMPILER_OPTIONS)
    return lambda rows: compiled(rows, *state)

"""Compiles a whole training step, from the loss to the optimiser, into one graph.

With small networks most of a step is spent between kernels. Compiling the loss alone leaves
autograd's and the optimiser's share of that.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from morec.fast.mode import COMPILER_OPTIONS, MODE

Step = Callable[..., Tensor]


def fuse(step: Step, tensors: Sequence[Tensor], batch: Sequence[Tensor]) -> Step:
    """`step` as one graph, for batches of this one's shape.

    All that the step changes, or that changes between calls, must be among `tensors`, and be
    changed in place.
    """
    state = [tensor.detach() for tensor in tensors]
    # Tracing takes a real step. It is undone, so that a resumed run repeats an unbroken one.
    before = [tensor.clone() for tensor in state]
    MODE.tracing = True
    try:
        with torch.random.fork_rng(devices=[] if batch[0].is_cpu else None):
            traced = make_fx(lambda *inputs: step(*inputs[: len(batch)]))(*batch, *tensors)
    finally:
        MODE.tracing = False
        torch._foreach_copy_(state, before)
    compiled = torch.compile(traced.forward, dynamic=False, options=COMPILER_OPTIONS)
    return lambda *rows: compiled(*rows, *state)

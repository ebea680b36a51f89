"""Discrete actions. Each level has a column of its own, and the largest one is chosen.

The choice is part of the world, so the actor and the critics stay continuous, while the model
meets only actions like the logged ones: 1 for the chosen level and -1 for the others.
"""

from collections.abc import Sequence

import torch
from torch import Tensor


def one_of_each(a: Tensor, choices: Sequence[slice], allowed: Tensor | None = None) -> Tensor:
    """`allowed`, if given, is False for the columns of levels outside the action's limits."""
    if not choices:
        return a
    a = a.clone() if allowed is None else a.masked_fill(~allowed, -torch.inf)
    for columns in choices:
        best = a[..., columns].argmax(dim=-1, keepdim=True)
        a[..., columns].fill_(-1).scatter_(-1, best, 1)
    return a

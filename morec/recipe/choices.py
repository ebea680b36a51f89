"""Discrete actions. Each level has a column of its own, and the largest one is chosen.

The choice is part of the world, so the actor and the critics stay continuous, while the model
meets only actions like the logged ones: 1 for the chosen level and -1 for the others.
"""

from collections.abc import Sequence

from torch import Tensor


def one_of_each(a: Tensor, choices: Sequence[slice]) -> Tensor:
    a = a.clone() if choices else a
    for columns in choices:
        best = a[..., columns].argmax(dim=-1, keepdim=True)
        a[..., columns].fill_(-1).scatter_(-1, best, 1)
    return a

"""MOBILE's uncertainty penalty (Sun et al. 2023), charged at every update."""

import torch
from torch import Tensor

from .protocols import Policy
from .rollout import FilteredModel, draw
from .sac import SAC

DRAWS = 10


@torch.no_grad()
def uncertainty(world: FilteredModel, sac: SAC, s: Tensor, a: Tensor) -> Tensor:
    """The elites' disagreement about the next state's value: (B,)."""
    mean, std = (x[: world.elites] for x in world.model(s, a))
    return value_spread(sac, sac.actor.sample, draw(mean, std, DRAWS, world.bounds)[..., :-1])


def value_spread(sac: SAC, policy: Policy, s_next: Tensor) -> Tensor:
    """The spread over elites of their draws' mean value: (draws, M, B, S) -> (B,)."""
    flat = s_next.flatten(end_dim=-2)
    value = sac.targets(flat, policy(flat)).amin(dim=0).view(s_next.shape[:-1]).mean(dim=0)
    return value.std(dim=0, correction=min(1, len(value) - 1))

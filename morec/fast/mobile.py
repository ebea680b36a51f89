"""A cheaper form of MOBILE's penalty."""

import math

import torch
from torch import Tensor

from morec.paper import mobile
from morec.paper.rollout import FilteredModel, draw
from morec.paper.sac import SAC


@torch.no_grad()
def one_draw(world: FilteredModel, sac: SAC, s: Tensor, a: Tensor) -> Tensor:
    """MOBILE's penalty from one draw per elite, with the noise of a mean of the published ten.

    It has the same distribution wherever the value is linear across that noise. The policy is
    asked once, at the elites' mean: near the best action, a small change costs no value.
    """
    scale, (mean, std) = math.sqrt(1 / mobile.DRAWS), (x[: world.elites] for x in world.model(s, a))
    centre, log_std = sac.actor.gaussian(mean.mean(dim=0)[:, :-1])
    drawn = centre + log_std.exp() * torch.randn(len(mean), *centre.shape, device=s.device)
    actions = sac.actor.stretch(torch.lerp(centre.tanh(), drawn.tanh(), scale)).flatten(0, 1)
    s_next = draw(mean, scale * std, 1, world.bounds)[..., :-1]
    return mobile.value_spread(sac, lambda _: actions, s_next)

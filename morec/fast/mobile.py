"""A cheaper form of MOBILE's penalty."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from morec.paper import mobile
from morec.paper.dynamics import Ensemble
from morec.paper.sac import SAC


def penalty_with(draws: int) -> Callable[..., Tensor]:
    return partial(few_draws, draws) if draws < mobile.DRAWS else mobile.uncertainty


@torch.no_grad()
def few_draws(draws: int, model: Ensemble, sac: SAC, s: Tensor, a: Tensor) -> Tensor:
    """MOBILE's penalty from fewer draws than the published ten, each with smaller noise.

    Their mean then has the same distribution wherever the value is linear across that noise. The
    policy is asked once, at the elites' mean: near the best action, a small change costs no value.
    """
    scale, (mean, std) = math.sqrt(draws / mobile.DRAWS), model(s, a, model.elites)
    centre, log_std = sac.actor.gaussian(mean.mean(dim=0)[:, : sac.actor.seen])
    drawn = centre + log_std.exp() * torch.randn(draws * len(mean), *centre.shape, device=s.device)
    actions = torch.lerp(centre.tanh(), drawn.tanh(), scale).flatten(0, 1)
    s_next = model.draw(mean, scale * std, draws)[..., :-1]
    return mobile.value_spread(sac, lambda _: actions, s_next)

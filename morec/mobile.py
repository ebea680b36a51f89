"""MOBILE's uncertainty penalty (Sun et al. 2023), charged at every update."""

import math

import torch
from torch import Tensor

from morec.dynamics import Ensemble
from morec.fast.mode import hot
from morec.sac import SAC

PUBLISHED_DRAWS = 10


@hot
@torch.no_grad()
def uncertainty(model: Ensemble, sac: SAC, s: Tensor, a: Tensor, draws: int) -> Tensor:
    """The elites' disagreement about the next state's value, each averaging over its draws: (B,).

    Fewer draws than the published 10 take smaller noise, which gives their mean the same
    distribution wherever the value is linear across that noise.
    """
    noise_scale = math.sqrt(draws / PUBLISHED_DRAWS)
    mean, std = model(s, a, model.elites)
    s_next = model.draw(mean, noise_scale * std, draws)[..., :-1]  # (draws, M, B, S)
    flat = s_next.flatten(end_dim=-2)
    value = sac.targets(flat, sac.actor.sample(flat, noise_scale)).amin(dim=0)
    return value.view(s_next.shape[:-1]).mean(dim=0).std(dim=0, correction=min(1, len(mean) - 1))

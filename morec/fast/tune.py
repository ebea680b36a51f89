"""Wraps a learner's parts for speed. The learner's own code knows nothing of it."""

import math
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor, nn

from morec.fast.fuse import fuse
from morec.fast.layers import swap_in
from morec.fast.mode import MODE, hot, in_chunks
from morec.paper import mobile
from morec.paper.algorithm import PolicyLearner
from morec.paper.buffer import Batch
from morec.paper.dynamics import Ensemble, ModelLearner
from morec.paper.rollout import Step, roll_out
from morec.paper.sac import SAC
from morec.recipe.soap import Soap

Learner = TypeVar("Learner", bound=nn.Module)


def tune(learner: Learner, *also: nn.Module, mobile_draws: int = mobile.DRAWS) -> Learner:
    """`also` are networks that the learner uses and does not own."""
    swap_in(nn.ModuleList([learner, *also]))
    if isinstance(learner, ModelLearner) and not isinstance(learner.optimiser, Soap):
        learner.descend = fuse(learner.descend, learner.live, learner.optimiser)  # type: ignore[method-assign,assignment]
    if isinstance(learner, PolicyLearner):
        _tune_policy_learner(learner, mobile_draws)
    return learner


def _tune_policy_learner(learner: PolicyLearner, mobile_draws: int) -> None:
    sac, world, obs_dim = learner.sac, hot(learner.world), learner.data.obs_dim
    sample, penalty = hot(sac.actor.sample), hot(learner.mobile_penalty)
    if mobile_draws < mobile.DRAWS:
        penalty = hot(partial(few_draws, learner.model, sac, mobile_draws))

    def update(with_actor: bool, rows: Tensor) -> Tensor:
        return sac.update(Batch.unpack(rows, obs_dim), with_actor)

    updates = [fuse(partial(update, flag), sac) for flag in (False, True)]
    wrapped = {
        "generate": lambda starts: roll_out(
            lambda s, a: Step(*in_chunks(lambda *x: world(*(y.clone() for y in x)), s, a)),
            lambda s: in_chunks(lambda x: (sample(x.clone()),), s)[0],
            starts,
            learner.rollout.horizon,
        ),
        "mobile_penalty": lambda s, a: in_chunks(
            lambda *x: (penalty(*(y.clone() for y in x)),), s, a
        )[0],
    }
    if learner.penalise_at_update:  # always as many rows, which need no padding
        wrapped["mobile_penalty"] = lambda s, a: penalty(s.contiguous(), a.contiguous())
    if MODE.compiled:
        wrapped["update"] = lambda batch, with_actor: updates[with_actor](batch.pack())
    vars(learner).update(wrapped)


@torch.no_grad()
def few_draws(model: Ensemble, sac: SAC, draws: int, s: Tensor, a: Tensor) -> Tensor:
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

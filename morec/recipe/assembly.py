"""Puts the parts together as the settled settings say, for either recipe."""

from collections.abc import Callable

import torch
from torch import Tensor

from morec.config import Config
from morec.paper import mobile
from morec.paper.buffer import Rows
from morec.paper.rollout import FilteredModel
from morec.paper.sac import SAC, Actor, Critics
from morec.recipe.anchor import AnchoredSAC
from morec.recipe.learner import RecipeLearner, normalised_relu
from morec.recipe.model import Model
from morec.recipe.problem import Problem
from morec.recipe.rescale import Rescaled, RescaledRows
from morec.recipe.soft_stop import SoftStop, Usual
from morec.recipe.stop_value import PoorRewards

VALUE_SCALE = 0.1  # of standard rewards, so that a short run's critics can reach their values
TYPICAL_UNCERTAINTY = 0.1  # in standard rewards: what β = 1 charges on a typical held-out row
EXTRA_SET_POINT_STEPS = 0.01  # per control step


def filtered_model(
    problem: Problem, model: Model, reward: Callable[..., Tensor] | None, config: Config
) -> FilteredModel:
    """The elites, behind the filter if there is a dynamics reward."""
    scale = problem.own_units.columns if config.sac.own_units else 1.0
    return FilteredModel.of(
        model, reward, config, terminated=problem.terminated, column_scale=scale, shows_means=True
    )


def soft_stop(
    problem: Problem,
    model: Model,
    reward: Callable[..., Tensor] | None,
    usual: Usual,
    config: Config,
) -> SoftStop:
    return SoftStop(
        **vars(filtered_model(problem, model, reward, config)),
        usual=usual,
        stop_on=config.rollout.stop_on,
        cost=torch.zeros(()),
        at_min_reward=config.rollout.soft_stop,
    )


def policy_learner(
    problem: Problem,
    model: Model,
    reward: Callable[..., Tensor] | None,
    clone: Actor,
    usual: Usual,
    config: Config,
    mobile_uncertainty: Callable[..., Tensor] = mobile.uncertainty,
) -> RecipeLearner:
    """MOREC-MOPO or MOREC-MOBILE. With no reward there is no filter, and nothing else changes."""
    rollout, anchored = config.rollout, max(config.sac.reach) > 0
    stop = soft_stop(problem, model, reward, usual, config)
    limits = (
        problem.limits(usual.disagreement.error) if anchored or rollout.stop_on == "range" else None
    )
    world = problem.around(stop, limits)
    if config.sac.own_units:
        scale, shift, per_uncertainty = (
            float(problem.own_units.columns[-1]),
            problem.own_units.reward_shift,
            1.0,
        )
    else:
        scale, shift = VALUE_SCALE if anchored else 1.0, 0.0
        per_uncertainty = scale * TYPICAL_UNCERTAINTY / max(float(usual.uncertainty), 1e-6)
    # A penalty on every step would be a reason to end the episode, so a usual step pays none.
    free = float(usual.mean_uncertainty) * anchored
    rescaled = Rescaled(world, scale, shift, per_uncertainty, free)
    data = RescaledRows(problem.data, scale, shift)
    poor = PoorRewards.of(data.spread(), problem.ending)
    return RecipeLearner(
        data,
        model,
        problem.for_practice(problem.replayed(rescaled, EXTRA_SET_POINT_STEPS)),
        _sac(data, clone, poor, config),
        rollout,
        config.algo,
        problem=problem,
        poor=poor,
        stop=stop,
        mobile_uncertainty=mobile_uncertainty,
    )


def _sac(data: Rows, clone: Actor, poor: PoorRewards, config: Config) -> SAC:
    sac, anchored = config.sac, max(config.sac.reach) > 0
    actor = clone if anchored else Actor(clone.seen, data.action_dim, sac.hidden)
    critics = Critics(data.obs_dim, data.action_dim, sac)
    if sac.layer_norm:
        critics.net.activation = normalised_relu
    # MOBILE's published floor of 0 is wrong where returns can be negative.
    stop_value = config.rollout.stop_value
    floor = 0.0 if stop_value == "zero" else min(0.0, poor.floor(sac.gamma, stop_value))
    if anchored:  # some room under it, or a penalty would be lost where all is poor
        return AnchoredSAC(actor, critics, sac, floor - 1)
    return SAC(actor, critics, sac, floor if config.algo == "mobile" else None)

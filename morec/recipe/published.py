"""Algorithm 1's own learner, for --recipe paper and --plain, on rows in standard units.

Its rewards and its penalty go back to the data's units, in which a published β holds.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch import Tensor

from morec.paper import mobile, mopo
from morec.paper.algorithm import PolicyLearner
from morec.paper.protocols import Score
from morec.paper.rollout import Step
from morec.paper.sac import SAC, Actor, Critics
from morec.recipe.model import Model
from morec.recipe.problem import Problem
from morec.recipe.rescale import Rescaled, RescaledRows
from morec.recipe.stop_value import PoorRewards, after_stops
from morec.settings import Settings


def published_learner(
    problem: Problem,
    model: Model,
    reward: Score | None,
    actor: Actor,
    own_units: tuple[Tensor, float],
    settings: Settings,
    mobile_uncertainty: Callable[..., Tensor] = mobile.uncertainty,
) -> PolicyLearner:
    """`own_units` are the scale of each column of (s', r), and the rewards' shift."""
    (scales, shift), rollout, gamma = own_units, settings.rollout, settings.sac.gamma
    is_mobile = settings.algo == "mobile"
    data = RescaledRows(problem.data, float(scales[-1]), shift)
    filtered = replace(
        model.filtered(reward, rollout, problem.terminated),
        model=partial(model, members=model.elites) if is_mobile else model,  # Eq. 6 asks all
        uncertainty=lambda std: mopo.uncertainty(std * scales),
    )
    limits = problem.limits(model.error(problem.held_out)) if rollout.stop_on == "range" else None
    rescaled, stop_value = Rescaled(problem.around(filtered, limits), data.scale, shift), 0.0
    if rollout.stop_value == "floor":
        stop_value = PoorRewards.of(data.spread(), problem.ending).floor(gamma)

    def world(s: Tensor, a: Tensor) -> Step:
        step = rescaled(s, a)
        return step._replace(r=step.r + after_stops(step, stop_value, gamma))

    def uncertainty(s: Tensor, a: Tensor) -> Tensor:
        return mobile_uncertainty(filtered, sac, s, problem.applied(a))

    critics = Critics(data.obs_dim, data.action_dim, settings.sac)
    sac = SAC(actor, critics, settings.sac, min(0.0, stop_value) if is_mobile else None)
    penalty = uncertainty if is_mobile else None
    return PolicyLearner(data, problem.first_rows, world, sac, rollout, penalty)

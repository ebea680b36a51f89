"""Puts the parts together as the settled settings say, for either recipe."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from morec.config import Config
from morec.paper.buffer import Batch, Rows
from morec.paper.rollout import Score, TransitionFilter, World
from morec.paper.sac import SAC, Actor, Critics
from morec.plant.drive import Drive, MoveLimited
from morec.plant.history import Layout
from morec.plant.law import Law
from morec.plant.limits import Limits, WithinLimits
from morec.plant.replay import Replayed, Tape
from morec.plant.set_points import JumpingSetPoints, KnownTarget, Target
from morec.plant.terminals import LearnedEnds, TerminationRule
from morec.recipe.anchor import AnchoredSAC
from morec.recipe.clone import Clone
from morec.recipe.learner import RecipeLearner, normalised_relu
from morec.recipe.model import Model
from morec.recipe.rescale import Rescaled, RescaledRows
from morec.recipe.selection import Selection
from morec.recipe.soft_stop import SoftStop, Usual
from morec.recipe.stop_value import PoorRewards

VALUE_SCALE = 0.1  # of standard rewards, so that a short run's critics can reach their values
TYPICAL_UNCERTAINTY = 0.1  # in standard rewards: what β = 1 charges on a typical held-out row
EXTRA_SET_POINT_STEPS = 0.01  # per control step


class OwnUnits(NamedTuple):
    """From standard units to the data's own."""

    columns: Tensor  # (S + 1,), the scale of each column of (s', r)
    reward_shift: float


@dataclass(frozen=True)
class Problem:
    """All that policy learning and the judge know of the data and the task."""

    data: Rows
    held_out: Batch
    first_rows: Rows  # of the logged episodes
    own_units: OwnUnits
    terminated: Score | None = None  # the task's rule
    termination: TerminationRule | None = None  # or else a learned one
    target: Target | None = None
    jump_rates: Tensor | None = None  # (S,), of the set points that the model holds still
    layout: Layout = Layout(0, 0)  # noqa: RUF009
    law: Law | None = None  # where there are targets or limits on the moves
    tape: Tape | None = None  # of the context and the set-point columns
    ending: float = 0.0  # as `Evidence` has it

    def drive(self, actor: Actor, s: Tensor) -> Any:
        """The delivered form of a policy, for rollouts that start from s."""
        if self.law is None:
            return actor.mode
        law = self.law.for_clone() if isinstance(actor, Clone) else self.law
        return Drive(actor, law, self.layout, s)

    def placed(self, s: Tensor) -> Tensor:
        return s if self.tape is None else self.tape.placed(s)

    def replayed(self, world: World, extra_steps: float = 0.0) -> World:
        """The world for states that `placed` has given their place in the logs."""
        return world if self.tape is None else Replayed(world, self.tape, extra_steps)

    def limits(self, error: Tensor) -> Limits:
        """With a target, only the present reading can be out of range: a new move trips nothing."""
        limits = Limits.of(self.data.spread(), error)
        if self.target is not None:
            limits.margin[self.layout.reading_dim - self.layout.set_points :] = torch.inf
        return limits

    def around(self, world: World, limits: Limits | None, copies: int = 1) -> World:
        """A model's step, with all that the data adds to it, for so many copies of some states."""
        if limits is not None:
            world = WithinLimits(world, limits)
        if self.target is not None:
            world = KnownTarget(world, self.target)
        if self.termination is not None:
            world = LearnedEnds(world, self.termination, pays=self.target is None)
        if self.jump_rates is not None:
            world = JumpingSetPoints(world, self.jump_rates, self.data, copies)
        return world


def filtered_model(
    problem: Problem, model: Model, reward: Callable[..., Tensor] | None, config: Config
) -> Selection:
    """The elites, behind the filter if there is a dynamics reward."""
    rollout = config.rollout
    return Selection(
        model,
        reward and TransitionFilter(reward, rollout.kappa, rollout.min_reward),  # type: ignore[arg-type]
        problem.terminated,
        rollout.draws,
        problem.own_units.columns if config.sac.own_units else 1.0,
        consulted=None if config.algo == "mopo" else config.dynamics.elites,
        select=rollout.select,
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
) -> RecipeLearner:
    """MOREC-MOPO or MOREC-MOBILE. With no reward there is no filter, and nothing else changes."""
    rollout, anchored = config.rollout, max(config.sac.reach) > 0
    stop = soft_stop(problem, model, reward, usual, config)
    world = problem.around(stop, problem.limits(usual.disagreement.error) if anchored else None)
    if problem.law is not None and config.logs.max_move:
        world = MoveLimited(world, problem.layout, problem.law.move)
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
        problem.replayed(rescaled, EXTRA_SET_POINT_STEPS),
        _sac(data, clone, poor, config),
        rollout,
        config.algo,
        first_rows=problem.first_rows,
        poor=poor,
        stop=stop,
        placed=problem.placed,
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

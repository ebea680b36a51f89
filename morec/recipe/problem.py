"""What the data and the task add to a model's step, for policy learning and the judge alike."""

import math
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from morec.paper.buffer import Batch, Rows
from morec.paper.protocols import Policy, Score
from morec.paper.rollout import Step, World
from morec.paper.sac import Actor
from morec.recipe.choices import one_of_each
from morec.recipe.history import Layout
from morec.recipe.limits import Limits, WithinLimits
from morec.recipe.set_points import JumpingSetPoints
from morec.recipe.terminals import LearnedEnds, TerminationRule


@dataclass(frozen=True)
class Problem:
    """A system with more to it, such as a plant, overrides the methods that do nothing here."""

    data: Rows
    held_out: Batch
    first_rows: Rows  # of the logged episodes
    terminated: Score | None = None  # a known rule for ends
    termination: TerminationRule | None = None  # a learned one, which also knows what an end pays
    reward: Score | None = None  # a known one, in place of the model's
    best_reward: float = math.inf  # where it is known that none is higher
    effects_tested: bool = False  # a gain counts only if the logs show each action's effect
    jump_rates: Tensor | None = None  # (S,), of the set points that the model holds still
    layout: Layout = Layout(0, 0)  # noqa: RUF009
    ending: float = 0.0  # as `Evidence` has it
    room: float = 0.0  # beyond the logged ranges, as a share of them
    choices: tuple[slice, ...] = ()  # the columns of each discrete action
    allowed: Tensor | None = None  # (A,), False for a level outside its limits

    def drive(self, actor: Actor, s: Tensor) -> Policy:
        """The delivered form of a policy, for rollouts that start from s."""
        return actor.mode

    def applied(self, a: Tensor) -> Tensor:
        return one_of_each(a, self.choices, self.allowed)

    def placed(self, s: Tensor) -> Tensor:
        """The states as the world of `replayed` takes them."""
        return s

    def replayed(self, world: World) -> World:
        """The world with what comes from outside the system."""
        return world

    def for_practice(self, world: World) -> World:
        """The replayed world, with what `drive` puts between a policy and the system."""
        return world

    def for_start(self, s: Tensor) -> Tensor:
        """The states as the world of `for_practice` takes them."""
        return s

    def wear(self, actions: Tensor) -> Tensor:
        """What each move between these actions (steps, ·, A) costs, beside the reward."""
        return 0 * actions[..., 0]

    def limits(self, error: Tensor) -> Limits:
        return Limits.of(self.data.spread(), error, self.room)

    def around(self, world: World, limits: Limits | None, copies: int = 1) -> World:
        """A model's step, with all that the data adds to it, for so many copies of some states."""
        if limits is not None:
            world = WithinLimits(world, limits)
        if self.reward is not None:
            world = KnownReward(world, self.reward)
        if self.termination is not None:
            world = LearnedEnds(world, self.termination, not self.terminated, not self.reward)
        if self.jump_rates is not None:
            world = JumpingSetPoints(world, self.jump_rates, self.data, copies)
        return partial(self._choosing, world) if self.choices else world

    def _choosing(self, world: World, s: Tensor, a: Tensor) -> Step:
        return world(s, self.applied(a))


@dataclass
class KnownReward:
    world: World
    reward: Score

    def __call__(self, s: Tensor, a: Tensor) -> Step:
        step = self.world(s, a)
        return step._replace(r=self.reward(s, a, step.s_next))

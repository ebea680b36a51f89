"""Estimates policies' returns in a second ensemble, on which none of them has practised."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from morec.config import JudgeConfig
from morec.paper.buffer import Batch
from morec.paper.rollout import Policy, Step, World
from morec.paper.sac import Actor
from morec.plant.set_points import Target
from morec.recipe.assembly import Problem
from morec.recipe.model import Model
from morec.recipe.soft_stop import UsualDisagreement
from morec.recipe.stop_value import PoorRewards

NOISE = 0.6  # of a member's spread, much of which is its ignorance and no noise of the system
RECOVERY_STEPS = 50  # after a step at which training would stop, rewards are poor for so long
PAYING_CORRELATION = 0.5
# A step costs nothing at this quantile of the logs, and so many poor steps at their extreme.
CLIFF_QUANTILE, CLIFF_STEPS = 0.99, 10.0
LEAST_CLIFF_WIDTH = 0.3  # in standard deviations
TOLERATED = 3.0  # with a target, members may lie so many held-out errors apart
FAR_BEYOND = 4.0  # large steps outside the logged range
STRETCH_STEPS = 50  # over which a policy's doubt is averaged
REPLAYED_STEPS, ROLLOUTS_KEPT = 20, 8


class Estimate(NamedTuple):
    """Sums of standard rewards, (members, rollouts) each, and the path of the first rollout."""

    plain: np.ndarray
    cautious: np.ndarray
    visited: Batch  # some steps that the rollouts reached
    path: Batch
    errors: np.ndarray  # (members, T), the mean absolute error of each target
    travel: np.ndarray  # (A,), the mean absolute change of each action in a step
    ended: float  # the share of episodes that end before their time
    worst_doubt: float  # the mean doubt along the most doubtful stretch of an episode


def interval(returns: np.ndarray) -> list[float]:
    """The span of the members' own 95% intervals. An error that all members share is not in it."""
    half = stats.t.ppf(0.975, returns.shape[1] - 1) * stats.sem(returns, axis=1)
    return [float((returns.mean(1) - half).min()), float((returns.mean(1) + half).max())]


class Tally:
    """Sums what an engineer asks of rollouts: each target's error, and each action's travel."""

    def __init__(self, target: Target | None) -> None:
        self.target, self.last = target, torch.empty(0)
        self.steps = self.errors = self.travel = torch.zeros(())

    def add(self, alive: Tensor, a: Tensor, step: Step) -> None:
        errors = self.target.errors(step.s_next) if self.target else a[:, :0]
        self.steps = self.steps + alive[:, None]
        self.errors = self.errors + alive[:, None] * errors.abs()
        self.travel = (
            self.travel + alive[:, None] * (a - (self.last if len(self.last) else a)).abs()
        )
        self.last = a

    def means(self, policies: int, members: int) -> tuple[np.ndarray, np.ndarray]:
        """(policies, members, T) and (policies, A)."""
        steps, errors, travel = (
            x.unflatten(0, (policies, -1, members)).sum(dim=1).double().numpy()
            for x in (self.steps, self.errors, self.travel)
        )
        return errors / steps, travel.sum(axis=1) / steps.sum(axis=1)


@dataclass
class Judge:
    """Each rollout stays in one member, so that its errors pile up as a real mismatch would.

    Doubt is how far the members, and the best member of the training ensemble, lie apart.
    """

    problem: Problem
    ensemble: Model
    members: slice
    trained_in: Model
    horizon: int  # control steps in an episode
    config: JudgeConfig

    def __post_init__(self) -> None:
        held_out, data = self.problem.held_out, self.problem.data.spread()
        self.count = len(range(self.ensemble.members)[self.members])
        error = self.trained_in.error(held_out)
        self.usual = UsualDisagreement.on(self._means(held_out.s, held_out.a)[0], error)
        if self.problem.target is not None:  # the members' own errors show what a doubt costs
            most = torch.maximum(self.usual.most_excess, TOLERATED / self.usual.median - 1)
            self.usual = self.usual._replace(most_excess=most)
        self.limits, self.poor = self.problem.limits(error), PoorRewards.of(data)
        # +1 or -1 for the columns with which the reward rises or falls, else 0.
        r, s = (x - x.mean(dim=0) for x in (data.r[:, None], data.s_next))
        paid = torch.cosine_similarity(r, s, dim=0)  # their correlation
        wary = self.config.fear_cliffs and self.problem.target is None  # its reward hides nothing
        self.paying = paid.sign() * (paid.abs() > PAYING_CORRELATION) * wary
        self.edge = (self.paying * data.s_next).quantile(CLIFF_QUANTILE, dim=0)
        self.width = ((self.paying * data.s_next).amax(0) - self.edge).clamp(min=LEAST_CLIFF_WIDTH)
        self.reward_spread = float(data.r.std(correction=0))

    def _means(self, s: Tensor, a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean, std = self.ensemble(s, a, self.members)
        return torch.cat([mean, self.trained_in(s, a, slice(1))[0]])[..., :-1], mean, std

    def _step(self, s: Tensor, a: Tensor, noise: Tensor) -> Step:
        """Rows take the members in turn. The step's `uncertainty` is its doubt."""
        means, mean, std = self._means(s, a)
        rows = torch.arange(len(s))
        own = mean[rows % self.count, rows] + std[rows % self.count, rows] * noise
        own = own.clamp(self.ensemble.low, self.ensemble.high)
        s_next, never, doubt = own[:, :-1], torch.zeros(len(s)), self.usual.excess(means)
        ended = self.problem.terminated(s, a, s_next).float() if self.problem.terminated else never
        return Step(
            own[:, -1], s_next, ended, (doubt > self.usual.most_excess).float(), never, doubt
        )

    def noiseless(self) -> World:
        """The members' means, with no ends and no jumps."""
        problem = replace(self.problem, termination=None, jump_rates=None)
        return problem.around(lambda s, a: self._step(s, a, torch.zeros(())), self.limits)

    def _cliff(self, s: Tensor) -> Tensor:
        """Logs that stop short in a direction that pays may have a reason that no model sees."""
        return CLIFF_STEPS * ((self.paying * s - self.edge) / self.width).amax(dim=-1).clamp(0, 3)

    @torch.no_grad()
    def estimate(self, policies: Sequence[Actor | Policy]) -> list[Estimate]:
        """All policies meet the same starts and the same noise, so that differences show.

        An actor runs as it would be delivered.
        """
        problem, each, count = self.problem, self.count * self.config.rollouts, len(policies)
        first = problem.first_rows.sample(each).s
        drives = [problem.drive(x, first) if isinstance(x, Actor) else x for x in policies]
        s, width = problem.placed(first).repeat(count, 1), first.shape[1]
        noise = torch.zeros(count * each, width + 1)
        world = problem.replayed(problem.around(lambda s, a: self._step(s, a, noise), self.limits))
        alive, plain, cautious, distrust = torch.tensor([1.0, 0, 0, 0])[:, None].repeat(1, len(s))
        rows, doubts, poor, error = [], [], self.poor, self.usual.relative_error
        tally, spread = Tally(problem.target), NOISE if problem.target is None else 1.0
        for _ in range(self.horizon):
            noise.copy_(spread * torch.randn(each, noise.shape[1]).repeat(count, 1))
            a = torch.cat([drive(x) for drive, x in zip(drives, s.split(each), strict=True)])
            step = world(s, a)
            s, following = s[:, :width], step.s_next
            step = step._replace(s_next=following[:, :width])
            tally.add(alive, a, step)
            doubts.append((alive * step.uncertainty).view(count, each).mean(dim=1))
            stopped = (step.stopped * (1 - step.ended) - distrust).clamp(min=0)
            distrust = distrust * (1 - 1 / RECOVERY_STEPS) + stopped
            share = torch.maximum(self.config.caution * error * step.uncertainty, distrust).clamp(
                max=1
            )
            share += self._cliff(step.s_next)
            careful = torch.lerp(step.r, step.r.clamp(max=poor.per_step), share)
            plain += alive * step.r
            cautious += alive * (careful + stopped * min(0, poor.at_the_end))
            row = Batch(s, a, step.r, step.s_next, 1 - alive).pack()
            rows.append(row.view(count, each, -1)[:, :ROLLOUTS_KEPT].clone())
            alive, s = alive * (1 - step.ended), following
            if self.problem.termination is not None:  # a learned rule knows no end so far out
                alive = alive * (self.limits.beyond(step.s_next) < FAR_BEYOND)
            if alive.max() < 1e-3:
                break
        sums = (
            x.view(count, self.config.rollouts, self.count).mT.double().numpy()
            for x in (plain, cautious)
        )
        paths = torch.stack(rows, dim=2)  # (policies, rollouts, steps, columns)

        def reached(steps: Tensor) -> Batch:
            return Batch.unpack(steps[steps[..., -1] < 0.5], width)

        ended = (1 - alive).view(count, each).mean(dim=1).tolist()
        stretches = torch.stack(doubts).unfold(0, min(STRETCH_STEPS, len(doubts)), 1)
        worst = stretches.mean(dim=-1).amax(dim=0).tolist()
        each_policy = zip(*sums, paths, *tally.means(count, self.count), ended, worst, strict=True)
        return [
            Estimate(own, careful, reached(x), reached(x[0]), *more)
            for own, careful, x, *more in each_policy
        ]

    @torch.no_grad()
    def replay(self, stretches: Sequence[Batch], clone: Actor) -> np.ndarray:
        """The judge's reward less the logged one, per step, for each piece of held-out logs.

        It takes the logged actions, corrected as the clone would for where the model has got to.
        """
        length = min(REPLAYED_STEPS, max(len(stretch.r) for stretch in stretches))
        pieces = [x for own in stretches for x in own.pack().split(length) if len(x) == length]
        logged = Batch.unpack(torch.stack(pieces, dim=1), self.problem.data.obs_dim)
        s, errors = logged.s[0], []
        world = self.noiseless()
        for t in range(length):
            a = logged.a[t] + clone.mode(s) - clone.mode(logged.s[t])
            step = world(s, a.clamp(-1, 1))
            errors.append((step.r - logged.r[t]) * (1 - logged.terminal[t]))
            # Columns that the model holds still, such as set points, follow the logs.
            given = logged.s[min(t + 1, length - 1)] - logged.s_next[t]
            s = step.s_next + given * (t + 1 < length)
        return torch.stack(errors).mean(dim=0).double().numpy()

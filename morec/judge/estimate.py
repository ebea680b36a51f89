"""The estimate of any policy's return, as an interval. All sums are of standard rewards.

A policy's episodes in the judge's model give a plain return. Both ends of the interval allow for
the model's own errors. The lower end also gives up part of what is earned after an episode has
left the region that the logs know: more of it the further the policy acts from the logs, and less
where those are many and varied.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from morec.judge.simulation import Episodes, Simulation
from morec.paper.buffer import Batch
from morec.paper.protocols import Policy
from morec.paper.sac import Actor
from morec.recipe.model import relative_error
from morec.recipe.rule import Evidence
from morec.recipe.stop_value import PoorRewards
from morec.seeds import seeded

PATIENCE = 100.0  # steps at twice the usual disagreement, after which trust has fallen to 1/e
OUTSIDE = 5.0  # a large step outside the logged range counts as so many of those
# Errors that all models may share, if none of their error is noise. Both grow with the held-out
# error, and fall where the rows are many. One is a share of a policy's gain on the clone or on the
# logs, whichever is nearer. The other is a share of its lead over a poor return, which is less
# where the logged actions scatter widely.
SHARED_ERROR, UNSEEN = 6.0, 5.2
HARMLESS = 0.02  # a disagreement that is too small to matter, in the readings' standard deviations
STRIDE = 5  # steps between two measurements of the disagreement
AT_ONCE = 8  # policies, which bounds the memory


class Logs(NamedTuple):
    """What is known of the logged behaviour without any model."""

    mean_return: float  # over the judge's horizon
    standard_error: float
    poor: PoorRewards
    stretches: Sequence[Batch]  # held-out steps, in order
    doubts: Sequence[str]  # why these logs can show no gain, and what to log next
    evidence: Evidence


class Trial(NamedTuple):
    low: float
    high: float
    plain: float  # the mean return in the model
    unknown: float  # the share of its steps that come after it has left what the logs know
    episodes: Episodes
    wear: float = 0.0  # of the actuators, which is no part of the return but counts in the choice

    @property
    def mean(self) -> float:
        return (self.low + self.high) / 2


def trust(excess: Tensor, outside: Tensor) -> Tensor:
    """The chance that an episode is still in the known region after each step: (steps, episodes).

    `excess` is the disagreement over its usual size, less 1. Its largest sum over any stretch so
    far counts (Page's CUSUM), so that a long episode of usual steps loses nothing.
    """
    total = excess.cumsum(dim=0)
    worst = (total - total.cummin(dim=0).values.clamp(max=0)).cummax(dim=0).values
    return (-(worst + OUTSIDE * outside.cumsum(dim=0)) / PATIENCE).exp()


def at_risk(rewards: Tensor, poor_rest: Tensor, trusted: Tensor) -> Tensor:
    """What each episode loses if all is poor from where it leaves the known region: (episodes,).

    It is never negative, so leaving cannot pay, whatever the rewards' sign.
    """
    rest = rewards.flip(0).cumsum(dim=0).flip(0)
    leaving = -trusted.diff(dim=0, prepend=torch.ones_like(trusted[:1]))
    return (leaving * (rest - poor_rest).clamp(min=0)).sum(dim=0)


class Judge:
    def __init__(self, simulation: Simulation, clone: Actor, logs: Logs) -> None:
        self.simulation, self.clone, self.logs = simulation, clone, logs
        errors = simulation.replay(logs.stretches, clone).double().numpy()
        self.bias = float(errors.mean())  # per step
        self.step_error = abs(self.bias) + float(errors.std()) / max(1, len(errors) - 1) ** 0.5
        self.seed = int(torch.randint(2**31, ()))
        [imitation] = self._run([clone.sample])
        self.cloned, error = imitation.mean_return, max(relative_error(simulation.error), 1e-9)
        ignorance = 1 - simulation.noise  # the plant's own noise is no fault of the model's
        self.shared = SHARED_ERROR * ignorance * (error / logs.evidence.odds_of_keeping) ** 0.5
        self.unseen = self.resolution = 0.0
        if not simulation.problem.effects_tested:
            # Narrow logs teach a model that the system carries on whatever is done, so a share of
            # any return may hang on what it misses.
            shown = logs.evidence.spread * logs.evidence.odds_of_keeping
            self.unseen = UNSEEN * ignorance * error / shown
            # Many rows carry a model that ranks policies well, also where it overrates them all.
            unranked = (1 - logs.evidence.size) * self.unseen
            # What the clone lacks of the logs' return may be the model's fault too. A clone that
            # loses all of their lead over a poor return is itself to blame.
            kept, logged = self._lead(self.cloned), max(self._lead(logs.mean_return), 1e-9)
            self.resolution = unranked * kept + kept * max(1 - kept / logged, 0.0)
        self.allowed = max(simulation.usual, HARMLESS / error)
        self.behaviour = self._trial(imitation)

    def _lead(self, total: float) -> float:
        return max(total - self.logs.poor.over(self.simulation.horizon), 0.0)

    def _run(self, policies: Sequence[Actor | Policy]) -> list[Episodes]:
        """From one seed, so that a policy's estimate does not depend on its company."""
        with seeded(self.seed):
            return self.simulation.run(policies)

    def estimate(self, policies: Sequence[Actor | Policy]) -> list[Trial]:
        groups = (policies[i : i + AT_ONCE] for i in range(0, len(policies), AT_ONCE))
        return [self._trial(episodes) for group in groups for episodes in self._run(group)]

    @torch.no_grad()
    def _trial(self, episodes: Episodes) -> Trial:
        simulation, ((s, a, r, s_next, _), alive) = self.simulation, episodes
        measured = zip(*(x[::STRIDE].flatten(0, 1).split(1024) for x in (s, a)), strict=True)
        apart = torch.cat([simulation.disagreement(*rows) for rows in measured])
        apart = apart.view(-1, s.shape[1]).repeat_interleave(STRIDE, dim=0)[: len(s)]
        outside = simulation.limits.beyond(s_next).clamp(0, 1)
        trusted = trust(apart / self.allowed - 1, outside)
        poor = torch.tensor([self.logs.poor.over(simulation.horizon - t) for t in range(len(s))])
        # The mean square distance from the clone's action, in the logged actions' own spread.
        centre, log_std = self.clone.gaussian(s[::STRIDE])
        cloned = simulation.problem.applied(centre.tanh())
        distance = ((a[::STRIDE] - cloned) / log_std.exp()).square().mean(dim=-1)
        distance = (distance * alive[::STRIDE]).sum(dim=0) / alive[::STRIDE].sum(dim=0)
        lost = (1 + distance**2) / (1 + distance**2 + self.logs.evidence.odds_of_keeping)
        loss = float((lost * at_risk(alive * r, alive * poor[:, None], trusted)).mean())

        returns = episodes.total(r).numpy()
        plain, members = float(returns.mean()), returns.reshape(-1, simulation.count).mean(axis=0)
        errors = (
            members.std() / max(1, len(members) - 1) ** 0.5,
            returns.std() / len(returns) ** 0.5,
            self.step_error * float(alive.sum(dim=0).mean()),
            self.shared * min(abs(plain - x) for x in (self.cloned, self.logs.mean_return)),
            self.unseen * self._lead(plain),
        )
        width, unknown = float(np.linalg.norm(errors)), 1 - (alive * trusted).sum() / alive.sum()
        high = min(plain + width, max(plain, simulation.problem.best_reward * simulation.horizon))
        wear = float(episodes.total(simulation.problem.wear(a)).mean())
        return Trial(plain - width - loss, high, plain, float(unknown), episodes, wear)

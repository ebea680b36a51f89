"""Eq. 4: the transition filter, and model rollouts through it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from . import mopo
from .buffer import Batch
from .protocols import Dynamics, Policy, Score
from .settings import RolloutSettings

Bounds = tuple[Tensor, Tensor] | tuple[float, float]  # of (s', r)


@dataclass(frozen=True)
class TransitionFilter:
    """Chooses among any model's guesses at the next state, and says when to stop.

    `reward(s, a, candidates)` maps (B, S), (B, A) and (C, B, S) tensors to (C, B) scores.
    """

    reward: Score
    kappa: float = 0.0
    min_reward: float = 0.6

    @staticmethod
    def of(reward: Score, settings: RolloutSettings) -> "TransitionFilter":
        return TransitionFilter(reward, settings.kappa, settings.min_reward or -math.inf)

    def __call__(self, s: Tensor, a: Tensor, candidates: Tensor) -> tuple[Tensor, Tensor]:
        """The chosen candidate's index, and whether its rollout stops there: (B,) each."""
        choice, score = self.choose(s, a, candidates)
        return choice, score < self.min_reward

    def choose(self, s: Tensor, a: Tensor, candidates: Tensor) -> tuple[Tensor, Tensor]:
        """The chosen candidate's index and its score: (B,) each."""
        scores = self.reward(s, a, candidates)
        # Adding Gumbel noise of scale κ and taking the largest samples softmax(scores / κ).
        gumbel = -(-torch.rand_like(scores).clamp(min=1e-20).log()).log()
        choice = (scores + self.kappa * gumbel).argmax(dim=0)
        return choice, pick(scores, choice)


class Step(NamedTuple):
    """What a world answers to (s, a)."""

    r: Tensor  # (B,)
    s_next: Tensor  # (B, S)
    ended: Tensor  # (B,), from 0 to 1: the task ends here
    stopped: Tensor  # (B,), from 0 to 1: the filter distrusts this transition
    score: Tensor  # (B,), the dynamics reward of s'; 0 with no filter
    uncertainty: Tensor  # (B,), Eq. 6

    @property
    def terminal(self) -> Tensor:
        return 1 - (1 - self.ended) * (1 - self.stopped)


World = Callable[[Tensor, Tensor], Step]


def bounds_of(data: Batch) -> tuple[Tensor, Tensor]:
    """Long rollouts can run away to infinity. This allows twice the data's range on either side."""
    low, high = torch.column_stack([data.s_next, data.r]).aminmax(dim=0)
    return low - 2 * (high - low), high + 2 * (high - low)


def draw(mean: Tensor, std: Tensor, draws: int, bounds: Bounds) -> Tensor:
    """So many samples of (s', r) from each member: (draws, K, B, S + 1)."""
    noise = torch.randn(draws, *mean.shape, device=mean.device)
    return (mean + std * noise).clamp(*bounds)  # type: ignore[arg-type]


def pick(candidates: Tensor, choice: Tensor) -> Tensor:
    return candidates[choice, torch.arange(len(choice), device=choice.device)]


@dataclass(frozen=True)
class FilteredModel:
    """The world of Eq. 4. With no filter it takes a random candidate, and never stops."""

    model: Dynamics
    transition_filter: TransitionFilter | None = None
    terminated: Score | None = None
    elites: int = 5  # M
    draws: int = 2  # N
    bounds: Bounds = (-math.inf, math.inf)
    uncertainty: Callable[[Tensor], Tensor] = mopo.uncertainty

    def __call__(self, s: Tensor, a: Tensor) -> Step:
        return self.step(s, a, *self.model(s, a))

    def step(self, s: Tensor, a: Tensor, mean: Tensor, std: Tensor) -> Step:
        candidates = self.candidates(mean[: self.elites], std[: self.elites])
        score = stopped = never = torch.zeros_like(s[:, 0])
        if self.transition_filter is None:
            choice = torch.randint(len(candidates), (len(s),), device=s.device)
        else:
            choice, score = self.transition_filter.choose(s, a, candidates[..., :-1])
            stopped = score < self.transition_filter.min_reward
        chosen = pick(candidates, choice)
        s_next, r = chosen[:, :-1], chosen[:, -1]
        ended = self.terminated(s, a, s_next) if self.terminated else never
        return Step(r, s_next, ended.float(), stopped.float(), score, self.uncertainty(std))

    def candidates(self, mean: Tensor, std: Tensor) -> Tensor:
        """The elites' M × N guesses at (s', r): (C, B, S + 1)."""
        if self.draws == 0:
            return mean.mean(dim=0, keepdim=True).clamp(*self.bounds)  # type: ignore[arg-type]
        return draw(mean, std, self.draws, self.bounds).flatten(0, 1)


class Rollouts(NamedTuple):
    """Every step of a set of rollouts, one per row."""

    s: Tensor
    a: Tensor
    step: Step
    origin: Tensor  # (B,), which start the row descends from
    depth: Tensor  # (B,), steps since that start

    @property
    def batch(self) -> Batch:
        return Batch(self.s, self.a, self.step.r, self.step.s_next, self.step.terminal)

    def metrics(self) -> dict[str, float]:
        step, starts = self.step, int((self.depth == 0).sum())
        return {
            "rollout_length": len(step.r) / starts,
            "stopped_share": float(((step.stopped == 1) & (step.ended < 1)).sum()) / starts,
            "ending_share": float(step.terminal.mean()),
            "model_reward": float(step.r.mean()),
            "model_std": float(step.uncertainty.mean()),
        }


@torch.no_grad()
def roll_out(world: World, policy: Policy, s: Tensor, horizon: int) -> Rollouts:
    """Follow the policy from each start for up to `horizon` steps, dropping those that end."""
    origin, rows = torch.arange(len(s), device=s.device), []
    for depth in range(horizon):
        a = policy(s)
        step = world(s, a)
        rows.append((s, a, *step, origin, torch.full_like(origin, depth)))
        alive = (step.terminal < 1).nonzero()[:, 0]
        if len(alive) == 0:
            break
        s, origin = step.s_next[alive], origin[alive]
    s, a, *steps, origin, depths = (torch.cat(column) for column in zip(*rows, strict=True))
    return Rollouts(s, a, Step(*steps), origin, depths)

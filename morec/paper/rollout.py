"""Eq. 4: the transition filter, and model rollouts through it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from morec.config import Config
from morec.paper import mopo
from morec.paper.buffer import Batch
from morec.paper.dynamics import Ensemble

Policy = Callable[[Tensor], Tensor]  # s -> a
Score = Callable[[Tensor, Tensor, Tensor], Tensor]  # s, a, s' -> one number per row


@dataclass(frozen=True)
class TransitionFilter:
    """Chooses among any model's guesses at the next state, and says when to stop.

    `reward(s, a, candidates)` maps (B, S), (B, A) and (C, B, S) tensors to (C, B) scores.
    Further arguments of a call go on to it.
    """

    reward: Callable[..., Tensor]
    kappa: float = 0.0
    min_reward: float = 0.6

    def __call__(
        self, s: Tensor, a: Tensor, candidates: Tensor, *hints: Any
    ) -> tuple[Tensor, Tensor]:
        """The chosen candidate's index, and whether its rollout stops there: (B,) each."""
        choice, score = self.choose(s, a, candidates, *hints)
        return choice, score < self.min_reward

    def choose(
        self, s: Tensor, a: Tensor, candidates: Tensor, *hints: Any
    ) -> tuple[Tensor, Tensor]:
        """The chosen candidate's index and its score: (B,) each."""
        scores = self.reward(s, a, candidates, *hints)
        # Adding Gumbel noise of scale κ and taking the largest samples softmax(scores / κ).
        gumbel = -(-torch.rand_like(scores).clamp(min=1e-20).log()).log()
        choice = (scores + self.kappa * gumbel).argmax(dim=0)
        return choice, scores.gather(0, choice[None])[0]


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


@dataclass
class FilteredModel:
    """The world of Eq. 4. With no filter it takes a random candidate, and never stops."""

    model: Ensemble
    transition_filter: TransitionFilter | None = None
    terminated: Score | None = None
    draws: int = 2  # N
    column_scale: Tensor | float = 1.0  # from the columns of (s', r) to the units of β
    consulted: int | None = None  # the first so many members count in Eq. 6; None is all
    select: str = "reward"  # or, as ablations, a "random" candidate or the elites' "mean"
    shows_means: bool = False  # also pass the elites' means to the reward, to spare it the work

    @classmethod
    def of(cls, model: Ensemble, r_d: Score | None, config: Config, **more: Any) -> Self:
        rollout, elites = config.rollout, config.dynamics.elites
        chooser = None if r_d is None else TransitionFilter(r_d, rollout.kappa, rollout.min_reward)
        more |= {"consulted": None if config.algo == "mopo" else elites}
        return cls(model, chooser, draws=rollout.draws, select=rollout.select, **more)

    def __call__(self, s: Tensor, a: Tensor) -> Step:
        return self.step(s, a, *self.model(s, a, slice(self.consulted)))

    def step(self, s: Tensor, a: Tensor, mean: Tensor, std: Tensor) -> Step:
        chosen, score = self.choose(s, a, mean[self.model.elites], std[self.model.elites])
        s_next, r, never = chosen[:, :-1], chosen[:, -1], torch.zeros_like(score)
        ended = self.terminated(s, a, s_next) if self.terminated else never
        r_min = self.transition_filter.min_reward if self.transition_filter else 0
        stopped = score < r_min if r_min else never
        u = mopo.uncertainty(std * self.column_scale)
        return Step(r, s_next, ended.float(), stopped.float(), score, u)

    def choose(self, s: Tensor, a: Tensor, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """One of the M × N candidates for (s', r), and its dynamics reward."""
        if self.select == "mean":
            candidates = mean.mean(dim=0, keepdim=True).clamp(self.model.low, self.model.high)
        else:
            candidates = self.model.draw(mean, std, self.draws).flatten(0, 1)  # (C, B, S + 1)
            if self.select == "random" or self.transition_filter is None:
                candidates = pick_at_random(candidates)[None]
        if self.transition_filter is None:
            return candidates[0], torch.zeros_like(s[:, 0])
        hints = [mean[..., :-1]] * self.shows_means
        choice, score = self.transition_filter.choose(s, a, candidates[..., :-1], *hints)
        return pick(candidates, choice), score


def pick(candidates: Tensor, choice: Tensor) -> Tensor:
    return candidates[choice, torch.arange(len(choice), device=choice.device)]


def pick_at_random(candidates: Tensor) -> Tensor:
    count, rows = candidates.shape[:2]
    return pick(candidates, torch.randint(count, (rows,), device=candidates.device))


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

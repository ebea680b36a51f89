"""Eq. 4: the transition filter, and model rollouts through it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from morec.buffer import Batch
from morec.dynamics import Ensemble
from morec.fast.mode import hot, in_chunks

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
    a: Tensor  # (B, A)
    r: Tensor  # (B,)
    s_next: Tensor  # (B, S)
    std: Tensor  # (B, K, S + 1), each consulted member's spread
    score: Tensor  # (B,), the dynamics reward of s'; 0 with no filter
    stopped: Tensor  # (B,) bool: the filter distrusts this transition
    terminal: Tensor  # (B,) bool: the task ends here


@dataclass(frozen=True)
class World:
    """The learned stand-in for the environment."""

    model: Ensemble
    members: tuple[int, int]  # first and past-last of the members that make candidates
    terminated: Score | None = None
    task_reward: Score | None = None  # where it is known, it replaces the model's
    transition_filter: TransitionFilter | None = None
    select: str = "reward"
    draws: int = 2
    all_spreads: bool = False  # also run the other members, for MOPO's penalty

    def step(self, s: Tensor, a: Tensor) -> Step:
        members = slice(*self.members)
        mean, std = self.model(s, a, slice(None) if self.all_spreads else members)
        used = members if self.all_spreads else slice(None)
        candidates = self.model.draw(mean[used], std[used], self.draws).flatten(0, 1)  # (C, B, S+1)
        if self.select == "mean":
            candidates = mean[used].mean(0, keepdim=True).clamp(self.model.low, self.model.high)
        elif self.select == "random" or self.transition_filter is None:
            choice = torch.randint(len(candidates), s.shape[:1], device=s.device)
            candidates = _pick(candidates, choice)[None]
        chosen, score = candidates[0], torch.zeros_like(s[:, 0])
        stopped = score.bool()
        if self.transition_filter is not None:
            elites = self.members == (0, self.model.elites.stop)  # then their prediction is at hand
            means = mean[used][..., :-1] if elites else None
            choice, score = self.transition_filter.choose(s, a, candidates[..., :-1], means)
            chosen, stopped = _pick(candidates, choice), score < self.transition_filter.min_reward
        s_next = chosen[:, :-1]
        r = self.task_reward(s, a, s_next) if self.task_reward else chosen[:, -1]
        terminal = self.terminated(s, a, s_next) if self.terminated else torch.zeros_like(stopped)
        return Step(a, r, s_next, std.transpose(0, 1), score, stopped, terminal)


def _pick(candidates: Tensor, choice: Tensor) -> Tensor:
    return candidates[choice, torch.arange(len(choice), device=choice.device)]


class Rollouts(NamedTuple):
    """Every step of a set of rollouts, one per row."""

    batch: Batch  # terminal is set where the task ended or the filter stopped
    stopped: Tensor  # (B,) bool: the filter alone ended the rollout here
    penalty: Tensor  # (B,)
    score: Tensor  # (B,), the dynamics reward
    origin: Tensor  # (B,), which start the row descends from
    depth: Tensor  # (B,), steps since that start


def look_ahead(batch: Batch, origin: Tensor, steps: int, gamma: float) -> Batch:
    """Each row of some rollouts as the next `steps` steps in one, for n-step returns.

    The further discount goes into `terminal`, so that a critic's target keeps its form.
    """
    order = origin.argsort(stable=True)  # each rollout's rows together, in the order of time
    s, a, r, s_next, terminal = (column[order] for column in batch)
    origin, last = origin[order], torch.arange(len(r), device=r.device)
    total, discount = r, torch.ones_like(r)
    for _ in range(steps - 1):
        following = (last + 1).clamp(max=len(r) - 1)
        goes_on = (following > last) & (origin[following] == origin)
        discount = torch.where(goes_on, gamma * (1 - terminal[last]) * discount, discount)
        last = last + goes_on
        total = total + goes_on * discount * r[last]
    return Batch(s, a, total, s_next[last], 1 - discount * (1 - terminal[last]))


def _no_penalty(std: Tensor) -> Tensor:
    return torch.zeros_like(std[:, 0, 0])


@hot
def _advance(
    world: World, policy: Policy, penalty: Callable[[Tensor], Tensor], s: Tensor
) -> tuple[Tensor, ...]:
    step = world.step(s, policy(s))
    ended = (step.stopped | step.terminal).float()
    return (
        Batch(s, step.a, step.r, step.s_next, ended).pack(),
        step.stopped & ~step.terminal,
        penalty(step.std),
        step.score,
    )


@torch.no_grad()
def roll_out(
    world: World,
    policy: Policy,
    s: Tensor,
    horizon: int,
    penalty: Callable[[Tensor], Tensor] = _no_penalty,
) -> Rollouts:
    """Follow the policy from each start for up to `horizon` steps, dropping those that end."""
    obs_dim, origin, steps = s.shape[1], torch.arange(len(s), device=s.device), []
    for depth in range(horizon):
        rows, *others = in_chunks(lambda x: _advance(world, policy, penalty, x.clone()), s)
        steps.append((rows, *others, origin, torch.full_like(origin, depth)))
        batch = Batch.unpack(rows, obs_dim)
        alive = (batch.terminal == 0).nonzero()[:, 0]  # the one wait for the device per step
        if len(alive) == 0:
            break
        s, origin = batch.s_next[alive], origin[alive]
    rows, *rest = (torch.cat(column) for column in zip(*steps, strict=True))
    return Rollouts(Batch.unpack(rows, obs_dim), *rest)

"""A fitted ensemble, ours, the paper's or a user's, as the rest of a run asks it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from morec.paper.buffer import Batch
from morec.paper.nets import EVERY_MEMBER
from morec.paper.protocols import Score
from morec.paper.rollout import FilteredModel, TransitionFilter, bounds_of, draw
from morec.recipe.ensemble import LinearEnsemble
from morec.recipe.history import Layout
from morec.settings import RolloutSettings

CONSTANT = 1e-8  # a standard deviation


@dataclass(frozen=True, eq=False)
class Model:
    ensemble: Callable[[Tensor, Tensor, slice], tuple[Tensor, Tensor]]
    layout: Layout
    elites: slice
    bounds: tuple[Tensor, Tensor]  # of a sample of (s', r)
    varies: Tensor  # (S,), False for a column whose next value is known exactly

    @staticmethod
    def of(ensemble: Any, layout: Layout, elites: int, rows: Callable[[], Batch]) -> "Model":
        """Our own ensemble keeps what any other takes from some logged `rows`."""
        if isinstance(ensemble, LinearEnsemble):
            bounds, spread = (ensemble.low, ensemble.high), ensemble.targets.std[:-1]
        else:
            s, a, _, s_next, _ = data = rows()
            bounds, spread = bounds_of(data), (s_next - layout.unchanged(s, a)).abs().amax(dim=0)
        return Model(ensemble, layout, slice(0, elites), bounds, spread > CONSTANT)

    def __call__(
        self, s: Tensor, a: Tensor, members: slice = EVERY_MEMBER
    ) -> tuple[Tensor, Tensor]:
        """s and a are (B, ·), or (K, B, ·) where each member has its own rows."""
        return self.ensemble(s, a, members)

    @property
    def count(self) -> int:
        """Of its elites."""
        return int(self.elites.stop - self.elites.start)

    def filtered(
        self, reward: Score | None, rollout: RolloutSettings, terminated: Score | None = None
    ) -> FilteredModel:
        chooser = None if reward is None else TransitionFilter.of(reward, rollout)
        return FilteredModel(self, chooser, terminated, self.count, rollout.draws, self.bounds)

    def elite_means(self, s: Tensor, a: Tensor) -> Tensor:
        """Each elite's mean s': (M, B, S)."""
        return self(s, a, self.elites)[0][..., :-1]

    def predict(self, s: Tensor, a: Tensor) -> Tensor:
        return self.elite_means(s, a).mean(dim=0)

    def guesses(self, s: Tensor, a: Tensor, draws: int) -> Tensor:
        """The elites' M × N candidates for s': (C, B, S)."""
        return draw(*self(s, a, self.elites), max(1, draws), self.bounds).flatten(0, 1)[..., :-1]

    def error(self, held_out: Batch) -> Tensor:
        """The root mean squared error of each column of s', and 0 for one that is exact: (S,)."""
        residual = held_out.s_next - self.predict(held_out.s, held_out.a)
        return residual.square().mean(dim=0).sqrt().clamp(min=CONSTANT) * self.varies


def relative_error(error: Tensor) -> float:
    """A model's held-out error as one number, in standard deviations of the readings."""
    return float(error.square().sum().div((error > 0).sum().clamp(min=1)).sqrt())


def disagreement(means: Tensor, error: Tensor) -> Tensor:
    """How far members' means (M, B, S) lie apart, in held-out errors (S,): (B,)."""
    offsets = (means - means.mean(dim=0)) * torch.where(error > 0, 1 / error, 0)
    squared = offsets.square().mean(dim=0).sum(dim=-1) / (error > 0).sum().clamp(min=1)
    return squared.clamp(min=1e-20).sqrt()  # whose gradient at 0 is infinite

"""Fits the ensemble in a minute, where Eq. 1 with Adam at a fixed rate takes an hour.

SOAP needs fewer steps, and β-NLL (Seitzer et al. 2022) keeps hard rows from being explained away
as noise.
"""

from typing import Any

import torch
from torch import Tensor, nn

from morec.fast.soap import Soap
from morec.paper.buffer import Batch, Rows
from morec.paper.dynamics import (
    BestMembers,
    Gaussians,
    ModelLearner,
    squared_errors,
    steps_per_epoch,
)
from morec.paper.nets import gaussian_log_density, one_cycle
from morec.recipe.ensemble import LinearEnsemble
from morec.recipe.history import Layout
from morec.settings import ModelSettings


def weighted_loss(model: LinearEnsemble, batch: Batch) -> Tensor:
    """Eq. 1, with each term weighted by its detached standard deviation."""
    mean, log_std = model.standardised(torch.cat([batch.s, batch.a], dim=-1))
    log_likelihood = gaussian_log_density(model.targets(model.target_of(batch)), mean, log_std)
    weight = log_std.detach().exp()
    penalty = model.bounds_penalty() * weight.mean()
    return -(weight * log_likelihood).mean(dim=(1, 2)).sum() + penalty


class QuickLearner(nn.Module):
    """`weights` are those of the held-out error, which picks each member's best epoch."""

    def __init__(
        self,
        layout: Layout,
        train: Rows,
        held_out: Rows,
        settings: ModelSettings,
        weights: Tensor | float = 1.0,
    ) -> None:
        super().__init__()
        self.rows, self.held_out, self.weights = train, held_out[:], weights
        self.settings, self.epochs = settings, settings.epochs
        self.model = LinearEnsemble(layout, settings)
        self.model.fit_scales(train.spread())
        self.best = BestMembers(self.model)
        self.optimiser = Soap(self.model.parameters(), settings.lr, settings.weight_decay, 1.0)

    def run_epoch(self, epoch: int) -> dict[str, float]:
        settings, steps = self.settings, steps_per_epoch(len(self.rows), self.settings)
        for step in range(steps):
            self.optimiser.lr = settings.lr * one_cycle(
                (epoch + (step + 0.5) / steps) / self.epochs
            )
            loss = self.update(self.rows.sample(settings.members, settings.batch_size))
        self.best.offer(self.model, squared_errors(self.model, self.held_out, self.weights))
        return {"model_loss": float(loss), "holdout_rmse": self.best.rmse(settings.elites)}

    def update(self, batch: Batch) -> Tensor:
        return self.optimiser.descend(weighted_loss(self.model, batch))

    def finish(self) -> Gaussians:
        return self.best.in_order()


def model_learner(as_printed: bool, layout: Layout, *arguments: Any) -> Any:
    """The paper's learner or ours, which take the same further arguments."""
    return ModelLearner(*arguments) if as_printed else QuickLearner(layout, *arguments)

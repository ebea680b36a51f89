"""Fits the ensemble in a minute, where Eq. 1 with Adam at a fixed rate takes an hour.

SOAP needs fewer steps, and β-NLL (Seitzer et al. 2022) keeps hard rows from being explained away
as noise.
"""

from torch import Tensor

from morec.config import DynamicsConfig
from morec.paper.buffer import Batch, Rows
from morec.paper.dynamics import Ensemble, ModelLearner, bounds_penalty
from morec.paper.nets import gaussian_log_density
from morec.recipe.soap import Soap


def weighted_loss(model: Ensemble, batch: Batch, nll_beta: float) -> Tensor:
    """Eq. 1, with each term weighted by its detached variance to the power β."""
    mean, log_std = model.standardised(batch.s, batch.a)
    log_likelihood = gaussian_log_density(model.targets(model.target_of(batch)), mean, log_std)
    weight = (2 * nll_beta * log_std.detach()).exp()
    return -(weight * log_likelihood).mean(dim=(1, 2)).sum() + bounds_penalty(model) * weight.mean()


class QuickLearner(ModelLearner):
    def __init__(
        self,
        model: Ensemble,
        train: Rows,
        held_out: Rows,
        config: DynamicsConfig,
        column_scale: Tensor | float = 1.0,
    ) -> None:
        super().__init__(model, train, held_out, config, column_scale)
        if config.optimiser == "soap":
            self.optimiser = Soap(model.parameters(), config.lr, config.weight_decay, max_norm=1.0)

    def loss(self, batch: Batch) -> Tensor:
        beta = self.config.nll_beta
        return weighted_loss(self.live, batch, beta) if beta else super().loss(batch)

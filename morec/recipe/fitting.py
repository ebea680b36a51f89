"""Fits the ensemble in a minute, where Eq. 1 with Adam at a fixed rate takes an hour.

The rate rises and then decays to zero. β-NLL (Seitzer et al. 2022) keeps hard rows from being
explained away as noise.
"""

from torch import Tensor

from morec.config import DynamicsConfig
from morec.paper.buffer import Batch, Rows
from morec.paper.dynamics import Ensemble, ModelLearner, bounds_penalty
from morec.paper.nets import gaussian_log_density
from morec.recipe.soap import Soap, one_cycle

MOST_PASSES_PER_EPOCH = 5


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
        self.steps = min(self.steps, MOST_PASSES_PER_EPOCH * -(-len(train) // config.batch_size))
        if config.optimiser == "soap":
            self.optimiser = Soap(model.parameters(), config.lr, config.weight_decay, max_norm=1.0)

    def rate(self, progress: float) -> float:
        return self.config.lr * (one_cycle(progress) if self.config.one_cycle else 1)

    def descend(self, rows: Tensor) -> Tensor:
        if not self.config.nll_beta:
            return super().descend(rows)
        batch = Batch.unpack(rows, self.rows.obs_dim)
        return self.optimiser.descend(weighted_loss(self.live, batch, self.config.nll_beta))

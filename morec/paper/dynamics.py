"""The dynamics ensemble: Gaussian models of (s' - s, r), fitted by Eq. 1."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .buffer import Batch, Rows
from .nets import EVERY_MEMBER, MLP, Adam, Standardiser, gaussian_log_density, one_cycle
from .protocols import Dynamics
from .settings import ModelSettings

MOST_PASSES_PER_EPOCH = 5


class Gaussians(nn.Module):
    """K networks from x to a diagonal Gaussian over y, which standardise both."""

    def __init__(self, inputs: int, hidden: Sequence[int], outputs: int, members: int) -> None:
        super().__init__()
        self.inputs, self.targets = Standardiser(inputs), Standardiser(outputs)
        self.net = MLP([inputs, *hidden, 2 * outputs], members, F.silu)
        self.max_log_var = nn.Parameter(torch.full((members, 1, outputs), 0.5))
        self.min_log_var = nn.Parameter(torch.full((members, 1, outputs), -10.0))

    def standardised(self, x: Tensor, members: slice = EVERY_MEMBER) -> tuple[Tensor, Tensor]:
        """Mean and log standard deviation of the standardised y: (K, B, ·) each."""
        mean, log_var = self.net(self.inputs(x), members).chunk(2, dim=-1)
        high, low = self.max_log_var[members], self.min_log_var[members]
        log_var = low + F.softplus(high - F.softplus(high - log_var) - low)
        return mean, log_var / 2

    def predict(self, x: Tensor, members: slice) -> tuple[Tensor, Tensor]:
        mean, log_std = self.standardised(x, members)
        return self.targets.restore(mean), log_std.exp() * self.targets.std

    def bounds_penalty(self) -> Tensor:
        """Draws the learned limits of the log variance together."""
        return 0.005 * (self.max_log_var - self.min_log_var).mean(dim=0).sum()


class Ensemble(Gaussians):
    """P_θ(s', r | s, a) for K members."""

    def __init__(self, obs_dim: int, action_dim: int, settings: ModelSettings) -> None:
        super().__init__(obs_dim + action_dim, settings.hidden, obs_dim + 1, settings.members)

    def forward(self, s: Tensor, a: Tensor, members: slice = EVERY_MEMBER) -> tuple[Tensor, Tensor]:
        """Mean and standard deviation of (s', r): (K, B, S + 1) each."""
        change, std = self.predict(torch.cat([s, a], dim=-1), members)
        return change + F.pad(s, (0, 1)), std


def inputs_and_targets(batch: Batch) -> tuple[Tensor, Tensor]:
    s, a, r, s_next, _ = batch
    return torch.cat([s, a], dim=-1), torch.cat([s_next - s, r[..., None]], dim=-1)


def model_loss(model: Gaussians, x: Tensor, y: Tensor) -> Tensor:
    """Eq. 1, negated and summed over members. Each member has its own rows: (K, B, ·)."""
    log_likelihood = gaussian_log_density(model.targets(y), *model.standardised(x))
    return -log_likelihood.mean(dim=(1, 2)).sum() + model.bounds_penalty()


def steps_per_epoch(rows: int, settings: ModelSettings) -> int:
    one_pass = -(-rows // settings.batch_size)
    return min(settings.steps or one_pass, MOST_PASSES_PER_EPOCH * one_pass)


@torch.no_grad()
def squared_errors(model: Dynamics, batch: Batch, weights: Tensor | float = 1.0) -> Tensor:
    """Each member's mean squared error, with these `weights` on the columns of (s', r): (K,)."""
    errors = model(batch.s, batch.a)[0] - torch.column_stack([batch.s_next, batch.r])
    return (errors * weights).square().mean(dim=(1, 2))


class BestMembers(nn.Module):
    """Each member's weights from the epoch of its lowest held-out error."""

    def __init__(self, model: Gaussians) -> None:
        super().__init__()
        self.model = copy.deepcopy(model).requires_grad_(False)
        self.error = nn.Buffer(torch.full((len(model.max_log_var),), torch.inf))

    @torch.no_grad()
    def offer(self, model: Gaussians, error: Tensor, least_gain: float = 0.0) -> Tensor:
        """Whether any member was better than its best."""
        improved = error < self.error * (1 - least_gain)
        self.error[improved] = error[improved]
        for best, new in zip(self.model.parameters(), model.parameters(), strict=True):
            best[improved] = new[improved]
        return improved.any()

    def rmse(self, elites: int) -> float:
        return float(self.error.sort().values[:elites].mean().sqrt())

    def in_order(self) -> Gaussians:
        """The elites come first."""
        model, order = copy.deepcopy(self.model), self.error.argsort()
        for parameter in model.parameters():
            parameter.copy_(parameter[order])
        return model


class ModelLearner(nn.Module):
    """Algorithm 1, line 2. `weights` are those of the held-out error, which picks the elites."""

    def __init__(
        self, train: Rows, held_out: Rows, settings: ModelSettings, weights: Tensor | float = 1.0
    ) -> None:
        super().__init__()
        self.rows, self.held_out, self.weights = train, held_out[:], weights
        self.settings, self.epochs = settings, settings.epochs
        self.model = Ensemble(train.obs_dim, train.action_dim, settings)
        x, y = inputs_and_targets(train.spread())
        self.model.inputs.fit(x)
        self.model.targets.fit(y)
        self.best = BestMembers(self.model)
        self.optimiser = Adam(self.model.parameters(), settings.lr, settings.weight_decay, 1.0)
        self.stale_epochs: Tensor = nn.Buffer(torch.tensor(0))
        self.resample = train.positions(settings.members, len(train)) if settings.patience else None

    def run_epoch(self, epoch: int) -> dict[str, float] | None:
        settings, steps = self.settings, steps_per_epoch(len(self.rows), self.settings)
        if 0 < settings.patience <= self.stale_epochs:
            return None
        for step in range(steps):
            positions = self.rows.positions(settings.members, settings.batch_size)
            if self.resample is None:
                progress = (epoch + (step + 0.5) / steps) / self.epochs
                self.optimiser.lr = settings.lr * one_cycle(progress)
            else:
                positions = self.resample.gather(1, positions)
            loss = self.update(self.rows[positions])
        error = squared_errors(self.model, self.held_out, self.weights)
        improved = self.best.offer(self.model, error, 0.01 if settings.patience else 0.0)
        self.stale_epochs = (self.stale_epochs + 1) * ~improved
        return {"model_loss": float(loss), "holdout_rmse": self.best.rmse(settings.elites)}

    def update(self, batch: Batch) -> Tensor:
        return self.optimiser.descend(model_loss(self.model, *inputs_and_targets(batch)))

    def finish(self) -> Gaussians:
        return self.best.in_order()

"""The dynamics ensemble: Gaussian models of (s' - s, r), fitted by Eq. 1."""

import copy

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.config import DynamicsConfig
from morec.paper.buffer import Batch, Rows
from morec.paper.engine import Current
from morec.paper.nets import MLP, Adam, Standardiser, gaussian_log_density, one_cycle

MOST_PASSES_PER_EPOCH = 5


class Ensemble(nn.Module):
    """P_θ(s', r | s, a) for K members, sorted by held-out error: the elites come first."""

    def __init__(self, obs_dim: int, action_dim: int, config: DynamicsConfig) -> None:
        super().__init__()
        inputs, outputs = obs_dim + action_dim, obs_dim + 1
        self.members, self.elites = config.members, slice(config.elites)
        self.inputs, self.targets = Standardiser(inputs), Standardiser(outputs)
        self.net = MLP([inputs, *config.hidden, 2 * outputs], config.members, F.silu)
        self.max_log_var = nn.Parameter(torch.full((config.members, 1, outputs), 0.5))
        self.min_log_var = nn.Parameter(torch.full((config.members, 1, outputs), -10.0))
        self.low: Tensor = nn.Buffer(torch.full((outputs,), -torch.inf))
        self.high: Tensor = nn.Buffer(torch.full((outputs,), torch.inf))

    def fit_scales(self, data: Batch) -> None:
        self.inputs.fit(torch.cat([data.s, data.a], dim=-1))
        self.targets.fit(self.target_of(data))
        # Long rollouts can run away to infinity. Allow twice the data's range on either side.
        low, high = torch.column_stack([data.s_next, data.r]).aminmax(dim=0)
        self.low, self.high = low - 2 * (high - low), high + 2 * (high - low)

    def baseline(self, s: Tensor, a: Tensor) -> Tensor:
        """The guess at (s', r) that the networks correct: (s, 0)."""
        return F.pad(s, (0, 1))

    def target_of(self, batch: Batch) -> Tensor:
        return torch.cat([batch.s_next, batch.r[..., None]], -1) - self.baseline(batch.s, batch.a)

    def standardised(
        self, s: Tensor, a: Tensor, members: slice = slice(None)
    ) -> tuple[Tensor, Tensor]:
        """Mean and log standard deviation of the standardised target: (K, B, S + 1) each."""
        mean, log_var = self.net(self.inputs(torch.cat([s, a], dim=-1)), members).chunk(2, dim=-1)
        high, low = self.max_log_var[members], self.min_log_var[members]
        log_var = low + F.softplus(high - F.softplus(high - log_var) - low)
        return mean, log_var / 2

    def forward(self, s: Tensor, a: Tensor, members: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Mean and standard deviation of (s', r): (K, B, S + 1) each."""
        mean, log_std = self.standardised(s, a, members)
        return self.targets.restore(mean) + self.baseline(s, a), log_std.exp() * self.targets.std

    def draw(self, mean: Tensor, std: Tensor, draws: int) -> Tensor:
        """`draws` samples of (s', r) from each member: (draws, K, B, S + 1)."""
        noise = torch.randn(draws, *mean.shape, device=mean.device)
        return (mean + std * noise).clamp(self.low, self.high)


def model_loss(model: Ensemble, batch: Batch) -> Tensor:
    """Eq. 1, negated and summed over members. Each member has its own rows: (K, B, ·)."""
    mean, log_std = model.standardised(batch.s, batch.a)
    log_likelihood = gaussian_log_density(model.targets(model.target_of(batch)), mean, log_std)
    return -log_likelihood.mean(dim=(1, 2)).sum() + bounds_penalty(model)


def bounds_penalty(model: Ensemble) -> Tensor:
    """Draws the learned limits of the log variance together."""
    return 0.005 * (model.max_log_var - model.min_log_var).mean(dim=0).sum()


class ModelLearner(nn.Module):
    """Algorithm 1, line 2. `column_scale` weighs the columns of (s', r) in the held-out error."""

    def __init__(
        self,
        model: Ensemble,
        train: Rows,
        held_out: Rows,
        config: DynamicsConfig,
        column_scale: Tensor | float = 1.0,
    ) -> None:
        super().__init__()
        self.rows, self.held_out, self.config = train, held_out[:], config
        self.epochs, self.column_scale = config.epochs, column_scale
        one_pass = -(-len(train) // config.batch_size)
        self.steps = min(config.steps or one_pass, MOST_PASSES_PER_EPOCH * one_pass)
        model.fit_scales(train.spread())
        self.live, self.best = model, copy.deepcopy(model).requires_grad_(False)
        self.optimiser = Adam(model.parameters(), config.lr, config.weight_decay, max_norm=1.0)
        self.best_error = nn.Buffer(torch.full((config.members,), torch.inf))
        self.stale_epochs: Tensor = nn.Buffer(torch.tensor(0))
        shape = (config.members, len(train))
        self.resample = torch.randint(len(train), shape) if config.bootstrap else None

    def run_epoch(self, epoch: int) -> dict[str, float] | None:
        """Fit for one epoch. None means that fitting has stopped early."""
        if 0 < self.config.patience <= self.stale_epochs:
            return None
        for step in range(self.steps):
            progress = (epoch + (step + 0.5) / self.steps) / self.epochs
            self.optimiser.lr = self.config.lr * (
                one_cycle(progress) if self.config.one_cycle else 1
            )
            positions = self.rows.positions(self.config.members, self.config.batch_size)
            if self.resample is not None:
                positions = self.resample.gather(1, positions)
            loss = Current.engine.train(self.descend, self, self.rows.packed(positions))
        self._keep_best()
        rmse = self.best_error.sort().values[self.best.elites].mean().sqrt()
        return {"model_loss": float(loss), "holdout_rmse": float(rmse)}

    def loss(self, batch: Batch) -> Tensor:
        return model_loss(self.live, batch)

    def descend(self, rows: Tensor) -> Tensor:
        return self.optimiser.descend(self.loss(Batch.unpack(rows, self.rows.obs_dim)))

    @torch.no_grad()
    def _keep_best(self) -> None:
        s, a, r, s_next, _ = self.held_out
        errors = (self.live(s, a)[0] - torch.column_stack([s_next, r])) * self.column_scale
        error = errors.square().mean(dim=(1, 2))
        improved = error < self.best_error * (0.99 if self.config.patience else 1.0)
        self.best_error[improved] = error[improved]
        self.stale_epochs = (self.stale_epochs + 1) * ~improved.any()
        for best, live in zip(self.best.parameters(), self.live.parameters(), strict=True):
            best[improved] = live[improved]

    def finish(self) -> Ensemble:
        """The best weights of each member, elites first."""
        model, order = copy.deepcopy(self.best), self.best_error.argsort()
        for parameter in model.parameters():
            parameter.copy_(parameter[order])
        return model

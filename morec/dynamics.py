"""The dynamics ensemble: Gaussian models of (s' - s, r), fitted by Eq. 1."""

import copy

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.buffer import Batch, Layout, Rows
from morec.config import DynamicsConfig
from morec.fast.fuse import fuse
from morec.nets import MLP, Adam, Standardiser, cosine_decay, gaussian_log_density

MOST_PASSES_PER_EPOCH = 5
RIDGE = 1e-6
WARM_UP = 0.1  # share of a one-cycle schedule


class Ensemble(nn.Module):
    """P_θ(s', r | s, a) for K members, sorted by held-out error: the elites come first."""

    low: Tensor
    high: Tensor
    linear: Tensor | None

    def __init__(self, layout: Layout, config: DynamicsConfig) -> None:
        super().__init__()
        self.layout, obs_dim, action_dim = layout, layout.obs_dim, layout.action_dim
        outputs = obs_dim + 1
        self.members, self.elites = config.members, slice(config.elites)
        self.inputs, self.targets = Standardiser(obs_dim + action_dim), Standardiser(outputs)
        sizes = [obs_dim + action_dim, *config.hidden, 2 * outputs]
        self.net = MLP(sizes, config.members, F.silu)
        self.max_log_var = nn.Parameter(torch.full((config.members, 1, outputs), 0.5))
        self.min_log_var = nn.Parameter(torch.full((config.members, 1, outputs), -10.0))
        self.register_buffer("low", torch.full((outputs,), -torch.inf))
        self.register_buffer("high", torch.full((outputs,), torch.inf))
        linear = torch.zeros(sizes[0], outputs) if config.linear_part else None
        self.register_buffer("linear", linear)

    def fit_scales(self, data: Batch) -> None:
        self.inputs.fit(torch.cat([data.s, data.a], dim=-1))
        if self.linear is not None:  # ridge regression; the networks learn what it leaves
            x = self.inputs(torch.cat([data.s, data.a], dim=-1)).cpu().double()
            gram = x.T @ x + RIDGE * len(x) * torch.eye(x.shape[1], device="cpu")
            self.linear += torch.linalg.solve(gram, x.T @ self.target_of(data).cpu().double()).to(
                self.linear
            )
        self.targets.fit(self.target_of(data))
        # Long rollouts can run away to infinity. Allow twice the data's range on either side.
        low, high = torch.column_stack([data.s_next, data.r]).aminmax(dim=0)
        self.low, self.high = low - 2 * (high - low), high + 2 * (high - low)

    def standardised(
        self, s: Tensor, a: Tensor, members: slice = slice(None)
    ) -> tuple[Tensor, Tensor]:
        """Mean and log standard deviation of the standardised (s' - s, r): (K, B, S + 1) each."""
        mean, log_var = self.net(self.inputs(torch.cat([s, a], dim=-1)), members).chunk(2, dim=-1)
        high, low = self.max_log_var[members], self.min_log_var[members]
        log_var = low + F.softplus(high - F.softplus(high - log_var) - low)
        return mean, log_var / 2

    def forward(self, s: Tensor, a: Tensor, members: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Mean and standard deviation of (s', r): (K, B, S + 1) each."""
        mean, log_std = self.standardised(s, a, members)
        mean = self.targets.restore(mean) + self._baseline(s, a)
        return mean, log_std.exp() * self.targets.std

    def predict(self, s: Tensor, a: Tensor) -> Tensor:
        """The elites' mean s': (B, S)."""
        return self.elite_means(s, a).mean(dim=0)

    def elite_means(self, s: Tensor, a: Tensor) -> Tensor:
        """Each elite's mean s': (M, B, S)."""
        return self(s, a, self.elites)[0][..., :-1]

    def draw(self, mean: Tensor, std: Tensor, draws: int) -> Tensor:
        """`draws` samples of (s', r) from each member: (draws, K, B, S + 1)."""
        noise = torch.randn(draws, *mean.shape, device=mean.device)
        return (mean + std * noise).clamp(self.low, self.high)

    def guesses(self, s: Tensor, a: Tensor, draws: int) -> Tensor:
        """The elites' M × N candidates for s': (C, B, S)."""
        mean, std = self(s, a, self.elites)
        return self.draw(mean, std, draws).flatten(0, 1)[..., :-1]

    def target_of(self, batch: Batch) -> Tensor:
        """What the networks learn: (s' - s, r), less any linear part."""
        return torch.cat([batch.s_next, batch.r[..., None]], -1) - self._baseline(batch.s, batch.a)

    def _baseline(self, s: Tensor, a: Tensor) -> Tensor:
        unchanged = F.pad(self.layout.unchanged(s, a), (0, 1))
        if self.linear is None:
            return unchanged
        return unchanged + self.inputs(torch.cat([s, a], dim=-1)) @ self.linear


def model_loss(model: Ensemble, batch: Batch, nll_beta: float) -> Tensor:
    """Eq. 1, negated and summed over members. Each member has its own rows: (K, B, ·).

    With nll_beta > 0 this is β-NLL (Seitzer et al. 2022), which keeps hard rows from being
    explained away as noise.
    """
    mean, log_std = model.standardised(batch.s, batch.a)
    log_likelihood = gaussian_log_density(model.targets(model.target_of(batch)), mean, log_std)
    weight = (2 * nll_beta * log_std.detach()).exp()
    bounds = 0.005 * (model.max_log_var - model.min_log_var).mean(dim=0).sum()
    return -(weight * log_likelihood).mean(dim=(1, 2)).sum() + bounds * weight.mean()


@torch.no_grad()
def squared_errors(model: Ensemble, batch: Batch) -> Tensor:
    """Each member's mean squared error in each column of (s', r): (K, S + 1)."""
    mean, _ = model(batch.s, batch.a)
    return (mean - torch.column_stack([batch.s_next, batch.r])).square().mean(dim=1)


class ModelLearner(nn.Module):
    """Algorithm 1, line 2. `model` holds each member's best weights so far.

    `column_scale` gives the columns of (s', r) their weight in the held-out error.
    """

    best_error: Tensor
    stale_epochs: Tensor

    def __init__(
        self, train: Rows, held_out: Rows, config: DynamicsConfig, column_scale: Tensor
    ) -> None:
        super().__init__()
        self.rows, self.held_out, self.config = train, held_out[:], config
        self.column_scale = column_scale
        self.live = Ensemble(train.layout, config)
        self.live.fit_scales(train.spread())
        self.model = copy.deepcopy(self.live).requires_grad_(False)
        self.optimiser = Adam(self.live.parameters(), config.lr, config.weight_decay, max_norm=1.0)
        self.register_buffer("best_error", torch.full((config.members,), torch.inf))
        self.register_buffer("stale_epochs", torch.tensor(0))
        one_pass = -(-len(train) // config.batch_size)
        self.epochs = config.epochs
        self.steps = min(config.steps, MOST_PASSES_PER_EPOCH * one_pass) or one_pass
        self.resample = None
        if config.bootstrap:
            shape = (config.members, len(train))
            self.resample = torch.randint(len(train), shape, dtype=torch.int32)
        self.descend = fuse(self._descend, self.live, self.optimiser)

    def _descend(self, rows: Tensor) -> Tensor:
        batch = Batch.unpack(rows, self.rows.obs_dim)
        return self.optimiser.descend(model_loss(self.live, batch, self.config.nll_beta))

    def run_epoch(self, epoch: int) -> dict[str, float] | None:
        """Fit for one epoch. None means that fitting has stopped early."""
        config = self.config
        if 0 < config.patience <= self.stale_epochs:
            return None
        for step in range(self.steps):
            if config.one_cycle:
                progress = (epoch + (step + 0.5) / self.steps) / self.epochs
                self.optimiser.lr = config.lr * min(progress / WARM_UP, cosine_decay(progress))
            positions = self.rows.positions(config.members, config.batch_size)
            if self.resample is not None:
                positions = self.resample.gather(1, positions)
            loss = self.descend(self.rows.packed(positions))
        self._keep_best()
        rmse = self.best_error.sort().values[self.model.elites].mean().sqrt()
        return {"model_loss": float(loss), "holdout_rmse": float(rmse)}

    @torch.no_grad()
    def _keep_best(self) -> None:
        error = (squared_errors(self.live, self.held_out) * self.column_scale**2).mean(dim=-1)
        improved = error < self.best_error * (0.99 if self.config.patience else 1.0)
        self.best_error[improved] = error[improved]
        self.stale_epochs = (self.stale_epochs + 1) * ~improved.any()
        for best, live in zip(self.model.parameters(), self.live.parameters(), strict=True):
            best[improved] = live[improved]

    def finish(self) -> Ensemble:
        """The best weights of each member, elites first."""
        model, order = copy.deepcopy(self.model), self.best_error.argsort()
        for parameter in model.parameters():
            parameter.copy_(parameter[order])
        return model

"""The dynamics reward: Eq. 2, Eq. 3 and Algorithm 2, with networks."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.buffer import Batch, Layout, Rows
from morec.config import RewardConfig, given
from morec.dynamics import Ensemble
from morec.fast.mode import hot, in_chunks
from morec.nets import MLP, Adam, Standardiser
from morec.ppo import PPO, GaussianMLP

CALIBRATED_STOP = 0.6  # the paper's r_min
CALIBRATED_SPREAD = 0.3  # of the logits of one step's candidates: three times the paper's κ
ROUNDS_PER_EPOCH = 50
MEMBERS_AT_ONCE = 8  # bounds the memory that the discriminators' activations take


class DynamicsReward(nn.Module):
    """r^D(s, a, s') of Eq. 3, from the last L discriminators."""

    slope: Tensor
    shift: Tensor

    def __init__(self, layout: Layout, config: RewardConfig) -> None:
        super().__init__()
        self.layout, obs_dim, action_dim = layout, layout.obs_dim, layout.action_dim
        self.count = min(config.keep, -(-config.iterations // config.keep_every))
        self.inputs, self.changes = Standardiser(obs_dim + action_dim), Standardiser(obs_dim)
        self.sizes = [2 * obs_dim + action_dim, *config.hidden, 1]
        self.discriminators = MLP(self.sizes, self.count).requires_grad_(False)
        self.register_buffer("slope", torch.tensor(1.0))
        self.register_buffer("shift", torch.tensor(0.0))

    def features(self, s: Tensor, a: Tensor, s_next: Tensor) -> Tensor:
        """Standardised (s, a, s' - s). s_next may hold several candidates: (..., B, S)."""
        given_part = self.inputs(torch.cat([s, a], dim=-1)).expand(*s_next.shape[:-1], -1)
        return torch.cat([given_part, self.changes(s_next - self.layout.unchanged(s, a))], dim=-1)

    def apply_change(self, s: Tensor, a: Tensor, change: Tensor) -> Tensor:
        """The s' that has this standardised s' - s."""
        return self.layout.unchanged(s, a) + self.changes.restore(change)

    def logit(self, features: Tensor) -> Tensor:
        """log(D / (1 - D)) for the mean D of the discriminators, without rounding D to 0 or 1."""
        x = features.flatten(end_dim=-2)
        groups = [slice(k, k + MEMBERS_AT_ONCE) for k in range(0, self.count, MEMBERS_AT_ONCE)]
        logits = torch.cat([self.discriminators(x, group) for group in groups])  # (L, B, 1)
        logit = F.logsigmoid(logits).logsumexp(dim=0) - F.logsigmoid(-logits).logsumexp(dim=0)
        return logit.view(features.shape[:-1])

    def from_logit(self, logit: Tensor) -> Tensor:
        """Eq. 3, since -log(1 - D) = softplus(logit D). Uncalibrated, slope is 1 and shift 0."""
        return F.softplus(self.slope * logit + self.shift)

    def forward(self, s: Tensor, a: Tensor, s_next: Tensor) -> Tensor:
        return self.from_logit(self.logit(self.features(s, a, s_next)))

    def calibrate(self, logits: Tensor, stop_quantile: float) -> None:
        """Make r_min and κ mean the same on all data, from held-out candidates' logits: (B, C).

        The best candidate falls under 0.6 on `stop_quantile` of the steps, and a typical step's
        candidates differ by 0.3. The order of any two transitions stays as it is.
        """
        spread = logits.std(dim=1, correction=0).median()
        self.slope = torch.where(spread > 0, CALIBRATED_SPREAD / spread, 1.0)
        stop_logit = logits.amax(dim=1).quantile(stop_quantile)
        self.shift = math.log(math.expm1(CALIBRATED_STOP)) - self.slope * stop_logit


def objective(real_logits: Tensor, fake_logits: Tensor) -> Tensor:
    """ℓ(D, P) of Eq. 2."""
    return F.logsigmoid(real_logits).mean() + F.logsigmoid(-fake_logits).mean()


@hot
def discriminator_loss(discriminator: MLP, real: Tensor, fake: Tensor, eta: float) -> Tensor:
    """Eq. 5, negated: Eq. 2 less a penalty on the logit's gradient between real and fake rows."""
    between = torch.lerp(real, fake, torch.rand_like(real[:, :1]))
    gradient = torch.func.grad(lambda x: discriminator(x).sum())(between)
    logits = discriminator(torch.cat([real, fake]))
    return -objective(*logits.chunk(2)) + eta * gradient.square().sum(dim=-1).mean()


@hot
def model_guess(model: Ensemble, s: Tensor, a: Tensor) -> Tensor:
    """One next state per row, each elite serving an equal share of the rows."""
    elites = model.elites.stop
    mean, std = model(s.unflatten(0, (elites, -1)), a.unflatten(0, (elites, -1)), model.elites)
    return model.draw(mean, std, 1).flatten(end_dim=2)[:, :-1]


class RewardLearner(nn.Module):
    """Algorithm 2. The adversary is a policy whose state is (s, a) and whose action is s' - s."""

    def __init__(self, train: Rows, held_out: Rows, model: Ensemble, config: RewardConfig) -> None:
        super().__init__()
        self.rows, self.held_out, self.config = train, held_out, config
        self.model = model
        self.epochs = -(-config.iterations // ROUNDS_PER_EPOCH)
        self.reward = DynamicsReward(train.layout, config)
        data = train.spread()
        self.reward.inputs.fit(torch.cat([data.s, data.a], dim=-1))
        self.reward.changes.fit(data.s_next - train.layout.unchanged(data.s, data.a))
        self.discriminator = MLP(self.reward.sizes)
        self.optimiser = Adam(self.discriminator.parameters(), config.lr)
        inputs, hidden = train.obs_dim + train.action_dim, config.adversary_hidden
        self.adversary = PPO(
            GaussianMLP(inputs, hidden, train.obs_dim),
            MLP([inputs, *hidden, 1]),
            config.adversary_lr,
            config.value_lr,
        )

    def run_epoch(self, epoch: int) -> dict[str, float]:
        config, first = self.config, epoch * ROUNDS_PER_EPOCH
        for t in range(first, min(first + ROUNDS_PER_EPOCH, config.iterations)):
            loss = self.update_discriminator()
            self.update_adversary()
            age, offset = divmod(config.iterations - 1 - t, config.keep_every)
            if offset == 0 and age < self.reward.count:
                self._keep(age)
        return {"discriminator_loss": float(loss)}

    def update_discriminator(self) -> Tensor:
        """Algorithm 2, line 3."""
        config = self.config
        batch = self.rows.sample(config.steps * config.batch_size)
        real = self.reward.features(batch.s, batch.a, batch.s_next)
        fake = self.reward.features(batch.s, batch.a, self._fakes(batch))
        for step in range(config.steps):
            pair = (x[step :: config.steps].contiguous() for x in (real, fake))
            eta = given(config.gradient_penalty)
            loss = self.optimiser.descend(discriminator_loss(self.discriminator, *pair, eta))
        return loss

    def update_adversary(self) -> None:
        """Algorithm 2, line 4: PPO on the reward -log(1 - D_t). Eq. 2 makes episodes one step."""
        s, a, *_ = self.rows.sample(self.config.batch_size)
        x = self.reward.inputs(torch.cat([s, a], dim=-1))
        change, log_prob = self.adversary.act(x)
        with torch.no_grad():
            fake = self.reward.features(s, a, self.reward.apply_change(s, a, change))
            returns = F.softplus(self.discriminator(fake)).squeeze(-1)
        self.adversary.update(x, change, log_prob, returns, self.config.adversary_steps)

    @torch.no_grad()
    def _fakes(self, batch: Batch) -> Tensor:
        """Next states from the dynamics ensemble for the first rows, then from the adversary."""
        elites = self.model.elites.stop
        split = int(self.config.model_negatives * len(batch.s)) // elites * elites
        s, a = batch.s[split:], batch.a[split:]
        change, _ = self.adversary.act(self.reward.inputs(torch.cat([s, a], dim=-1)))
        fakes = self.reward.apply_change(s, a, change)
        if split == 0:
            return fakes
        return torch.cat([model_guess(self.model, batch.s[:split], batch.a[:split]), fakes])

    @torch.no_grad()
    def _keep(self, slot: int) -> None:
        kept, current = self.reward.discriminators.parameters(), self.discriminator.parameters()
        for stack, weights in zip(kept, current, strict=True):
            stack[slot] = weights

    @torch.no_grad()
    def finish(self, draws: int = 2) -> DynamicsReward:
        """Algorithm 2's output, calibrated on the model's guesses at held-out rows."""

        def candidate_logits(s: Tensor, a: Tensor) -> tuple[Tensor]:
            guesses = self.model.guesses(s, a, draws)
            return (self.reward.logit(self.reward.features(s, a, guesses)).T,)

        if self.config.stop_quantile > 0:
            s, a, *_ = self.held_out[:]
            self.reward.calibrate(*in_chunks(candidate_logits, s, a), self.config.stop_quantile)
        return self.reward

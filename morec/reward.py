"""The dynamics reward: Eq. 2, Eq. 3 and Algorithm 2, with networks.

The paper's discriminator reads (s, a, s' - s). With `residual_input` it also reads s' less the
ensemble's prediction: without that, it cannot see errors as small as a well-fitted model's.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.buffer import Batch, Rows
from morec.config import RewardConfig, given
from morec.dynamics import Ensemble
from morec.fast.mode import hot, in_chunks
from morec.nets import MLP, Adam, Standardiser
from morec.ppo import PPO, GaussianMLP

CALIBRATED_STOP = 0.6  # the paper's r_min
CALIBRATED_SPREAD = 0.3  # of the logits of one step's candidates: three times the paper's κ
LARGE_ERROR_EMPHASIS = 3.0
# In residual standard deviations. Narrower fakes would not teach that far-off states are worse.
ADVERSARY_LEAST_SPREAD = 2.0
ROUNDS_PER_EPOCH = 50
MEMBERS_AT_ONCE = 8  # bounds the memory that the discriminators' activations take


class DynamicsReward(nn.Module):
    """r^D(s, a, s') of Eq. 3, from the last L discriminators.

    s' may hold several candidates per row: (..., B, S). A caller that has the elites' means at
    hand, (M, B, S), passes them as `means`.
    """

    slope: Tensor
    shift: Tensor
    residual_std: Tensor
    residual_weight: Tensor

    def __init__(self, model: Ensemble, config: RewardConfig) -> None:
        super().__init__()
        self.layout = layout = model.layout
        self.count = min(config.keep, -(-config.iterations // config.keep_every))
        self.inputs = Standardiser(layout.obs_dim + layout.action_dim)
        self.changes = Standardiser(layout.obs_dim)
        # A bound method, so that the model's weights are not stored a second time.
        self.elite_means, self.uses_residual = model.elite_means, config.residual_input
        self.disagreement_weight = (config.disagreement_weight or 0) * config.residual_input
        width = (2 + self.uses_residual) * layout.obs_dim + layout.action_dim
        width += self.disagreement_weight > 0
        self.sizes = [width, *config.hidden, 1]
        self.discriminators = MLP(self.sizes, self.count).requires_grad_(False)
        self.register_buffer("residual_std", torch.ones(layout.obs_dim))
        self.register_buffer("residual_weight", torch.ones(layout.obs_dim))
        self.register_buffer("slope", torch.tensor(1.0))
        self.register_buffer("shift", torch.tensor(0.0))

    def fit_scales(self, data: Batch, held_out: Batch, column_scale: Tensor) -> None:
        """Residuals are standardised, with more weight on the columns that err the most."""
        self.inputs.fit(torch.cat([data.s, data.a], dim=-1))
        self.changes.fit(data.s_next - self.layout.unchanged(data.s, data.a))
        residual = held_out.s_next - self.elite_means(held_out.s, held_out.a).mean(dim=0)
        varies = self.changes.std > 1e-8
        self.residual_std = residual.square().mean(dim=0).sqrt().clamp(min=1e-8) * varies
        error = self.residual_std * column_scale
        emphasis = LARGE_ERROR_EMPHASIS * error / error.square().sum().div(varies.sum()).sqrt()
        self.residual_weight = torch.where(varies, (1 + emphasis**2).sqrt() / self.residual_std, 0)

    def features(self, s: Tensor, a: Tensor, s_next: Tensor, means: Tensor | None = None) -> Tensor:
        parts = [
            self.inputs(torch.cat([s, a], dim=-1)).expand(*s_next.shape[:-1], -1),
            self.changes(s_next - self.layout.unchanged(s, a)),
        ]
        if self.uses_residual:
            means = self.elite_means(s, a) if means is None else means
            parts.append((s_next - means.mean(dim=0)) * self.residual_weight)
            if self.disagreement_weight:
                spread = self.disagreement_weight * self.disagreement(means)
                parts.append(spread[:, None].expand(*s_next.shape[:-1], 1))
        return torch.cat(parts, dim=-1)

    def disagreement(self, means: Tensor) -> Tensor:
        """How far the elites' means lie apart, in held-out errors: (M, B, S) -> (B,)."""
        varies = self.residual_std > 0
        offsets = (means - means.mean(dim=0)) * torch.where(varies, 1 / self.residual_std, 0)
        return (offsets.square().mean(dim=0).sum(dim=-1) / varies.sum().clamp(min=1)).sqrt()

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

    def forward(self, s: Tensor, a: Tensor, s_next: Tensor, means: Tensor | None = None) -> Tensor:
        return self.from_logit(self.logit(self.features(s, a, s_next, means)))

    @torch.no_grad()
    def logits_of(self, s: Tensor, a: Tensor, candidates: Tensor) -> Tensor:
        """The logits of any number of rows' candidates, in bounded memory: (C, B, S) -> (C, B)."""

        def by_row(s: Tensor, a: Tensor, rows: Tensor) -> tuple[Tensor]:
            return (self.logit(self.features(s, a, rows.transpose(0, 1))).T,)

        return in_chunks(by_row, s, a, candidates.transpose(0, 1))[0].T

    def calibrate(self, logits: Tensor, stop_quantile: float, stop_margin: float) -> None:
        """Make r_min and κ mean the same on all data, from held-out candidates' logits: (C, B).

        A typical step's candidates then differ by 0.3. At a margin of 1, the best candidate falls
        under 0.6 on `stop_quantile` of the steps. The order of any two transitions is kept.
        """
        spread = logits.std(dim=0, correction=0).median()
        self.slope = torch.where(spread > 0, CALIBRATED_SPREAD / spread, 1.0)
        best = logits.amax(dim=0)
        stop_logit = torch.lerp(best.median(), best.quantile(stop_quantile), stop_margin)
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


class RewardLearner(nn.Module):
    """Algorithm 2. The adversary is a policy whose state is (s, a) and whose action is s'."""

    def __init__(
        self,
        train: Rows,
        held_out: Rows,
        model: Ensemble,
        config: RewardConfig,
        column_scale: Tensor,
    ) -> None:
        super().__init__()
        self.rows, self.held_out, self.model, self.config = train, held_out[:], model, config
        self.epochs = -(-config.iterations // ROUNDS_PER_EPOCH)
        self.reward = DynamicsReward(model, config)
        self.reward.fit_scales(train.spread(), self.held_out, column_scale[:-1])
        self.discriminator = MLP(self.reward.sizes)
        self.optimiser = Adam(self.discriminator.parameters(), config.lr)
        inputs, hidden = train.obs_dim + train.action_dim, config.adversary_hidden
        least = math.log(ADVERSARY_LEAST_SPREAD) if config.residual_input else -5
        self.adversary = PPO(
            GaussianMLP(inputs, hidden, train.obs_dim, least),
            MLP([inputs, *hidden, 1]),
            config.adversary_lr,
            config.value_lr,
        )

    def run_epoch(self, epoch: int) -> dict[str, float]:
        config, first = self.config, epoch * ROUNDS_PER_EPOCH
        for t in range(first, min(first + ROUNDS_PER_EPOCH, config.iterations)):
            loss = self.play_round()
            age, offset = divmod(config.iterations - 1 - t, config.keep_every)
            if offset == 0 and age < self.reward.count:
                self._keep(age)
        return {"discriminator_loss": float(loss)}

    def play_round(self) -> Tensor:
        """Lines 3 and 4, on one fresh batch. Eq. 2 gives the adversary episodes of one step."""
        config, (s, a, _, s_next, _) = self.config, self.rows.sample(self.config.batch_size)
        x = self.reward.inputs(torch.cat([s, a], dim=-1))
        move = self.adversary.act(x)
        real, adversarial, fake = self._transitions(s, a, s_next, move)
        if count := int((config.action_negatives or 0) * len(s)):
            fake[:count] = self._unlogged_steps(s[:count], a)
        eta = given(config.gradient_penalty)
        for _ in range(config.steps):
            loss = self.optimiser.descend(discriminator_loss(self.discriminator, real, fake, eta))
        with torch.no_grad():
            returns = F.softplus(self.discriminator(adversarial)).squeeze(-1)  # -log(1 - D_t)
        self.adversary.update(x, move, returns, config.adversary_steps)
        return loss

    @torch.no_grad()
    def _transitions(
        self, s: Tensor, a: Tensor, s_next: Tensor, move: Tensor
    ) -> tuple[Tensor, ...]:
        """Features of the real rows, the adversary's, and those mixed with the model's guesses."""
        reward, guesses = self.reward, int(self.config.model_negatives * len(s))
        adversarial = reward.layout.unchanged(s, a) + reward.changes.restore(move)
        means, guess = None, adversarial
        if reward.uses_residual or guesses:
            guess, means = self._guess(s, a)
            if reward.uses_residual:
                adversarial = means.mean(dim=0) + reward.residual_std * move
        fake = torch.cat([guess[:guesses], adversarial[guesses:]])
        return tuple(reward.features(s, a, x, means) for x in (s_next, adversarial, fake))

    @torch.no_grad()
    def _unlogged_steps(self, s: Tensor, logged: Tensor) -> Tensor:
        """Features of the model's steps under actions that are partly another row's.

        Each action keeps its distribution, so where the log's actions ignore the state, as in
        random data, these are no easier to tell from real steps than any guess of the model.
        """
        own, other = logged[: len(s)], logged.roll(1, dims=0)[: len(s)]
        a = torch.where(torch.rand_like(own) < 0.5, own, other)
        guess, means = self._guess(s, a)
        return self.reward.features(s, a, guess, means)

    def _guess(self, s: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
        """One elite's sample of each row's s', and the elites' means."""
        mean, std = self.model(s, a, self.model.elites)
        rows = torch.arange(len(s), device=s.device)
        return self.model.draw(mean, std, 1)[0, rows % len(mean), rows, :-1], mean[..., :-1]

    @torch.no_grad()
    def _keep(self, slot: int) -> None:
        kept, current = self.reward.discriminators.parameters(), self.discriminator.parameters()
        for stack, weights in zip(kept, current, strict=True):
            stack[slot] = weights

    def finish(self, draws: int = 2) -> DynamicsReward:
        """Algorithm 2's output, calibrated on the model's guesses at held-out rows."""
        if self.config.stop_quantile > 0:
            s, a, *_ = self.held_out
            logits = self.reward.logits_of(s, a, self.model.guesses(s, a, draws))
            self.reward.calibrate(logits, self.config.stop_quantile, self.config.stop_margin)
        return self.reward

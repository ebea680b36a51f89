"""A dynamics reward that knows the ensemble, and whose scale is the same on all data.

The paper's discriminator cannot resolve errors as small as a well-fitted model's. This one also
reads s' less the elites' mean, and how far they disagree. Some of its fakes are the model's own
samples, which the filter will meet, and some answer actions that were never logged.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.paper.buffer import Batch, Rows
from morec.paper.nets import MLP, Standardiser
from morec.paper.reward import Discriminators, Game, objective
from morec.paper.rollout import draw
from morec.recipe.model import Model, disagreement
from morec.settings import RewardSettings

LARGE_ERROR_EMPHASIS, DISAGREEMENT_WEIGHT = 3.0, 10.0
MODEL_FAKES, UNLOGGED_FAKES = 0.5, 0.3  # shares of all fakes. The second are among the first
# The paper's r_min lies so many times as far under the median held-out score as this quantile.
STOP, STOP_MARGIN, STOP_QUANTILE = 0.6, 2.0, 0.005
SPREAD = 0.3  # of the logits of one step's candidates: three times the paper's κ
ROWS_AT_ONCE = 256


class ResidualReward(nn.Module):
    """A caller that has the elites' means at hand, (M, B, S), may pass them as `means`."""

    def __init__(self, model: Model, settings: RewardSettings) -> None:
        super().__init__()
        obs_dim, inputs = model.layout.obs_dim, model.layout.obs_dim + model.layout.action_dim
        self.model, self.inputs, self.changes = model, Standardiser(inputs), Standardiser(obs_dim)
        self.discriminators = Discriminators(inputs + 2 * obs_dim + 1, settings)
        self.residual_std: Tensor = nn.Buffer(torch.ones(obs_dim))
        self.residual_weight: Tensor = nn.Buffer(torch.ones(obs_dim))
        self.slope: Tensor = nn.Buffer(torch.tensor(1.0))
        self.shift: Tensor = nn.Buffer(torch.tensor(0.0))

    def fit_scales(self, data: Batch, error: Tensor) -> None:
        """Residuals are standardised by the model's `error`, with more weight where it is large."""
        s, a, _, s_next, _ = self.model.layout.blind_to_set_points(data)
        self.inputs.fit(torch.cat([s, a], dim=-1))
        self.changes.fit(s_next - self.model.layout.unchanged(s, a))
        typical = error.square().sum().div((error > 0).sum()).sqrt()
        emphasis = LARGE_ERROR_EMPHASIS * error / typical
        self.residual_std = error
        self.residual_weight = torch.where(error > 0, (1 + emphasis**2).sqrt() / error, 0)

    def features(self, s: Tensor, a: Tensor, s_next: Tensor, means: Tensor | None = None) -> Tensor:
        means, rows = self.model.elite_means(s, a) if means is None else means, s_next.shape[:-1]
        x = self.inputs(torch.cat([s, a], dim=-1)).expand(*rows, -1)
        change = self.changes(s_next - self.model.layout.unchanged(s, a))
        residual = (s_next - means.mean(dim=0)) * self.residual_weight
        apart = DISAGREEMENT_WEIGHT * disagreement(means, self.residual_std)
        return torch.cat([x, change, residual, apart[:, None].expand(*rows, 1)], dim=-1)

    def from_logit(self, logit: Tensor) -> Tensor:
        """Eq. 3, behind an affine map, which keeps every order."""
        return F.softplus(self.slope * logit + self.shift)

    def forward(self, s: Tensor, a: Tensor, s_next: Tensor, means: Tensor | None = None) -> Tensor:
        return self.from_logit(self.discriminators.logit(self.features(s, a, s_next, means)))

    @torch.no_grad()
    def calibrate(self, s: Tensor, a: Tensor, candidates: Tensor) -> None:
        """Make r_min and κ mean the same on all data, from held-out rows' candidates: (C, B, S)."""
        pieces = zip(*(x.split(ROWS_AT_ONCE, dim=-2) for x in (s, a, candidates)), strict=True)
        logits = torch.cat([self.discriminators.logit(self.features(*x)) for x in pieces], dim=1)
        spread = logits.std(dim=0, correction=0).median()
        self.slope = torch.where(spread > 0, SPREAD / spread, 1.0)
        best = logits.amax(dim=0)
        stop_logit = torch.lerp(best.median(), best.quantile(STOP_QUANTILE), STOP_MARGIN)
        self.shift = math.log(math.expm1(STOP)) - self.slope * stop_logit


def smooth_loss(discriminator: MLP, real: Tensor, fake: Tensor, eta: float) -> Tensor:
    """Eq. 2, negated, with a penalty on the logit's slope between real and fake rows."""
    between = torch.lerp(real, fake, torch.rand_like(real[:, :1])).requires_grad_()
    [gradient] = torch.autograd.grad(discriminator(between).sum(), between, create_graph=True)
    logits = discriminator(torch.cat([real, fake]))
    return -objective(*logits.chunk(2)) + eta * gradient.square().sum(dim=-1).mean()


class ResidualLearner(nn.Module):
    """Algorithm 2's game, in which the adversary proposes residuals."""

    def __init__(
        self, model: Model, train: Rows, held_out: Rows, settings: RewardSettings, draws: int = 2
    ) -> None:
        super().__init__()
        self.model, self.rows, self.held_out, self.draws = model, train, held_out[:], draws
        self.reward = ResidualReward(model, settings)
        self.reward.fit_scales(train.spread(), model.error(self.held_out))
        self.game = Game(self.reward.discriminators, train, settings)
        self.epochs = self.game.epochs

    def run_epoch(self, epoch: int) -> dict[str, float]:
        return self.game.play(epoch, lambda size: self.update(self.rows.sample(size)))

    def update(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """One round: the discriminator's loss, and the features of the real and the fake steps."""
        (s, a, _, s_next, _), reward = batch, self.reward
        x = reward.inputs(torch.cat([s, a], dim=-1))
        move = self.game.adversary.act(x)
        guess, means = self._guess(s, a)
        made = means.mean(dim=0) + reward.residual_std * move
        guessed, unlogged = int(MODEL_FAKES * len(s)), int(UNLOGGED_FAKES * len(s))
        mixed = torch.cat([guess[:guessed], made[guessed:]])
        real, adversarial, fake = (reward.features(s, a, y, means) for y in (s_next, made, mixed))
        if unlogged:
            fake[:unlogged] = self._unlogged_steps(s[:unlogged], a)
        game, eta = self.game, self.game.settings.gradient_penalty
        for _ in range(game.settings.steps):
            loss = game.optimiser.descend(smooth_loss(game.discriminator, real, fake, eta))
        game.improve_adversary(x, move, adversarial)
        return loss, real, fake

    def _unlogged_steps(self, s: Tensor, logged: Tensor) -> Tensor:
        """Features of the model's steps under actions that are partly another row's.

        Each action keeps its distribution, so where the log's actions ignore the state, as in
        random data, these are no easier to tell from real steps than any guess of the model.
        """
        own, other = logged[: len(s)], logged.roll(1, dims=0)[: len(s)]
        a = torch.where(torch.rand_like(own) < 0.5, own, other)
        return self.reward.features(s, a, *self._guess(s, a))

    def _guess(self, s: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
        """One elite's sample of each row's s', and the elites' means."""
        mean, std = self.model(s, a, self.model.elites)
        rows = torch.arange(len(s), device=s.device)
        return draw(mean, std, 1, self.model.bounds)[0, rows % len(mean), rows, :-1], mean[..., :-1]

    def finish(self) -> ResidualReward:
        s, a, *_ = self.held_out
        self.reward.calibrate(s, a, self.model.guesses(s, a, self.draws))
        return self.reward

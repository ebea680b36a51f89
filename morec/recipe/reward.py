"""A dynamics reward that knows the ensemble.

The paper's discriminator cannot resolve errors as small as a well-fitted model's. This one also
reads s' less the elites' mean, and how far they disagree. Some of its fakes are the model's own
samples, which the filter will meet, and some answer actions that were never logged.
"""

import math
from typing import cast

import torch
from torch import Tensor, nn

from morec.config import RewardConfig
from morec.paper.buffer import Rows
from morec.paper.reward import RewardLearner
from morec.recipe.calibration import CalibratedReward
from morec.recipe.model import Model, disagreement

LARGE_ERROR_EMPHASIS = 3.0
LEVEL_ROWS = 2048
# In residual standard deviations. Narrower fakes would not teach that far-off states are worse.
ADVERSARY_LEAST_SPREAD = 2.0


class ResidualReward(CalibratedReward):
    def __init__(self, model: Model, config: RewardConfig) -> None:
        obs_dim = model.layout.obs_dim
        super().__init__(model, config, extra=obs_dim + (config.disagreement_weight > 0))
        # A bound method, so that the model's weights are not stored a second time.
        self.elite_means, self.disagreement_weight = model.elite_means, config.disagreement_weight
        self.residual_std: Tensor = nn.Buffer(torch.ones(obs_dim))
        self.residual_weight: Tensor = nn.Buffer(torch.ones(obs_dim))

    def weigh_residuals(self, error: Tensor) -> None:
        """Residuals are standardised, with more weight on the columns that err the most."""
        typical = error.square().sum().div((error > 0).sum()).sqrt()
        emphasis = LARGE_ERROR_EMPHASIS * error / typical
        self.residual_std = error
        self.residual_weight = torch.where(error > 0, (1 + emphasis**2).sqrt() / error, 0)

    def features(self, s: Tensor, a: Tensor, s_next: Tensor, means: Tensor | None = None) -> Tensor:
        means = self.elite_means(s, a) if means is None else means
        parts = [super().features(s, a, s_next), (s_next - means.mean(0)) * self.residual_weight]
        if self.disagreement_weight:
            spread = self.disagreement_weight * disagreement(means, self.residual_std)
            parts.append(spread[:, None].expand(*s_next.shape[:-1], 1))
        return torch.cat(parts, dim=-1)


def make_reward(model: Model, config: RewardConfig) -> CalibratedReward:
    return (ResidualReward if config.residual_input else CalibratedReward)(model, config)


class ModelAwareLearner(RewardLearner):
    """Algorithm 2, with whichever of those additions the settings ask for, and then calibration."""

    reward: CalibratedReward

    def __init__(
        self, model: Model, train: Rows, held_out: Rows, config: RewardConfig, draws: int = 2
    ) -> None:
        super().__init__(make_reward(model, config), train, config)
        self.model, self.held_out, self.draws = model, held_out[:], draws
        if isinstance(self.reward, ResidualReward):
            self.reward.weigh_residuals(model.error(self.held_out))
            self.adversarial_model.least_log_std = math.log(ADVERSARY_LEAST_SPREAD)

    @torch.no_grad()
    def transitions(self, s: Tensor, a: Tensor, s_next: Tensor, move: Tensor) -> list[Tensor]:
        reward, config = self.reward, self.config
        if not (config.residual_input or config.model_negatives or config.action_negatives):
            return super().transitions(s, a, s_next, move)
        guess, means = self._guess(s, a)
        made = reward.unchanged(s, a) + reward.changes.restore(move)
        if isinstance(reward, ResidualReward):  # the adversary proposes residuals
            made = means.mean(dim=0) + reward.residual_std * move
        guessed, unlogged = (
            int(x * len(s)) for x in (config.model_negatives, config.action_negatives)
        )
        mixed = torch.cat([guess[:guessed], made[guessed:]])
        real, adversarial, fake = (reward.features(s, a, x, means) for x in (s_next, made, mixed))
        if unlogged:
            fake[:unlogged] = self._unlogged_steps(s[:unlogged], a)
        return [real, adversarial, fake]

    @torch.no_grad()
    def _keep(self, slot: int) -> None:
        super()._keep(slot)
        if self.reward.levels is not None:
            s, a, _, s_next, _ = self.rows.sample(LEVEL_ROWS)
            move = self.adversary.act(self.reward.inputs(torch.cat([s, a], dim=-1)))
            real, _, fake = self.transitions(s, a, s_next, move)
            for level, rows in zip(self.reward.levels, (fake, real), strict=True):
                level[slot] = self.discriminator(rows).median()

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

    def finish(self) -> CalibratedReward:
        """Algorithm 2's output, calibrated on the model's guesses at held-out rows."""
        if self.config.stop_quantile > 0:
            s, a, *_ = self.held_out
            logits = self.reward.logits_of(s, a, self.model.guesses(s, a, self.draws))
            self.reward.calibrate(logits, self.config.stop_quantile, self.config.stop_margin)
        return cast(CalibratedReward, super().finish())

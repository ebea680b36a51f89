"""The dynamics reward: Eq. 2, Eq. 3 and Algorithm 2, with networks."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.config import RewardConfig
from morec.paper.buffer import Batch, Rows
from morec.paper.nets import MLP, Adam, GaussianMLP, Standardiser
from morec.paper.ppo import PPO

ROUNDS_PER_EPOCH = 50
MEMBERS_AT_ONCE = 8  # bounds the memory that the discriminators' activations take


class DynamicsReward(nn.Module):
    """r^D(s, a, s') of Eq. 3, from the last L discriminators, which read (s, a, s' - s).

    s' may hold several candidates per row: (..., B, S).
    """

    def __init__(self, obs_dim: int, action_dim: int, config: RewardConfig, extra: int = 0) -> None:
        super().__init__()
        self.count = min(config.keep, -(-config.iterations // config.keep_every))
        self.inputs, self.changes = Standardiser(obs_dim + action_dim), Standardiser(obs_dim)
        self.sizes = [2 * obs_dim + action_dim + extra, *config.hidden, 1]
        self.discriminators = MLP(self.sizes, self.count).requires_grad_(False)

    def fit_scales(self, data: Batch) -> None:
        self.inputs.fit(torch.cat([data.s, data.a], dim=-1))
        self.changes.fit(data.s_next - self.unchanged(data.s, data.a))

    def unchanged(self, s: Tensor, a: Tensor) -> Tensor:
        return s

    def features(self, s: Tensor, a: Tensor, s_next: Tensor) -> Tensor:
        x = self.inputs(torch.cat([s, a], dim=-1)).expand(*s_next.shape[:-1], -1)
        return torch.cat([x, self.changes(s_next - self.unchanged(s, a))], dim=-1)

    def each_logit(self, x: Tensor) -> Tensor:
        """(L, B, 1)."""
        groups = [slice(k, k + MEMBERS_AT_ONCE) for k in range(0, self.count, MEMBERS_AT_ONCE)]
        return torch.cat([self.discriminators(x, group) for group in groups])

    def logit(self, features: Tensor) -> Tensor:
        """log(D / (1 - D)) for the mean D of the discriminators, without rounding D to 0 or 1."""
        logits = self.each_logit(features.flatten(end_dim=-2))
        logit = F.logsigmoid(logits).logsumexp(dim=0) - F.logsigmoid(-logits).logsumexp(dim=0)
        return logit.view(features.shape[:-1])

    def from_logit(self, logit: Tensor) -> Tensor:
        """Eq. 3, since -log(1 - D) = softplus(logit D)."""
        return F.softplus(logit)

    def forward(self, s: Tensor, a: Tensor, s_next: Tensor) -> Tensor:
        return self.from_logit(self.logit(self.features(s, a, s_next)))


def objective(real_logits: Tensor, fake_logits: Tensor) -> Tensor:
    """ℓ(D, P) of Eq. 2."""
    return F.logsigmoid(real_logits).mean() + F.logsigmoid(-fake_logits).mean()


def discriminator_loss(discriminator: MLP, real: Tensor, fake: Tensor, eta: float) -> Tensor:
    """Eq. 5, negated: Eq. 2 less a penalty on the logit's gradient between real and fake rows."""
    between = torch.lerp(real, fake, torch.rand_like(real[:, :1])).requires_grad_()
    [gradient] = torch.autograd.grad(discriminator(between).sum(), between, create_graph=True)
    logits = discriminator(torch.cat([real, fake]))
    return -objective(*logits.chunk(2)) + eta * gradient.square().sum(dim=-1).mean()


class RewardLearner(nn.Module):
    """Algorithm 2. The adversary is a policy whose state is (s, a) and whose action is s'."""

    def __init__(self, reward: DynamicsReward, data: Rows, config: RewardConfig) -> None:
        super().__init__()
        self.reward, self.rows, self.config = reward, data, config
        self.epochs = -(-config.iterations // ROUNDS_PER_EPOCH)
        reward.fit_scales(data.spread())
        self.discriminator = MLP(reward.sizes)
        self.optimiser = Adam(self.discriminator.parameters(), config.lr)
        inputs, hidden = data.obs_dim + data.action_dim, config.adversary_hidden
        self.adversarial_model = GaussianMLP(inputs, hidden, data.obs_dim)
        if config.adversary_spread:
            self.adversarial_model.least_log_std = math.log(config.adversary_spread)
        value = MLP([inputs, *hidden, 1])
        self.adversary = PPO(self.adversarial_model, value, config.adversary_lr, config.value_lr)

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
        real, adversarial, fake = self.transitions(s, a, s_next, move)
        for _ in range(config.steps):
            loss = discriminator_loss(self.discriminator, real, fake, config.gradient_penalty)
            loss = self.optimiser.descend(loss)
        with torch.no_grad():
            returns = F.softplus(self.discriminator(adversarial)).squeeze(-1)  # -log(1 - D_t)
        self.adversary.update(x, move, returns, config.adversary_steps)
        return loss

    def transitions(self, s: Tensor, a: Tensor, s_next: Tensor, move: Tensor) -> list[Tensor]:
        """Features of the real steps, the adversary's, and the fakes, which are the adversary's."""
        made = self.reward.unchanged(s, a) + self.reward.changes.restore(move)
        return [self.reward.features(s, a, x) for x in (s_next, made, made)]

    @torch.no_grad()
    def _keep(self, slot: int) -> None:
        kept, current = self.reward.discriminators.parameters(), self.discriminator.parameters()
        for stack, weights in zip(kept, current, strict=True):
            stack[slot] = weights

    def finish(self) -> DynamicsReward:
        return self.reward

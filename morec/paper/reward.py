"""The dynamics reward: Eq. 2, Eq. 3 and Algorithm 2, with networks."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .buffer import Batch, Rows
from .nets import MLP, Adam, GaussianMLP, Standardiser
from .ppo import PPO
from .settings import RewardSettings

ROUNDS_PER_EPOCH = 50
WRONG_COLUMNS, LEAST_ERROR = 0.25, 0.1  # of a near fake, as shares of all columns and of its error
MEMBERS_AT_ONCE = 8  # bounds the memory that the discriminators' activations take


class Discriminators(MLP):
    """The last L discriminators, newest first."""

    def __init__(self, features: int, settings: RewardSettings) -> None:
        count = min(settings.keep, -(-settings.iterations // settings.keep_every))
        super().__init__(sizes := [features, *settings.hidden, 1], count)
        self.sizes, self.count = sizes, count
        # For the authors' clamp, each one's median logit on fake rows, and on real ones.
        self.levels = nn.Buffer(torch.zeros(2, count, 1, 1)) if settings.clamp else None
        self.requires_grad_(False)

    def logit(self, features: Tensor) -> Tensor:
        """log(D / (1 - D)) for their mean D, without rounding D to 0 or 1."""
        x, firsts = features.flatten(end_dim=-2), range(0, self.count, MEMBERS_AT_ONCE)
        logits = torch.cat([self(x, slice(k, k + MEMBERS_AT_ONCE)) for k in firsts])
        if self.levels is not None:
            fake, real = self.levels
            logits = (2 * (logits - fake) / (real - fake).clamp(min=1e-6) - 1).clamp(-1, 1)
        logit = F.logsigmoid(logits).logsumexp(dim=0) - F.logsigmoid(-logits).logsumexp(dim=0)
        return logit.view(features.shape[:-1])


class DynamicsReward(nn.Module):
    """r^D(s, a, s'), whose discriminators read (s, a, s' - s), standardised."""

    def __init__(self, obs_dim: int, action_dim: int, settings: RewardSettings) -> None:
        super().__init__()
        self.inputs, self.changes = Standardiser(obs_dim + action_dim), Standardiser(obs_dim)
        self.discriminators = Discriminators(2 * obs_dim + action_dim, settings)

    def features(self, s: Tensor, a: Tensor, s_next: Tensor) -> Tensor:
        x = self.inputs(torch.cat([s, a], dim=-1)).expand(*s_next.shape[:-1], -1)
        return torch.cat([x, self.changes(s_next - s)], dim=-1)

    def from_logit(self, logit: Tensor) -> Tensor:
        """Eq. 3, since -log(1 - D) = softplus(logit D)."""
        return F.softplus(logit)

    def forward(self, s: Tensor, a: Tensor, s_next: Tensor) -> Tensor:
        return self.from_logit(self.discriminators.logit(self.features(s, a, s_next)))


def objective(real_logits: Tensor, fake_logits: Tensor) -> Tensor:
    """ℓ(D, P) of Eq. 2."""
    return F.logsigmoid(real_logits).mean() + F.logsigmoid(-fake_logits).mean()


def discriminator_loss(discriminator: MLP, real: Tensor, fake: Tensor, eta: float) -> Tensor:
    """Eq. 5, negated: Eq. 2 less a penalty on its own gradient in the discriminator's weights."""
    value = objective(*discriminator(torch.cat([real, fake])).chunk(2))
    gradients = torch.autograd.grad(value, list(discriminator.parameters()), create_graph=True)
    return -value + eta * sum(x.square().sum() for x in gradients)


def nearer(fake: Tensor, true: Tensor, share: float) -> Tensor:
    """This share of the fake next states keep only a part of their error, in only some columns.

    Far fakes teach which states are strange, and so when to stop. A fitted model errs by much less
    than they do, and near ones teach which of its guesses is better.
    """
    lots, size, is_near = torch.rand_like(fake), *torch.rand(2, len(fake), 1, device=fake.device)
    is_wrong = lots <= lots.amin(dim=1, keepdim=True).clamp(min=WRONG_COLUMNS)  # at least one
    return torch.where(is_near < share, torch.lerp(true, fake, is_wrong * LEAST_ERROR**size), fake)


class Game(nn.Module):
    """The two players. The adversary is a policy whose state is (s, a) and whose move makes s'."""

    def __init__(self, kept: Discriminators, data: Rows, settings: RewardSettings) -> None:
        super().__init__()
        self.kept, self.settings = kept, settings
        self.epochs = -(-settings.iterations // ROUNDS_PER_EPOCH)
        self.discriminator = MLP(kept.sizes)
        self.optimiser = Adam(self.discriminator.parameters(), settings.lr)
        inputs, hidden = data.obs_dim + data.action_dim, settings.adversary_hidden
        model = GaussianMLP(inputs, hidden, data.obs_dim, settings.adversary_spread)
        value = MLP([inputs, *hidden, 1])
        self.adversary = PPO(model, value, settings.adversary_lr, settings.value_lr)

    def play(self, epoch: int, play_round: Callable[[int], Sequence[Tensor]]) -> dict[str, float]:
        """One epoch's rounds. Each takes a number of rows, and ends as `RewardLearner.update`."""
        for t in range(self.settings.iterations)[epoch * ROUNDS_PER_EPOCH :][:ROUNDS_PER_EPOCH]:
            loss, real, fake = play_round(self.settings.batch_size)
            self.keep(t, real, fake)
        return {"discriminator_loss": float(loss)}

    def improve_discriminator(self, real: Tensor, fake: Tensor) -> Tensor:
        """Line 3, on the features of real and of fake steps."""
        settings = self.settings
        for _ in range(settings.steps):
            loss = discriminator_loss(self.discriminator, real, fake, settings.gradient_penalty)
            loss = self.optimiser.descend(loss)
        return loss

    def improve_adversary(self, x: Tensor, move: Tensor, made: Tensor) -> None:
        """Line 4, on the features of the steps that it `made`. Eq. 2 gives episodes of one step."""
        with torch.no_grad():
            returns = F.softplus(self.discriminator(made)).squeeze(-1)  # -log(1 - D_t)
        self.adversary.update(x, move, returns, self.settings.adversary_steps)

    @torch.no_grad()
    def keep(self, t: int, real: Tensor, fake: Tensor) -> None:
        """Keep round t's discriminator, if it is among the last L at intervals of H."""
        age, offset = divmod(self.settings.iterations - 1 - t, self.settings.keep_every)
        if offset or age >= self.kept.count:
            return
        for stack, own in zip(self.kept.parameters(), self.discriminator.parameters(), strict=True):
            stack[age] = own
        if self.kept.levels is not None:
            for level, rows in zip(self.kept.levels, (fake, real), strict=True):
                level[age] = self.discriminator(rows).median()


class RewardLearner(nn.Module):
    """Algorithm 2."""

    def __init__(self, data: Rows, settings: RewardSettings) -> None:
        super().__init__()
        self.rows, self.reward = data, DynamicsReward(data.obs_dim, data.action_dim, settings)
        s, a, _, s_next, _ = data.spread()
        self.reward.inputs.fit(torch.cat([s, a], dim=-1))
        self.reward.changes.fit(s_next - s)
        self.game = Game(self.reward.discriminators, data, settings)
        self.epochs = self.game.epochs

    def run_epoch(self, epoch: int) -> dict[str, float]:
        return self.game.play(epoch, lambda size: self.update(self.rows.sample(size)))

    def update(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """One round: the discriminator's loss, and the features of the real and the fake steps."""
        (s, a, _, s_next, _), reward = batch, self.reward
        x = reward.inputs(torch.cat([s, a], dim=-1))
        move = self.game.adversary.act(x)
        guess = s + reward.changes.restore(move)
        steps = s_next, guess, nearer(guess, s_next, self.game.settings.near)
        real, made, fake = (reward.features(s, a, y) for y in steps)
        loss = self.game.improve_discriminator(real, fake)
        self.game.improve_adversary(x, move, made)
        return loss, real, fake

    def finish(self) -> DynamicsReward:
        return self.reward

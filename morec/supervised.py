"""Two small supervised learners: a clone of the logged policy, and a termination rule."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.buffer import Rows
from morec.nets import MLP, Adam, cosine_decay
from morec.sac import Actor

BATCH_SIZE = 256
LEARNING_RATE = 2e-3


def clone_policy(data: Rows, hidden: tuple[int, ...], steps: int) -> Actor:
    """Behaviour cloning: the mode regresses on the logged action, the spread on its residual."""
    actor = Actor(data.obs_dim, data.action_dim, hidden)
    optimiser = Adam(actor.parameters(), LEARNING_RATE)
    for step in range(steps):
        optimiser.lr = LEARNING_RATE * cosine_decay(step / steps)
        s, a, *_ = data.sample(BATCH_SIZE)
        mean, log_std = actor.gaussian(s)
        error = (mean.tanh() - a).square()
        spread_loss = log_std + 0.5 * error.detach() / (2 * log_std).exp()
        optimiser.descend(error.mean() + 0.01 * spread_loss.mean())
    return actor.requires_grad_(False)


class TerminationRule(nn.Module):
    """Whether (s, a, s') ends an episode. It ignores s' if terminal rows lack it."""

    sees_next: Tensor

    def __init__(self, obs_dim: int, action_dim: int, sees_next: bool = True) -> None:
        super().__init__()
        self.net = MLP([2 * obs_dim + action_dim, 128, 128, 1])
        self.register_buffer("sees_next", torch.tensor(float(sees_next)))

    def logit(self, s: Tensor, a: Tensor, s_next: Tensor) -> Tensor:
        return self.net(torch.cat([s, a, self.sees_next * s_next], dim=-1)).squeeze(-1)

    def forward(self, s: Tensor, a: Tensor, s_next: Tensor) -> Tensor:
        return self.logit(s, a, s_next) > 0


def learn_termination(
    data: Rows, sees_next: bool, steps: int
) -> tuple[TerminationRule, dict[str, float]]:
    """The rule, and its accuracy on a held-out fifth of the rows, overall and on terminal ones."""
    train, held_out = data.split(len(data))
    rule = TerminationRule(data.obs_dim, data.action_dim, sees_next)
    optimiser = Adam(rule.parameters(), LEARNING_RATE)
    ends = train.subset(train.table[train.index, -1] > 0)
    for step in range(steps):
        optimiser.lr = LEARNING_RATE * cosine_decay(step / steps)
        # Terminal rows are rare, so every batch gets some extra ones.
        batches = [
            train.sample(BATCH_SIZE),
            (ends if len(ends) else train).sample(BATCH_SIZE // 16),
        ]
        s, a, _, s_next, terminal = (torch.cat(part) for part in zip(*batches, strict=True))
        optimiser.descend(F.binary_cross_entropy_with_logits(rule.logit(s, a, s_next), terminal))
    s, a, _, s_next, terminal = held_out.spread()
    right = (rule.requires_grad_(False)(s, a, s_next) == terminal.bool()).float()
    accuracy = {"termination_accuracy": float(right.mean())}
    if terminal.any():
        accuracy["termination_recall"] = float(right[terminal > 0].mean())
    return rule, accuracy

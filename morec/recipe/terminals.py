"""When an episode ends, and what its last row pays, learned from the logs' terminal rows."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.fast.wrappers import Faster
from morec.paper.buffer import Rows
from morec.paper.nets import MLP, Adam, cosine_decay
from morec.paper.rollout import Step, World

LEARNING_RATE, WEIGHT_DECAY = 5e-3, 0.1
LEAST_WEIGHT = 0.01  # of the terminal rows. Any less, and a few of them would be ignored


class TerminationRule(nn.Module):
    """s' -> the chance that it ends the episode, and the reward if it does: (B,) each."""

    def __init__(self, obs_dim: int) -> None:
        super().__init__()
        self.chance, self.payment = MLP([obs_dim, 64, 64, 1]), MLP([obs_dim, 32, 1])
        self.least: Tensor = nn.Buffer(torch.zeros(()))
        self.most: Tensor = nn.Buffer(torch.zeros(()))

    def forward(self, s_next: Tensor) -> tuple[Tensor, Tensor]:
        share = self.payment(s_next)[..., 0].sigmoid()
        return self.chance(s_next)[..., 0].sigmoid(), torch.lerp(self.least, self.most, share)


def learn_termination(
    rows: Rows, ends: Rows, share: float, steps: int, seen: int | None = None
) -> TerminationRule:
    """`ends` are terminal rows, with a true or a predicted s', and `share` how common they are.

    The rule reads the first `seen` columns: a few ends would go with any past, by chance.
    """
    rule, (_, _, r, _, _) = TerminationRule(rows.obs_dim), ends[:]
    for weights in (rule.chance.weights[0], rule.payment.weights[0]):
        read = torch.arange(rows.obs_dim)[:, None] < (seen or rows.obs_dim)
        weights.data *= read
        weights.register_hook(read.mul)
    rule.least, rule.most = r.aminmax()
    optimiser = Adam(rule.parameters(), LEARNING_RATE, WEIGHT_DECAY)
    weight = max(share, LEAST_WEIGHT)

    def descend(batch: tuple[Tensor, ...]) -> Tensor:
        some, is_last, last, paid = batch
        missed = F.softplus(-rule.chance(last)).mean()
        false_alarm = (F.softplus(rule.chance(some))[:, 0] * (1 - is_last)).mean()
        error = (rule(last)[1] - paid) / (rule.most - rule.least).clamp(min=1e-6)
        return optimiser.descend(weight * missed + false_alarm + error.square().mean())

    update = Faster().step(descend, rule, optimiser)
    for step in range(steps):
        optimiser.lr = LEARNING_RATE * cosine_decay(step / steps)
        some, last = rows.sample(256), ends.sample(32)
        update((some.s_next, some.terminal, last.s_next, last.r))
    return rule.requires_grad_(False)


@dataclass
class LearnedEnds:
    """A step ends by the rule's chance, and is paid the last row's reward by that chance."""

    world: World
    rule: TerminationRule
    decides: bool = True  # False where the ends are known
    pays: bool = True  # False where the reward is known

    def __call__(self, s: Tensor, a: Tensor) -> Step:
        step = self.world(s, a)
        chance, payment = self.rule(step.s_next)
        chance = torch.where(chance > 0.5, 1.0, chance)  # the model knows nothing beyond
        chance = chance if self.decides else step.ended
        return step._replace(r=torch.lerp(step.r, payment, self.pays * chance), ended=chance)

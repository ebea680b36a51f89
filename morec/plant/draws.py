"""How refining learns a discrete action, whose choice has no gradient of its own.

Levels are drawn at random. Their effect on the plant takes the gradient of their chances (straight
through), and each draw answers for the switches that follow it (REINFORCE). Switches cost nothing
at first, and chance is rewarded, or the policy would settle on one level before it knew the others.
"""

import torch
from torch import Tensor

EXPLORATION = 0.15  # what entropy is worth at first, in steps at the logs' mean error
FADING = 0.95  # per step, of a draw's blame for later switches


class Draws:
    """A `Pick` that remembers its draws, for one stretch."""

    def __init__(self) -> None:
        self.log_chances, self.entropies = list[Tensor](), list[Tensor]()

    def __call__(self, scores: Tensor) -> Tensor:
        noisy = scores.detach() - (-torch.rand_like(scores).clamp(min=1e-20).log()).log()
        chosen = (noisy == noisy.amax(dim=-1, keepdim=True)).float()
        log_chances = scores.log_softmax(dim=-1)
        chances = log_chances.exp()
        self.log_chances.append((chosen * log_chances).sum(dim=-1))
        self.entropies.append(-(chances * log_chances).sum(dim=-1))
        return chosen + (chances - chances.detach())

    def loss(self, switch_costs: Tensor, progress: Tensor) -> Tensor:
        """From the costs of (steps, rollouts), and the share of the refining that is done."""
        steps = torch.arange(len(switch_costs), device=switch_costs.device)
        later = (FADING ** (steps - steps[:, None]).abs()).triu() @ switch_costs
        drawn = torch.stack(self.log_chances).view(len(later), -1, later.shape[1]).sum(dim=1)
        blame = (drawn * (later - later.mean(dim=1, keepdim=True))).mean()
        return progress * blame - (1 - progress) * EXPLORATION * torch.stack(self.entropies).mean()

"""What only the run folders of format 1 hold."""

import torch
from torch import Tensor, nn

from morec.paper.nets import MLP


class TerminationRule(nn.Module):
    """Whether (s, a, s') ends an episode. It ignores s' if the terminal rows lacked it."""

    def __init__(self, obs_dim: int, action_dim: int) -> None:
        super().__init__()
        self.net, self.sees_next = (
            MLP([2 * obs_dim + action_dim, 128, 128, 1]),
            nn.Buffer(torch.ones(())),
        )

    def forward(self, s: Tensor, a: Tensor, s_next: Tensor) -> Tensor:
        return self.net(torch.cat([s, a, self.sees_next * s_next], dim=-1)).squeeze(-1) > 0

"""For runs of format 1, what stands in for the networks that later formats store."""

import torch
from torch import Tensor, nn

from morec.paper.buffer import Rows
from morec.paper.nets import MLP
from morec.paper.rollout import Score
from morec.recipe.model import Model
from morec.runs.folder import Run
from morec.runs.stages import restore


def needed(run: Run) -> bool:
    return run.format_version == 1


def judge_model(run: Run, model: Model) -> Model:
    """The members that made no rollouts, or all of them where there are no such."""
    dynamics = run.config.dynamics
    model.elites = slice(dynamics.elites % dynamics.members, dynamics.members)
    return model


def doubts(run: Run) -> list[str]:
    no_spare = needed(run) and run.config.dynamics.members == run.config.dynamics.elites
    return ["The policy trained on every ensemble member: train it again."] * no_spare


def termination(run: Run, rows: Rows) -> Score:
    rule = TerminationRule(rows.obs_dim, rows.action_dim)
    return restore(rule, run, "termination").requires_grad_(False)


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

"""What the model says that each action does: its step responses, and their dead time."""

from typing import NamedTuple

import torch
from torch import Tensor

from morec.recipe.model import Model
from morec.recipe.problem import Problem

STEPS, STARTS, SIZE = 40, 32, 0.2
BEGUN = 0.3  # a response has begun when its slope reaches this share of its steepest


class Effects(NamedTuple):
    responses: Tensor  # (steps, A, states), to a step of one

    @staticmethod
    @torch.no_grad()
    def of(problem: Problem, model: Model, states: list[int], length: int = STEPS) -> "Effects":
        """From logged rows, with each action's column raised and lowered, in standard units."""
        s, a, *_ = (x[:: 1 + len(x) // STARTS] for x in problem.held_out)
        steps = SIZE * torch.eye(a.shape[1], device=a.device)
        a = a + torch.stack([steps, -steps])[:, :, None]
        s, path = s.expand(*a.shape[:-1], -1).flatten(end_dim=-2), []
        for _ in range(length):
            s = model.predict(s, a.flatten(end_dim=-2)).clamp(*(x[:-1] for x in model.bounds))
            up, down = s.view(*a.shape[:-1], -1)[..., states].median(dim=2).values
            path.append((up - down) / (2 * SIZE))
        return Effects(torch.stack(path))

    @property
    def changes(self) -> Tensor:
        return self.responses.diff(dim=0, prepend=0 * self.responses[:1])

    @property
    def slopes(self) -> Tensor:
        """Each response's steepest change per control step, with its sign: (A, states)."""
        return self.changes.gather(0, self.changes.abs().argmax(dim=0, keepdim=True))[0]

    @property
    def dead_steps(self) -> Tensor:
        """The control steps before each response begins: (A, states)."""
        return (self.changes * self.slopes >= BEGUN * self.slopes**2).int().argmax(dim=0)

    @property
    def dead_time(self) -> int:
        """The longest, over the states, of the action that moves each most. It is at least 1."""
        strongest = self.slopes.abs().argmax(dim=0, keepdim=True)
        return max(1, int(self.dead_steps.gather(0, strongest).max()))

"""A plant as training and the judge see it: with targets, a control law and its disturbances."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from morec.paper.rollout import Policy, World
from morec.paper.sac import Actor
from morec.plant.drive import Drive, MoveLimited
from morec.plant.law import Law
from morec.plant.laws import error_map, law_of
from morec.plant.replay import Replayed, Tape
from morec.plant.target import Target
from morec.recipe.clone import Clone
from morec.recipe.limits import Limits
from morec.recipe.problem import Problem
from morec.runs.folder import Run
from morec.runs.sample import on_device


@dataclass(frozen=True)
class PlantProblem(Problem):
    target: Target | None = None
    law: Law | None = None  # where there are targets or limits on the moves
    limits_moves: bool = False
    tape: Tape | None = None  # of the context and the set-point columns

    @staticmethod
    def of(run: Run, problem: Problem) -> "PlantProblem":
        data, logs, device = run.data, run.config.logs, problem.data.table.device
        target = law = tape = None
        if data.about.target:
            maps = (x / run.units.reward_scale for x in error_map(run, problem.layout.obs_dim))
            matrix, offset = (on_device(x, device) for x in maps)
            target = Target(matrix, offset, float(run.units.rewards(np.array(0.0))))
        if logs.has_memory or (target and not problem.choices):
            move, rate, *rest = law_of(run)
            law = Law(on_device(move, device), rate, *(on_device(x, device) for x in rest))
        if data.state_count < data.obs_dim and run.path("loop").exists():
            stored = run.load("loop")
            given, lengths = (torch.tensor(stored[x], device=device) for x in ("given", "lengths"))
            tape = Tape.of(given, lengths, logs.step, data.state_count, len(data.about.set_point))
        core: dict[str, Any] = dict(vars(problem))
        if target and not problem.reward:
            core |= {"reward": target.reward, "best_reward": target.best_reward}
        return PlantProblem(
            **core, target=target, law=law, limits_moves=bool(logs.max_move), tape=tape
        )

    def drive(self, actor: Actor, s: Tensor) -> Policy:
        if self.law is None:
            return actor.mode
        law = self.law.for_clone() if isinstance(actor, Clone) else self.law
        return Drive(actor, law, self.layout, s)

    def placed(self, s: Tensor) -> Tensor:
        return s if self.tape is None else self.tape.placed(s)

    def replayed(self, world: World, extra_steps: float = 0.0) -> World:
        return world if self.tape is None else Replayed(world, self.tape, extra_steps)

    def for_practice(self, world: World) -> World:
        return (
            MoveLimited(world, self.layout, self.law.move)
            if self.law and self.limits_moves
            else world
        )

    def limits(self, error: Tensor) -> Limits:
        """With a target, only the present reading can be out of range: a new move trips nothing."""
        limits = super().limits(error)
        if self.target is not None:
            limits.margin[self.layout.reading_dim - self.layout.set_points :] = torch.inf
        return limits

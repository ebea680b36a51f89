"""A plant as training and the judge see it: with an objective, a control law and disturbances."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from morec.data.units import FAR
from morec.paper.protocols import Policy
from morec.paper.rollout import World
from morec.paper.sac import Actor
from morec.plant.drive import Drive, Limited
from morec.plant.effects import Effects
from morec.plant.law import Law
from morec.plant.laws import aimed_states, law_of
from morec.plant.objective import Objective
from morec.plant.replay import Replayed, Tape
from morec.recipe.clone import Clone
from morec.recipe.limits import Limits
from morec.recipe.problem import Problem
from morec.runs.folder import Run
from morec.runs.parts import load_model
from morec.runs.sample import on_device

MOST_ROWS = 50_000
EXTRA_SET_POINT_STEPS = 0.01  # per control step of practice


@dataclass(frozen=True, kw_only=True)
class PlantProblem(Problem):
    law: Law
    has_memory: bool
    objective: Objective | None
    travel_costs: Tensor  # (A,), of a move by one in each standard column, in the objective's unit
    tape: Tape | None  # of the context and the set-point columns
    dead_time: int  # in control steps, if there is an objective

    @staticmethod
    def of(run: Run, problem: Problem) -> "PlantProblem":
        data, units, logs, tape = run.data, run.units, run.config.logs, None
        device = problem.data.table.device
        if data.state_count < data.obs_dim and run.has("loop"):
            stored = run.load("loop")
            given, lengths = (torch.tensor(stored[x], device=device) for x in ("given", "lengths"))
            tape = Tape.of(given, lengths, logs.step, data.state_count, len(data.about.set_point))
        core: dict[str, Any] = dict(vars(problem))
        some = problem.data[:: 1 + len(problem.data) // MOST_ROWS].s_next
        objective = Objective(run, some) if data.about.has_objective else None
        if objective and not problem.reward:
            core |= {"reward": objective.reward, "best_reward": objective.best_reward}
        core["effects_tested"] = objective is not None
        dead_time = 0
        if objective:
            dead_time = Effects.of(problem, load_model(run), aimed_states(run)).dead_time
        per_column = np.where(units.discrete, 1 / 4, 1)  # a switch changes two columns by 2
        # Several actions share the cost, but not in full: each one's moves disturb the others.
        costs = run.config.refine.travel_cost / data.action_dim**0.5 * per_column
        return PlantProblem(
            **core, law=_in_tensors(law_of(run), device), has_memory=logs.has_memory, tape=tape,
            objective=objective, travel_costs=on_device(costs @ units.spread, device),
            dead_time=dead_time,
        )  # fmt: skip

    def drive(self, actor: Actor, s: Tensor) -> Policy:
        if not self.has_memory:
            return actor.mode
        law = self.law.for_clone() if isinstance(actor, Clone) else self.law
        return Drive(actor, law, self.layout, s)

    def placed(self, s: Tensor) -> Tensor:
        return s if self.tape is None else self.tape.placed(s)

    def replayed(self, world: World, extra_steps: float = 0.0) -> World:
        return world if self.tape is None else Replayed(world, self.tape, extra_steps)

    def for_practice(self, world: World) -> World:
        world = self.replayed(world, EXTRA_SET_POINT_STEPS)
        return Limited(world, self.law, self.layout) if self.has_memory else world

    def for_start(self, s: Tensor) -> Tensor:
        return F.pad(self.placed(s), (0, self.layout.action_dim * self.has_memory))

    def wear(self, actions: Tensor) -> Tensor:
        unit = self.objective.unit / self.objective.scale if self.objective else 0.0
        return unit * actions.diff(dim=0, prepend=actions[:1]).abs() @ self.travel_costs

    def limits(self, error: Tensor) -> Limits:
        """With an objective, only the present reading can be out of range: a new move is not.

        A band allows all that lies between its limits and the logs.
        """
        limits = super().limits(error)
        if self.objective is not None:
            limits.margin[self.layout.reading_dim - self.layout.set_points :] = torch.inf
            for column, low, high in self.objective.standard_bands:
                limits.low[column] = limits.low[column].clamp(max=low if low > -FAR else FAR)
                limits.high[column] = limits.high[column].clamp(min=high if high < FAR else -FAR)
        return limits


def _in_tensors(value: Any, device: torch.device) -> Any:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(_in_tensors(x, device) for x in value)
    return on_device(value, device) if isinstance(value, np.ndarray) else value

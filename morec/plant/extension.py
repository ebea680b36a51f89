"""What a plant adds at each step of a run."""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import nn

from morec.config import LogsConfig
from morec.data.transitions import Transitions
from morec.errors import MorecError
from morec.fast.distill import Distilling
from morec.fast.mode import running
from morec.judge.estimate import Judge, Trial
from morec.judge.simulation import Simulation
from morec.plant import tracking
from morec.plant.loop import Loop
from morec.plant.moves import move_limits
from morec.plant.problem import PlantProblem
from morec.plant.refine import Refiner
from morec.recipe import assembly
from morec.recipe.problem import Problem
from morec.runs import problem as stored
from morec.runs.extension import Extension
from morec.runs.folder import Run
from morec.runs.parts import RunParts

TAPE_ROWS = 200_000


class Plant(Extension):
    def check(self, logs: LogsConfig, data: Transitions) -> None:
        count, targets = data.actions.shape[1], len(data.about.get("target", ()))
        names = data.about.get("action") or [f"action_{i}" for i in range(count)]
        move_limits(logs.max_move, names)
        if logs.has_memory and data.about.get("discrete"):
            raise MorecError(
                "--max-move and --integral need continuous actions. Leave them out, or --discrete."
            )
        if logs.integral and not targets:
            raise MorecError("--integral removes the offset from a set point. Add --target.")
        if logs.integral and targets > count:
            raise MorecError(
                f"--integral cannot hold {targets} targets with {count} action{'s' * (count > 1)}. "
                "Name fewer targets, or leave it out."
            )

    def store(self, run: Run, data: Transitions) -> None:
        if run.data.about.state:
            given = run.units.observations(data.observations[:TAPE_ROWS])[:, data.state_count :]
            starts = data.episode_starts[data.episode_starts < len(given)]
            tape = {
                "given": given.astype(np.float32),
                "lengths": np.diff(starts, append=len(given)),
            }
            run.save("loop", tape, asdict(Loop.of(data, run.units)))

    def problem(self, run: Run, problem: Problem) -> Problem:
        return PlantProblem.of(run, problem)

    def learn_more(self, parts: RunParts) -> None:
        """With a target, one more candidate, which starts from SAC's most cautious one."""
        run, config = parts.run, parts.config

        def refiner() -> nn.Module:
            model = stored.load_model(run)
            r_d = stored.load_dynamics_reward(run, model) if config.filter else None
            problem, usual, student = parts.world_of(model, r_d)
            assert isinstance(problem, PlantProblem)
            score: Any = student or r_d
            score = score and torch.no_grad()(score)
            stop = assembly.soft_stop(problem, model, score, usual, config)
            stop.cost.fill_(config.refine.doubt_cost)
            world = problem.around(stop, problem.limits(usual.disagreement.error))
            learner = Refiner(stored.load_candidates(run)[0], problem, world, config.refine)
            return learner if student is None else Distilling(learner, student)

        if config.refine.epochs:
            with running():  # a long gradient is not worth compiling, nor safe to round
                parts.stages.run("refine", refiner)

    def doubts(self, run: Run) -> list[str] | None:
        loop = tracking.load_loop(run)
        return None if loop is None else tracking.doubts_about_loop(run, loop)

    def figures(
        self, run: Run, verdict: dict[str, Any], judge: Judge, trial: Trial
    ) -> dict[str, Any]:
        return tracking.with_plant_figures(run, verdict, judge, trial)

    def report(self, run: Run, verdict: dict[str, Any], simulation: Simulation | None) -> list[str]:
        from morec.plant.report import sections

        return sections(run, verdict, simulation)

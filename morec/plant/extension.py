"""What a plant adds at each step of a run."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from morec.config import LogsConfig
from morec.data.transitions import Transitions
from morec.data.units import Units
from morec.errors import MorecError
from morec.fast.distill import Distilling
from morec.fast.mode import running
from morec.judge.estimate import Judge, Trial
from morec.judge.simulation import Simulation
from morec.paper.engine import using
from morec.paper.sac import Actor
from morec.plant import tracking
from morec.plant.advice import limits_note
from morec.plant.aims import priced
from morec.plant.clock import clock_helps, with_clock
from morec.plant.effects import Effects
from morec.plant.laws import aims_of
from morec.plant.loop import Loop
from morec.plant.margins import margins, warnings
from morec.plant.moves import check_moves
from morec.plant.objective import new_meters
from morec.plant.problem import PlantProblem
from morec.plant.refine import Refiner
from morec.recipe import assembly
from morec.recipe.problem import Problem
from morec.runs import problem as stored
from morec.runs.extension import Extension, Sections
from morec.runs.folder import Run
from morec.runs.parts import RunParts
from morec.runs.sample import load_sample
from morec.runs.stages import arrays_of, engine_of, repeatably

TAPE_ROWS = 200_000


class Plant(Extension):
    def check(self, logs: LogsConfig, data: Transitions) -> None:
        count, targets = data.actions.shape[1], len(data.about.get("target", ()))
        names = data.about.get("action") or [f"action_{i}" for i in range(count)]
        check_moves(
            logs, names, Units.fit(data, logs).all_levels if logs.has_memory else [[]] * count
        )
        if logs.integral and not targets:
            raise MorecError("--integral removes the offset from a set point. Add --target.")
        if logs.integral and targets > count:
            raise MorecError(
                f"--integral cannot hold {targets} targets with {count} action{'s' * (count > 1)}. "
                "Name fewer targets, or leave it out."
            )
        if logs.integral and len(data.about.get("discrete", ())) == count:
            raise MorecError("--integral needs a continuous action. Leave it out, or --discrete.")

    def prepared(self, data: Transitions, logs: LogsConfig, like: Run | None) -> Transitions:
        if "state" not in data.about or (like and like.format_version < 3):
            return data
        if len(data.about.get("target", ())) > 1 or "prices" in data.about:
            data = priced(data)
        if (
            like.data.about.clock
            if like
            else "cost" in data.about and clock_helps(data, Units.fit(data, logs))
        ):
            data = with_clock(data)
        return replace(data, notes=(*data.notes, *limits_note(data, logs)))

    def store(self, run: Run, data: Transitions) -> None:
        if run.data.about.metered and not run.path("meters").exists():
            _fit_meters(run, data)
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
        """With an objective, one more candidate, which starts from SAC's most cautious one."""
        run, config = parts.run, parts.config
        if config.logs.integral and run.units.choices:
            run.note("staged_targets", _staged_targets(run))

        def refiner() -> nn.Module:
            model = stored.load_model(run)
            r_d = stored.load_dynamics_reward(run, model) if config.filter else None
            problem, usual, student = parts.world_of(model, r_d)
            assert isinstance(problem, PlantProblem)
            score: Any = student or r_d
            score = score and torch.no_grad()(score)
            stop = assembly.soft_stop(problem, model, score, usual, config)
            stop.cost.fill_(config.refine.doubt_cost)
            # The refiner computes its own objective, and makes its own choices.
            bare = replace(problem, reward=None, choices=())
            world = bare.around(stop, problem.limits(usual.disagreement.error))
            learner = Refiner(stored.load_candidates(run)[0], problem, world, config.refine)
            return learner if student is None else Distilling(learner, student)

        if config.refine.epochs:
            with running():  # a long gradient is not worth compiling, nor safe to round
                parts.stages.run("refine", refiner)

    def doubts(self, run: Run) -> list[str] | None:
        loop = tracking.load_loop(run)
        return None if loop is None else tracking.doubts_about_loop(run, loop)

    def figures(
        self, run: Run, verdict: dict[str, Any], judge: Judge, trial: Trial, actor: Actor
    ) -> dict[str, Any]:
        verdict = tracking.with_plant_figures(run, verdict, judge, trial)
        if not (run.data.about.has_objective and verdict["outcome"] == "better"):
            return verdict  # for one that is not advised, the margins wait for the report
        with repeatably(run, "margins"):
            found = margins(run, judge.simulation, actor, verdict["logged_return"])
        return verdict | found | {"reason": " ".join([verdict["reason"], *warnings(found)])}

    def report(self, run: Run, verdict: dict[str, Any], simulation: Simulation | None) -> Sections:
        from morec.plant.report import sections

        return sections(run, verdict, simulation)


def _fit_meters(run: Run, data: Transitions) -> None:
    rows = run.units.observations(data.observations), run.units.actions(data.actions)
    s, a, metered = (torch.tensor(x, dtype=torch.float32) for x in (*rows, data.extra["metered"]))
    with repeatably(run, "meters"), running(), using(engine_of(run)):
        (meters := new_meters(run)).fit(s, a, metered, run.config.judge.clone_steps)
    run.save("meters", arrays_of(meters))


def _staged_targets(run: Run) -> list[int]:
    """The targets that continuous actions are too few to hold: those that the stages move most.

    Their errors never vanish, and an integral would move the other targets to make up for them.
    """
    setting, columns = stored.make_problem(run, load_sample(run, "rows")), aims_of(run).columns
    slopes = Effects.of(setting, stored.load_model(run), columns).slopes
    moved = sum(slopes[own].amax(dim=0) - slopes[own].amin(dim=0) for own in run.units.choices)
    spare = len(columns) - int((~run.units.discrete).sum())
    return list(torch.as_tensor(moved).topk(max(0, spare)).indices.tolist())

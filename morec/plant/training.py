"""What a plant's run does before the core's training, and after it."""

from dataclasses import asdict, replace
from typing import Any, cast

import numpy as np
import torch
from torch import nn

from morec.data.transitions import Transitions
from morec.data.units import Units
from morec.errors import MorecError
from morec.fast.wrappers import Faster, Plain
from morec.plant.advice import limits_note
from morec.plant.aims import priced
from morec.plant.clock import clock_helps, with_clock
from morec.plant.effects import Effects
from morec.plant.laws import aims_of
from morec.plant.loop import Loop
from morec.plant.moves import check_moves
from morec.plant.objective import new_meters
from morec.plant.problem import PlantProblem
from morec.plant.refine import DOUBT_COST, Refiner
from morec.recipe.soft_stop import SoftStop, Usual
from morec.runs import parts
from morec.runs.folder import Run
from morec.runs.sample import load_sample
from morec.runs.stages import arrays_of, repeatably
from morec.runs.system import System
from morec.runs.training import Training
from morec.settings import LogsSettings

TAPE_ROWS = 200_000


def prepared(
    data: Transitions, logs: LogsSettings, like: Run | None, keeps_columns: bool
) -> Transitions:
    """The data as it is trained on. Its columns are to be those of the run `like`, if any."""
    _check(data, logs)
    if "state" not in data.about or (like and like.format_version < 3):
        return data
    if len(data.about.get("target", ())) > 1 or "prices" in data.about:
        data = data if keeps_columns else priced(data)
    if like is not None:
        data = with_clock(data) if like.data.about.clock else data
    elif "cost" in data.about and not keeps_columns and clock_helps(data, Units.fit(data, logs)):
        data = with_clock(data)
    return replace(data, notes=(*data.notes, *limits_note(data, logs)))


def _check(data: Transitions, logs: LogsSettings) -> None:
    count, targets = data.actions.shape[1], len(data.about.get("target", ()))
    names = data.about.get("action") or [f"action_{i}" for i in range(count)]
    discrete = data.about.get("discrete", ())
    check_moves(
        logs,
        names,
        [np.unique(x) if i in discrete else x[:0] for i, x in enumerate(data.actions.T)],
    )
    if logs.integral and not targets:
        raise MorecError("--integral removes the offset from a set point. Add --target.")
    if logs.integral and targets > count:
        raise MorecError(
            f"--integral cannot hold {targets} targets with {count} action{'s' * (count > 1)}. "
            "Name fewer targets, or leave it out."
        )
    if logs.integral and len(discrete) == count:
        raise MorecError("--integral needs a continuous action. Leave it out, or --discrete.")


def store(run: Run, data: Transitions) -> None:
    """Keep what later steps need of a table."""
    if run.data.about.metered and not run.has("meters"):
        rows = run.units.observations(data.observations), run.units.actions(data.actions)
        s, a, metered = (
            torch.tensor(x, dtype=torch.float32) for x in (*rows, data.extra["metered"])
        )
        with repeatably(run, "meters"):
            (meters := new_meters(run)).fit(s, a, metered, run.config.judge.clone_steps)
        errors = (meters(s, a).detach() - metered).square().mean(dim=0).sqrt()
        fits = torch.column_stack([errors, 1 - errors / meters.values.std.clamp(min=1e-30)])
        run.save(
            "meters",
            arrays_of(meters),
            dict(zip(run.data.about.metered, fits.tolist(), strict=True)),
        )
    if run.data.about.state:
        given = run.units.observations(data.observations[:TAPE_ROWS])[:, data.state_count :]
        starts = data.episode_starts[data.episode_starts < len(given)]
        tape = {"given": given.astype(np.float32), "lengths": np.diff(starts, append=len(given))}
        run.save("loop", tape, asdict(Loop.of(data, run.units)))


def refine(training: Training) -> None:
    """With an objective, one more candidate, which starts from SAC's most cautious one."""
    run = training.run
    if run.config.logs.integral and run.units.choices:
        run.note(staged_targets=_staged_targets(run))
    if run.config.refine.epochs:
        training.stages.learn("refine", lambda: _refiner(training))


def _refiner(training: Training) -> nn.Module:
    """A long gradient is not worth compiling, nor safe to round.

    There is no filter. It prefers guesses with little noise, and a controller that has practised
    on those chases the real noise.
    """
    run, config, model = training.run, training.run.config, parts.load_model(training.run)
    problem = cast(PlantProblem, training.system.problem(training.split.everything))
    rollout = replace(config.rollout, draws=min(1, config.rollout.draws))
    unfiltered = model.filtered(None, rollout, problem.terminated)
    usual = Usual.on(problem.held_out, model, unfiltered)
    stop_on = "disagreement" if rollout.stop_on == "both" else rollout.stop_on
    stop = SoftStop(unfiltered, usual, stop_on, torch.tensor(DOUBT_COST))
    # The refiner computes its own objective, and makes its own choices.
    bare = replace(problem, reward=None, choices=())
    world = bare.around(stop, problem.limits(usual.disagreement.error))
    actor, faster = parts.load_candidates(run)[0], Plain() if config.exact else Faster()
    learner: Any = Refiner(actor, problem, world, config.refine)
    faster.tune(problem.termination)
    learner.update = faster.step(learner.update, learner)
    return cast(nn.Module, learner)


def _staged_targets(run: Run) -> list[int]:
    """The targets that continuous actions are too few to hold: those that the stages move most.

    Their errors never vanish, and an integral would move the other targets to make up for them.
    """
    problem, columns = System(run).problem(load_sample(run, "rows")), aims_of(run).columns
    slopes = Effects.of(problem, parts.load_model(run), columns).slopes
    moved = sum(slopes[own].amax(dim=0) - slopes[own].amin(dim=0) for own in run.units.choices)
    spare = len(columns) - int((~run.units.discrete).sum())
    return list(torch.as_tensor(moved).topk(max(0, spare)).indices.tolist())

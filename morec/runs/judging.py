"""Sets the judge to work on a run folder."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from morec.judge.estimate import Judge
from morec.judge.verdict import Logs, Verdict, decide
from morec.paper.buffer import Batch
from morec.paper.sac import Actor
from morec.recipe.assembly import filtered_model
from morec.recipe.clone import residual
from morec.runs import problem
from morec.runs.folder import Run
from morec.runs.sample import held_out_stretches, load_episodes, load_loop, load_sample
from morec.runs.stages import repeatably
from morec.runs.tracking import doubts_about_loop, with_plant_figures

FEWEST_ROWS = 200
LEAST_OWN_VARIATION = 0.03  # of an action's spread, that the state must leave unexplained
STEPS_SCORED = 1000


def make_judge(run: Run) -> Judge:
    """A run of format 1 has no second ensemble. Its members that made no rollouts stand in."""
    config, model = run.config, problem.load_model(run)
    if run.format_version == 1:
        spare = config.dynamics.members > config.dynamics.elites
        ensemble, members = model, slice(config.dynamics.elites * spare, None)
    else:
        ensemble, members = problem.load_judge_model(run), slice(None)
    horizon = -(-load_episodes(run).rows // config.logs.step)
    setting = problem.make_problem(run, load_sample(run, "rows"))
    return Judge(setting, ensemble, members, model, horizon, config.judge)


def judge_candidates(
    run: Run, judge: Judge, candidates: Sequence[Actor], clone: Actor, fall_back: bool
) -> Verdict:
    config, units, episodes = run.config, run.units, load_episodes(run)
    scale = float(units.reward_scale) * config.logs.step
    shift = float(units.reward_shift) * config.logs.step * judge.horizon
    logs = Logs(
        (episodes.mean_return - shift) / scale,
        episodes.standard_error / scale,
        [stretch.batch for stretch in held_out_stretches(run)],
        _doubts(run, judge, clone),
    )
    reward = problem.load_dynamics_reward(run, judge.trained_in) if config.filter else None
    world = replace(
        filtered_model(judge.problem, judge.trained_in, reward, config), select="reward"
    )

    @torch.no_grad()
    def distrust(steps: Batch) -> float | None:
        s, a, *_ = (column[:: 1 + len(column) // STEPS_SCORED] for column in steps)
        return None if reward is None else float(world(s, a).stopped.mean())

    verdict = decide(
        judge, candidates, clone, logs, fall_back, distrust, lambda x: x * scale + shift
    )
    figures = {"estimated_over_steps": episodes.rows} | verdict.figures
    return replace(verdict, figures=with_plant_figures(run, figures, verdict.delivered))


def verdict_of(run: Run, judge: Judge | None = None) -> dict[str, Any]:
    """The stored verdict. A run that has none, being unfinished or of format 1, is judged now."""
    if run.finished and run.format_version > 1:
        return dict(run.info("verdict"))
    with repeatably(run, "verdict"):
        actor, clone = problem.load_actor(run), problem.load_clone(run)
        return judge_candidates(run, judge or make_judge(run), [actor], clone, False).figures


def _doubts(run: Run, judge: Judge, clone: Actor) -> list[str]:
    data, units, doubts = run.data, run.units, []
    names, varied = np.array(data.action_names), np.array(data.action_varied)
    fixed = ~varied & ((units.action_high > units.action_low) | ~varied.any())
    if fixed.any():
        doubts.append(
            f"The action {', '.join(names[fixed])} never varied, so its effect is unknown: vary it."
        )
    if (loop := load_loop(run)) is not None:
        doubts += doubts_about_loop(run, loop)
    else:
        rows = judge.problem.data[:]
        share = residual(clone, rows) / rows.a.std(dim=0, correction=0)
        if (tied := varied & (share < LEAST_OWN_VARIATION).numpy()).any():
            doubts.append(
                f"The action {', '.join(names[tied])} follows from the readings, so the logs "
                "cannot show what another would do: log some steps or small random changes of it."
            )
    for name, value in data.about.target.items():
        low, high = (bound[data.about.state.index(name)] for bound in data.observed)
        if not isinstance(value, str) and not low <= value <= high:
            doubts.append(
                f"The target {name}={value:g} lies outside the logs ({low:g} to {high:g}): log "
                "the plant near it."
            )
    if data.transitions < FEWEST_ROWS:
        doubts.append(f"{data.transitions} rows are too few: log at least {FEWEST_ROWS}.")
    if judge.ensemble is judge.trained_in and not judge.members.start:
        doubts.append("The policy trained on every ensemble member: train it again.")
    return doubts

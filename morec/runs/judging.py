"""Sets the judge to work on a run folder."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from morec.judge import verdict
from morec.judge.estimate import Judge, Logs, Trial
from morec.judge.simulation import Simulation
from morec.paper.sac import Actor
from morec.recipe.clone import residual
from morec.recipe.stop_value import PoorRewards
from morec.runs import problem
from morec.runs.folder import Run
from morec.runs.sample import held_out_stretches, load_episodes, load_loop, load_sample
from morec.runs.stages import repeatably
from morec.runs.summary import OUTCOMES, against_the_logs, reason
from morec.runs.tracking import doubts_about_loop, with_plant_figures

FEWEST_ROWS = 200
LEAST_OWN_VARIATION = 0.03  # of an action's spread, that the state must leave unexplained


def make_simulation(run: Run) -> Simulation:
    """A run of format 1 has no second ensemble. Its members that made no rollouts stand in."""
    config, model = run.config, problem.load_model(run)
    if run.format_version == 1:
        spare = config.dynamics.members > config.dynamics.elites
        ensemble, members = model, slice(config.dynamics.elites * spare, None)
    else:
        ensemble, members = problem.load_judge_model(run), slice(None)
    horizon = -(-load_episodes(run).rows // config.logs.step)
    setting = problem.make_problem(run, load_sample(run, "rows"), for_judge=True)
    return Simulation(setting, ensemble, members, model, horizon, config.judge.rollouts)


def _scale_and_shift(run: Run) -> tuple[float, float]:
    step = run.config.logs.step
    rows = step * -(-load_episodes(run).rows // step)
    return float(run.units.reward_scale) * step, float(run.units.reward_shift) * rows


def in_own_units(run: Run) -> Callable[[float], float]:
    """From the judge's sum of standard rewards to a return."""
    scale, shift = _scale_and_shift(run)
    return lambda total: float(total * scale + shift)


def make_judge(run: Run) -> Judge:
    with repeatably(run, "verdict"):
        simulation, clone = make_simulation(run), problem.load_clone(run)
        episodes, (scale, shift) = load_episodes(run), _scale_and_shift(run)
        poor = PoorRewards.of(simulation.problem.data[:], simulation.problem.ending)
        if episodes.poor_reward is not None:
            poor = poor._replace(per_step=episodes.poor_reward)
        logs = Logs(
            (episodes.mean_return - shift) / scale,
            episodes.standard_error / scale,
            poor,
            [stretch.batch for stretch in held_out_stretches(run)],
            _doubts(run, simulation, clone),
        )
        return Judge(simulation, clone, logs)


def verdict_on(run: Run, judge: Judge, trials: Sequence[Trial], fall_back: bool) -> dict[str, Any]:
    """For result.json, in the data's units, from the trials of the clone and the candidates."""
    logs, own = judge.logs, in_own_units(run)
    choice = verdict.choose(trials, logs, fall_back)
    delivered, outcome = trials[choice], verdict.outcome(trials[choice], logs)

    def returns(trial: Trial) -> dict[str, Any]:
        return {
            "estimated_return": own(trial.mean),
            "cautious_return": own(trial.low),
            "estimated_return_interval": [own(trial.low), own(trial.high)],
        }

    figures = {
        "outcome": outcome,
        "better": outcome == "better",
        "delivered": "learned" if choice else "clone",
        "candidate": choice or None,
        "candidates": [
            {"name": f"candidate {index}" if index else "clone", **returns(trial)}
            for index, trial in enumerate(trials)
        ],
        "estimated_over_steps": load_episodes(run).rows,
        **returns(delivered),
        "logged_return": own(logs.mean_return),
        "replayed_return": own(logs.mean_return + judge.simulation.horizon * judge.bias),
        "estimated_behaviour_return": own(judge.behaviour.plain),
        "estimated_behaviour_interval": [own(judge.behaviour.low), own(judge.behaviour.high)],
        "estimated_gain_interval": [own(x) - own(0) for x in verdict.gain(delivered, logs)],
        "distrusted_share": delivered.unknown,
        "supported": not logs.doubts,
    }
    figures = with_plant_figures(
        run, figures | {"reason": reason(figures, logs.doubts)}, judge, delivered
    )
    words = OUTCOMES[outcome], against_the_logs(figures), figures["reason"]
    return figures | {"verdict": " ".join(words)}


def verdict_of(run: Run) -> dict[str, Any]:
    """The stored verdict. A run that has none, being unfinished or of format 1, is judged now."""
    if run.finished and run.format_version > 1:
        return {"outcome": run.result["outcome"], **run.info("verdict")}
    judge = make_judge(run)
    trials = judge.estimate([judge.clone, problem.load_actor(run)])
    figures = verdict_on(run, judge, trials, fall_back=False)
    if not run.finished:
        unfinished = "The run is unfinished, so nothing is delivered yet. Its latest policy:"
        figures["verdict"] = f"{unfinished} {figures['outcome']}. {against_the_logs(figures)}"
    return figures


def _doubts(run: Run, simulation: Simulation, clone: Actor) -> list[str]:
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
        rows = simulation.problem.data[:]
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
    if simulation.ensemble is simulation.trained_in and not simulation.members.start:
        doubts.append("The policy trained on every ensemble member: train it again.")
    return doubts

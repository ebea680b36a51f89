"""Sets the judge to work on a run folder."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from morec.judge import verdict
from morec.judge.estimate import Judge, Logs, Trial
from morec.judge.simulation import Simulation
from morec.paper.sac import Actor
from morec.progress import say
from morec.recipe.clone import log_spread, residual
from morec.recipe.rule import Evidence
from morec.recipe.stop_value import PoorRewards
from morec.runs import problem, stand_ins
from morec.runs.extension import extension_of
from morec.runs.folder import Run
from morec.runs.sample import held_out_stretches, horizon_of, load_episodes, load_sample
from morec.runs.stages import arrays_of, repeatably
from morec.runs.summary import OUTCOMES, against_the_logs, reason

FEWEST_ROWS = 200
LEAST_OWN_VARIATION = 0.03  # of an action's spread, that the state must leave unexplained


def make_simulation(run: Run) -> Simulation:
    config, model, ensemble = run.config, problem.load_model(run), problem.load_judge_model(run)
    setting = problem.make_problem(run, load_sample(run, "rows"), for_judge=True)
    return Simulation(setting, ensemble, model, horizon_of(run), config.judge.rollouts)


def _scale_and_shift(run: Run) -> tuple[float, float]:
    step = run.config.logs.step
    rows = step * horizon_of(run)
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
        spread = float(log_spread(clone).exp().mean())
        logs = Logs(
            (episodes.mean_return - shift) / scale,
            episodes.standard_error / scale,
            poor,
            [stretch.batch for stretch in held_out_stretches(run)],
            _doubts(run, simulation, clone),
            Evidence(run.data.transitions, spread=spread).odds_of_keeping,
        )
        return Judge(simulation, clone, logs)


def verdict_on(run: Run, judge: Judge, actors: Sequence[Actor], fall_back: bool) -> dict[str, Any]:
    """For result.json, in the data's units. The first actor is the clone."""
    logs, own, trials = judge.logs, in_own_units(run), judge.estimate(actors)
    choice = verdict.choose(trials, logs, fall_back)
    delivered, outcome = trials[choice], verdict.outcome(trials[choice], logs)

    def returns(trial: Trial) -> dict[str, Any]:
        return {
            "estimated_return": own(trial.mean),
            "cautious_return": own(trial.low),
            "estimated_return_interval": [own(trial.low), own(trial.high)],
        }

    figures: dict[str, Any] = {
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
    if run.data.terminals and (run.data.about.state or run.units.reward_shift):
        figures["estimated_trip_rate"] = delivered.episodes.trip_rate
        figures["logged_trip_rate"] = load_episodes(run).ended
    if run.path("previous").exists():
        figures["candidates"][-1]["name"] = "previous policy"
        against = verdict.against(delivered, trials[-1], logs)
        figures["previous"] = {"outcome": against, **returns(trials[-1])}
    figures["reason"] = reason(figures, logs.doubts)
    figures = extension_of(run).figures(run, figures, judge, delivered, actors[choice])
    words = OUTCOMES[outcome], against_the_logs(figures), figures["reason"]
    return figures | {"verdict": " ".join(words)}


def deliver(run: Run) -> dict[str, Any]:
    """Choose among the candidates and the clone, and store the choice as the run's policy."""
    say("Judging the candidates.")
    judge = make_judge(run)
    actors = [judge.clone, *problem.load_candidates(run)]
    figures = verdict_on(run, judge, actors, run.config.judge.fall_back)
    choice = figures["candidate"] or 0
    run.save("verdict", {"candidate": np.array([choice])}, figures)
    run.save("policy", arrays_of(actors[choice]), run.info("candidates"))
    return figures


def verdict_of(run: Run) -> dict[str, Any]:
    """The stored verdict. A run that has none, being unfinished or of format 1, is judged now."""
    if run.finished and not stand_ins.needed(run):
        return dict(run.info("verdict"))
    actor, judge = problem.load_actor(run), make_judge(run)
    figures = verdict_on(run, judge, [judge.clone, actor], fall_back=False)
    if not run.finished:
        words = "The run is unfinished, so this is its latest policy.", against_the_logs(figures)
        figures |= {"delivered": None, "reason": words[0], "verdict": " ".join(words)}
    return figures


def _doubts(run: Run, simulation: Simulation, clone: Actor) -> list[str]:
    data, units, doubts = run.data, run.units, stand_ins.doubts(run)
    names, varied = np.array(data.action_names), np.array(data.action_varied)
    fixed = ~varied & ((units.action_high > units.action_low) | ~varied.any())
    if fixed.any():
        doubts.append(
            f"The action {', '.join(names[fixed])} never varied, so its effect is unknown: vary it."
        )
    if (own := extension_of(run).doubts(run)) is not None:
        doubts += own
    else:
        rows = simulation.problem.data[:]
        share = (residual(clone, rows) / rows.a.std(dim=0, correction=0)).numpy()
        if (tied := varied & (units.by_action(share) < LEAST_OWN_VARIATION)).any():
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
    return doubts

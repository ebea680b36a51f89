"""The judge's choice and verdict for a run, in the data's own units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from morec.judge import verdict
from morec.judge.estimate import Judge, Trial
from morec.paper.sac import Actor
from morec.progress import say
from morec.runs import parts
from morec.runs.sample import load_episodes
from morec.runs.stages import arrays_of
from morec.runs.summary import OUTCOMES, against_the_logs, reason
from morec.runs.system import System, in_own_units
from morec.settings import Values


def verdict_on(system: System, judge: Judge, actors: Sequence[Actor], fall_back: bool) -> Values:
    """For result.json, in the data's units. The first actor is the clone."""
    run, logs, trials = system.run, judge.logs, judge.estimate(actors)
    own = in_own_units(run)
    choice = verdict.choose(trials, judge, fall_back)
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
        "supported": verdict.supported(delivered, logs),
        "doubts": list(logs.doubts),
    }
    if run.data.terminals and (run.data.about.state or run.units.reward_shift):
        figures["estimated_trip_rate"] = delivered.episodes.trip_rate
        figures["logged_trip_rate"] = load_episodes(run).ended
        figures["reward_after_trip"] = float(run.units.reward_shift)
    if run.has("previous"):
        figures["candidates"][-1]["name"] = "previous policy"
        against = verdict.against(delivered, trials[-1], logs)
        figures["previous"] = {"outcome": against, **returns(trials[-1])}
    figures["reason"] = reason(figures)
    figures = system.completed(figures, judge, delivered, actors[choice])
    words = OUTCOMES[outcome], against_the_logs(figures), figures["reason"]
    return figures | {"verdict": " ".join(words)}


def deliver(system: System) -> Values:
    """Choose among the candidates and the clone, and store the choice as the run's policy."""
    say("Judging the candidates.")
    run, judge = system.run, system.judge()
    actors = [judge.clone, *parts.load_candidates(run)]
    figures = verdict_on(system, judge, actors, run.config.judge.fall_back)
    choice = figures["candidate"] or 0
    run.save("policy", arrays_of(actors[choice]), run.info("candidates"))
    run.save("verdict", {"candidate": np.array([choice])}, figures)
    return figures


def interim_verdict(system: System) -> Values:
    """For an unfinished run's latest policy."""
    actor, judge = parts.load_actor(system.run), system.judge()
    figures = verdict_on(system, judge, [judge.clone, actor], fall_back=False)
    words = "The run is unfinished, so this is its latest policy.", against_the_logs(figures)
    return figures | {"delivered": None, "reason": words[0], "verdict": " ".join(words)}

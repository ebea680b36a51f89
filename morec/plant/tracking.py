"""The verdict on logs of a plant, in its own units: errors, costs, bands, travel and starts."""

from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from morec.judge.estimate import Judge, Trial
from morec.judge.simulation import Episodes, Simulation
from morec.plant.advice import LEAST_EVIDENCE, step_test
from morec.plant.loop import Loop
from morec.plant.problem import PlantProblem
from morec.runs.folder import Run

MOST_SPREAD = 1.5  # between the judges' estimates of an error
MUCH_TRAVEL = 2.0  # times the logs'
# Each figure's key and its label.
LABELS = {
    "error": "Mean error of {}",
    "cost_per_day": "Cost per day, {}",
    "cost": "Mean of {}",
    "percent_outside": "Per cent of the time with {} outside its band",
    "starts_per_hour": "Starts of {} per hour",
    "starts": "Starts of {} per row",
    "travel": "Travel of {} per row",
}
Figures = dict[str, dict[str, float]]  # by a key of LABELS, and then by column


def load_loop(run: Run) -> Loop | None:
    return Loop(**run.info("loop")) if run.has("loop") else None


def doubts_about_loop(run: Run, loop: Loop) -> list[str]:
    unseen = (np.array(loop.evidence) < LEAST_EVIDENCE) & run.data.action_varied
    return step_test(run.data.action_names, unseen, run.units, loop.travel, run.config.logs.step)


def _named(run: Run, error: Any, cost: Any, outside: Any, starts: Any, travel: Any) -> Figures:
    """From means per row. A cost is a rate per hour, as a price times a power is."""
    about, names = run.data.about, run.data.action_names
    rises = {x: starts[i] for i, x in enumerate(names) if run.units.discrete[i] and len(starts)}
    figures = {
        "error": dict(zip(about.target, error, strict=True)),
        "cost": {about.cost: cost} if about.cost else {},
        "percent_outside": dict(zip(about.band, 100 * np.array(outside), strict=True)),
        "starts": rises,
        "travel": dict(zip(names, travel, strict=True)),
    }
    if about.interval:
        figures["cost_per_day"] = {x: 24 * value for x, value in figures["cost"].items()}
        figures["starts_per_hour"] = {
            x: 3600 / about.interval * value for x, value in figures.pop("starts").items()
        }
    return {
        key: {x: float(v) for x, v in figures[key].items()} for key in LABELS if figures.get(key)
    }


def logged_figures(run: Run, loop: Loop) -> Figures:
    return _named(run, loop.error, loop.cost, loop.outside, loop.starts, loop.travel)


def _by_member(simulation: Simulation, episodes: Episodes, x: Tensor) -> np.ndarray:
    """The mean of (steps, episodes, columns) in each member: (members, columns)."""
    alive = episodes.alive
    sums = (alive[..., None] * x).sum(dim=0), alive.sum(dim=0)[:, None]
    total, count = (own.unflatten(0, (-1, simulation.count)).sum(dim=0) for own in sums)
    return (total / count).double().numpy()


@torch.no_grad()
def estimated_figures(run: Run, simulation: Simulation, episodes: Episodes) -> Figures:
    s, a, _, s_next, _ = episodes.steps
    objective = cast(PlantProblem, simulation.problem).objective
    own = torch.from_numpy(run.units.own_actions(a.numpy()))
    moves, step = own.diff(dim=0, prepend=own[:1]), run.config.logs.step
    known = [s[..., :0], 0 * s[..., :1], s[..., :0]]
    if objective is not None:
        known = [
            objective.errors(s_next).abs(),
            objective.cost(s, a)[..., None],
            objective.beyond(s_next) > 0,
        ]
    error, cost, *rest = (
        _by_member(simulation, episodes, x).mean(axis=0)
        for x in (*known, (moves > 0) / step, moves.abs() / step)
    )
    return _named(run, error, cost[0], *rest)


def in_words(ours: Figures, logged: Figures) -> str:
    shown = [x for x in ours if x != "travel" and not (x == "cost" and "cost_per_day" in ours)]
    return "; ".join(
        f"{label[0].lower()}{label[1:]}: {value:.3g}, logged {logged[key][name]:.3g}"
        for key in shown
        for name, value in ours[key].items()
        for label in [LABELS[key].format(name)]
        if key in logged
    )


def wear_in_words(figures: dict[str, Any]) -> list[str]:
    logged = figures.get("logged_travel", {})
    return [
        f"It moves {name} {travel / logged[name]:.1f} times as much as the logs do."
        for name, travel in figures.get("estimated_travel", {}).items()
        if travel > MUCH_TRAVEL * logged[name] > 0
    ]


def with_plant_figures(
    run: Run, figures: dict[str, Any], judge: Judge, trial: Trial
) -> dict[str, Any]:
    if (loop := load_loop(run)) is None:
        return figures
    simulation, words = judge.simulation, [figures["reason"]]
    ours, logged = estimated_figures(run, simulation, trial.episodes), logged_figures(run, loop)
    more: dict[str, Any] = {f"estimated_{key}": x for key, x in ours.items()}
    more |= {f"logged_{key}": x for key, x in logged.items()}
    if (objective := cast(PlantProblem, simulation.problem).objective) is None:
        return figures | more | {"reason": " ".join(words + wear_in_words(more))}
    errors = _by_member(
        simulation, trial.episodes, objective.errors(trial.episodes.steps.s_next).abs()
    )
    agree = bool((errors.max(axis=0) <= MOST_SPREAD * errors.min(axis=0)).all())
    more["error_is_known"] = agree and figures["supported"]
    more["trusted_set_points"] = dict(zip(run.data.about.target, loop.trusted, strict=True))
    if more["error_is_known"]:
        words.append(f"In the plant's units, the estimates are these: {in_words(ours, logged)}.")
        if "cost_per_day" in ours and not run.data.about.target:
            per_day = 24 / figures["estimated_over_steps"]
            low, high = (per_day * x for x in figures["estimated_gain_interval"])
            more["estimated_saving_per_day"] = [low, high]
            fines = ", fines for leaving a band included" * bool(run.data.about.band)
            words.append(f"It saves between {low:.3g} and {high:.3g} a day{fines}.")
    elif not figures["doubts"]:
        why = (
            "its models disagree"
            if figures["supported"]
            else "most of its steps are unlike the logs"
        )
        words.append(f"The judge cannot tell how large the policy's error or cost will be: {why}.")
    if wear := wear_in_words(more):
        words += [*wear, "A higher --refine.travel-cost calms it."]
    return figures | more | {"reason": " ".join(words)}

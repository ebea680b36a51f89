"""The verdict on logs of a plant, in its own units: errors, travel, trips and step tests."""

from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from morec.config import given
from morec.judge.estimate import Judge, Trial
from morec.judge.verdict import MOST_UNKNOWN
from morec.plant.loop import Loop
from morec.plant.problem import PlantProblem
from morec.runs.folder import Run

LEAST_EVIDENCE = 5.0  # standard errors. Several horizons and columns are tried
MOST_SPREAD = 1.5  # between the judges' estimates of an error
TEST_SHARE, TEST_STEPS = 0.1, 50  # of an action's logged range, and control steps at each level


def load_loop(run: Run) -> Loop | None:
    return Loop(**run.info("loop")) if run.path("loop").exists() else None


def doubts_about_loop(run: Run, loop: Loop) -> list[str]:
    data, units = run.data, run.units
    unseen = np.flatnonzero((np.array(loop.evidence) < LEAST_EVIDENCE) & data.action_varied)
    if len(unseen) == 0:
        return []
    names = ", ".join(data.action_names[i] for i in unseen)
    size = np.maximum(
        TEST_SHARE * (units.action_high - units.action_low), 10 * np.array(loop.travel)
    )
    steps = ", then ".join(f"{data.action_names[i]} by at least {size[i]:.2g}" for i in unseen)
    return [
        f"The logs cannot separate the effect of {names} from the feedback: it follows from the "
        "readings, or its own changes drown in the noise. Log a step test: with the controller in "
        f"manual, step {steps}, up and down, five times each. Hold each level until the plant "
        f"settles, or for {TEST_STEPS * run.config.logs.step} rows. Steps of the set point "
        "serve too."
    ]


def with_plant_figures(
    run: Run, figures: dict[str, Any], judge: Judge, trial: Trial
) -> dict[str, Any]:
    """Errors and travel are means per logged row."""
    data, units, loop, more = run.data, run.units, load_loop(run), dict[str, Any]()
    words, (steps, alive), simulation = [figures["reason"]], trial.episodes, judge.simulation

    def by_member(x: Tensor) -> np.ndarray:
        """The mean size of (steps, episodes, columns) in each member: (members, columns)."""
        sums = (alive[..., None] * x.abs()).sum(dim=0), alive.sum(dim=0)[:, None]
        total, count = (own.unflatten(0, (-1, simulation.count)).sum(dim=0) for own in sums)
        return (total / count).double().numpy()

    if loop is not None:
        a = torch.from_numpy(units.own_actions(steps.a.numpy()))
        travel = by_member(a.diff(dim=0, prepend=a[:1])).mean(axis=0) / run.config.logs.step
        more["estimated_travel"] = dict(zip(data.action_names, travel.tolist(), strict=True))
        more["logged_travel"] = dict(zip(data.action_names, loop.travel, strict=True))
    if loop is not None and (names := list(data.about.target)):
        errors = (
            by_member(given(cast(PlantProblem, simulation.problem).target).errors(steps.s_next))
            * units.reward_scale
        )
        agree = bool((errors.max(axis=0) <= MOST_SPREAD * errors.min(axis=0)).all())
        more["estimated_error"] = dict(zip(names, errors.mean(axis=0).tolist(), strict=True))
        more["logged_error"] = dict(zip(names, loop.error, strict=True))
        trusted = trial.unknown <= MOST_UNKNOWN
        more["error_is_known"] = agree and trusted and figures["supported"]
        more["trusted_set_points"] = dict(zip(names, loop.trusted, strict=True))
        if more["error_is_known"]:
            each = zip(names, errors.mean(axis=0), loop.error, strict=True)
            said = "; ".join(
                f"{name} {ours:.3g}, logged {logged:.3g}" for name, ours, logged in each
            )
            words.append(f"Its mean error is estimated at: {said}.")
        elif figures["supported"]:
            why = "its models disagree" if trusted else "most of its steps are unlike the logs"
            words.append(f"The judge cannot tell how large the policy's error will be: {why}.")
    return figures | more | {"reason": " ".join(words)}

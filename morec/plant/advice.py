"""What to tell an engineer before training: whether the logs show each action's effect."""

from collections.abc import Sequence

import numpy as np

from morec.data.transitions import Transitions
from morec.data.units import Units
from morec.plant.loop import evidence_of_effects, mean_moves
from morec.settings import LogsSettings

LEAST_EVIDENCE = 5.0  # standard errors. Several horizons and columns are tried
TEST_SHARES = 0.1, 0.5  # of an action's range: the least step to ask for, and the largest
TEST_STEPS = 50  # control steps at each level


def step_test(
    names: Sequence[str], unseen: np.ndarray, units: Units, travel: Sequence[float], step: int
) -> list[str]:
    """The test that would show the effects of the `unseen` actions, if there are any."""
    if not unseen.any():
        return []
    span = units.action_high - units.action_low
    sizes = np.clip(10 * np.array(travel), *np.multiply.outer(TEST_SHARES, span))
    steps = [
        f"{name} by "
        + ("one level" if discrete else f"about {size:.2g}" if size else "a safe amount")
        for name, size, discrete, wanted in zip(names, sizes, units.discrete, unseen, strict=True)
        if wanted
    ]
    return [
        f"The logs cannot separate the effect of {', '.join(np.array(names)[unseen])} from the "
        "feedback: it follows from the readings, or its own changes drown in the noise. Log a step "
        f"test: with the controller in manual, step {', then '.join(steps)}, up and down, five "
        f"times each. Hold each level until the plant settles, or for {TEST_STEPS * step} rows. "
        "Steps of the set point serve too."
    ]


def limits_note(data: Transitions, logs: LogsSettings) -> list[str]:
    discrete = data.about.get("discrete", ())
    spans = [
        f"{name} between {x.min():.4g} and {x.max():.4g}"
        for i, (name, x) in enumerate(zip(data.about["action"], data.actions.T, strict=True))
        if i not in discrete
    ]
    if not spans or (logs.action_low and logs.action_high):
        return []
    return [
        f"The actions' limits are taken from the logged range: {', '.join(spans)}. If the plant "
        "changes, it may need more. Give the real ones with --action-low and --action-high."
    ]


def before_training(data: Transitions) -> dict[str, object]:
    """For `inspect`."""
    units, names = Units.fit(data, LogsSettings()), data.about["action"]
    shown = evidence_of_effects(data, units) >= LEAST_EVIDENCE
    advice = step_test(names, ~shown, units, mean_moves(data).tolist(), 1)
    advice = advice or ["The logs show the effect of every action."]
    return {
        "effect_is_shown": dict(zip(names, shown.tolist(), strict=True)),
        "advice": advice + limits_note(data, LogsSettings()),
    }

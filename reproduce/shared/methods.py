"""The methods that a sweep can train, as changes to a recipe."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import morec
from morec.merge import Found, merge, unread_settings
from morec.settings import Values
from morec.tasks import TASKS

# As many model steps as the default recipe's 128 rollouts of 100.
SHORT_ROLLOUTS: Values = {"filter": False, "rollout.horizon": 5, "rollout.starts": 2560}
TRUE_MODEL = "true-model"  # which shows how much of a shortfall is the model's. It is not offline
METHODS: dict[str, Values] = {
    "morec-mopo": {},
    "morec-mobile": {"algo": "mobile"},
    "select-only": {"rollout.min_reward": 0.0},
    "stop-only": {"rollout.kappa": 1e6},  # at such a temperature the choice ignores the reward
    "disagreement": {"filter": False, "rollout.stop_on": "disagreement"},
    "no-filter": {"filter": False},
    "no-filter-mobile": {"filter": False, "algo": "mobile"},
    "range-stop": {"filter": False, "rollout.stop_on": "range"},
    "ensemble-mean": {"filter": False, "rollout.draws": 0},
    "short-rollouts": SHORT_ROLLOUTS,
    "mopo": {"plain": True},
    "mobile": {"plain": True, "algo": "mobile"},
    TRUE_MODEL: {"filter": False},
}
BASELINES = ("mopo", "mobile")


def variant_of(changes: Values) -> str:
    """Where and how fast a run is made does not make it another method."""
    own = {k: x for k, x in changes.items() if k != "device" and not k.startswith("speed.")}
    return " ".join(f"{key}={value}" for key, value in sorted(own.items()))


def config_of(budget: Any, method: str, changes: Values) -> morec.Config:
    """A sweep's methods share its `changes`, less those that the method itself leaves unread.

    A baseline is the published one in the paper's recipe. Beside our default it gets all of that
    recipe but the filter and the long rollouts, or a lead would be that of our additions.
    """
    shared, values = morec.Config(budget=budget).override(changes), METHODS[method]
    if merge(shared, Found()).recipe == "default" and method in BASELINES:
        values = SHORT_ROLLOUTS | {"algo": method}
    own = morec.Config(budget=budget).override(values | changes)
    settings = merge(replace(own, given={}), Found()).changed(own.given)
    found = Found(functions=["model"] * (method == TRUE_MODEL))
    unread = tuple(name for names, _ in unread_settings(settings, found) for name in names)
    return replace(own, given={k: x for k, x in own.given.items() if not k.startswith(unread)})


def differences(task: str, budget: str, methods: Sequence[str], changes: Values) -> Iterator[str]:
    """For each control, the settings in which it differs from MOREC with the same penalty."""

    def settings(method: str) -> Values:
        return merge(config_of(budget, method, changes), Found(task=TASKS[task])).flat()

    for method in methods:
        own = settings(method)
        full = settings(name := f"morec-{own['algo']}")
        if apart := [f"{k} {x} (not {full[k]})" for k, x in own.items() if x != full[k]]:
            yield f"On {task}, {method} differs from {name} in: {', '.join(apart)}."

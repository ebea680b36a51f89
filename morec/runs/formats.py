"""Turns what earlier releases stored into today's form, as it is read. No file is changed.

Format 1 learned one policy, and stored no clone, judge or file of the verdict. Format 2 had no
`outcome`. Up to format 3, settings of deleted mechanisms were stored, config.json had no checksum,
and the paper's recipe used the default one's networks with their additions switched off.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from morec.data.units import Units
from morec.runs.records import LONGEST_HORIZON, SHORTEST_HORIZON, DataRecord
from morec.settings import Values

Arrays = dict[str, np.ndarray]

FORMAT_VERSION = 4
DELETED = {
    "dynamics": "one_cycle nll_beta linear_part bootstrap layer_norm optimiser",
    "reward": "model_negatives action_negatives residual_input disagreement_weight stop_quantile "
    "stop_margin",
    "rollout": "select soft_stop",
    "sac": "penalise_once layer_norm fixed_alpha own_units",
    "logs": "fit_budget",
    "judge": "batch_size extrapolates caution fear_cliffs most_doubt",
    "refine": "rollouts doubt_cost mismatch travel_cost_per_delay",
    "speed": "mobile_draws",
}
AT_RANDOM = 1e6  # a temperature at which the filter's choice ignores the reward
FIRST_LAYER = "discriminators.weights.0"


def settings(stored: Mapping[str, Any], version: int) -> Values:
    """One that did not exist yet had the paper's value."""
    deleted = {f"{section}.{name}" for section in DELETED for name in DELETED[section].split()}
    values = {key: x for key, x in stored.items() if key not in deleted and x is not None}
    if version > 3:
        return values
    values.setdefault("recipe", "paper" if stored["budget"] == "paper" else "default")
    values = {"logs.study_columns": False, "reward.adversary_spread": 0, "reward.near": 0} | values
    straight = stored.get("dynamics.straight", 0.0)
    values["dynamics.straight"] = straight if stored.get("dynamics.layer_norm") else 1.0
    values["dynamics.linear"] = float(stored["dynamics.linear_part"])
    straight = 1.0 if stored.get("judge.extrapolates") else straight
    values |= {"judge.straight": straight, "judge.linear": straight}
    controls: dict[str, Values] = {
        "mean": {"rollout.draws": 0},
        "random": {"rollout.kappa": AT_RANDOM},
    }
    return values | controls.get(stored["rollout.select"], {})


def reward(stored: Arrays, settings: Mapping[str, Any]) -> Arrays:
    """A discriminator that read fewer features becomes one that ignores the others."""
    arrays, weights = dict(stored), stored[FIRST_LAYER]
    obs_dim, inputs = len(stored["changes.mean"]), len(stored["inputs.mean"])
    if "levels" in arrays:
        arrays["discriminators.levels"] = arrays.pop("levels")
    if not settings["reward.residual_input"]:
        arrays["residual_std"] = arrays["residual_weight"] = np.ones(obs_dim, np.float32)
    weights = np.pad(weights, [(0, 0), (0, inputs + 2 * obs_dim + 1 - weights.shape[1]), (0, 0)])
    weights[:, -1] *= settings.get("reward.disagreement_weight", 0.0) / 10  # today's weight
    return arrays | {FIRST_LAYER: weights}


def verdict(stored: Values) -> Values:
    """Format 2 said only whether a policy was better, and format 1 said it in words."""
    words = stored.get("verdict", "")
    better = stored.get("better", "policy does better than the logged" in words)
    worse = "policy does worse than the logged" in words
    return {"outcome": "better" if better else "worse" if worse else "unclear"} | stored


def episodes(data: DataRecord, step: int) -> Values:
    """Format 1 stored only the data's summary."""
    rows = max(min(data.longest_episode, LONGEST_HORIZON * step), SHORTEST_HORIZON)
    mean = data.behaviour_return if data.terminals else data.mean_reward * rows
    return {"rows": rows, "mean_return": mean, "standard_error": 0, "jump_rates": []}


def units_fit_the_sample(units: Units, data: DataRecord, rows: np.ndarray) -> bool:
    """With no checksum to go by: the stored rows must turn back into what was logged."""
    standard, logged = rows[:, : data.obs_dim], units.observations(np.array(data.observed))
    inside = (np.array([standard.min(axis=0), standard.max(axis=0)]) - logged) * [[1], [-1]]
    slack = 1e-4 * (1 + np.abs(logged))
    return bool(((np.abs(inside) if len(rows) == data.transitions else -inside) <= slack).all())

"""New logs against a run: reads them as its own were read, and replays its controller in shadow."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from morec.data.load import load_dataset
from morec.data.transitions import Transitions
from morec.errors import MorecError
from morec.plant.clock import with_clock
from morec.plant.drift import drift
from morec.plant.tables.spec import RATE_TOLERANCE
from morec.runs.folder import Run
from morec.runs.policy import load_policy

SHADOW_ROWS = 20_000
OF_THE_OBJECTIVE = ("band", "cost", "weight", "reward", "discrete")


def read_like(run: Run, sources: Sequence[Any]) -> Transitions:
    about, flags = run.data.about, dict[str, Any]()
    if about.state:  # an earlier release did not store its flags
        flags = about.table or {
            key: getattr(about, key) for key in ("state", "context", "action", "target")
        }
        flags = {key: x for key, x in flags.items() if key not in OF_THE_OBJECTIVE}
        flags |= {} if about.target else {"reward": lambda s, a, s_next: np.zeros(len(s))}
    data = load_dataset(list(sources), None if about.state else "none", **flags)
    data = with_clock(data) if about.clock else data
    found = data.observations.shape[1], data.actions.shape[1]
    if found != (run.data.obs_dim, run.data.action_dim):
        raise MorecError(
            f"{data.name} has {found[0]} observations and {found[1]} actions, but {run.folder} has "
            f"{run.data.obs_dim} and {run.data.action_dim}. Give logs of the same system."
        )
    rates = data.about.get("interval", 0), about.interval or 0
    if all(rates) and max(rates) > RATE_TOLERANCE * min(rates):
        raise MorecError(
            f"Rows are {rates[0]:g} apart in {data.name}, but {rates[1]:g} in the logs of "
            f"{run.folder}. Give logs of the same rate."
        )
    return data


def shadow(run: Run, data: Transitions) -> dict[str, Any]:
    """What the controller would have asked for on the latest rows, told what was really applied."""
    policy, asked = load_policy(run), []
    rows, starts = np.arange(len(data))[-SHADOW_ROWS:], set(data.episode_starts.tolist())
    for row in rows:
        if fresh := row in starts or row == rows[0]:
            act = policy.controller(data.actions[row])
        asked.append(act(data.observations[row], None if fresh else data.actions[row - 1]))
    difference, names = np.array(asked) - data.actions[rows], run.data.action_names
    return {
        "shadow_difference": dict(
            zip(names, np.abs(difference).mean(axis=0).tolist(), strict=True)
        ),
        "shadow_bias": dict(zip(names, difference.mean(axis=0).tolist(), strict=True)),
        "share_outside_logs": float(policy.outside_logs(data.observations).mean()),
    }


def watch(run: Run, sources: Sequence[Any]) -> dict[str, Any]:
    data = read_like(run, sources)
    figures: dict[str, Any] = {"rows": len(data)} | drift(run, data) | shadow(run, data)
    words = ["No drift: the new logs show no change of the plant. A quiet plant can hide one."]
    if figures["drift"]:
        words = [
            f"Drift: the plant has changed, from about row {figures['drift_from_row']:,} of the "
            f"new logs. Most likely {figures['likeliest_change']}. Check the actuators and "
            "sensors, and train again on the rows since then, with --start-from."
        ]
    apart = ", ".join(f"{x:.3g} in {name}" for name, x in figures["shadow_difference"].items())
    words.append(
        f"In shadow, the controller differs from the applied actions by {apart} on average, and "
        f"flags {figures['share_outside_logs']:.0%} of the rows as outside its logs."
    )
    return figures | {"assumptions": list(data.notes), "verdict": " ".join(words)}

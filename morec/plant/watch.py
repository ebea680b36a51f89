"""New logs against a run: reads them as its own were read, and replays its controller in shadow."""

from typing import Any

import numpy as np

from morec.data.transitions import Transitions
from morec.plant.clock import with_clock
from morec.plant.drift import drift
from morec.runs.folder import Run
from morec.runs.policy import Policy
from morec.runs.records import DataRecord, describe

SHADOW_ROWS = 20_000
OF_THE_OBJECTIVE = ("band", "cost", "weight", "reward", "discrete")


def keywords_of(run: Run) -> dict[str, Any]:
    """With which `load_dataset` reads other logs as it read the run's."""
    about = run.data.about
    if not about.state:
        return {"task": "none"}
    # Formats 1 and 2 did not store the flags.
    flags = about.table or {x: getattr(about, x) for x in ("state", "context", "action", "target")}
    flags = {key: x for key, x in flags.items() if key not in OF_THE_OBJECTIVE}
    return flags | ({} if about.target else {"reward": lambda s, a, s_next: np.zeros(len(s))})


def like_the_run(run: Run, data: Transitions) -> Transitions:
    theirs = DataRecord.of(describe(data, ""))
    run.data.check_same_system(theirs, run.folder, "Give logs of the same system and rate.")
    return with_clock(data) if run.data.about.clock else data


def shadow(policy: Policy, data: Transitions) -> dict[str, Any]:
    """What the controller would have asked for on the latest rows, told what was really applied."""
    asked = []
    rows, starts = np.arange(len(data))[-SHADOW_ROWS:], set(data.episode_starts.tolist())
    for row in rows:
        if fresh := row in starts or row == rows[0]:
            act = policy.controller(data.actions[row])
        asked.append(act(data.observations[row], None if fresh else data.actions[row - 1]))
    difference, names = np.array(asked) - data.actions[rows], policy.data.action_names
    return {
        "shadow_difference": dict(
            zip(names, np.abs(difference).mean(axis=0).tolist(), strict=True)
        ),
        "shadow_bias": dict(zip(names, difference.mean(axis=0).tolist(), strict=True)),
        "share_outside_logs": float(policy.outside_logs(data.observations).mean()),
    }


def watch(run: Run, policy: Policy, data: Transitions) -> dict[str, Any]:
    data = like_the_run(run, data)
    figures: dict[str, Any] = {"rows": len(data)} | drift(run, data) | shadow(policy, data)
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

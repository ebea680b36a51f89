"""Turns what earlier releases stored into today's form, as it is read. No file is changed.

Format 1 is morec 0.1's. It learned one policy, and stored no clone, judge or verdict, for which
`morec.runs.stand_ins` supplies others. Format 2 had no `outcome`.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from morec.runs.folder import Run

SHORTEST_HORIZON, LONGEST_HORIZON = 20, 1000  # control steps


def verdict(stored: dict[str, Any]) -> dict[str, Any]:
    """Earlier formats only said whether a policy was better."""
    return {"outcome": "better" if stored.get("better") else "unclear"} | stored


def file_of(run: "Run", name: str) -> str:
    return "policy" if (run.format_version, name) == (1, "candidates") else name


def arrays(run: "Run", name: str, stored: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if run.format_version == 1 and name == "candidates":
        return {f"0.{key}": array for key, array in stored.items()}
    if run.format_version == 1 and name == "reward" and not run.config.reward.residual_input:
        return {key: x for key, x in stored.items() if not key.startswith("residual_")}
    return stored


def info(run: "Run", name: str, stored: Any) -> Any:
    if name == "sample" and not stored:  # format 1 stored only the data's summary
        data, longest = run.data, LONGEST_HORIZON * run.config.logs.step
        rows = max(min(data.longest_episode, longest), SHORTEST_HORIZON)
        mean = data.behaviour_return if data.terminals else data.mean_reward * rows
        return {"rows": rows, "mean_return": mean, "standard_error": 0, "jump_rates": []}
    return verdict(stored) if name == "verdict" else stored

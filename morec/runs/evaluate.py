"""`morec evaluate`: the simulator's verdict where there is one, else the model's."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import morec
from morec.errors import MorecError
from morec.runs.exported import OnnxPolicy
from morec.runs.folder import Run
from morec.runs.policy import load_policy
from morec.runs.simulate import EPISODES, find_simulator
from morec.tasks import checked_reference, normalised_score


def evaluate(
    run: Run,
    env: str | None = None,
    episodes: int = EPISODES,
    estimate: bool = False,
    reference_returns: Sequence[float] | None = None,
    others: Sequence[Path] = (),
) -> dict[str, Any]:
    """With `estimate`, the model's verdict is added even where a simulator exists.

    `others` are runs or ONNX files, whose policies are estimated beside the run's own.
    """
    if episodes < 1:
        raise MorecError(f"Cannot evaluate on {episodes} episodes. Ask for at least 1.")
    data = run.data
    if reference_returns:
        about = replace(data.about, reference_returns=checked_reference(reference_returns))
        data = replace(data, about=about)
    policies = {str(path): _policy_at(path, run) for path in others}
    simulator = find_simulator(data, env or run.config.env)
    figures: dict[str, Any] = simulator.evaluate(load_policy(run), episodes) if simulator else {}
    if simulator is None or estimate:
        from morec.runs.judging import verdict_of

        figures |= verdict_of(run)
        if reference := data.about.reference_returns:
            low, high = reference
            figures["estimated_score"] = normalised_score(low, high, figures["estimated_return"])
    if policies:
        found = morec.estimate(run, {str(run.folder): load_policy(run)} | policies)
        figures["policies"] = [{"name": name, **own} for name, own in found.items()]
    return figures


def _policy_at(path: Path, run: Run) -> Any:
    """Where both name their columns, they must be the same ones, in the same order."""
    policy: Any
    if path.is_dir():
        policy, theirs = load_policy(path), Run(path).data
        names = theirs.reading_names + theirs.action_names
    else:
        policy = OnnxPolicy(path)
        names = [*policy.about.get("inputs", ()), *policy.about.get("outputs", ())]
        names = [name for name in names if not re.search(r"\[-\d+\]$", name)]
    ours = run.data.reading_names + run.data.action_names
    if names and names != ours and "observation_0" not in (names[0], ours[0]):
        raise MorecError(
            f"The policy {path} has the columns {', '.join(names)}, but {run.folder} has "
            f"{', '.join(ours)}. Give a policy for the same columns, in the same order."
        )
    return policy

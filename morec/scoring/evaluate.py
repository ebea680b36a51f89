"""`morec evaluate`: the simulator's verdict where there is one, else the model's."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from morec.errors import MorecError
from morec.loading import estimate as estimate_policies
from morec.loading import policy_of, system_of
from morec.runs.folder import Run
from morec.runs.policy import delivered_arrays
from morec.scoring.simulate import EPISODES, find_simulator
from morec.tasks import checked_reference, normalised_score


def evaluate(
    run: Run,
    env: str | None = None,
    episodes: int = EPISODES,
    estimate: bool = False,
    reference_returns: Sequence[float] | None = None,
    others: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """With `estimate`, the model's verdict is added even where a simulator exists.

    `others` are policies to estimate beside the run's own.
    """
    if episodes < 1:
        raise MorecError(f"Cannot evaluate on {episodes} episodes. Ask for at least 1.")
    data = run.data
    if reference_returns:
        about = replace(data.about, reference_returns=checked_reference(reference_returns))
        data = replace(data, about=about)
    simulator = find_simulator(data, env or run.config.env or None)
    policy = policy_of(run, *delivered_arrays(run))
    figures: dict[str, Any] = simulator.evaluate(policy, episodes) if simulator else {}
    if simulator is None or estimate:
        figures = (run.verdict if run.finished else _judged_now(run)) | figures
        if reference := data.about.reference_returns:
            low, high = reference
            figures["estimated_score"] = normalised_score(low, high, figures["estimated_return"])
    if others:
        found = estimate_policies(run, {str(run.folder): policy} | dict(others))
        figures["policies"] = [{"name": name, **own} for name, own in found.items()]
    return figures


def _judged_now(run: Run) -> dict[str, Any]:
    from morec.runs.judging import interim_verdict  # a stored verdict needs no torch

    return interim_verdict(system_of(run))

"""`morec evaluate`: the simulator's verdict where there is one, else the model's."""

from typing import Any

from morec.errors import MorecError
from morec.runs.folder import Run
from morec.runs.policy import load_policy
from morec.runs.simulate import EPISODES, find_simulator


def evaluate(
    run: Run, env: str | None = None, episodes: int = EPISODES, estimate: bool = False
) -> dict[str, Any]:
    """With `estimate`, the model's verdict is added even where a simulator exists."""
    if episodes < 1:
        raise MorecError(f"Cannot evaluate on {episodes} episodes. Ask for at least 1.")
    simulator = find_simulator(run.record["data"], env or run.config.env)
    figures: dict[str, Any] = simulator.evaluate(load_policy(run), episodes) if simulator else {}
    if simulator is None or estimate:
        from morec.runs.estimate import judge

        figures |= judge(run)
    return figures

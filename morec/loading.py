"""The public loaders. They choose between the core's parts and a plant's, and import no more."""

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from morec.errors import UnfitPolicy
from morec.runs.folder import Folder, Run
from morec.runs.formats import Arrays
from morec.runs.policy import Policy, chosen_arrays
from morec.runs.summary import is_unfit, outcome_of

if TYPE_CHECKING:
    from morec.runs.estimate import Estimate
    from morec.runs.model import LearnedModel
    from morec.runs.reward import LearnedReward
    from morec.runs.system import System

Function = Callable[..., Any]


def is_plant(run: Run) -> bool:
    return bool(run.data.about.state) or run.config.logs.has_memory


def system_of(run: Run) -> "System":
    if is_plant(run):
        from morec.plant.system import Plant

        return Plant(run)
    from morec.runs.system import System

    return System(run)


def policy_of(run: Run, actor: Arrays, is_clone: bool = False) -> Policy:
    if not run.config.logs.has_memory:
        return Policy(run, actor)
    from morec.plant.policy import PolicyWithMemory

    return PolicyWithMemory(run, actor, is_clone)


def load_policy(folder: Folder, candidate: int | str | None = None) -> Policy:
    """The policy that a run delivered, or its candidate of this number from 1, or its "clone".

    It warns if the delivered policy is unjudged, or is called worse than the logs.
    """
    run = Run(folder)
    policy = policy_of(run, *chosen_arrays(run, candidate))
    if candidate is None and is_unfit(run):
        warnings.warn(f"{run.folder}: {outcome_of(run)}", UnfitPolicy, stacklevel=2)
    return policy


def load_model(folder: Folder, **functions: Function) -> "LearnedModel":
    """A run's filtered model, with any of `train`'s functions in place of its own parts.

    A run that was trained with functions of your own needs them again.
    """
    from morec.runs.model import LearnedModel

    return LearnedModel(system_of(Run(folder, **functions)))


def load_reward(folder: Folder, **functions: Function) -> "LearnedReward":
    """A run's dynamics reward, as `reward(observations, actions, next_observations)`."""
    from morec.runs.reward import LearnedReward

    return LearnedReward(Run(folder, **functions))


def estimate(
    run: Folder, policies: Mapping[str, Any], **functions: Function
) -> dict[str, "Estimate"]:
    """Estimate each policy's return in an episode, from the logs of this run alone.

    A policy maps readings (N, S) to actions (N, A). One with a memory has a `controller()` that
    returns such a function, which is then called once per logged row of N episodes. A run that
    was trained with functions of your own needs them again.
    """
    from morec.runs.estimate import estimates

    return estimates(system_of(Run(run, **functions)), policies)

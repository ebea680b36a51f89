"""MOREC: model-based offline reinforcement learning with a learned dynamics reward.

The names below are the public interface. They load on first use, so importing morec is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from morec.config import Config
    from morec.data.load import load_dataset
    from morec.data.transitions import Transitions
    from morec.envs import make_env
    from morec.errors import MorecError
    from morec.paper.rollout import TransitionFilter
    from morec.runs.estimate import estimate
    from morec.runs.model import load_model
    from morec.runs.pipeline import train
    from morec.runs.policy import load_policy
    from morec.runs.reward import load_reward

__version__ = "0.3.0"

__all__ = [
    "Config",
    "MorecError",
    "TransitionFilter",
    "Transitions",
    "estimate",
    "load_dataset",
    "load_model",
    "load_policy",
    "load_reward",
    "make_env",
    "train",
]

_HOMES = {
    "Config": "config",
    "MorecError": "errors",
    "TransitionFilter": "paper.rollout",
    "Transitions": "data.transitions",
    "estimate": "runs.estimate",
    "load_dataset": "data.load",
    "load_model": "runs.model",
    "load_policy": "runs.policy",
    "load_reward": "runs.reward",
    "make_env": "envs",
    "train": "runs.pipeline",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'morec' has no attribute {name!r}")
    return getattr(importlib.import_module(f"morec.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

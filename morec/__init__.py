"""MOREC: model-based offline reinforcement learning with a learned dynamics reward.

The names below are the public interface. They load on first use, so importing morec is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from morec.config import Config
    from morec.data.transitions import Transitions
    from morec.datasets import load_dataset
    from morec.envs import make_env
    from morec.errors import MorecError
    from morec.loading import estimate, load_model, load_policy, load_reward
    from morec.paper.rollout import TransitionFilter
    from morec.scoring.diagnose import diagnose
    from morec.training import fit_model, fit_reward, train

__version__ = "0.4.0"

__all__ = [
    "Config",
    "MorecError",
    "TransitionFilter",
    "Transitions",
    "diagnose",
    "estimate",
    "fit_model",
    "fit_reward",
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
    "diagnose": "scoring.diagnose",
    "load_dataset": "datasets",
    "make_env": "envs",
    **dict.fromkeys(("estimate", "load_model", "load_policy", "load_reward"), "loading"),
    **dict.fromkeys(("fit_model", "fit_reward", "train"), "training"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'morec' has no attribute {name!r}")
    return getattr(importlib.import_module(f"morec.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

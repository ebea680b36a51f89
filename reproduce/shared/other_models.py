"""Models in place of the paper's, which show how much of a shortfall is the model's."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import morec
from morec.envs import true_steps
from morec.runs import parts

Ensemble = Callable[[np.ndarray, np.ndarray], np.ndarray]  # as `train(model=...)` takes it


def true_model(task: str, data: morec.Transitions, config: morec.Config, out: Path) -> Ensemble:
    """The simulator, as one member with no noise and so with no penalty. This is not offline."""

    def ensemble(observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        means = true_steps(task, observations, actions)[None]
        return np.stack([means, 0 * means])

    return ensemble


def default_model(task: str, data: morec.Transitions, config: morec.Config, out: Path) -> Ensemble:
    """The default recipe's ensemble, which errs less."""
    own = morec.Config(budget=config.budget, seed=config.seed, filter=False)
    run = morec.fit_model(data, own.override({"logs.study_columns": False}), out).run
    model, units = parts.load_model(run), run.units
    scale = np.append(units.obs_scale, units.reward_scale)

    def ensemble(observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        s = torch.tensor(units.observations(observations)).float()
        a = torch.tensor(units.actions(actions)).float()
        means, stds = (x.numpy() * scale for x in model(s, a))
        return np.stack([means + np.append(units.obs_mean, units.reward_shift), stds])

    return ensemble


OTHER_MODELS = {"true-model": true_model, "default-model": default_model}

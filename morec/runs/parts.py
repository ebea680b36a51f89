"""Loads a run's fitted parts. Which class holds one follows from its arrays."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from morec.errors import MorecError
from morec.paper.buffer import Rows
from morec.paper.dynamics import Ensemble
from morec.paper.nets import MLP
from morec.paper.reward import DynamicsReward
from morec.paper.sac import Actor
from morec.recipe.clone import Clone, clone_policy
from morec.recipe.ensemble import LinearEnsemble
from morec.recipe.history import WindowMLP
from morec.recipe.model import Model
from morec.recipe.reward import ResidualReward
from morec.runs import known
from morec.runs.folder import Run
from morec.runs.formats import Arrays
from morec.runs.policy import candidate_arrays, delivered_arrays
from morec.runs.sample import layout_of, load_sample, on_device
from morec.runs.stages import restore
from morec.settings import ModelSettings


def _model(run: Run, ensemble: Any, elites: int) -> Model:
    device = torch.get_default_device()
    return Model.of(ensemble, layout_of(run), elites, lambda: load_sample(run, "rows", device)[:])


def _fitted_model(run: Run, name: str, settings: ModelSettings) -> Model:
    layout, arrays = layout_of(run), run.load(name)
    ensemble: nn.Module
    if "low" in arrays:
        ensemble = LinearEnsemble(layout, settings)
    else:
        ensemble = Ensemble(layout.obs_dim, layout.action_dim, settings)
    return _model(run, restore(ensemble, run, name, arrays).requires_grad_(False), settings.elites)


def load_model(run: Run) -> Model:
    if (own := known.function_of(run, "model")) is None:
        return _fitted_model(run, "dynamics", run.config.dynamics)
    if run.config.logs.step > 1 or len(run.units.hidden):
        raise MorecError(f"{run.folder} has a --step or hidden columns, so it needs its own model.")
    ensemble = known.OwnEnsemble(own, run.units, layout_of(run), run.data.state_count)
    s, a, *_ = load_sample(run, "held_out")[:1]
    return _model(run, ensemble, len(ensemble(s, a, slice(None))[0]))


def load_judge_model(run: Run) -> Model:
    """For format 1, the members that made no rollouts, or all of them where there are no such."""
    if run.format_version > 1:
        return _fitted_model(run, "judge", run.config.judge.ensemble)
    members, elites = run.config.dynamics.members, run.config.dynamics.elites
    return replace(load_model(run), elites=slice(elites % members, members))


def load_reward(run: Run, model: Model | None = None) -> Any:
    """The dynamics reward, if the run has a filter or is given a reward."""
    if (own := known.OnTensors.of(run, "dynamics_reward")) or not run.config.filter:
        return own
    layout, arrays, settings = layout_of(run), run.load("reward"), run.config.reward
    if "slope" in arrays:
        return restore(ResidualReward(model or load_model(run), settings), run, "reward", arrays)
    return restore(
        DynamicsReward(layout.obs_dim, layout.action_dim, settings), run, "reward", arrays
    )


def required_reward(run: Run, model: Model | None = None) -> Any:
    if (reward := load_reward(run, model)) is None:
        raise MorecError(
            f"{run.folder} was trained without the filter, so it has no dynamics reward. Use a "
            "run trained without --no-filter and --plain."
        )
    return reward


def new_actor(run: Run, is_clone: bool = False) -> Actor:
    layout = layout_of(run)._replace(history=run.config.logs.history)
    gaussian = WindowMLP(layout.obs_dim, run.config.sac.hidden, layout.action_dim)
    return Clone(gaussian) if is_clone else Actor(gaussian)


def _actor(run: Run, arrays: Arrays, is_clone: bool = False) -> Actor:
    return restore(new_actor(run, is_clone), run, "policy", arrays).requires_grad_(False)


def load_actor(run: Run) -> Actor:
    """The delivered policy."""
    return _actor(run, *delivered_arrays(run))


def load_candidates(run: Run) -> list[Actor]:
    return [_actor(run, arrays) for arrays in candidate_arrays(run)]


def fit_clone(run: Run, train: Rows, held_out: Rows, merit: Tensor | None = None) -> Actor:
    """A clone that read past actions would copy the logs' integral, and ours would be a second."""
    config, layout = run.config, layout_of(run)._replace(history=run.config.logs.history)
    clone = new_actor(run, is_clone=True)
    if run.has("previous-clone"):
        restore(clone, run, "previous-clone")
    steps, choices = config.judge.clone_steps, run.units.choices
    past = np.reshape(np.array(layout.past_actions, int), (-1, layout.action_dim))
    continuous = ~run.units.discrete @ run.units.spread > 0
    unread = past[:, continuous].ravel().tolist() if config.logs.integral else []
    return clone_policy(clone, train, held_out, steps, unread, choices, merit)


def load_clone(run: Run) -> Actor:
    if run.format_version == 1:
        return fit_clone(run, load_sample(run, "rows"), load_sample(run, "held_out"))
    return _actor(run, run.load("clone"), is_clone=True)


def own_scales(run: Run, device: torch.device) -> Tensor:
    """From standard units to the data's own, for each column of (s', r)."""
    layout, units = layout_of(run), run.units
    scale = np.concatenate([units.obs_scale, np.ones(layout.obs_dim - layout.reading_dim)])
    return on_device(np.append(scale, units.reward_scale), device)


def error_weights(run: Run, device: torch.device, in_own_units: bool) -> Tensor:
    """Of each column of (s', r) in the model's held-out error."""
    scale = own_scales(run, device)
    scale = scale if in_own_units and run.data.task else torch.ones_like(scale)
    reward_is_known = run.data.about.has_objective or "reward_fn" in run.needs
    scale[-1] *= not reward_is_known
    return scale


class FirstTerminationRule(nn.Module):
    """Format 1's: whether (s, a, s') ends an episode. It ignores s' if the last rows lacked it."""

    def __init__(self, obs_dim: int, action_dim: int) -> None:
        super().__init__()
        self.net = MLP([2 * obs_dim + action_dim, 128, 128, 1]).requires_grad_(False)
        self.sees_next = nn.Buffer(torch.ones(()))

    def forward(self, s: Tensor, a: Tensor, s_next: Tensor) -> Tensor:
        return self.net(torch.cat([s, a, self.sees_next * s_next], dim=-1)).squeeze(-1) > 0

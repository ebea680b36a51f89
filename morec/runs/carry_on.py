"""`--start-from`: a new run whose networks begin as another's ended. That run is only read."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from morec.config import Config, flatten
from morec.data.transitions import Transitions
from morec.data.units import Units
from morec.errors import MorecError
from morec.paper.sac import Actor
from morec.runs.folder import Run
from morec.runs.policy import actor_arrays

# The settings that fix the networks' shapes, and what their inputs mean.
SHAPES = (
    "dynamics.members", "dynamics.elites", "dynamics.hidden", "dynamics.layer_norm",
    "dynamics.linear_part", "judge.members", "judge.hidden", "judge.extrapolates", "sac.hidden",
    "reward.hidden", "logs.history", "logs.model_history", "logs.step",
)  # fmt: skip
LENGTHS = (
    "dynamics.epochs",
    "judge.epochs",
    "reward.iterations",
    "judge.clone_steps",
    "sac.epochs",
)
SHARE_OF_A_FRESH_RUN = 0.4


def with_shapes_of(old: Run, config: Config, data: Transitions) -> Config:
    theirs, names = old.data, data.about.get("state")
    ours = data.observations.shape[1], data.actions.shape[1]
    if ours != (theirs.obs_dim, theirs.action_dim):
        raise MorecError(
            f"{old.folder} has {theirs.obs_dim} observations and {theirs.action_dim} actions, but "
            f"{data.name} has {ours[0]} and {ours[1]}. Give rows of the same system, or leave out "
            "--start-from."
        )
    for role in ("state", "context", "set_point", "action") if names and theirs.about.state else ():
        if (before := getattr(theirs.about, role)) != list(data.about.get(role, ())):
            raise MorecError(
                f"{old.folder} has the {role} columns {', '.join(before) or '(none)'}. Name the "
                "same ones in the same order, or leave out --start-from."
            )
    chosen, stored = config.chosen(), flatten(old.config)
    shapes = {key: stored[key] for key in SHAPES if key in old.record["settings"]}
    shapes["dynamics.straight"] = old.config.dynamics.straight  # 0 from before it was stored
    if others := [key for key, x in shapes.items() if chosen.get(key, x) != x]:
        raise MorecError(
            f"{old.folder} has {others[0]} = {shapes[others[0]]}, which cannot change when "
            "carrying on. Leave out that setting, or --start-from."
        )
    return config.override(shapes)


def shortened(config: Config, asked: Config) -> Config:
    """Networks that have learned already need fewer steps."""
    settings, chosen = flatten(config), asked.chosen()
    lengths = (key for key in LENGTHS if key not in chosen)
    return config.override({x: max(1, round(SHARE_OF_A_FRESH_RUN * settings[x])) for x in lengths})


def units_of(old: Run, units: Units) -> Units:
    """The old scales of readings and actions, which the networks have learned in."""
    if any(
        not set(new) <= set(then) or bool(new) != bool(then)
        for new, then in zip(units.all_levels, old.units.all_levels, strict=True)
    ):
        raise MorecError(
            f"The discrete actions take other levels than in {old.folder}. Leave out --start-from."
        )
    return replace(old.units, reward_shift=units.reward_shift, reward_scale=units.reward_scale)


def take_over(run: Run, old: Run) -> None:
    """Copy what the old run has learned, so that resuming does not need it."""
    scale = float(old.units.reward_scale / run.units.reward_scale)
    about = {"scale": scale, "shift": float(run.units.rewards(old.units.reward_shift))}
    for name in ("dynamics", "judge", "reward", "clone"):
        if old.path(name).exists() and not run.path(f"previous-{name}").exists():
            run.save(f"previous-{name}", old.load(name), about)
    learned = any(old.path(x).exists() for x in ("policy", "candidates", "policy-checkpoint"))
    if learned and not run.path("previous").exists():
        run.save("previous", actor_arrays(old))


def _previous(run: Run, name: str) -> dict[str, torch.Tensor]:
    stored = run.load(name) if run.path(name).exists() else {}
    return {key: torch.tensor(np.asarray(array)) for key, array in stored.items()}


@torch.no_grad()
def ensemble(run: Run, stage: str, learner: Any) -> None:
    """The range that samples are clipped to stays the new data's, and so do the rewards' units."""
    if not (state := _previous(run, f"previous-{stage}")):
        return
    about = run.info(f"previous-{stage}")
    for key in {"targets.mean", "targets.std", "linear"} & set(state):
        state[key][..., -1] *= about["scale"]
    state["targets.mean"][-1] += about["shift"]
    for model in (learner.live, learner.best):
        model.load_state_dict(state | {"low": model.low, "high": model.high})


def discriminator(run: Run, learner: Any) -> None:
    """The newest of the kept ones plays on, if it reads the same features."""
    kept, own = _previous(run, "previous-reward"), learner.discriminator.state_dict()
    newest = {
        key: kept[f"discriminators.{key}"][0] for key in own if f"discriminators.{key}" in kept
    }
    if newest and all(newest[key].shape == x.shape for key, x in own.items()):
        learner.discriminator.load_state_dict(newest)


def clone(run: Run) -> dict[str, torch.Tensor]:
    return _previous(run, "previous-clone")


@torch.no_grad()
def anchor(run: Run, clone: Actor) -> Actor:
    """The policy that candidates start from: the old one, exploring as widely as the clone."""
    if not (state := _previous(run, "previous")):
        return clone
    actor = copy.deepcopy(clone)
    actor.load_state_dict(state)
    for own, cloned in zip(
        actor.gaussian.net.layers[-1], clone.gaussian.net.layers[-1], strict=True
    ):
        own[:, own.shape[1] // 2 :] = cloned[:, own.shape[1] // 2 :]
    return actor

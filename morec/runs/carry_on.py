"""`--start-from`: a new run whose networks begin as another's ended. That run is only read."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

from morec.config import Config
from morec.data.transitions import Transitions
from morec.data.units import Units, declared_limits
from morec.errors import MorecError
from morec.paper.sac import Actor
from morec.runs.folder import Run
from morec.runs.policy import delivered_arrays
from morec.runs.records import DataRecord
from morec.settings import LogsSettings, Settings, Values, flag_of

# The settings that fix the networks' shapes, and what their inputs mean.
SHAPES = (
    "dynamics.members", "dynamics.elites", "dynamics.hidden", "dynamics.straight",
    "dynamics.linear", "judge.members", "judge.hidden", "judge.straight", "judge.linear",
    "sac.hidden", "reward.hidden", "logs.history", "logs.model_history", "logs.step",
)  # fmt: skip
LENGTHS = {
    "dynamics": "dynamics.epochs",
    "judge": "judge.epochs",
    "reward": "reward.iterations",
    "clone": "judge.clone_steps",
}
SHARE_OF_A_FRESH_RUN = 0.4


def shapes_of(old: Run, config: Config, data: DataRecord) -> Values:
    old.data.check_same_system(
        data, old.folder, "Give the same system's, or leave out --start-from."
    )
    stored = old.config.flat()
    shapes = {key: stored[key] for key in SHAPES if old.has("judge") or "judge." not in key}
    for key in (key for key in shapes if config.given.get(key, shapes[key]) != shapes[key]):
        raise MorecError(
            f"{old.folder} has {key} = {shapes[key]}, which cannot change when carrying on. Leave "
            "out that setting, or --start-from."
        )
    if config.choices()["recipe"] == "paper" and old.config.recipe != "paper":
        raise MorecError(
            f"The paper's recipe cannot take the default one's networks in {old.folder}."
        )
    return shapes


def _has_policy(old: Run) -> bool:
    return any(map(old.has, ("policy", "candidates", "policy-checkpoint")))


def shortened(old: Run, settings: Settings, config: Config) -> Settings:
    """Networks that have learned already need fewer steps."""
    keys = [key for stage, key in LENGTHS.items() if old.has(stage)]
    keys = [key for key in (*keys, *["sac.epochs"] * _has_policy(old)) if key not in config.given]
    values = settings.flat()
    return settings.changed({x: max(1, round(SHARE_OF_A_FRESH_RUN * values[x])) for x in keys})


def units_of(old: Run, units: Units, data: Transitions, logs: LogsSettings) -> Units:
    """The old scales of readings and actions, which the networks have learned in."""
    if any(
        not set(new) <= set(then) or bool(new) != bool(then)
        for new, then in zip(units.all_levels, old.units.all_levels, strict=True)
    ):
        raise MorecError(
            f"The discrete actions take other levels than in {old.folder}. Train without that run."
        )
    for key, declared, sign in zip(
        ("action_low", "action_high"), declared_limits(data), (-1, 1), strict=True
    ):
        then, now = getattr(old.units, key), getattr(units, key)
        if (then != now).any() if getattr(logs, key) else (sign * (then - declared) > 0).any():
            raise MorecError(
                f"The networks of {old.folder} have learned with {flag_of(key)} "
                f"{' '.join(f'{x:g}' for x in then)}, and cannot keep to "
                f"{' '.join(f'{x:g}' for x in now)}. Train without that run."
            )
    return replace(old.units, reward_shift=units.reward_shift, reward_scale=units.reward_scale)


def take_over(run: Run, old: Run) -> None:
    """Copy what the old run has learned, so that resuming does not need it."""
    scale = float(old.units.reward_scale / run.units.reward_scale)
    about = {"scale": scale, "shift": float(run.units.rewards(old.units.reward_shift))}
    for name in LENGTHS:
        if old.has(name) and not run.has(f"previous-{name}"):
            run.save(f"previous-{name}", old.load(name), about)
    if _has_policy(old) and not run.has("previous"):
        run.save("previous", delivered_arrays(old)[0])


def _previous(run: Run, name: str) -> dict[str, torch.Tensor]:
    stored = run.load(name) if run.has(name) else {}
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
    for model in (learner.model, learner.best.model):
        own = model.state_dict()
        model.load_state_dict(
            {key: own[key] if key in ("low", "high") else state[key] for key in own}
        )


def discriminator(run: Run, network: nn.Module) -> None:
    """The newest of the kept ones plays on, if it reads the same features."""
    kept, own = _previous(run, "previous-reward"), network.state_dict()
    newest = {key: kept[f"discriminators.{key}"][0] for key in own if kept}
    if newest and all(newest[key].shape == x.shape for key, x in own.items()):
        network.load_state_dict(newest)


@torch.no_grad()
def actor(run: Run, fresh: Actor) -> Actor:
    """The policy that learning starts from: the old one, exploring as widely as the fresh one."""
    if not (state := _previous(run, "previous")):
        return fresh
    old = copy.deepcopy(fresh)
    old.load_state_dict(state)
    for own, new in zip(old.gaussian.net.layers[-1], fresh.gaussian.net.layers[-1], strict=True):
        own[:, own.shape[1] // 2 :] = new[:, own.shape[1] // 2 :]
    return old

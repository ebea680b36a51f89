"""From a run folder to the fitted parts, and to the tensors and rules that the algorithms take."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from morec.config import Config, DynamicsConfig
from morec.errors import MorecError
from morec.paper.buffer import Rows
from morec.paper.rollout import Score
from morec.paper.sac import Actor
from morec.recipe.clone import Clone, clone_policy
from morec.recipe.model import Model
from morec.recipe.problem import OwnUnits, Problem
from morec.recipe.reward import make_reward
from morec.recipe.rule import Evidence
from morec.recipe.terminals import TerminationRule
from morec.runs import carry_on, known, stand_ins
from morec.runs.extension import extension_of
from morec.runs.folder import Run
from morec.runs.policy import actor_arrays, candidate_arrays
from morec.runs.sample import layout_of, load_episodes, load_sample, on_device
from morec.runs.stages import restore
from morec.tasks import TASKS


def _ensemble(run: Run, name: str, settings: DynamicsConfig) -> Model:
    return restore(Model(layout_of(run), settings), run, name).requires_grad_(False)


def load_model(run: Run) -> Model:
    return _ensemble(run, "dynamics", run.config.dynamics)


def judge_settings(config: Config) -> DynamicsConfig:
    """Of another shape than the training ensemble, so that it errs in other ways."""
    judge = config.judge
    linear: Any = judge.extrapolates or None  # left open, it has the share that is straight
    return DynamicsConfig(
        judge.members, judge.members, judge.hidden, judge.epochs, judge.steps, judge.batch_size,
        lr=8e-3, weight_decay=judge.weight_decay, optimiser="soap",
        linear_part=linear, layer_norm=not judge.extrapolates,
        straight=config.dynamics.straight,
    )  # fmt: skip


def load_judge_model(run: Run) -> Model:
    if stand_ins.needed(run):
        return stand_ins.judge_model(run, load_model(run))
    return _ensemble(run, "judge", judge_settings(run.config))


def load_dynamics_reward(run: Run, model: Model) -> Any:
    if not run.config.filter:
        raise MorecError(
            f"{run.folder} was trained without the filter, so it has no dynamics reward. Use a "
            "run trained without --no-filter and --plain."
        )
    own = known.on_tensors(run, "dynamics_reward")
    return own or restore(make_reward(model, run.config.reward), run, "reward")


def new_actor(run: Run, is_clone: bool = False) -> Actor:
    layout = layout_of(run)._replace(history=run.config.logs.history)
    kind = Clone if is_clone else Actor
    return kind(layout.obs_dim, layout.action_dim, run.config.sac.hidden).requires_grad_(False)


def _actor(run: Run, arrays: dict[str, np.ndarray], is_clone: bool = False) -> Actor:
    actor = new_actor(run, is_clone)
    actor.load_state_dict({key: torch.tensor(array) for key, array in arrays.items()})
    return actor


def load_actor(run: Run) -> Actor:
    """The delivered policy."""
    return _actor(run, actor_arrays(run), run.delivers_clone)


def load_candidates(run: Run) -> list[Actor]:
    return [_actor(run, arrays) for arrays in candidate_arrays(run)]


def fit_clone(run: Run, train: Rows, held_out: Rows) -> Actor:
    """A clone that read past actions would copy the logs' integral, and ours would be a second."""
    config, layout = run.config, layout_of(run)._replace(history=run.config.logs.history)
    clone = Clone(layout.obs_dim, layout.action_dim, config.sac.hidden)
    clone.load_state_dict(carry_on.clone(run) or clone.state_dict())
    steps, choices = config.judge.clone_steps, run.units.choices
    past = np.reshape(np.array(layout.past_actions, int), (-1, layout.action_dim))
    continuous = ~run.units.discrete @ run.units.spread > 0
    unread = past[:, continuous].ravel().tolist() if config.logs.integral else []
    return clone_policy(clone, train, held_out[:], steps, unread, choices)


def load_clone(run: Run) -> Actor:
    if stand_ins.needed(run):
        return fit_clone(run, load_sample(run, "rows"), load_sample(run, "held_out"))
    return _actor(run, run.load("clone"), is_clone=True)


def own_units(run: Run, device: torch.device) -> OwnUnits:
    layout, units = layout_of(run), run.units
    scale = np.concatenate([units.obs_scale, np.ones(layout.obs_dim - layout.reading_dim)])
    columns = on_device(np.append(scale, units.reward_scale), device)
    return OwnUnits(columns, float(units.reward_shift))


def error_scale(run: Run, device: torch.device, in_own_units: bool) -> Tensor:
    """The weight of each column of (s', r) in the model's held-out error."""
    scale = own_units(run, device).columns
    scale = scale if in_own_units and run.data.task else torch.ones_like(scale)
    reward_is_known = run.data.about.has_objective or "reward_fn" in run.needs
    scale[-1] *= not reward_is_known
    return scale


def make_problem(run: Run, rows: Rows, for_judge: bool = False) -> Problem:
    device, data, units = rows.table.device, run.data, run.units
    held_out, first = (load_sample(run, name, device) for name in ("held_out", "starts"))
    problem = Problem(
        rows, held_out[:], first, own_units(run, device),
        terminated=known.on_tensors(run, "termination_fn") or _task_rule(run, device),
        reward=known.on_tensors(run, "reward_fn"), layout=layout_of(run),
        ending=Evidence(data.transitions, data.terminals).ending, choices=units.choices,
        room=run.config.rollout.room,
    )  # fmt: skip
    if len(units.held):
        rates = np.zeros(rows.obs_dim)
        rates[units.held] = np.array(load_episodes(run).jump_rates) * run.config.logs.step
        problem = replace(problem, jump_rates=on_device(rates, device))
    if stand_ins.needed(run) and run.path("termination").exists():
        problem = replace(problem, terminated=stand_ins.termination(run, rows))
    elif run.path("termination").exists():
        own = for_judge and run.path("judge-termination").exists()
        learned = restore(TerminationRule(rows.obs_dim), run, "judge-" * own + "termination")
        problem = replace(problem, termination=learned.requires_grad_(False).to(device))
    return extension_of(run).problem(run, problem)


def _task_rule(run: Run, device: torch.device) -> Score | None:
    if run.data.task is None:
        return None
    task, units = TASKS[run.data.task], run.units
    mean, scale = on_device(units.obs_mean, device), on_device(units.obs_scale, device)
    return lambda s, a, s_next: task.fallen(s_next[..., : len(mean)] * scale + mean)

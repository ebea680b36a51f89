"""From a run folder to the fitted parts, and to the tensors and rules that the algorithms take."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from morec.config import Config, DynamicsConfig
from morec.errors import MorecError
from morec.paper.buffer import Rows
from morec.paper.rollout import Score
from morec.paper.sac import Actor
from morec.plant.law import Law
from morec.plant.replay import Tape
from morec.plant.set_points import Target
from morec.plant.terminals import TerminationRule
from morec.recipe.assembly import OwnUnits, Problem
from morec.recipe.calibration import CalibratedReward
from morec.recipe.clone import Clone, clone_policy
from morec.recipe.model import Model
from morec.recipe.reward import make_reward
from morec.recipe.rule import Evidence
from morec.runs import format_1
from morec.runs.folder import Run
from morec.runs.laws import error_map, law_of
from morec.runs.policy import actor_arrays, candidate_arrays
from morec.runs.sample import layout_of, load_episodes, load_sample
from morec.runs.stages import restore
from morec.tasks import TASKS


def load_model(run: Run) -> Model:
    return restore(Model(layout_of(run), run.config.dynamics), run, "dynamics").requires_grad_(
        False
    )


def judge_settings(config: Config) -> DynamicsConfig:
    """Of another shape than the training ensemble, so that it errs in other ways."""
    judge = config.judge
    return DynamicsConfig(
        judge.members, judge.members, judge.hidden, judge.epochs, judge.steps, judge.batch_size,
        lr=8e-3, weight_decay=judge.weight_decay, optimiser="soap",
        linear_part=judge.extrapolates, layer_norm=not judge.extrapolates,
    )  # fmt: skip


def load_judge_model(run: Run) -> Model:
    model = Model(layout_of(run), judge_settings(run.config))
    return restore(model, run, "judge").requires_grad_(False)


def load_dynamics_reward(run: Run, model: Model) -> CalibratedReward:
    if not run.config.filter:
        raise MorecError(
            f"{run.folder} was trained without the filter, so it has no dynamics reward. Use a "
            "run trained without --no-filter and --plain."
        )
    reward = make_reward(model, run.config.reward)
    # Format 1 stored the residual's scales even for a reward that reads none.
    return restore(reward, run, "reward", only_own=not run.config.reward.residual_input)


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
    unread = layout.past_actions if config.logs.integral else []
    return clone_policy(
        train, held_out[:], layout.obs_dim, config.sac.hidden, config.judge.clone_steps, unread
    )


def load_clone(run: Run) -> Actor:
    """Format 1 stored none, so there it is fitted to the stored sample."""
    if run.format_version == 1:
        return fit_clone(run, load_sample(run, "rows"), load_sample(run, "held_out"))
    return restore(new_actor(run, is_clone=True), run, "clone")


def _tensor(values: np.ndarray, device: torch.device) -> Tensor:
    """Rounded before it reaches the device, since Apple's has no float64."""
    return torch.tensor(np.asarray(values, np.float32), device=device)


def own_units(run: Run, device: torch.device) -> OwnUnits:
    layout, units = layout_of(run), run.units
    scale = np.concatenate([units.obs_scale, np.ones(layout.obs_dim - layout.reading_dim)])
    return OwnUnits(
        _tensor(np.append(scale, units.reward_scale), device), float(units.reward_shift)
    )


def error_scale(run: Run, device: torch.device, in_own_units: bool) -> Tensor:
    """The weight of each column of (s', r) in the model's held-out error."""
    scale = own_units(run, device).columns
    scale = scale if in_own_units and run.data.task else torch.ones_like(scale)
    scale[-1] *= not run.data.about.target  # a known reward's guess is never used
    return scale


def make_problem(run: Run, rows: Rows, for_judge: bool = False) -> Problem:
    device, data = rows.table.device, run.data
    held_out, first = (load_sample(run, name, device) for name in ("held_out", "starts"))
    problem = Problem(rows, held_out[:], first, own_units(run, device), target=_target(run, device))
    ending = Evidence(data.transitions, data.terminals).ending
    problem = replace(problem, layout=layout_of(run), tape=_tape(run, device), ending=ending)
    if data.about.target or run.config.logs.has_memory:
        move, rate, *rest = law_of(run)
        law = Law(_tensor(move, device), rate, *(_tensor(x, device) for x in rest))
        problem = replace(problem, law=law)
    if len(run.units.held):
        rates = np.zeros(rows.obs_dim)
        rates[run.units.held] = np.array(load_episodes(run).jump_rates) * run.config.logs.step
        problem = replace(problem, jump_rates=_tensor(rates, device))
    if data.task:
        return replace(problem, terminated=_task_rule(run, device))
    if data.terminals and run.format_version == 1:
        rule = restore(format_1.TerminationRule(rows.obs_dim, rows.action_dim), run, "termination")
        return replace(problem, terminated=rule.requires_grad_(False))
    if run.path("termination").exists():
        own = for_judge and run.path("judge-termination").exists()
        learned = restore(TerminationRule(rows.obs_dim), run, "judge-" * own + "termination")
        return replace(problem, termination=learned.requires_grad_(False).to(device))
    return problem


def _task_rule(run: Run, device: torch.device) -> Score:
    task, units = TASKS[str(run.data.task)], run.units
    mean, scale = _tensor(units.obs_mean, device), _tensor(units.obs_scale, device)
    return lambda s, a, s_next: task.fallen(s_next[..., : len(mean)] * scale + mean)


def _target(run: Run, device: torch.device) -> Target | None:
    if not run.data.about.target:
        return None
    maps = (
        _tensor(x / run.units.reward_scale, device) for x in error_map(run, layout_of(run).obs_dim)
    )
    return Target(next(maps), next(maps), float(run.units.rewards(np.array(0.0))))


def _tape(run: Run, device: torch.device) -> Tape | None:
    data = run.data
    if data.state_count == data.obs_dim or not run.path("loop").exists():
        return None
    given, lengths = (
        torch.tensor(run.load("loop")[x], device=device) for x in ("given", "lengths")
    )
    return Tape.of(
        given, lengths, run.config.logs.step, data.state_count, len(data.about.set_point)
    )

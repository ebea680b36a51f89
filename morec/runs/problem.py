"""From a run's data to the tensors and rules that the algorithms take."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from morec.algorithm import Problem
from morec.buffer import Layout, Rows
from morec.config import given
from morec.data.transitions import Transitions
from morec.data.units import BLOCK_ROWS
from morec.data.windows import Windows
from morec.dynamics import Ensemble
from morec.errors import MorecError
from morec.reward import DynamicsReward
from morec.rollout import Score
from morec.runs.folder import Run
from morec.runs.stages import restore
from morec.supervised import TerminationRule
from morec.tasks import TASKS

SAMPLE_ROWS = 50_000
SAMPLE_STARTS = 1000
FEWEST_EPISODES_TO_HOLD_OUT = 8
STRETCHES = 20  # that fewer episodes are cut into
HELD_OUT_SHARE = 0.15
TYPICAL_UNCERTAINTY = 0.1  # on data with no task, in standard deviations of the reward


@dataclass(frozen=True)
class Split:
    everything: Rows
    train: Rows  # this and held_out have true next states
    held_out: Rows
    logged_row: np.ndarray  # where each row of `everything` starts in the data


def layout_of(run: Run) -> Layout:
    data = run.record["data"]
    return Layout(data["obs_dim"], data["action_dim"], given(run.config.logs.model_history))


def split_data(run: Run, data: Transitions) -> Split:
    layout, config = layout_of(run), run.config
    windows = Windows(data, run.units, layout.history, config.logs.step)
    first, last = windows.rows()
    table = torch.empty(
        len(first), 2 * layout.obs_dim + layout.action_dim + 2, device=config.device
    )
    for row in range(0, len(first), BLOCK_ROWS):
        block = slice(row, row + BLOCK_ROWS)
        table[block] = torch.from_numpy(windows.table(first[block], last[block]))
    everything = Rows(table, layout)
    known = np.flatnonzero(~data.unknown_next[last])
    if len(known) == 0:
        raise MorecError(
            f"{data.name}: no row has a true next observation, so no model can be learned. Store "
            "the next observations, or pass --task none if they fail a task's termination rule."
        )
    rows = everything.subset(torch.from_numpy(known))
    held = None if data.task else _hold_out_stretches(data, first[known], config.dynamics.holdout)
    if held is None:
        return Split(everything, *rows.split(config.dynamics.holdout), first)
    train, held_out = (rows.subset(torch.from_numpy(mask)) for mask in (~held, held))
    return Split(everything, train, held_out, first)


def _hold_out_stretches(data: Transitions, rows: np.ndarray, most: int) -> np.ndarray | None:
    """Whole episodes, or stretches of a few long ones: in slow logs, neighbours are near copies."""
    group = np.searchsorted(data.episode_starts, rows, side="right") - 1
    wanted = min(most, HELD_OUT_SHARE * len(rows))
    few = len(data.episode_starts) < FEWEST_EPISODES_TO_HOLD_OUT
    if few or data.episode_lengths.max() > 2 * wanted:
        group = np.arange(len(rows)) // max(1, min(len(rows) // STRETCHES, most // 3))
    sizes = np.bincount(group)
    order = torch.randperm(len(sizes)).numpy()
    count = 1 + np.searchsorted(sizes[order].cumsum(), wanted)
    held = np.isin(group, order[:count])
    return held if held.any() and not held.all() else None


def save_sample(run: Run, data: Transitions, split: Split) -> None:
    """Enough of the data to evaluate, diagnose and report on the run without its source."""
    episode = np.searchsorted(data.episode_starts, split.logged_row, side="right") - 1
    starts = np.flatnonzero(np.diff(episode, prepend=-1))
    held_out = split.held_out.index.sort().values.cpu().numpy()
    table = split.everything.table
    chosen = {
        "rows": torch.randperm(len(table))[:SAMPLE_ROWS].numpy(),
        "starts": starts[:: 1 + len(starts) // SAMPLE_STARTS],
        "held_out": held_out,
    }
    arrays = {name: table[torch.from_numpy(index)].cpu().numpy() for name, index in chosen.items()}
    position = {"held_out_row": split.logged_row[held_out], "held_out_episode": episode[held_out]}
    run.save("sample", arrays | position)


def load_sample(run: Run, name: str) -> Rows:
    return Rows(torch.tensor(run.load("sample")[name]), layout_of(run))


def load_model(run: Run) -> Ensemble:
    model = Ensemble(layout_of(run), run.config.dynamics)
    return restore(model, run, "dynamics").requires_grad_(False)


def load_dynamics_reward(run: Run, model: Ensemble) -> DynamicsReward:
    if not run.config.filter:
        raise MorecError(
            f"{run.folder} was trained without the filter, so it has no dynamics reward. Use a "
            "run trained without --no-filter and --plain."
        )
    return restore(DynamicsReward(model, run.config.reward), run, "reward")


def error_scale(run: Run, device: torch.device) -> Tensor:
    """The weight of each column of (s', r) in errors: a task's own units, else standard ones."""
    layout = layout_of(run)
    scale = torch.ones(layout.obs_dim + 1)
    if run.record["data"]["task"]:
        scale[: layout.reading_dim] = torch.tensor(run.units.obs_scale)
    if "target" in run.record["data"]["about"]:
        scale[-1] = 0  # the reward is known, so the model's guess at it is never used
    return scale.to(device)


def make_problem(run: Run, rows: Rows, model: Ensemble) -> Problem:
    device = rows.table.device
    scale = error_scale(run, device)
    if not run.record["data"]["task"]:
        _, std = model(*rows[:: 1 + len(rows) // 2000][:2])
        typical = std.norm(dim=-1).amax(dim=0).median()
        scale = scale * TYPICAL_UNCERTAINTY / typical.clamp(min=1e-6)
    first = Rows(load_sample(run, "starts").table.to(device), rows.layout)
    return Problem(rows, scale, _termination(run, device), _distance_to_target(run, device), first)


def _termination(run: Run, device: torch.device) -> Score | None:
    data, layout = run.record["data"], layout_of(run)
    if data["task"]:
        task, units = TASKS[data["task"]], run.units
        mean, scale = (
            torch.tensor(x).float().to(device) for x in (units.obs_mean, units.obs_scale)
        )
        return lambda s, a, s_next: task.fallen(s_next[..., : layout.reading_dim] * scale + mean)
    if data["terminals"]:
        rule = restore(TerminationRule(layout.obs_dim, layout.action_dim), run, "termination")
        return rule.requires_grad_(False).to(device)
    return None


def _distance_to_target(run: Run, device: torch.device) -> Score | None:
    """The reward of --target, in standard units. A model would blur its kink at the set point."""
    about, units = run.record["data"]["about"], run.units
    if "target" not in about:
        return None
    weight, target = np.zeros((2, layout_of(run).obs_dim))
    for name, value in about["target"].items():
        column = about["state"].index(name)
        weight[column] = units.obs_scale[column] / units.reward_scale
        target[column] = (value - units.obs_mean[column]) / units.obs_scale[column]
    weights, targets = (torch.tensor(x).float().to(device) for x in (weight, target))
    best = float(units.rewards(np.array(0.0)))
    return lambda s, a, s_next: best - ((s_next - targets).abs() * weights).sum(dim=-1)

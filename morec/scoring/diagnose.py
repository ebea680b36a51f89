"""`morec diagnose`: how well the dynamics reward knows the simulator's truth."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from morec.atomic import write_json
from morec.envs import replayable, true_steps
from morec.errors import MorecError
from morec.fast.distill import Student, gain_kept
from morec.fast.wrappers import in_chunks
from morec.paper.protocols import Policy, Score
from morec.paper.rollout import TransitionFilter, World, roll_out
from morec.progress import progress
from morec.recipe.model import Model
from morec.runs import parts
from morec.runs.folder import Folder, Run
from morec.runs.sample import load_sample
from morec.runs.stages import repeatably
from morec.runs.system import System

ROLLOUTS = 100
HORIZON = 100
STORED = "diagnosis.json"


@dataclass(frozen=True)
class Trace:
    """Model rollouts beside the simulator's answer to each step that it can replay."""

    s: Tensor
    a: Tensor
    s_next: Tensor
    truth: Tensor  # (B, S)
    error: Tensor  # (B,)
    origin: Tensor
    depth: Tensor
    replayable_share: float

    def mean_of_worst(self) -> float:
        """The paper's maximum transition MAE: each rollout's largest error, averaged."""
        origin = self.origin.unique(return_inverse=True)[1]
        worst = torch.zeros(int(origin.max()) + 1).scatter_reduce(0, origin, self.error, "amax")
        return float(worst.mean())


def can_diagnose(run: Run) -> bool:
    return bool(run.data.task) and run.config.logs.step == run.config.logs.model_history == 1


class Bench:
    """A run's model, or another of its data, and its exact reward, with its task's simulator."""

    def __init__(self, run: Run, model: Model | None = None) -> None:
        if not can_diagnose(run):
            raise MorecError(
                f"{run.folder} has no simulator that can be set to its states. diagnose needs a "
                "task's data without --history or --step; try `morec evaluate`."
            )
        self.run, self.rows = run, load_sample(run, "rows")
        self.model = model or parts.load_model(run)
        self.reward = parts.required_reward(run, self.model)
        terminated = System(run).problem(self.rows).terminated
        self.filtered = self.model.filtered(self.reward, run.config.rollout, terminated)
        self.unfiltered = replace(self.filtered, transition_filter=None)

    def trace(self, policy: Policy, starts: Tensor, filtered: bool) -> Trace:
        return trace_of(self.run, self.filtered if filtered else self.unfiltered, policy, starts)


def mae(run: Run, s_next: Tensor, truth: Tensor) -> Tensor:
    """Mean absolute error over the observation's columns, in the task's units."""
    return ((s_next - truth) * parts.own_scales(run, truth.device)[:-1]).abs().mean(dim=-1)


def trace_of(run: Run, world: World, policy: Policy, starts: Tensor) -> Trace:
    units, task = run.units, str(run.data.task)
    rollouts = roll_out(world, policy, starts, HORIZON)
    observations = units.own_observations(rollouts.batch.s.numpy())
    usable = replayable(task, observations)
    s, a, _, s_next, _ = (column[usable] for column in rollouts.batch)
    true = true_steps(task, observations[usable], units.own_actions(a.numpy()))[:, :-1]
    truth = torch.tensor(units.observations(true)).float()
    origin, depth = rollouts.origin[usable], rollouts.depth[usable]
    return Trace(s, a, s_next, truth, mae(run, s_next, truth), origin, depth, usable.mean())


def store_diagnosis(run: Run) -> None:
    """The command cannot load a user's own model or reward, so their run keeps its figures."""
    if can_diagnose(run) and run.config.filter:
        write_json(run.folder / STORED, diagnose(run, 4 * run.config.judge.rollouts))


def diagnose(
    folder: Folder, rollouts: int | None = None, **functions: Callable[..., Any]
) -> dict[str, float]:
    """How well a run's dynamics reward knows its task's simulator, as the paper measures it.

    The figures are over model rollouts of a policy cloned from the data, 100 unless given.
    """
    run = Run(folder, **functions)
    if rollouts is None and not run.functions and (run.folder / STORED).exists():
        return run.read_json(STORED)
    rollouts = ROLLOUTS if rollouts is None else rollouts
    if rollouts < 2:
        raise MorecError(f"Cannot diagnose on {rollouts} rollouts. Ask for at least 2.")
    with repeatably(run, "diagnose"):
        bench = Bench(run)
        with progress("diagnose", 4) as report:
            policy, starts = parts.load_clone(run).sample, bench.rows.sample(rollouts).s
            free = bench.trace(policy, starts, filtered=False)
            report(1)
            figures = ranking(bench.reward, free)
            report(2)
            figures |= _selection(bench, free, policy)
            report(3)
            figures["max_mae_filtered"] = bench.trace(policy, starts, filtered=True).mean_of_worst()
            figures["max_mae_unfiltered"] = free.mean_of_worst()
            figures["replayable_share"] = free.replayable_share
            report(4)
    return {name: float(np.nan_to_num(value)) for name, value in figures.items()}


@torch.no_grad()
def scores_of(reward: Score, s: Tensor, a: Tensor, candidates: Tensor) -> Tensor:
    """In bounded memory: (C, B, S) -> (C, B)."""
    by_row = in_chunks(
        lambda s, a, x: reward(s, a, x.transpose(0, 1)).T, s, a, candidates.transpose(0, 1)
    )
    return by_row.T


def ranking(reward: Score, trace: Trace) -> dict[str, float]:
    model, true = scores_of(reward, trace.s, trace.a, torch.stack([trace.s_next, trace.truth]))
    varies = bool(model.max() > model.min())
    return {
        "pearson": stats.pearsonr(model.double(), trace.error).statistic if varies else 0.0,
        "spearman": stats.spearmanr(model, trace.error).statistic if varies else 0.0,
        "true_above_model": float((true > model).float().mean()),
    }


def _selection(bench: Bench, trace: Trace, policy: Policy) -> dict[str, float]:
    """One-step errors of several ways to choose, all among the same candidates."""
    s, a, rollout, model = trace.s, trace.a, bench.run.config.rollout, bench.model
    guesses = partial(model.guesses, draws=rollout.draws)
    candidates = guesses(s, a)
    errors = mae(bench.run, candidates, trace.truth)
    scores = scores_of(bench.reward, s, a, candidates)
    choice, stopped = TransitionFilter.of(lambda *_: scores, rollout)(s, a, candidates)
    figures = {
        "mae_filtered": float(errors.gather(0, choice[None]).mean()),
        "mae_unfiltered": float(errors.mean()),
        "mae_ensemble_mean": float(mae(bench.run, model.predict(s, a), trace.truth).mean()),
        "mae_best_candidate": float(errors.amin(dim=0).mean()),
        "stopped_share": float(stopped.float().mean()),
    }
    if not isinstance(bench.reward, torch.nn.Module):
        return figures
    student = Student(bench.reward, guesses, len(candidates))  # it learns on other rollouts
    student.refresh(*roll_out(bench.unfiltered, policy, bench.rows.sample(200).s, HORIZON)[:2])
    imitated = scores_of(student, s, a, candidates)
    return figures | {
        "distill_reward_gain_kept": float(gain_kept(scores, imitated, scores)),
        "distill_error_gain_kept": float(gain_kept(-errors, imitated, scores)),
    }

"""`morec diagnose`: how well the dynamics reward knows the simulator's truth."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from morec.config import given
from morec.envs import replayable, true_next_observations
from morec.errors import MorecError
from morec.fast import probe
from morec.fast.distill import gain_kept, student_of
from morec.fast.engine import FastEngine
from morec.fast.mode import running
from morec.paper.engine import using
from morec.paper.rollout import Policy, TransitionFilter, World, roll_out
from morec.progress import progress
from morec.recipe.assembly import filtered_model
from morec.recipe.calibration import CalibratedReward
from morec.recipe.model import Model
from morec.runs import problem
from morec.runs.folder import Run
from morec.runs.sample import load_sample
from morec.runs.stages import repeatably

ROLLOUTS = 100
HORIZON = 100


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


class Bench:
    """A run's model, or another of its data, and its exact reward, with its task's simulator."""

    def __init__(self, run: Run, model: Model | None = None) -> None:
        config = run.config
        if run.data.task is None or config.logs.step > 1 or config.logs.model_history != 1:
            raise MorecError(
                f"{run.folder} has no simulator that can be set to its states. diagnose needs a "
                "task's data without --history or --step; try `morec evaluate`."
            )
        self.run, self.task, self.rows = run, run.data.task, load_sample(run, "rows")
        self.model = model or problem.load_model(run)
        self.reward = problem.load_dynamics_reward(run, self.model)
        setting = problem.make_problem(run, self.rows)
        self.filtered = replace(
            filtered_model(setting, self.model, self.reward, config), select="reward"
        )
        self.unfiltered = replace(self.filtered, transition_filter=None)

    def trace(self, policy: Policy, starts: Tensor, filtered: bool) -> Trace:
        return trace_of(self.run, self.filtered if filtered else self.unfiltered, policy, starts)


def mae(run: Run, s_next: Tensor, truth: Tensor) -> Tensor:
    """Mean absolute error over the observation's columns, in the task's units."""
    return ((s_next - truth) * problem.own_units(run, truth.device).columns[:-1]).abs().mean(dim=-1)


def trace_of(run: Run, world: World, policy: Policy, starts: Tensor) -> Trace:
    units, task = run.units, given(run.data.task)
    rollouts = roll_out(world, policy, starts, HORIZON)
    observations = units.own_observations(rollouts.batch.s.numpy())
    usable = replayable(task, observations)
    s, a, _, s_next, _ = (column[usable] for column in rollouts.batch)
    true = true_next_observations(task, observations[usable], units.own_actions(a.numpy()))
    truth = torch.tensor(units.observations(true)).float()
    origin, depth = rollouts.origin[usable], rollouts.depth[usable]
    return Trace(s, a, s_next, truth, mae(run, s_next, truth), origin, depth, usable.mean())


def diagnose(run: Run, rollouts: int = ROLLOUTS) -> dict[str, float]:
    """Figures over model rollouts of a policy cloned from the data, as in the paper."""
    if rollouts < 2:
        raise MorecError(f"Cannot diagnose on {rollouts} rollouts. Ask for at least 2.")
    with repeatably(run, "diagnose"):
        bench = Bench(run)
        with progress("diagnose", 4) as report:
            policy, starts = problem.load_clone(run).sample, bench.rows.sample(rollouts).s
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


def ranking(reward: CalibratedReward, trace: Trace) -> dict[str, float]:
    model, true = reward.logits_of(trace.s, trace.a, torch.stack([trace.s_next, trace.truth]))
    return {
        "pearson": stats.pearsonr(reward.from_logit(model), trace.error).statistic,
        "spearman": stats.spearmanr(model, trace.error).statistic,
        "true_above_model": float((true > model).float().mean()),
    }


def _selection(bench: Bench, trace: Trace, policy: Policy) -> dict[str, float]:
    """One-step errors of several ways to choose, all among the same candidates."""
    s, a, config, model = trace.s, trace.a, bench.run.config, bench.model
    candidates = model.guesses(s, a, config.rollout.draws)
    errors = mae(bench.run, candidates, trace.truth)
    logits = bench.reward.logits_of(s, a, candidates)
    scores = bench.reward.from_logit(logits)
    choice, stopped = TransitionFilter(
        lambda *_: scores, config.rollout.kappa, config.rollout.min_reward
    )(s, a, candidates)
    # The student learns as in training: in the run's precision, on other rollouts than these.
    student = student_of(bench.reward, model, config.rollout.draws)
    features = bench.reward.features(s, a, candidates)
    with running(run_precision(bench.run)), using(FastEngine()):
        student.refresh(
            *roll_out(bench.unfiltered, policy, bench.rows.sample(200).s, HORIZON).batch[:2]
        )
        with torch.no_grad():
            imitated = student.student(features)[..., 0]
    return {
        "mae_filtered": float(errors.gather(0, choice[None]).mean()),
        "mae_unfiltered": float(errors.mean()),
        "mae_ensemble_mean": float(mae(bench.run, model.predict(s, a), trace.truth).mean()),
        "mae_best_candidate": float(errors.amin(dim=0).mean()),
        "stopped_share": float(stopped.float().mean()),
        "distill_reward_gain_kept": float(gain_kept(logits, imitated, logits)),
        "distill_error_gain_kept": float(gain_kept(-errors, imitated, logits)),
    }


def run_precision(run: Run) -> str:
    """The run's precision, unless this machine would crawl in it."""
    changes = {"speed.precision": "auto", "speed.compile": False, "device": "cpu"}
    here = probe.choose(run.config.override(changes)).precision
    return here if run.machine.precision == "bfloat16" else "float32"

"""`morec diagnose`: how well the dynamics reward knows the simulator's truth."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from morec.algorithm import make_world
from morec.config import given
from morec.envs import true_next_observations
from morec.errors import MorecError
from morec.fast import probe
from morec.fast.distill import DistilledReward, gain_kept
from morec.fast.mode import in_chunks, running
from morec.progress import progress
from morec.rollout import Policy, Rollouts, TransitionFilter, roll_out
from morec.runs import problem
from morec.runs.estimate import clone_behaviour, repeatably
from morec.runs.folder import Run

ROLLOUTS = 100
HORIZON = 100


@dataclass(frozen=True)
class Trace:
    """Model rollouts beside the simulator's answer to each of their steps."""

    rollouts: Rollouts
    truth: Tensor  # (B, S)
    error: Tensor  # (B,)

    def mean_of_worst(self) -> float:
        """The paper's maximum transition MAE: each rollout's largest error, averaged."""
        origin = self.rollouts.origin
        worst = torch.zeros(int(origin.max()) + 1).scatter_reduce(0, origin, self.error, "amax")
        return float(worst.mean())


class Bench:
    """A run's model and exact reward, with its task's simulator."""

    def __init__(self, run: Run) -> None:
        config, self.task = run.config, run.record["data"]["task"]
        if self.task is None or config.logs.step > 1 or config.logs.model_history != 1:
            raise MorecError(
                f"{run.folder} has no simulator that can be set to its states. diagnose needs a "
                "task's data without --history or --step; try `morec evaluate`."
            )
        self.run, self.rows = run, problem.load_sample(run, "rows")
        self.model, self.reward = problem.load_model(run), problem.load_dynamics_reward(run)
        setting = problem.make_problem(run, self.rows, self.model)
        self.scale = setting.column_scale[:-1]
        self.filtered = replace(make_world(setting, self.model, self.reward, config), select="reward")
        self.unfiltered = replace(self.filtered, transition_filter=None)

    def mae(self, s_next: Tensor, truth: Tensor) -> Tensor:
        """Mean absolute error over the observation's columns, in the task's units."""
        return ((s_next - truth) * self.scale).abs().mean(dim=-1)

    def trace(self, policy: Policy, starts: Tensor, filtered: bool) -> Trace:
        rollouts = roll_out(self.filtered if filtered else self.unfiltered, policy, starts, HORIZON)
        (s, a, _, s_next, _), units = rollouts.batch, self.run.units
        true = true_next_observations(
            self.task, units.own_observations(s.numpy()), units.own_actions(a.numpy())
        )
        truth = torch.tensor(units.observations(true)).float()
        return Trace(rollouts, truth, self.mae(s_next, truth))

    @torch.no_grad()
    def score(self, s: Tensor, a: Tensor, candidates: Tensor) -> Tensor:
        """(C, B) logits. They order candidates as r^D does, and never round to a tie at 0."""

        def logits(s: Tensor, a: Tensor, rows: Tensor) -> tuple[Tensor]:
            return (self.reward.logit(self.reward.features(s, a, rows.transpose(0, 1))).T,)

        return in_chunks(logits, s, a, candidates.transpose(0, 1))[0].T


def diagnose(run: Run, rollouts: int = ROLLOUTS) -> dict[str, float]:
    """Figures over model rollouts of a policy cloned from the data, as in the paper's Section 4.3."""
    if rollouts < 2:
        raise MorecError(f"Cannot diagnose on {rollouts} rollouts. Ask for at least 2.")
    with repeatably(run, "diagnose"):
        bench = Bench(run)
        with progress("diagnose", 4) as report:
            policy, starts = clone_behaviour(run, bench.rows).sample, bench.rows.sample(rollouts).s
            free = bench.trace(policy, starts, filtered=False)
            report(1)
            figures = _ranking(bench, free)
            report(2)
            figures |= _selection(bench, free, policy)
            report(3)
            figures["max_mae_filtered"] = bench.trace(policy, starts, filtered=True).mean_of_worst()
            figures["max_mae_unfiltered"] = free.mean_of_worst()
            report(4)
    return {name: float(np.nan_to_num(value)) for name, value in figures.items()}


def _ranking(bench: Bench, trace: Trace) -> dict[str, float]:
    s, a, _, s_next, _ = trace.rollouts.batch
    model, true = bench.score(s, a, torch.stack([s_next, trace.truth]))
    return {
        "pearson": stats.pearsonr(bench.reward.from_logit(model), trace.error).statistic,
        "spearman": stats.spearmanr(model, trace.error).statistic,
        "true_above_model": float((true > model).float().mean()),
    }


def _selection(bench: Bench, trace: Trace, policy: Policy) -> dict[str, float]:
    """One-step errors of several ways to choose, all among the same candidates."""
    (s, a, *_), config, model = trace.rollouts.batch, bench.run.config, bench.model
    candidates = model.guesses(s, a, config.rollout.draws)
    errors, logits = bench.mae(candidates, trace.truth), bench.score(s, a, candidates)
    scores = bench.reward.from_logit(logits)
    choice, stopped = TransitionFilter(
        lambda *_: scores, given(config.rollout.kappa), config.rollout.min_reward
    )(s, a, candidates)
    # The student learns as in training: in the run's precision, on other rollouts than these.
    student = DistilledReward(bench.reward, model, config.rollout.draws)
    with running(run_precision(bench.run)):
        student.refresh(*roll_out(bench.unfiltered, policy, bench.rows.sample(200).s, HORIZON).batch[:2])
        with torch.no_grad():
            imitated = student.student(bench.reward.features(s, a, candidates))[..., 0]
    return {
        "mae_filtered": float(errors.gather(0, choice[None]).mean()),
        "mae_unfiltered": float(errors.mean()),
        "mae_ensemble_mean": float(bench.mae(model(s, a, model.elites)[0].mean(0)[:, :-1], trace.truth).mean()),
        "mae_best_candidate": float(errors.amin(dim=0).mean()),
        "stopped_share": float(stopped.float().mean()),
        "distill_reward_gain_kept": float(gain_kept(logits, imitated, logits)),
        "distill_error_gain_kept": float(gain_kept(-errors, imitated, logits)),
    }


def run_precision(run: Run) -> str:
    """The run's precision, unless this machine would crawl in it."""
    speed = replace(run.config.speed, precision="auto", compile=False)
    here = probe.choose(speed, torch.device("cpu")).precision
    return here if run.record["machine"]["precision"] == "bfloat16" else "float32"

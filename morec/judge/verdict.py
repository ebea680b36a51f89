"""Chooses what to deliver, and says whether it beats the logs. All sums are in standard units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from morec.config import JudgeConfig
from morec.judge.estimate import Estimate, Judge, interval
from morec.paper.buffer import Batch
from morec.paper.sac import Actor

ERRORS = 2.0  # standard errors that a lead must exceed
# "Better" also needs this share of the logs' own lead over a very poor policy, and the model's
# held-out error as a further share.
LEAST_GAIN = 0.1
# An earlier candidate wins if it gives up at most this share of the best gain, per unit of
# caution and of the model's held-out error.
NEARLY_AS_GOOD = 0.3
LEAST_CLONE_DOUBT = 0.5  # a clone that meets hardly any doubt is too strict a yardstick
MOST_BIAS = 0.3  # of the rewards' standard deviation, per step, when the logs are replayed
MOST_DISTRUST = 0.2  # of a policy's steps
# Closer control of a target takes moves that sluggish logs never made. Beyond this share the policy
# is still delivered, since the judge's own members have tried it, but nothing is claimed for it.
MOST_DISTRUST_WITH_A_TARGET = 0.5


class Logs(NamedTuple):
    """What is known of the logged behaviour without any model."""

    mean_return: float  # over the judge's horizon
    standard_error: float
    stretches: Sequence[Batch]  # held-out steps, in order
    doubts: Sequence[str]  # why these logs can show no gain, and what to log next


@dataclass(frozen=True)
class Verdict:
    choice: int | None  # the delivered candidate; None is the clone
    figures: dict[str, Any]  # for result.json, in the data's units
    delivered: Estimate


def _lead(first: np.ndarray, second: np.ndarray | float) -> float:
    """The mean difference, less its uncertainty from the rollouts."""
    difference = (first - second).ravel()
    return float(difference.mean() - ERRORS * stats.sem(difference))


def choose(trials: Sequence[Estimate], config: JudgeConfig, error: float) -> tuple[int, list[int]]:
    """The best candidate and those that are passed over, from 0. The first trial is the clone's.

    A short doubtful manoeuvre costs a return little, yet if it fails the whole episode is lost.
    """
    clone, *others = trials
    gains = np.array([trial.cautious.mean() - clone.cautious.mean() for trial in others])
    most_doubt = (config.most_doubt or np.inf) * max(clone.worst_doubt, LEAST_CLONE_DOUBT)
    passed_over = [i for i, trial in enumerate(others) if trial.worst_doubt > most_doubt]
    if len(passed_over) < len(others):
        gains[passed_over] = -np.inf
    tolerance = NEARLY_AS_GOOD * config.caution * error * abs(gains.max())
    return int(np.argmax(gains >= gains.max() - tolerance)), passed_over


def decide(
    judge: Judge,
    candidates: Sequence[Actor],
    clone: Actor,
    logs: Logs,
    fall_back: bool,
    distrust: Callable[[Batch], float | None],
    own: Callable[[Any], Any],
) -> Verdict:
    """`distrust` is the share of some steps that the filter stops, and `own` converts returns."""
    trials = judge.estimate([clone, *candidates])
    best, passed_over = choose(trials, judge.config, judge.usual.relative_error)
    # The best of several is partly the luckiest, so it is measured afresh.
    learned, cloned, behaviour = judge.estimate([candidates[best], clone, clone.sample])
    bias = judge.replay(logs.stretches, clone)
    distrusted, target = distrust(learned.visited), judge.problem.target
    doubts = [*logs.doubts, *_doubts(judge, bias, None if target else distrusted, logs, own)]
    # Where the judge underrates the logs' clone, the truth lies somewhere between the two.
    unsure = max(0.0, logs.mean_return - cloned.plain.mean()) / 2
    beats_clone = _lead(learned.cautious, cloned.cautious) > unsure and best not in passed_over
    deliver = not fall_back or (beats_clone and not doubts)
    delivered = learned if deliver else cloned
    margin = ERRORS * logs.standard_error + judge.horizon * max(0.0, float(bias.mean()))
    least_gain = LEAST_GAIN + judge.usual.relative_error
    room = logs.mean_return - judge.horizon * judge.poor.per_step
    if target is not None:  # no gain can exceed the logs' own error
        room = min(room, judge.horizon * target.best_reward - logs.mean_return)
    margin += least_gain * max(0.0, room)
    bar = max(logs.mean_return, float(behaviour.cautious.mean())) + margin
    better = deliver and not doubts and _lead(learned.cautious, bar) > 0
    better &= (distrusted or 0) <= MOST_DISTRUST_WITH_A_TARGET and best not in passed_over
    names = ["clone", *(f"candidate {index + 1}" for index in range(len(candidates)))]
    figures = {
        "delivered": "learned" if deliver else "clone",
        "better": bool(better),
        "candidate": best + 1 if deliver else None,
        "candidates": [
            {"name": name, **_returns(trial, own)}
            for name, trial in zip(names, trials, strict=True)
        ],
        **_returns(delivered, own),
        "estimated_return_interval": interval(own(delivered.plain)),
        "logged_return": float(own(logs.mean_return)),
        "replayed_return": float(own(logs.mean_return + judge.horizon * bias.mean())),
        "estimated_behaviour_return": float(own(behaviour.plain.mean())),
        "estimated_behaviour_interval": interval(own(behaviour.plain)),
        "estimated_gain_interval": interval(own(delivered.plain) - own(logs.mean_return)),
        "distrusted_share": distrusted if deliver else distrust(cloned.visited),
        "supported": not doubts,
    }
    figures["verdict"] = _words(figures, doubts) + _not_trusted(passed_over)
    return Verdict(best if deliver else None, figures, delivered)


def _returns(estimate: Estimate, own: Callable[[Any], Any]) -> dict[str, float]:
    return {
        "estimated_return": float(own(estimate.plain.mean())),
        "cautious_return": float(own(estimate.cautious.mean())),
    }


def _doubts(
    judge: Judge, bias: np.ndarray, distrusted: float | None, logs: Logs, own: Callable[[Any], Any]
) -> list[str]:
    doubts = []
    by_chance = ERRORS * stats.sem(bias) if len(bias) > 1 else 0.0
    if abs(bias.mean()) > max(MOST_BIAS * judge.reward_spread, by_chance, 1e-6):
        replayed = own(logs.mean_return + judge.horizon * bias.mean())
        doubts.append(
            f"The judge cannot reproduce the logs: replaying them gives {replayed:.4g}, "
            f"not {own(logs.mean_return):.4g}. Log more, or add what else drives the reward."
        )
    if (distrusted or 0) > MOST_DISTRUST:
        doubts.append(
            f"The dynamics reward distrusts {distrusted:.0%} of the learned policy's steps: it "
            "goes where the logs do not. Log the plant there."
        )
    return doubts


def _words(figures: dict[str, Any], doubts: Sequence[str]) -> str:
    clone = "The delivered policy is the clone, which imitates the logs."
    numbers = (
        f"a cautious estimate of its return is {figures['cautious_return']:.4g}, and the logs' "
        f"return is {figures['logged_return']:.4g}"
    )
    if doubts:
        delivered = [clone] * (figures["delivered"] == "clone")
        return " ".join(["The data cannot support a conclusion.", *doubts, *delivered])
    if figures["delivered"] == "clone":
        return (
            f"No learned policy was shown to beat imitation. {clone} To gain more, log more "
            "episodes, and vary the actions more."
        )
    if figures["better"]:
        return f"In the judge's model, the learned policy does better than the logs: {numbers}."
    return f"The learned policy is delivered, but it is not shown to beat the logs: {numbers}."


def _not_trusted(passed_over: Sequence[int]) -> str:
    names = ", ".join(f"candidate {index + 1}" for index in passed_over)
    reason = "These went where the judge is far less sure than along the clone's episodes"
    return f" {reason}, so they are not trusted: {names}." if names else ""

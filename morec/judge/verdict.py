"""Chooses what to deliver, and says how it compares with the logs."""

from collections.abc import Sequence
from typing import Literal

from morec.judge.estimate import Judge, Logs, Trial

Outcome = Literal["better", "unclear", "worse"]
ERRORS = 1.645  # standard errors of the logs' return, for a 90% interval
MOST_UNKNOWN = 0.5


def choose(trials: Sequence[Trial], judge: Judge, fall_back: bool) -> int:
    """The highest lower end, less any wear. The first is the clone's, which needs `fall_back`.

    It stays unless another leads by more than the judge can resolve.
    """
    if fall_back and judge.logs.doubts:
        return 0
    worth = [trial.low - trial.wear for trial in trials]
    worth[0] += judge.resolution
    return max(range(not fall_back, len(trials)), key=worth.__getitem__)


def gain(trial: Trial, logs: Logs) -> tuple[float, float]:
    """The interval of the return less the logs'."""
    below, above = (
        ((end - trial.plain) ** 2 + (ERRORS * logs.standard_error) ** 2) ** 0.5
        for end in (trial.low, trial.high)
    )
    return trial.plain - logs.mean_return - below, trial.plain - logs.mean_return + above


def supported(trial: Trial, logs: Logs) -> bool:
    """Whether the logs bear on most of what the policy does, so that its interval should hold."""
    return not logs.doubts and trial.unknown <= MOST_UNKNOWN


def outcome(trial: Trial, logs: Logs) -> Outcome:
    """Logs that cannot show a gain may still show a loss."""
    least, most = gain(trial, logs)
    if most < 0:
        return "worse"
    return "better" if least > 0 and supported(trial, logs) else "unclear"


def against(trial: Trial, other: Trial, logs: Logs) -> Outcome:
    """How one policy compares with another: clearly only if their intervals are apart."""
    if trial.high < other.low:
        return "worse"
    return "better" if trial.low > other.high and supported(trial, logs) else "unclear"

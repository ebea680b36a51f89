"""What an episode's end is worth. Where rewards are costs, a trip would be a way out of them."""

import numpy as np

from morec.data.transitions import Transitions
from morec.settings import LogsSettings

POOR_QUANTILE = 0.01
ALIKE = 0.2  # rewards that vary by less than this share of their size only count the steps


def ends_are_trips(data: Transitions, config: LogsSettings) -> bool:
    """An end is a success if its row pays more than most, or if the rewards only count time."""
    if data.terminals.all() or not data.can_end:
        return False
    if config.ends != "auto" or data.has_objective or not data.terminals.any():
        return config.ends != "success"
    ordinary, last = data.rewards[~data.terminals], data.rewards[data.terminals]
    if data.task or (ordinary.mean() >= 0 and "state" not in data.about):
        return False  # a benchmark's own return already loses by an end
    if ordinary.std() < ALIKE * abs(ordinary.mean()):
        return bool(last.mean() < ordinary.min())
    return bool(last.mean() <= np.quantile(ordinary, 0.75))


def reward_after_end(data: Transitions, config: LogsSettings) -> float:
    """What each step after an end counts as: a very poor logged reward after a trip, else 0."""
    if not ends_are_trips(data, config):
        return 0.0
    return min(0.0, float(np.quantile(data.rewards[~data.terminals], POOR_QUANTILE)))

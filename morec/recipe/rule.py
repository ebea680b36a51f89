"""The one rule from the data to the default recipe's settings. It has no regimes.

Three measured quantities each move some settings smoothly: the number of rows, how often episodes
end, and how widely the logged actions explore. Training then multiplies the cost of doubt by a
fourth, the model's held-out error.
"""

import math
from typing import Any, NamedTuple

import numpy as np

FEW_ROWS, MANY_ROWS = 20_000, 200_000
CANDIDATES = 6
FULL_REACH = 10.0
DOUBT_COST, LAST_COST_SHARE = 2.0, 0.2
LEAST_ODDS = 4.0
ROOM = 0.015  # of the logged ranges, per unit of support


def between(first: float, last: float, share: float) -> float:
    """The value at this share of the way, on a logarithmic scale, to two digits."""
    return float(f"{first * (last / first) ** share:.2g}")


def stretched(values: tuple[float, ...], count: int) -> tuple[float, ...]:
    """`count` of the values, evenly spread, and ending with the last."""
    return tuple(values[-(-(index + 1) * len(values) // count) - 1] for index in range(count))


class Evidence(NamedTuple):
    rows: int
    terminals: int = 0
    spread: float = 0.3  # of the logged actions round their clone, in half ranges

    @property
    def size(self) -> float:
        """From 0 for few rows to 1 for many."""
        return float(np.interp(math.log1p(self.rows), np.log([FEW_ROWS, MANY_ROWS]), [0, 1]))

    @property
    def ending(self) -> float:
        """From 0 to 1, which takes ten ends, and one in every thousand rows."""
        return min(1.0, self.terminals / max(10, self.rows / 1000))

    @property
    def support(self) -> float:
        """How much the rows tell of other actions, which they do only as far as their own vary."""
        return self.spread * max(self.rows, 1) ** (1 / 3)

    @property
    def odds_of_keeping(self) -> float:
        """That a policy which acts as the logs do keeps its return where it leaves them.

        Only many rows carry a model that holds far out, however widely a few explore.
        """
        return LEAST_ODDS + self.size * self.support

    @property
    def batch_size(self) -> int:
        """Of the model's fit and the clone's."""
        return round(256 * 2**self.size)

    def model_sizes(self) -> dict[str, Any]:
        """More rows carry a deeper model, which is held back less, and longer fits."""
        size = self.size
        return {
            "dynamics.straight": round(size, 2),
            "dynamics.hidden": (96,) * round(between(3, 5, size)),
            "dynamics.steps": round(between(50, 100, size)),
            "dynamics.batch_size": self.batch_size,
            "dynamics.weight_decay": between(0.5, 0.03, size),
            "judge.hidden": (round(between(80, 110, size)),) * 4,
            "judge.steps": round(between(50, 100, size)),
            "judge.weight_decay": between(0.5, 0.2, size),
            "judge.clone_steps": round(between(2000, 4000, size)),
        }

    def learning(self) -> dict[str, Any]:
        """The lists run from the most cautious candidate to the boldest."""
        size, ending, shares = self.size, self.ending, np.linspace(0, 1, CANDIDATES)
        cost = DOUBT_COST / self.support
        return {
            "sac.epochs": round(between(30, 48, size)),
            "sac.reach": tuple(between(between(0.5, 1.5, size), FULL_REACH, x) for x in shares),
            "rollout.doubt_cost": tuple(between(cost, LAST_COST_SHARE * cost, x) for x in shares),
            # The best policy lies far outside random logs, where only many rows carry a model.
            "rollout.room": round(ROOM * size * self.support, 2),
            "sac.beta": between(1.0, 0.3, size),
            # An end lies far ahead, and a policy that practises with more noise keeps clear of it.
            "sac.gamma": round(1 - between(0.01, 0.003, ending), 4),
            "sac.lookahead": round(between(2, 5, ending)),
            "sac.target_entropy": between(0.25, 0.6, ending),
        }

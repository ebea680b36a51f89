"""Algorithm 2: projected gradient descent-ascent."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from tabular.game import Game
from tabular.projections import onto_box, onto_simplex

Schedule = Literal["sqrt", "printed"]


@dataclass(frozen=True, eq=False)
class Solution:
    discriminator: np.ndarray  # the average of D_1 ... D_T
    last_discriminator: np.ndarray  # D_T
    model: np.ndarray  # the average of P_1 ... P_T, which approaches the data's dynamics
    gaps: np.ndarray  # max f - f(average), for every T from 1
    last_gaps: np.ndarray  # max f - f(D_T)
    bounds: np.ndarray  # the corrected Proposition 1, which holds for the sqrt schedule

    @property
    def reward(self) -> np.ndarray:
        """r^D of Eq. 3."""
        return -np.log1p(-self.discriminator)


def step_scale(t: int, schedule: Schedule) -> float:
    """η_t in units of radius / G. The regret theorem asks for diameter / (G √t)."""
    return 2 / t**0.5 if schedule == "sqrt" else 1 / t


def solve(
    counts: Any,
    iterations: int,
    eps: float = 0.05,
    *,
    schedule: Schedule = "sqrt",
    start: tuple[np.ndarray, np.ndarray] | None = None,
) -> Solution:
    """Play the game for `counts[s, a, s']`, from (D_1, P_1) = `start`.

    The default is D = 1/2 and a uniform P.
    The "printed" schedule is the paper's 1/t, under which the bound can fail.
    """
    game = Game.from_counts(counts, eps)
    if not isinstance(iterations, int | np.integer) or iterations < 1:
        raise ValueError(f"iterations is {iterations!r}. Give a whole number from 1.")
    if schedule not in ("sqrt", "printed"):
        raise ValueError(f"schedule is {schedule!r}. Choose 'sqrt' or 'printed'.")
    shape = game.frequency.shape
    d, p = (np.asarray(x, float) for x in start or (np.full(shape, 0.5), np.zeros(shape)))
    if not (d.shape == p.shape == shape and np.isfinite([d, p]).all()):
        raise ValueError(f"start must be two finite arrays of the shape of counts, {shape}.")
    d, p = onto_box(d, eps), onto_simplex(p)  # line 1
    eta_d, eta_p = np.divide(game.radii(), game.gradient_bounds())
    mean_d, mean_p = np.zeros((2, *shape))
    gaps, last_gaps = np.empty((2, iterations))
    for t in range(1, iterations + 1):
        mean_d, mean_p, last = update_mean(mean_d, d, t), update_mean(mean_p, p, t), d
        gaps[t - 1], last_gaps[t - 1] = game.gap(mean_d), game.gap(d)
        scale = step_scale(t, schedule)
        d, p = (
            onto_box(d + scale * eta_d * game.gradient_d(d, p), eps),  # line 3
            onto_simplex(p - scale * eta_p * game.gradient_p(d)),  # line 4
        )
    return Solution(mean_d, last, mean_p, gaps, last_gaps, game.bound(np.arange(1, iterations + 1)))


def update_mean(mean: np.ndarray, newest: np.ndarray, count: int) -> np.ndarray:
    return mean + (newest - mean) / count

"""The game of Eq. 2 on tables. D, P and the data are all indexed [s, a, s']."""

from dataclasses import dataclass
from typing import Any

import numpy as np

BEST_MARGIN = -2 * np.log(2)  # max f, at D = 1/2


@dataclass(frozen=True, eq=False)
class Game:
    frequency: np.ndarray  # d(s, a, s'), which sums to 1
    eps: float  # D lies in W = [eps, 1 - eps]

    @staticmethod
    def from_counts(counts: Any, eps: float) -> "Game":
        try:
            table = np.asarray(counts)
        except ValueError as error:
            raise ValueError("counts is ragged. Give an array of shape (S, A, S).") from error
        if table.dtype.kind not in "biuf":
            raise ValueError(f"counts holds {table.dtype} values. Give real numbers.")
        if table.ndim != 3 or table.shape[0] != table.shape[2] or table.size == 0:
            raise ValueError(f"counts has shape {table.shape}. Give an array of shape (S, A, S).")
        if not (np.isfinite(table) & (table >= 0)).all():
            raise ValueError("counts has a negative, NaN or infinite entry. Give counts from 0 up.")
        if not table.any():
            raise ValueError("counts is all zero. Record at least one transition.")
        if not 1e-12 <= eps < 0.5:
            raise ValueError(f"eps is {eps}. Give a value from 1e-12 up to, but not, 0.5.")
        table = table.astype(np.float64) / float(table.max())  # so that the sum cannot overflow
        return Game(table / table.sum(), eps)

    @property
    def visits(self) -> np.ndarray:
        """d(s, a), shaped (S, A, 1)."""
        return self.frequency.sum(axis=2, keepdims=True)

    def objective(self, d: np.ndarray, p: np.ndarray) -> float:
        """ℓ(D, P) of Eq. 2."""
        return float((self.frequency * np.log(d) + self.visits * p * np.log1p(-d)).sum())

    def gradient_d(self, d: np.ndarray, p: np.ndarray) -> np.ndarray:
        return self.frequency / d - self.visits * p / (1 - d)

    def gradient_p(self, d: np.ndarray) -> np.ndarray:
        return self.visits * np.log1p(-d)

    def margin(self, d: np.ndarray) -> float:
        """f(D) = min_P ℓ(D, P). ℓ is linear in P, so the best P picks each row's largest D."""
        worst = np.log1p(-d.max(axis=2, keepdims=True))
        return float((self.frequency * np.log(d)).sum() + (self.visits * worst).sum())

    def gap(self, d: np.ndarray) -> float:
        return BEST_MARGIN - self.margin(d)

    def gradient_bounds(self) -> tuple[float, float]:
        """G^D and G^P: bounds on the two gradients' norms over all feasible D and P."""
        # The two terms of ∂ℓ/∂D are of opposite sign, so their squares bound its square.
        g_d = np.sqrt(np.square(self.frequency).sum() + np.square(self.visits).sum()) / self.eps
        g_p = -np.log(self.eps) * np.sqrt(len(self.frequency) * np.square(self.visits).sum())
        return float(g_d), float(g_p)

    def radii(self) -> tuple[float, float]:
        """√(|S|²|A|) and √(|S||A|): by Lemma 1, twice these bound the two sets' diameters."""
        return float(np.sqrt(self.frequency.size)), float(np.sqrt(self.visits.size))

    def bound(self, iterations: Any, constant: float = 3.0) -> np.ndarray:
        """Proposition 1's bound on the gap. The paper prints 3/2 where its proof derives 3."""
        return constant * np.dot(self.gradient_bounds(), self.radii()) / np.sqrt(iterations)

"""Games and starts for the figures and the tests, and the rate at which a gap closes."""

import numpy as np

# On this game, from the worst corner, the printed schedule breaks the printed bound.
COUNTEREXAMPLE = np.array([[[9, 1]], [[1, 9]]])
COUNTEREXAMPLE_EPS = 0.2


def random_counts(states: int, actions: int, rng: np.random.Generator) -> np.ndarray:
    """About a fifth of the (s, a) pairs are unvisited, and a fifth are deterministic."""
    rows = rng.dirichlet(np.ones(states), (states, actions))
    kind = rng.random((states, actions, 1))
    rows = np.where(kind < 0.2, rows == rows.max(axis=2, keepdims=True), rows)
    visits = np.where(kind[..., 0] > 0.8, 0, rng.integers(20, 200, (states, actions)))
    visits[0, 0] = max(visits[0, 0], 20)
    return rng.multinomial(visits, rows)


def worst_corner(counts: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """D trusts only each row's rarest next state, and P always goes there."""
    rarest = np.eye(len(counts))[counts.argmin(axis=2)]
    return np.where(rarest > 0, 1 - eps, eps), rarest


def slope(gaps: np.ndarray, decades: float = 2) -> float:
    """The log-log slope of gap against T over the last decades. The theory's is -1/2."""
    t = np.geomspace(max(1, len(gaps) / 10**decades), len(gaps), 50).astype(int)
    return float(np.polyfit(np.log(t), np.log(np.maximum(gaps[t - 1], 1e-300)), 1)[0])

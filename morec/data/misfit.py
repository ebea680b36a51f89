"""The cheap fit by which the readers tell what belongs together."""

import numpy as np

MOST_ROWS = 5000


def misfit(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The share of each column's variance that a linear fit leaves, on rows left out in turn."""
    x, y = (own[:MOST_ROWS] - own[:MOST_ROWS].mean(axis=0) for own in (x, y))
    basis, sizes, _ = np.linalg.svd(x / (x.std(axis=0) + 1e-300), full_matrices=False)
    basis = basis[:, sizes > 1e-6 * sizes.max()]
    leverage = np.square(basis).sum(axis=1, keepdims=True) + 1 / len(x)
    left_out = (y - basis @ (basis.T @ y)) / np.maximum(1 - leverage, 1e-6)
    return np.where(
        y.var(axis=0) > 0, np.square(left_out).mean(axis=0) / (y.var(axis=0) + 1e-300), 1
    )

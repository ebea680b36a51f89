"""Exact Euclidean projections onto the two players' sets."""

import numpy as np


def onto_box(d: np.ndarray, eps: float) -> np.ndarray:
    """Π_W, with W = [eps, 1 - eps]. The paper's open interval has no projection."""
    return np.clip(d, eps, 1 - eps)


def onto_simplex(p: np.ndarray) -> np.ndarray:
    """Π_P along the last axis: lower all entries by one threshold, and cut at 0.

    The threshold is the largest of (sum of the k largest entries - 1) / k.
    """
    totals = np.cumsum(np.sort(p, axis=-1)[..., ::-1], axis=-1)
    threshold = ((totals - 1) / np.arange(1, p.shape[-1] + 1)).max(axis=-1, keepdims=True)
    return np.maximum(p - threshold, 0)

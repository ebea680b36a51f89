"""MOPO's uncertainty penalty (Yu et al. 2020), charged when a row is generated."""

from torch import Tensor


def uncertainty(std: Tensor) -> Tensor:
    """Eq. 6: the largest norm of any member's standard deviation. (K, B, S + 1) -> (B,)."""
    return std.norm(dim=-1).amax(dim=0)

"""MOPO's uncertainty penalty (Yu et al. 2020), charged when a row is generated."""

from torch import Tensor


def uncertainty(column_scale: Tensor, std: Tensor) -> Tensor:
    """Eq. 6: the largest norm of any member's standard deviation. (B, K, S + 1) -> (B,).

    `column_scale` returns the columns to the units in which β was tuned.
    """
    return (std * column_scale).norm(dim=-1).amax(dim=1)

"""How every table prints the seeds of one figure."""

from collections.abc import Sequence

import numpy as np


def summary(values: Sequence[float], digits: int) -> str:
    """The mean, with its standard error where there are several seeds."""
    text = f"{np.mean(values):.{digits}f}"
    if len(values) > 1:
        text += f" ± {np.std(values, ddof=1) / len(values) ** 0.5:.{digits}f}"
    return text

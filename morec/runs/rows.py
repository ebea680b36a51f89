"""A user's arrays as the tensors that a run's networks read."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from morec.errors import MorecError
from morec.runs.folder import Run
from morec.runs.policy import checked_rows
from morec.runs.sample import layout_of


def standard_rows(
    run: Run, observations: Any, actions: Any, hour: Any = None
) -> tuple[Tensor, Tensor, tuple[int, ...], bool]:
    """States and actions, the shape of the given rows, and whether those were whole windows.

    A single reading is taken to have been steady under its action. Actions keep to their limits.
    """
    data, units, history = run.data, run.units, layout_of(run).history
    width, observations = units.window_width(history), data.with_clock(observations, hour)
    windowed = np.shape(observations)[-1:] == (width,)
    now = checked_rows(observations, width if windowed else data.obs_dim, "observations")
    if data.action_dim == 1 and np.shape(actions) == now.shape[:-1]:
        actions = np.asarray(actions)[..., None]
    taken = checked_rows(actions, data.action_dim, "actions")
    if now.shape[:-1] != taken.shape[:-1]:
        raise MorecError(
            f"The observations have {now.shape[:-1]} rows, and the actions {taken.shape[:-1]}. "
            "Give each the same number."
        )
    for levels, x in zip(units.all_levels, np.moveaxis(taken, -1, 0), strict=True):
        if levels and not np.allclose(x, x.clip(levels[0], levels[-1])):
            raise MorecError(
                f"A discrete action lies beyond its levels, {levels}. Give one of them."
            )
    if not windowed:
        now = np.concatenate([now, *[now, taken] * (history - 1)], axis=-1)
    arrays = units.windows(np, now, history), units.actions(taken).clip(-1, 1)
    s, a = (torch.tensor(x.reshape(-1, x.shape[-1]), dtype=torch.float32) for x in arrays)
    return s, a, now.shape[:-1], windowed

"""A run's dynamics reward in the data's own units."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from morec.errors import MorecError
from morec.fast.mode import in_chunks
from morec.runs.folder import Run
from morec.runs.policy import checked_rows
from morec.runs.problem import load_dynamics_reward, load_model


def load_reward(folder: str | os.PathLike[str]) -> Callable[[Any, Any, Any], np.ndarray]:
    """`reward(observations, actions, next_observations) -> r^D`, for one row or many.

    Where the model sees a history, `observations` should be such windows, and a single reading is
    taken to have been steady. `next_observations` are single readings, one control step later.
    """
    run = Run(folder)
    with torch.random.fork_rng(devices=[]):
        network = load_dynamics_reward(run, load_model(run))
    layout, units = network.layout, run.units
    centre, scale = units.window(layout.history)

    @torch.no_grad()
    def reward(observations: Any, actions: Any, next_observations: Any) -> np.ndarray:
        windowed = np.shape(observations)[-1:] == (layout.obs_dim,)
        now = checked_rows(
            observations, layout.obs_dim if windowed else layout.reading_dim, "observations"
        )
        taken = checked_rows(actions, layout.action_dim, "actions")
        following = checked_rows(next_observations, layout.reading_dim, "next observations")
        shapes = [array.shape[:-1] for array in (now, taken, following)]
        if len(set(shapes)) > 1:
            raise MorecError(f"The three arrays have {shapes} rows. Give each the same number.")
        if not windowed:
            now = np.concatenate([now, *[now, taken] * (layout.history - 1)], axis=-1)
        arrays = [(now - centre) / scale, units.actions(taken), units.observations(following)]
        if arrays[0].size == 0:
            return np.empty(shapes[0], np.float32)
        s, a, reading = (torch.tensor(x.reshape(-1, x.shape[-1])).float() for x in arrays)
        given = [*units.held, *range(run.data.state_count, layout.reading_dim)]
        reading[:, given] = s[:, given]  # as the model and the reward saw them
        s_next = torch.cat([reading, layout.unchanged(s, a)[:, layout.reading_dim :]], dim=1)
        [scores] = in_chunks(lambda *rows: (network(*rows),), s, a, s_next)
        return scores.numpy().reshape(shapes[0])

    return reward

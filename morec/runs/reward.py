"""A run's dynamics reward in the data's own units."""

import os
from collections.abc import Callable
from typing import Any

import torch

from morec.errors import MorecError
from morec.fast.mode import in_chunks
from morec.runs import problem
from morec.runs.folder import Run
from morec.runs.policy import checked_rows
from morec.runs.rows import standard_rows
from morec.runs.sample import layout_of


def load_reward(folder: str | os.PathLike[str]) -> Callable[[Any, Any, Any], Any]:
    """`reward(observations, actions, next_observations) -> r^D`, for one row or many.

    Each row may have several next observations, as (C, B, S). Tensors give a tensor, so that the
    reward serves a `TransitionFilter`. Where the model sees a history, `observations` should be
    such windows, and a single reading is taken to have been steady. `next_observations` are
    single readings, one control step later.
    """
    run = Run(folder)
    with torch.random.fork_rng(devices=[]):
        network = problem.load_dynamics_reward(run, problem.load_model(run))
    layout, units = layout_of(run), run.units
    given = [*units.held, *range(run.data.state_count, layout.reading_dim)]

    @torch.no_grad()
    def reward(observations: Any, actions: Any, next_observations: Any) -> Any:
        rows = observations, actions, next_observations
        now, taken, following = (x.cpu().numpy() if torch.is_tensor(x) else x for x in rows)
        s, a, shape, _ = standard_rows(run, now, taken)
        following = checked_rows(
            run.data.with_clock(following), layout.reading_dim, "next observations"
        )
        if shape not in (following.shape[:-1], following.shape[1:-1]):
            raise MorecError(
                f"The observations have {shape} rows, and the next ones {following.shape[:-1]}. "
                "Give each the same number."
            )
        scores = torch.empty(0)
        if following.size:
            reading = (
                torch.tensor(units.observations(following)).float().view(-1, layout.reading_dim)
            )
            s, a = (x.repeat(len(reading) // len(x), 1) for x in (s, a))
            reading[:, given] = s[:, given]  # as the model and the reward saw them
            s_next = torch.cat([reading, layout.unchanged(s, a)[:, layout.reading_dim :]], dim=1)
            [scores] = in_chunks(lambda *x: (network(*x),), s, a, s_next)
        scores = scores.view(following.shape[:-1])
        if torch.is_tensor(next_observations):
            return scores.to(next_observations.device)
        return scores.numpy()

    return reward

"""A user's own functions of (observations, actions, next_observations). They are never stored."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from morec.data.transitions import Transitions
from morec.data.units import Units
from morec.errors import MorecError
from morec.paper.rollout import Score
from morec.progress import say
from morec.runs.folder import Functions, Run

ROWS_TRIED = 10_000
ALIKE = 0.01  # of the rewards' standard deviation


def call(name: str, function: Callable[..., Any], *rows: np.ndarray) -> np.ndarray:
    """One finite number for each row."""
    try:
        values = np.asarray(function(*(x.copy() for x in rows)), np.float64)
    except Exception as error:
        raise MorecError(
            f"{name} failed with {type(error).__name__}: {error} It must take observations, "
            f"actions and next observations of shapes {', '.join(str(x.shape) for x in rows)}."
        ) from error
    if values.shape not in ((len(rows[0]),), (len(rows[0]), 1)):
        raise MorecError(
            f"{name} gave shape {values.shape} for {len(rows[0])} rows. Give one value for each."
        )
    if not np.isfinite(values).all():
        raise MorecError(
            f"{name} gave NaN or infinity. Make it finite for any state that a model may predict."
        )
    return values.ravel()


def relabelled(data: Transitions, functions: Functions) -> Transitions:
    """The data as the functions see it. Rows that lack their next observation keep their labels."""
    rows, known = (data.observations, data.actions, data.next_observations), ~data.unknown_next
    values = {name: call(name, function, *rows) for name, function in functions.items()}

    def report(name: str, differs: np.ndarray, logged: np.ndarray) -> None:
        if len(at := np.flatnonzero(differs & known)):
            say(
                f"{name} disagrees with the logs on {len(at):,} of {known.sum():,} rows, first on "
                f"row {at[0]}: it gives {values[name][at[0]]:.4g}, and they have "
                f"{logged[at[0]]:.4g}. Its values are used."
            )

    if "reward_fn" in values:
        room = ALIKE * data.rewards.std() + 1e-6 * abs(data.rewards)
        report("reward_fn", abs(values["reward_fn"] - data.rewards) > room, data.rewards)
        data = replace(data, rewards=np.where(known, values["reward_fn"], data.rewards))
    if "termination_fn" in values:
        ends = np.where(known, values["termination_fn"] > 0, data.terminals)
        report("termination_fn", ends != data.terminals, data.terminals.astype(int))
        about = data.about | {"can_end": True}
        data = replace(data, terminals=ends, episode_ends=data.episode_ends | ends, about=about)
    return data


def with_read_columns(units: Units, data: Transitions, functions: Functions) -> Units:
    """A column that only grows is hidden from the models, unless a function reads it."""
    s, a, s_next = (
        x[:ROWS_TRIED] for x in (data.observations, data.actions, data.next_observations)
    )
    blind, blind_next = (np.where(units.seen, x, units.obs_mean) for x in (s, s_next))
    for name, f in functions.items() if len(units.hidden) else ():
        if not np.allclose(call(name, f, s, a, s_next), call(name, f, blind, a, blind_next), 1e-3):
            return replace(units, hidden=units.hidden[:0])
    return units


def on_tensors(run: Run, name: str) -> Score | None:
    """The function in standard units, for any number of next states per row, if the run has it."""
    if name not in run.needs:
        return None
    if name not in run.functions:
        raise MorecError(
            f"{run.folder} was trained with a {name}, and code is never stored. From Python, use "
            f"the run that morec.train returned, or pass {name}= again."
        )
    units, width = run.units, run.data.obs_dim

    @torch.compiler.disable
    def function(s: Tensor, a: Tensor, s_next: Tensor, *hints: Tensor) -> Tensor:
        shape = s_next.shape[:-1]
        now, taken, following = (
            x.detach().expand(*shape, -1).flatten(end_dim=-2).cpu().numpy()
            for x in (s[:, :width], a, s_next[..., :width])
        )
        rows = (
            units.own_observations(now),
            units.own_actions(taken),
            units.own_observations(following),
        )
        values = call(name, run.functions[name], *rows)
        values = units.rewards(values) if name == "reward_fn" else values
        values = values > 0 if name == "termination_fn" else values
        return torch.tensor(values.astype(np.float32), device=s.device).view(shape)

    return function

"""A user's own functions, which take numpy arrays in the data's units. They are never stored."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from morec.data.transitions import Transitions
from morec.data.units import Units
from morec.errors import MorecError
from morec.progress import say
from morec.recipe.history import Layout
from morec.runs.folder import Functions, Run

ROWS_TRIED = 10_000
ALIKE = 0.01  # of the rewards' standard deviation


def _answer(name: str, function: Callable[..., Any], *rows: np.ndarray) -> np.ndarray:
    try:
        answer = function(*(x.copy() for x in rows))
    except Exception as error:
        raise MorecError(
            f"{name} failed with {type(error).__name__}: {error} It must take numpy arrays of "
            f"shapes {', '.join(str(x.shape) for x in rows)}."
        ) from error
    try:
        values = np.asarray(answer, np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise MorecError(
            f"{name} gave no arrays of numbers, or some of unequal shapes ({error})."
        ) from error
    if not np.isfinite(values).all():
        raise MorecError(
            f"{name} gave NaN or infinity. Make it finite for any state that a model may predict."
        )
    return values


def call(name: str, function: Callable[..., Any], *rows: np.ndarray) -> np.ndarray:
    """One number for each row of observations, actions and next observations."""
    values, count = _answer(name, function, *rows), len(rows[0])
    if values.shape not in ((count,), (count, 1)):
        raise MorecError(f"{name} gave shape {values.shape} for {count} rows. Give one value each.")
    return values.ravel()


def call_model(function: Callable[..., Any], s: np.ndarray, a: np.ndarray) -> np.ndarray:
    """The means and the standard deviations: (2, members, N, S + 1)."""
    both, wanted = _answer("model", function, s, a), (len(s), s.shape[1] + 1)
    if both.ndim != 4 or len(both) != 2 or both.shape[2:] != wanted or not both.size:
        raise MorecError(
            f"model gave shape {both.shape} for {len(s)} rows. Return (means, stds), each of shape "
            f"(members, {wanted[0]}, {wanted[1]}): the next observation, then the reward."
        )
    if (both[1] < 0).any():
        raise MorecError(
            "model gave negative stds. Give standard deviations, not their logarithms."
        )
    return both


def relabelled(data: Transitions, functions: Functions) -> Transitions:
    """The data as the functions see it. Rows that lack their next observation keep their labels."""
    rows, known = (data.observations, data.actions, data.next_observations), ~data.unknown_next

    def report(name: str, values: np.ndarray, differs: np.ndarray, logged: np.ndarray) -> None:
        if len(at := np.flatnonzero(differs & known)):
            say(
                f"{name} disagrees with the logs on {len(at):,} of {known.sum():,} rows, first on "
                f"row {at[0]}: it gives {values[at[0]]:.4g}, and they have "
                f"{logged[at[0]]:.4g}. Its values are used."
            )

    if "reward_fn" in functions:
        values = call("reward_fn", functions["reward_fn"], *rows)
        room = ALIKE * data.rewards.std() + 1e-6 * abs(data.rewards)
        report("reward_fn", values, abs(values - data.rewards) > room, data.rewards)
        data = replace(data, rewards=np.where(known, values, data.rewards))
    if "termination_fn" in functions:
        values = call("termination_fn", functions["termination_fn"], *rows)
        ends = np.where(known, values > 0, data.terminals)
        report("termination_fn", values, ends != data.terminals, data.terminals.astype(int))
        about = data.about | {"can_end": True}
        data = replace(data, terminals=ends, episode_ends=data.episode_ends | ends, about=about)
    return data


def some_rows(data: Transitions, most: int = ROWS_TRIED) -> list[np.ndarray]:
    rows = np.flatnonzero(~data.unknown_next | data.unknown_next.all())
    rows = rows[:: 1 + len(rows) // most]
    return [x[rows] for x in (data.observations, data.actions, data.next_observations)]


def check_scale(data: Transitions, reward: Callable[..., Any], min_reward: float) -> None:
    """A dynamics reward by which real steps stop would leave the policy no rollouts."""
    scores = call("dynamics_reward", reward, *some_rows(data))
    if min_reward and (share := np.mean(scores < min_reward)) > 0.5:
        raise MorecError(
            f"dynamics_reward scores {share:.0%} of the logged steps under rollout.min_reward, "
            f"{min_reward:g}, so rollouts would stop at once. Its scores run from "
            f"{scores.min():.3g} to {scores.max():.3g}. Give a rollout.min_reward under those, "
            "or 0 never to stop."
        )


def with_read_columns(units: Units, data: Transitions, functions: Functions) -> Units:
    """A column that only grows is hidden from the models, unless a function reads it."""
    s, a, s_next = some_rows(data)
    blind, blind_next = (np.where(units.seen, x, units.obs_mean) for x in (s, s_next))
    for name, f in functions.items() if len(units.hidden) else ():
        if name == "model" or not np.allclose(
            call(name, f, s, a, s_next), call(name, f, blind, a, blind_next), 1e-3
        ):
            return replace(units, hidden=units.hidden[:0])
    return units


def function_of(run: Run, name: str) -> Callable[..., Any] | None:
    """The one that was given now. A run that was trained with one needs it again."""
    if name in run.needs and name not in run.functions:
        raise MorecError(
            f"{run.folder} was trained with a {name} of your own, and code is never stored. From "
            f"Python, use the run that morec.train returned, or pass {name}= again."
        )
    return run.functions.get(name)


def _flat(x: Tensor, rows: torch.Size) -> np.ndarray:
    return x.detach().expand(*rows, -1).flatten(end_dim=-2).cpu().numpy()


@dataclass(frozen=True)
class OnTensors:
    """A function of a transition in standard units, for any number of next states per row."""

    name: str
    function: Callable[..., Any]
    units: Units

    @staticmethod
    def of(run: Run, name: str) -> "OnTensors | None":
        function = function_of(run, name)
        return None if function is None else OnTensors(name, function, run.units)

    def __call__(self, s: Tensor, a: Tensor, s_next: Tensor, means: Any = None) -> Tensor:
        units, rows, width = self.units, s_next.shape[:-1], len(self.units.obs_mean)
        now, following = (units.own_observations(_flat(x[..., :width], rows)) for x in (s, s_next))
        values = call(self.name, self.function, now, units.own_actions(_flat(a, rows)), following)
        values = units.rewards(values) if self.name == "reward_fn" else values
        values = values > 0 if self.name == "termination_fn" else values
        return torch.tensor(values.astype(np.float32), device=s.device).view(rows)


@dataclass(frozen=True)
class OwnEnsemble:
    """A user's model in standard units. It predicts the first `states` columns of a reading."""

    function: Callable[..., Any]
    units: Units
    layout: Layout
    states: int

    def __call__(self, s: Tensor, a: Tensor, members: slice) -> tuple[Tensor, Tensor]:
        units, rows, width = self.units, s.shape[:-1], self.layout.reading_dim
        now, taken = units.own_observations(_flat(s[..., :width], rows)), _flat(a, rows)
        both = call_model(self.function, now, units.own_actions(taken))[:, members]
        both[0] -= np.append(units.obs_mean, units.reward_shift)
        both /= np.append(units.obs_scale, units.reward_scale)
        own = torch.tensor(both.astype(np.float32), device=s.device).unflatten(2, rows)
        if s.ndim == 3:  # each member answers for its own rows
            own = own.diagonal(dim1=1, dim2=2).movedim(-1, 1)
        known = F.pad(self.layout.unchanged(s, a), (0, 1))
        both_known = torch.stack([known, 0 * known])
        whole = (both_known if s.ndim == 3 else both_known[:, None]).expand(*own.shape[:-1], -1)
        parts = own[..., : self.states], whole[..., self.states : -1], own[..., -1:]
        mean, std = torch.cat(parts, dim=-1)
        return mean, std

"""Behaviour cloning: where the candidates start, and what is delivered if none beats it."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from morec.data.transitions import Transitions
from morec.data.units import Units
from morec.fast.soap import fit
from morec.paper.buffer import Batch, Rows
from morec.paper.nets import GaussianMLP
from morec.paper.sac import Actor
from morec.seeds import seeded

BATCH_SIZE, LEARNING_RATE = 256, 6e-3
LEAST_SPREAD = 0.05  # of half the action range: nearly deterministic logs still leave some room
TRIAL_ROWS, TRIAL_HIDDEN, TRIAL_STEPS = 20_000, (64, 64), 400


class Clone(Actor):
    """An actor that only imitates."""


def clone_policy(
    actor: Actor,
    train: Rows,
    held_out: Batch,
    steps: int,
    unread: Sequence[int] = (),
    choices: Sequence[slice] = (),
) -> Actor:
    """Fit the mode to the median logged action, and the noise to its held-out residual.

    Where noisy actions were clipped or squashed, their median is still what the controller meant,
    while their mean shrinks to the middle. The columns of `choices` do take the mean, which tells
    how often each level was chosen. The clone ignores the `unread` columns of a state.
    """
    discrete = torch.zeros(train.action_dim, dtype=torch.bool)
    for columns in choices:
        discrete[columns] = True
    first, ignored = actor.gaussian.net.weights[0].data, torch.tensor(unread, dtype=torch.long)

    def loss(s: Tensor, a: Tensor) -> Tensor:
        error = actor.mode(s) - a
        return torch.where(discrete, error.square(), error.abs()).mean()

    forget = partial(first.index_fill_, 0, ignored, 0)
    fit(actor, loss, lambda: train.sample(BATCH_SIZE)[:2], steps, LEARNING_RATE, forget)
    weight, bias = actor.requires_grad_(False).gaussian.net.layers[-1]
    weight[:, train.action_dim :] = 0
    bias[:, train.action_dim :] = residual(actor, held_out).clamp(min=LEAST_SPREAD).log()
    return actor


def log_spread(clone: Actor) -> Tensor:
    """Of the logged actions round a fitted clone's, as it stores them: (A,)."""
    return clone.gaussian.net.layers[-1][1][0].detach().chunk(2)[1]


@torch.no_grad()
def residual(clone: Actor, rows: Batch) -> Tensor:
    """How much each logged action varies beyond what the state explains: (A,)."""
    return (clone.mode(rows.s) - rows.a).square().mean(dim=0).sqrt()


def exploration(data: Transitions, units: Units, steps: int = TRIAL_STEPS) -> float:
    """The mean residual of the actions that vary, by a quick clone that is alike for all seeds."""
    chosen = np.random.default_rng(0).choice(len(data), min(len(data), TRIAL_ROWS), replace=False)
    s = torch.tensor(units.observations(data.observations[chosen]), dtype=torch.float32)
    a = torch.tensor(units.actions(data.actions[chosen]), dtype=torch.float32)
    varied, unused = a.amax(dim=0) > a.amin(dim=0), torch.zeros(len(s))
    with seeded(0), torch.enable_grad():
        train, held_out = Rows(Batch(s, a, unused, s, unused).pack(), s.shape[1]).split(len(s))
        clone = Clone(GaussianMLP(s.shape[1], TRIAL_HIDDEN, a.shape[1]))
        clone_policy(clone, train, held_out[:], min(steps, TRIAL_STEPS), choices=units.choices)
    spread = residual(clone, held_out[:])[varied].sum() / varied.sum().clamp(min=1)
    return max(float(spread), LEAST_SPREAD)

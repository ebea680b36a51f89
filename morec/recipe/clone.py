"""Behaviour cloning: where the candidates start, and what is delivered if none beats it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from morec.data.transitions import Transitions
from morec.data.units import Units
from morec.paper.buffer import Batch, Rows
from morec.paper.nets import Adam, cosine_decay
from morec.paper.sac import Actor

BATCH_SIZE, LEARNING_RATE, WEIGHT_DECAY = 256, 3e-3, 0.1
LEAST_SPREAD = 0.05  # of half the action range: nearly deterministic logs still leave some room
TRIAL_ROWS, TRIAL_HIDDEN, TRIAL_STEPS = 50_000, (128, 128), 2000


class Clone(Actor):
    """An actor that only imitates."""


def clone_policy(
    train: Rows,
    held_out: Batch,
    seen: int,
    hidden: Sequence[int],
    steps: int,
    unread: Sequence[int] = (),
) -> Actor:
    """The mode regresses on the logged action. The noise is as wide as its held-out residual.

    The clone ignores the `unread` columns of a state.
    """
    actor = Clone(seen, train.action_dim, hidden)
    first, ignored = actor.gaussian.net.weights[0].data, list(unread)
    optimiser = Adam(actor.parameters(), LEARNING_RATE, WEIGHT_DECAY)
    for step in range(steps):
        optimiser.lr = LEARNING_RATE * cosine_decay(step / steps)
        s, a, *_ = train.sample(BATCH_SIZE)
        optimiser.descend((actor.mode(s) - a).square().mean())
        first[ignored] = 0
    weight, bias = actor.requires_grad_(False).gaussian.net.layers[-1]
    weight[:, train.action_dim :] = 0
    bias[:, train.action_dim :] = residual(actor, held_out).clamp(min=LEAST_SPREAD).log()
    return actor


@torch.no_grad()
def residual(clone: Actor, rows: Batch) -> Tensor:
    """How much each logged action varies beyond what the state explains: (A,)."""
    return (clone.mode(rows.s) - rows.a).square().mean(dim=0).sqrt()


def exploration(data: Transitions, units: Units) -> float:
    """The mean residual of the actions that vary, by a quick clone that is alike for all seeds."""
    chosen = np.random.default_rng(0).choice(len(data), min(len(data), TRIAL_ROWS), replace=False)
    s = torch.tensor(units.observations(data.observations[chosen]), dtype=torch.float32)
    a = torch.tensor(units.actions(data.actions[chosen]), dtype=torch.float32)
    varied, unused = a.amax(dim=0) > a.amin(dim=0), torch.zeros(len(s))
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        train, held_out = Rows(Batch(s, a, unused, s, unused).pack(), s.shape[1]).split(len(s))
        clone = clone_policy(train, held_out[:], s.shape[1], TRIAL_HIDDEN, TRIAL_STEPS)
    return float(residual(clone, held_out[:])[varied].sum() / varied.sum().clamp(min=1))

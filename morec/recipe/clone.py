"""Behaviour cloning: where the candidates start, and what is delivered if none beats it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from morec.paper.buffer import Batch, Rows
from morec.paper.nets import Adam, cosine_decay
from morec.paper.sac import Actor

BATCH_SIZE, LEARNING_RATE, WEIGHT_DECAY = 256, 3e-3, 0.1
LEAST_SPREAD = 0.05  # of half the action range: nearly deterministic logs still leave some room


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

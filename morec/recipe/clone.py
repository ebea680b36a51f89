"""Behaviour cloning: where the candidates start, and what is delivered if none beats it.

Logs often mix good and poor controllers, and a blend of them can be worse than either. So the
clone is told how well each row's episode did, and then acts as it has seen the best ones do. Where
episodes differ by luck alone, that tells it nothing about the actions, and it learns them all.
"""

import copy
import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from morec.data.transitions import Transitions
from morec.data.units import Units
from morec.fast.soap import fit
from morec.paper.buffer import Batch, Rows
from morec.paper.nets import MLP, GaussianMLP
from morec.paper.sac import Actor
from morec.recipe.rule import Evidence
from morec.seeds import seeded

LEARNING_RATE = 6e-3
LEAST_SPREAD = 0.05  # of half the action range: nearly deterministic logs still leave some room
BEST_SHARE = 0.25  # of the rows, whose mean merit the clone aims at
ROWS_AT_ONCE = 4096  # which bounds the memory
TRIAL_ROWS, TRIAL_HIDDEN, TRIAL_STEPS = 20_000, (64, 64), 400


class Clone(Actor):
    """An actor that only imitates."""


class Informed(nn.Module):
    """An actor whose first layer also reads how far an episode's merit lies above the mean."""

    def __init__(self, actor: Actor) -> None:
        super().__init__()
        self.net = actor.gaussian.net
        self.weight = nn.Parameter(torch.zeros_like(self.net.biases[0]))

    def forward(self, s: Tensor, above: Tensor) -> Tensor:
        (weight, bias), *rest = self.net.layers
        x = torch.addmm(bias + above[:, None] * self.weight, s[:, : len(weight)], weight)
        for weight, bias in rest:
            x = torch.addmm(bias, x.relu(), weight)
        return x.chunk(2, dim=-1)[0].tanh()

    @torch.no_grad()
    def aim_at(self, above: Tensor) -> None:
        """From now on, the actor itself acts as for this merit."""
        self.net.biases[0].add_(above * self.weight)


def merits(returns: Tensor, poor: float) -> Tensor:
    """Each row's episode's lead over a poor return, as a multiple of the mean lead."""
    lead = (returns - poor).clamp(min=0)
    return (lead / lead.mean() if lead.any() else torch.ones_like(lead)).float()


def clone_policy(
    actor: Actor,
    train: Rows,
    held_out: Rows,
    steps: int,
    unread: Sequence[int] = (),
    choices: Sequence[slice] = (),
    merit: Tensor | None = None,
) -> Actor:
    """Fit the mode to the median logged action, and the noise to its held-out residual.

    Where noisy actions were clipped or squashed, their median is still what the controller meant,
    while their mean shrinks to the middle. The columns of `choices` do take the mean, which tells
    how often each level was chosen. The clone ignores the `unread` columns of a state. Each row's
    `merit` is given on the CPU, for the rows' whole table.
    """
    discrete = torch.zeros(train.action_dim, dtype=torch.bool)
    for columns in choices:
        discrete[columns] = True
    first, ignored = actor.gaussian.net.weights[0].data, torch.tensor(unread, dtype=torch.long)
    if merit is None:
        merit = torch.ones(max(len(train.table), len(held_out.table)), device="cpu")
    own, informed = merit[train.index.cpu()], Informed(actor)
    above, batch_size = (merit - 1).to(first.device), Evidence(len(train)).batch_size

    def next_batch() -> tuple[Tensor, Tensor, Tensor]:
        s, a, *_ = train[positions := train.positions(batch_size)]
        return s, a, above[train.index[positions]]

    def loss(s: Tensor, a: Tensor, above: Tensor) -> Tensor:
        error = informed(s, above) - a
        return torch.where(discrete, error.square(), error.abs()).mean()

    forget, unfitted = partial(first.index_fill_, 0, ignored, 0), copy.deepcopy(informed.net)
    fit(informed, loss, next_batch, steps, LEARNING_RATE, forget)
    weight, bias = actor.requires_grad_(False).gaussian.net.layers[-1]
    with torch.no_grad():
        error = informed(held_out[:].s, above[held_out.index]) - held_out[:].a
    informed.aim_at(own.topk(math.ceil(BEST_SHARE * len(own))).values.mean() - 1)
    revive(informed.net, unfitted, train.spread().s)
    weight[:, train.action_dim :] = 0
    bias[:, train.action_dim :] = error.square().mean(dim=0).sqrt().clamp(min=LEAST_SPREAD).log()
    return actor


@torch.no_grad()
def revive(net: MLP, unfitted: MLP, s: Tensor) -> None:
    """Give units that no state excites their first weights back, and no say in the output.

    Fitting actions that do not follow from the state, such as random ones, silences whole layers.
    A policy that started from those would have no gradient to learn with.
    """
    peaks = [bias.new_zeros(bias.shape[1]) for _, bias in net.layers[:-1]]
    for x in s[:, : len(net.weights[0])].split(ROWS_AT_ONCE):
        for peak, (weight, bias) in zip(peaks, net.layers, strict=False):
            x = torch.addmm(bias, x, weight).relu_()
            peak += x.amax(dim=0)
    for index, silent in enumerate(peak == 0 for peak in peaks):
        for own, first in zip(net.layers[index], unfitted.layers[index], strict=True):
            own.copy_(torch.where(silent, first, own))
        net.weights[index + 1].mul_(~silent[:, None])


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
        clone_policy(clone, train, held_out, min(steps, TRIAL_STEPS), choices=units.choices)
    spread = residual(clone, held_out[:])[varied].sum() / varied.sum().clamp(min=1)
    return max(float(spread), LEAST_SPREAD)

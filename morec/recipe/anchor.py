"""SAC that starts as the clone, and moves only as far as it is allowed to.

A free policy finds the places where the model is wrong, above all those where the logs are thin.
So its distance from the clone is bounded, and counts more where the elites disagree. The bound is
kept by a multiplier λ, as α keeps the entropy. λ starts high, which holds the actor still until
the critics know something.
"""

import copy
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from morec.paper.buffer import Batch
from morec.paper.nets import Adam
from morec.paper.sac import SAC, Actor, Critics, actor_loss, alpha_loss
from morec.recipe.clone import log_spread
from morec.settings import SacSettings

MULTIPLIER_LR = 1e-2
MOST_ENTROPY = -0.3  # per action
WEIGHT_PER_DOUBT, MOST_WEIGHT = 5.0, 25.0  # doubt counts in the model's held-out errors
STATES = 8192  # that the actor learns on, per epoch


class Anchored(nn.Module):
    def __init__(self, clone: Actor, critics: Critics, settings: SacSettings, floor: float) -> None:
        super().__init__()
        spreads = log_spread(clone)
        # Wide logs call for wide exploration, and narrow ones allow little.
        entropy = min(float(spreads.mean()) + settings.target_entropy, MOST_ENTROPY)
        settings, actions = replace(settings, target_entropy=entropy), len(spreads)
        self.sac = SAC(copy.deepcopy(clone).requires_grad_(), critics, settings, floor)
        self.clone, self.reach = clone, nn.Buffer(torch.ones(()))
        # A rare stop is an outlier hundreds of times the usual error. It must not swamp the rest.
        self.sac.critic_optimiser.max_norm = 1.0
        self.log_lambda = nn.Parameter(torch.zeros(()))
        self.lambda_optimiser = Adam([self.log_lambda], MULTIPLIER_LR)
        self.widths = [len(critics.net.layers[0][0][0]) - actions, actions, actions]
        self.anchors = nn.Buffer(torch.zeros(STATES, sum(self.widths)), persistent=False)

    @torch.no_grad()
    def anchor(self, s: Tensor, doubt: Callable[[Tensor, Tensor], Tensor]) -> None:
        """Take the epoch's states, each with the clone's action and the weight of leaving it."""
        mean, log_std = self.clone.gaussian(s)
        weight = (1 + WEIGHT_PER_DOUBT * doubt(s, mean.tanh())).square().clamp(max=MOST_WEIGHT)
        self.anchors.copy_(torch.cat([s, mean.tanh(), weight[:, None] / (2 * log_std).exp()], 1))

    def update(self, batch: Batch, with_actor: bool = True) -> Tensor:
        loss = self.sac.update_critics(batch)
        if with_actor:
            self._update_actor(torch.randint(STATES, batch.r.shape, device=batch.r.device))
        return loss

    def _update_actor(self, rows: Tensor) -> None:
        sac = self.sac
        s, cloned, weight = self.anchors.index_select(0, rows).split(self.widths, 1)
        a, log_pi, mode = sac.actor(s)
        distance = (weight * (mode - cloned).square()).mean()
        pull = self.log_lambda.detach().exp() * distance
        sac.actor_optimiser.descend(actor_loss(sac, s, a, log_pi) + pull)
        sac.alpha_optimiser.descend(alpha_loss(sac, a, log_pi))
        room = (1 - distance.detach() / self.reach**2).clamp(min=-1)
        self.lambda_optimiser.descend(self.log_lambda * room)
        with torch.no_grad():  # a multiplier that has long been idle must be able to come back
            self.log_lambda.clamp_(-12, 1)
            sac.log_alpha.clamp_(min=-12)

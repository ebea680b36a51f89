"""SAC that starts as the clone, and moves only as far as it is allowed to.

A free policy finds the places where the model is wrong, above all those where the logs are thin.
So its distance from the clone is bounded, in units of the logged actions' scatter. The bound is
kept by a multiplier λ, as α keeps the entropy. λ starts high, which holds the actor still until
the critics know something.
"""

import copy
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


class Anchored(nn.Module):
    def __init__(self, clone: Actor, critics: Critics, settings: SacSettings, floor: float) -> None:
        super().__init__()
        # Wide logs call for wide exploration, and narrow ones allow little.
        entropy = min(float(log_spread(clone).mean()) + settings.target_entropy, MOST_ENTROPY)
        settings = replace(settings, target_entropy=entropy)
        self.sac = SAC(copy.deepcopy(clone).requires_grad_(), critics, settings, floor)
        self.clone, self.reach = clone, nn.Buffer(torch.ones(()))
        # A rare stop is an outlier hundreds of times the usual error. It must not swamp the rest.
        self.sac.critic_optimiser.max_norm = 1.0
        self.log_lambda = nn.Parameter(torch.zeros(()))
        self.lambda_optimiser = Adam([self.log_lambda], MULTIPLIER_LR)

    def update(self, batch: Batch, with_actor: bool = True) -> Tensor:
        loss = self.sac.update_critics(batch)
        if with_actor:
            self._update_actor(batch.s)
        return loss

    def _update_actor(self, s: Tensor) -> None:
        sac = self.sac
        with torch.no_grad():
            cloned, log_std = self.clone.gaussian(s)
        a, log_pi, mode = sac.actor(s)
        distance = ((mode - cloned.tanh()) / log_std.exp()).square().mean()
        pull = self.log_lambda.detach().exp() * distance
        sac.actor_optimiser.descend(actor_loss(sac, s, a, log_pi) + pull)
        sac.alpha_optimiser.descend(alpha_loss(sac, a, log_pi))
        room = (1 - distance.detach() / self.reach**2).clamp(min=-1)
        self.lambda_optimiser.descend(self.log_lambda * room)
        with torch.no_grad():  # a multiplier that has long been idle must be able to come back
            self.log_lambda.clamp_(-12, 1)
            sac.log_alpha.clamp_(min=-12)

"""Our parts with fixed weights and inputs, and what they compute from them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor, nn

from morec.paper import mobile
from morec.paper.algorithm import PolicyLearner
from morec.paper.buffer import Batch, Rows
from morec.paper.dynamics import Ensemble, inputs_and_targets, model_loss
from morec.paper.nets import GaussianMLP
from morec.paper.reward import DynamicsReward
from morec.paper.rollout import FilteredModel, TransitionFilter
from morec.paper.sac import SAC, Actor, Critics
from morec.paper.settings import ModelSettings, RewardSettings, RolloutSettings, SacSettings

OBS_DIM, ACTION_DIM, ROWS, REAL_ROWS = 17, 6, 8, 2
BETA, CLIP, UPDATES = 0.5, 25.0, 3
Figures = dict[str, np.ndarray]
# The method, and its number of critics. With two, the authors' MOBILE takes another branch.
UPDATED = (("mopo", 2), ("mobile", 3), ("mobile", 2))


@contextmanager
def same_noise() -> Iterator[None]:
    """Both programs then draw their normal numbers, in whatever shapes, from one sequence."""
    draw = np.random.RandomState(1).standard_normal

    def normal(*shape: Any, **_: Any) -> Tensor:
        return torch.tensor(draw(np.ravel(shape)), dtype=torch.float32)

    with (
        patch("torch.randn", normal),
        patch("torch.randn_like", lambda x: normal(x.shape)),
        patch("torch.distributions.normal._standard_normal", normal),
        patch("numpy.random.normal", lambda size: draw(size)),
    ):
        yield


class Case:
    """Of the paper's sizes. RandomState gives the same numbers in every release of numpy."""

    def __init__(self, critics: int = 2) -> None:
        self.rng, reward_settings = np.random.RandomState(0), RewardSettings(clamp=True)
        s, change, a = (self._normal(ROWS, width) for width in (OBS_DIM, OBS_DIM, ACTION_DIM))
        ends = (torch.arange(ROWS) % 4 == 3).float()
        self.batch = Batch(s, a.tanh(), 1 + self._normal(ROWS), s + change, ends)
        self.model = self._filled(Ensemble(OBS_DIM, ACTION_DIM, ModelSettings()))
        self.model.inputs.fit(3 * self._normal(ROWS, OBS_DIM + ACTION_DIM))
        self.reward = self._filled(DynamicsReward(OBS_DIM, ACTION_DIM, reward_settings))
        self._set_levels()
        self.world = FilteredModel(self.model, TransitionFilter(self.reward), bounds=(-CLIP, CLIP))
        settings = SacSettings(critics=critics, beta=BETA)
        actor = Actor(GaussianMLP(OBS_DIM, settings.hidden, ACTION_DIM))
        self.sac = self._filled(SAC(actor, Critics(OBS_DIM, ACTION_DIM, settings), settings))
        # Where tanh saturates, the authors' log density has 1e-6 added to its slope.
        actor.gaussian.net.weights[-1].data *= 0.1

    def _normal(self, *shape: int) -> Tensor:
        return torch.tensor(self.rng.standard_normal(shape), dtype=torch.float32)

    def _filled(self, module: Any) -> Any:
        for name, x in nn.Module.named_parameters(module):
            if "weights" in name or "biases" in name:
                scale = x.shape[-2] ** -0.5 if "weights" in name else 0.1
                x.data.copy_(scale * self._normal(*x.shape))
        return module

    def _set_levels(self) -> None:
        """So that some logits are clamped at either end, and some rollouts stop."""
        s, a, _, s_next, _ = self.batch
        logits = self.reward.discriminators(self.reward.features(s, a, s_next))
        levels = logits.quantile(torch.tensor([0.3, 0.95]), dim=1, keepdim=True)
        self.reward.discriminators.levels.copy_(levels)


def step_figures(s_next: Any, penalised_reward: Any, stopped: Any, score: Any) -> Figures:
    return {
        "a filtered step: next state": np.ravel(s_next),
        "a filtered step: reward less MOPO's penalty": np.ravel(penalised_reward),
        "a filtered step: stop": np.ravel(stopped).astype(float),
        "a filtered step: dynamics reward": np.ravel(score),
    }


def update_figures(algo: str, critics: int, /, **outputs: Tensor) -> Figures:
    """What the networks say of the batch after the updates."""
    name = f"MOREC-{algo.upper()}'s update, {critics} critics"
    return {f"{name}: {key}": x.detach().numpy().ravel() for key, x in outputs.items()}


def ours() -> Figures:
    case = Case()
    (s, a, *_), members = case.batch, ModelSettings.members
    loss = model_loss(case.model, *inputs_and_targets(case.batch)).item()
    # Theirs is twice the negative log-likelihood, without its constant.
    figures = {"the model's loss": np.array([2 * loss - members * math.log(2 * math.pi)])}
    with torch.no_grad(), same_noise():
        step = case.world(s, a)
        figures["MOBILE's penalty"] = mobile.uncertainty(case.world, case.sac, s, a).numpy()
    figures |= step_figures(step.s_next, step.r - BETA * step.uncertainty, step.stopped, step.score)
    for algo, critics in UPDATED:
        figures |= _updated(Case(critics), algo)
    return figures


def _updated(case: Case, algo: str) -> Figures:
    """By the loop of Algorithm 1 itself, which always draws the case's batch."""
    sac, (s, a, *_), rows = case.sac, case.batch, Rows(case.batch.pack(), OBS_DIM)
    sac.floor = 0.0 if algo == "mobile" else None
    sac.settings = replace(
        sac.settings, updates=UPDATES, batch_size=ROWS, real_ratio=REAL_ROWS / ROWS
    )
    penalty = partial(mobile.uncertainty, case.world, sac) if algo == "mobile" else None
    learner = PolicyLearner(rows, rows, case.world, sac, RolloutSettings(starts=1), penalty)
    with same_noise(), patch("morec.paper.algorithm.mixed_batch", lambda *_: rows[:]):
        learner.improve(0)
    return update_figures(
        algo, sac.settings.critics, actor=sac.actor.mode(s), critics=sac.critics(s, a),
        targets=sac.targets(s, a), alpha=sac.alpha,
    )  # fmt: skip

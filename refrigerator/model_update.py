"""MOREC-MU: one model, which PPO adapts to the dynamics reward along a policy's rollouts."""

import copy
from dataclasses import replace

import torch
from torch import Tensor, nn

from morec.paper.dynamics import Gaussians
from morec.paper.nets import MLP
from morec.paper.ppo import PPO
from refrigerator.env import Controller
from refrigerator.learning import (
    EPOCHS_PER_PHASE,
    PPO_STEPS,
    TEMPERATURE_SCALE,
    Learned,
    Thermostat,
    Tick,
    explore,
    inputs,
    make_world,
)

LEARNING_RATE = 1e-3
EXPLORATION = 0.1  # °C. A fitted model of this noiseless system would barely explore
ROWS_PER_EPOCH = 256


class ModelAsPolicy(nn.Module):
    """The model's only member as an agent: its state is (s, a), and its action is s'."""

    def __init__(self, model: Gaussians) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        s, a = (TEMPERATURE_SCALE * x).split([1, 2], dim=-1)
        mean, std = (output[0, :, :1] for output in self.model(s, a))
        return mean, (std + EXPLORATION).log()


class ModelUpdater:
    """Starts from the best member of the fitted ensemble."""

    def __init__(self, learned: Learned) -> None:
        self.learned, model = learned, copy.deepcopy(learned.model)
        for weights in model.parameters():
            weights.data = weights.data[:1].clone()
        self.world = make_world(replace(learned, model=model.requires_grad_()))
        self.ppo = PPO(ModelAsPolicy(model), MLP([3, 32, 32, 1]), LEARNING_RATE, 1e-2)

    def improve(self, controller: Controller) -> None:
        """One PPO epoch on the dynamics reward, at the (s, a) that this controller reaches."""
        tried = explore(self.world, controller, self.learned.rows)
        some = torch.randperm(tried.power.numel())[:ROWS_PER_EPOCH]
        s = tried.temperature.view(-1, 1)[some]
        a = inputs(tried.power, tried.door).view(-1, 2)[some]
        x = torch.cat([s, a], dim=1) / TEMPERATURE_SCALE
        # Two guesses per row, each judged against the other: r^D varies far more between rows.
        guesses = self.ppo.act(torch.cat([x, x]))
        rewards = self.learned.reward(s, a, guesses.view(2, -1, 1))
        self.ppo.update(
            torch.cat([x, x]), guesses, (rewards - rewards.mean(dim=0)).flatten(), PPO_STEPS
        )


def adapt(learned: Learned, controller: Controller, epochs: int, tick: Tick) -> ModelUpdater:
    """The model, adapted to one fixed policy."""
    updater = ModelUpdater(learned)
    for _ in range(epochs):
        updater.improve(controller)
        tick()
    return updater


def learn_with_model_update(learned: Learned, cycles: int, tick: Tick) -> Thermostat:
    """Each cycle is five PPO epochs of the policy, then five of the model."""
    policy, updater = Thermostat(cycles * EPOCHS_PER_PHASE), ModelUpdater(learned)
    for _ in range(cycles):
        for _ in range(EPOCHS_PER_PHASE):
            policy.improve(updater.world, learned.rows)
            tick()
        for _ in range(EPOCHS_PER_PHASE):
            updater.improve(policy.sample)
    return policy

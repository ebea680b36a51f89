"""MOREC on the refrigerator, from the ensemble, reward, filter and PPO of `morec.paper`.

The model and the reward take the state s = (temperature) and the input a = (power, door): the
door is a context that they see and nobody controls.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from morec import Transitions
from morec.fast.distill import Student
from morec.fast.wrappers import Faster
from morec.paper.buffer import Batch, Rows
from morec.paper.dynamics import Gaussians, ModelLearner
from morec.paper.nets import MLP, GaussianMLP, cosine_decay
from morec.paper.ppo import PPO
from morec.paper.protocols import Score, learn
from morec.paper.reward import DynamicsReward, RewardLearner
from morec.paper.rollout import FilteredModel, TransitionFilter, World, bounds_of
from morec.paper.settings import ModelSettings, RewardSettings
from morec.seeds import seed_for, seeded
from refrigerator import env

Controller = env.Controller
Tick = Callable[[], None]

MODEL = ModelSettings()  # the paper's, fitted until it stops improving
REWARD = RewardSettings(
    iterations=1000,
    steps=2,
    adversary_steps=2,
    batch_size=256,
    hidden=(64, 64),
    adversary_hidden=(64, 64),
    keep=200,
    keep_every=1,
)
GAMMA, LAMBDA = 0.8, 0.7
ROLLOUTS, HORIZON = 128, 10  # per PPO epoch, from states of the data
PPO_STEPS = 4
POLICY_LR = 1e-2
LEAST_NOISE = 0.15  # in power. Without it, PPO stops exploring before it has learned the door
EPOCHS_PER_PHASE = 5
TEMPERATURE_SCALE = 5.0


@dataclass(frozen=True)
class Learned:
    rows: Rows
    model: Gaussians
    reward: DynamicsReward


def fit(
    data: Transitions, model_settings: ModelSettings, reward_settings: RewardSettings, seed: int
) -> Learned:
    """Algorithm 1, lines 1 and 2."""
    obs, power, reward, following = (
        torch.tensor(x)
        for x in (data.observations, data.actions, data.rewards, data.next_observations)
    )
    a = torch.cat([power, obs[:, 1:]], dim=1)
    rows = Rows(Batch(obs[:, :1], a, reward, following[:, :1], 0 * reward).pack(), obs_dim=1)
    with seeded(seed_for(seed, "dynamics")):
        train, held_out = rows.split(model_settings.holdout)
        only_temperature = torch.tensor([1.0, 0.0])
        model = _learn_faster(ModelLearner(train, held_out, model_settings, only_temperature))
    with seeded(seed_for(seed, "reward")):
        return Learned(rows, model, _learn_faster(RewardLearner(train, reward_settings)))


def _learn_faster(learner: Any) -> Any:
    learner.update = Faster().step(learner.update, learner)
    return learn(learner)


def make_world(learned: Learned, reward: Score | None = None) -> FilteredModel:
    """The elites, behind the filter if a reward is given. It selects, and never stops."""
    elites = partial(learned.model, members=slice(MODEL.elites))
    chooser = None if reward is None else TransitionFilter(reward, min_reward=0.0)
    return FilteredModel(elites, chooser, elites=MODEL.elites, bounds=bounds_of(learned.rows[:]))


def distilled_reward(learned: Learned) -> Student:
    world = make_world(learned)

    def guesses(s: Tensor, a: Tensor) -> Tensor:
        return world.candidates(*world.model(s, a))[..., :-1]

    return Student(learned.reward, guesses, world.elites * world.draws)


def inputs(power: Tensor, door: Tensor) -> Tensor:
    return torch.stack([power.clamp(0, env.MOST_POWER), door], dim=-1)


class Trajectories(NamedTuple):
    """Every field is (steps, rollouts)."""

    temperature: Tensor
    door: Tensor
    power: Tensor  # as asked for, before it is limited
    following: Tensor


@torch.no_grad()
def simulate(
    world: World, controller: Controller, start: Tensor, clock: Tensor, steps: int
) -> Trajectories:
    """Roll out in a model, with the door on its schedule from step `clock`."""
    temperature, rows = start, []
    for step in range(steps):
        door = env.door_at(clock + step)
        power = controller(temperature, door)
        following = world(temperature[:, None], inputs(power, door)).s_next[:, 0]
        rows.append((temperature, door, power, following))
        temperature = following
    return Trajectories(*map(torch.stack, zip(*rows, strict=True)))


def explore(world: World, controller: Controller, rows: Rows) -> Trajectories:
    """An epoch's rollouts: from the data's temperatures, a quarter of them from the first."""
    start = rows.sample(ROLLOUTS).s[:, 0].clone()
    start[: ROLLOUTS // 4] = env.START
    return simulate(world, controller, start, torch.randint(env.STEPS, (ROLLOUTS,)), HORIZON)


def lambda_returns(rewards: Tensor, next_values: Tensor, discounts: Tensor, lam: float) -> Tensor:
    """The TD(λ) returns of generalised advantage estimation. All are (steps, B).

    A discount of 0 ends an episode.
    """
    returns, future = torch.empty_like(rewards), next_values[-1]
    for t in reversed(range(len(rewards))):
        future = rewards[t] + discounts[t] * torch.lerp(next_values[t], future, lam)
        returns[t] = future
    return returns


class Thermostat(nn.Module):
    """A Gaussian policy over power, learned by PPO. It sees the temperature and the door."""

    def __init__(self, epochs: int) -> None:
        super().__init__()
        policy = GaussianMLP(2, (32, 32), 1, LEAST_NOISE)
        self.ppo = PPO(policy, MLP([2, 32, 32, 1]), POLICY_LR, 1e-2)
        self.epochs, self.epoch = epochs, 0

    @staticmethod
    def _observe(temperature: Any, door: Any) -> Tensor:
        return torch.stack(
            [torch.as_tensor(temperature / TEMPERATURE_SCALE), torch.as_tensor(door)], -1
        )

    @torch.no_grad()
    def forward(self, temperature: Any, door: Any) -> Tensor:
        return self.ppo.policy(self._observe(temperature, door))[0][..., 0]

    def sample(self, temperature: Tensor, door: Tensor) -> Tensor:
        return self.ppo.act(self._observe(temperature, door))[..., 0]

    def improve(self, world: World, rows: Rows) -> Trajectories:
        """One PPO epoch on the task reward."""
        self.ppo.policy_optimiser.lr = POLICY_LR * cosine_decay(self.epoch / self.epochs)
        self.epoch += 1
        tried = explore(world, self.sample, rows)
        x, power = self._observe(tried.temperature, tried.door), tried.power[..., None]
        with torch.no_grad():
            next_values = self.ppo.value(self._observe(tried.following, tried.door))[..., 0]
        rewards = env.task_reward(tried.following)  # the first reward that the action can change
        returns = lambda_returns(rewards, next_values, torch.full_like(rewards, GAMMA), LAMBDA)
        self.ppo.update(x.flatten(0, 1), power.flatten(0, 1), returns.flatten(), PPO_STEPS)
        return tried


def learn_policy(learned: Learned, use_filter: bool, epochs: int, tick: Tick) -> Thermostat:
    """PPO in the ensemble. The filter uses the distilled reward, refreshed as the policy moves."""
    policy = Thermostat(epochs)
    student = distilled_reward(learned) if use_filter else None
    world, (s, a, *_) = make_world(learned, student), learned.rows[:]
    for epoch in range(epochs):
        if student is not None and epoch % (2 * EPOCHS_PER_PHASE) == 0:
            student.refresh(s, a)
        tried = policy.improve(world, learned.rows)
        s, a = tried.temperature.view(-1, 1), inputs(tried.power, tried.door).view(-1, 2)
        tick()
    return policy

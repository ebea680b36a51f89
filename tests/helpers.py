"""Data and settings that several test files share."""

import numpy as np
import torch

import morec
from morec.cli import main
from morec.config import DynamicsConfig
from morec.paper.buffer import Batch, Rows
from morec.paper.sac import Actor
from morec.paper.training import learn
from morec.recipe.assembly import filtered_model, policy_learner
from morec.recipe.clone import clone_policy
from morec.recipe.fitting import QuickLearner
from morec.recipe.history import Layout
from morec.recipe.model import Model
from morec.recipe.problem import OwnUnits, Problem
from morec.recipe.rule import Evidence
from morec.recipe.settings import resolve
from morec.recipe.soft_stop import Usual

TINY_SETTINGS = {
    "dynamics.epochs": 2,
    "dynamics.steps": 10,
    "dynamics.hidden": (16,),
    "reward.iterations": 6,
    "reward.batch_size": 32,
    "rollout.horizon": 5,
    "sac.epochs": 2,
    "sac.updates": 6,
    "sac.hidden": (16,),
    "judge.epochs": 1,
    "judge.steps": 10,
    "judge.clone_steps": 20,
}
TINY = morec.Config(budget="smoke").override(TINY_SETTINGS)
TINY_FLAGS = ["--budget", "smoke"]
for key, value in TINY_SETTINGS.items():
    TINY_FLAGS += [f"--{key.replace('_', '-')}", str(np.ravel(value)[0])]

STEPS = 20


def point_mass(episodes=30, seed=0):
    """x' = x + 0.2 a under random actions, with the reward -|x'| summed over two axes."""
    rng = np.random.default_rng(seed)
    actions = rng.uniform(-1, 1, (episodes, STEPS, 2))
    moves = np.concatenate([rng.uniform(-1, 1, (episodes, 1, 2)), 0.2 * actions], axis=1)
    path = moves.cumsum(axis=1)
    return {
        "observations": path[:, :-1].reshape(-1, 2),
        "actions": actions.reshape(-1, 2),
        "rewards": -np.abs(path[:, 1:]).sum(axis=2).ravel(),
        "next_observations": path[:, 1:].reshape(-1, 2),
        "terminals": np.zeros(episodes * STEPS, bool),
        "timeouts": np.arange(episodes * STEPS) % STEPS == STEPS - 1,
    }


def linear_rows(count=4000, noise=(0.05, 0.2)):
    """s' = 0.9 s + 0.5 a + noise and r = s_0, with S = 2 and A = 1."""
    s, a = torch.randn(count, 2), torch.rand(count, 1) * 2 - 1
    s_next = 0.9 * s + 0.5 * a + torch.tensor(noise) * torch.randn(count, 2)
    return Rows(Batch(s, a, s[:, 0], s_next, torch.zeros(count)).pack(), 2)


def fit_model(rows, **settings):
    config = DynamicsConfig(
        **{"hidden": (32, 32), "epochs": 10, "batch_size": 128, "steps": 80} | settings
    )
    return learn(QuickLearner(Model(Layout(2, 1), config), *rows.split(500), config))


def reward_config(**settings):
    """With the paper's value of every open setting."""
    changes = {f"reward.{name}": value for name, value in settings.items()}
    return morec.Config().override(changes).filled().reward


def learner_for(linear, changes, with_reward=True, rows=None, first_rows=None):
    """The policy learner of a run on the linear system, with the default recipe unless changed."""
    config = morec.Config(budget="smoke").override({"rollout.horizon": 4} | changes)
    config, (data, model, reward) = resolve(config, None, Evidence(4000)), linear
    data, reward = rows or data, reward if with_reward else None
    config = config if with_reward else config.override({"rollout.stop_on": "nothing"})
    torch.manual_seed(1)
    held_out = linear[0][:1000]
    problem = Problem(data, held_out, first_rows or data, OwnUnits(torch.ones(3), 0.0))
    usual = Usual.on(held_out, model, filtered_model(problem, model, reward, config))
    clone = clone_policy(Actor(2, 1, config.sac.hidden), data, held_out, steps=20)
    return policy_learner(problem, model, reward, clone, usual, config)


def cli(capsys, *arguments):
    """Run a command in this process, and return what it printed to standard output."""
    capsys.readouterr()
    main([str(argument) for argument in arguments])
    return capsys.readouterr().out

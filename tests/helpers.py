"""Data and settings that several test files share."""

import numpy as np
import torch

import morec
from morec.cli import main
from morec.fast.wrappers import Faster
from morec.merge import Found, merge
from morec.paper.buffer import Batch, Rows
from morec.paper.nets import GaussianMLP
from morec.paper.protocols import learn
from morec.paper.sac import Actor
from morec.recipe.clone import clone_policy
from morec.recipe.fitting import model_learner
from morec.recipe.history import Layout
from morec.recipe.model import Model
from morec.recipe.problem import Problem
from morec.recipe.program import CandidateLearner
from morec.recipe.published import published_learner
from morec.recipe.rule import Evidence
from morec.recipe.soft_stop import Usual
from morec.settings import ModelSettings, RewardSettings, flag_of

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


def tiny(*unread, **choices):
    """TINY without the settings of these sections, for a run that would refuse them."""
    given = {key: x for key, x in TINY_SETTINGS.items() if key.partition(".")[0] not in unread}
    return morec.Config(budget="smoke", **choices).override(given)


def flags_of(config):
    flags = ["--budget", config.budget]
    for key, value in config.given.items():
        flags += [flag_of(key), *map(str, np.ravel(value))]
    return flags


TINY_FLAGS = flags_of(TINY)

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


def sped_up(learner):
    learner.update = Faster().step(learner.update, learner)
    return learner


def fit_model(rows, as_printed=False, **settings):
    usual = {"hidden": (32, 32), "epochs": 10, "batch_size": 128, "steps": 80, "lr": 4e-3}
    settings = ModelSettings(**usual | {"patience": 0} | settings)
    ensemble = learn(sped_up(model_learner(as_printed, Layout(2, 1), *rows.split(500), settings)))
    return Model.of(ensemble, Layout(2, 1), settings.elites, lambda: rows[:])


def reward_settings(**settings):
    usual = {"steps": 2, "adversary_steps": 1, "hidden": (128, 128), "adversary_hidden": (64, 64)}
    return RewardSettings(**usual | {"iterations": 1000, "batch_size": 512} | settings)


def settled(config, evidence=None, task=None):
    return merge(config, Found(evidence or Evidence(10**6), task))


def learner_for(linear, changes, with_reward=True, rows=None):
    """The policy learner of a run on the linear system, with the default recipe unless changed."""
    config = morec.Config(budget="smoke", filter=with_reward).override({"rollout.horizon": 4})
    settings, (data, model, reward) = settled(config.override(changes), Evidence(4000)), linear
    data, reward, held_out = rows or data, reward if with_reward else None, linear[0][:1000]
    torch.manual_seed(1)
    problem, actor = Problem(data, held_out, data), Actor(GaussianMLP(2, settings.sac.hidden, 1))
    if settings.from_scratch:
        return published_learner(problem, model, reward, actor, (torch.ones(3), 0.0), settings)
    usual = Usual.on(held_out, model, model.filtered(reward, settings.rollout))
    clone = clone_policy(actor, data, Rows(held_out.pack(), data.obs_dim), steps=20)
    return CandidateLearner(problem, model, reward, clone, usual, settings)


def cli(capsys, *arguments):
    """Run a command in this process, and return what it printed to standard output."""
    capsys.readouterr()
    main([str(argument) for argument in arguments])
    return capsys.readouterr().out

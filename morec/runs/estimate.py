"""Judges a policy without a simulator, in ensemble members that made none of its rollouts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import stats

from morec.algorithm import make_world
from morec.buffer import Rows
from morec.fast.distill import DistilledReward
from morec.rollout import Policy, TransitionFilter, World, roll_out
from morec.runs import problem
from morec.runs.folder import Run
from morec.runs.policy import actor_arrays
from morec.runs.stages import reseed
from morec.sac import Actor
from morec.supervised import clone_policy

ROLLOUTS = 32  # per member
LONGEST_HORIZON = 1000
SHORTEST_HORIZON = 20  # for rows in no order, which look like one-step episodes
MOST_DISTRUST = 0.2
FEWEST_ROWS = 200


@contextmanager
def repeatably(run: Run, purpose: str) -> Iterator[None]:
    with torch.random.fork_rng(devices=[]):
        reseed(run.config.seed, purpose)
        yield


def load_actor(run: Run) -> Actor:
    layout = problem.layout_of(run)._replace(history=run.config.logs.history)
    actor = Actor(layout.obs_dim, layout.action_dim, run.config.sac.hidden)
    actor.load_state_dict({key: torch.tensor(array) for key, array in actor_arrays(run).items()})
    return actor.requires_grad_(False)


def clone_behaviour(run: Run, rows: Rows) -> Actor:
    return clone_policy(rows, run.config.sac.hidden, 300 if run.config.budget == "smoke" else 3000)


@dataclass(frozen=True)
class Estimate:
    returns: np.ndarray  # (members, rollouts), in the data's units
    distrusted: float  # share of steps that the dynamics reward scores under r_min


def interval(returns: np.ndarray) -> list[float]:
    """The span of the members' own 95% intervals. An error that all members share is not in it."""
    half = stats.t.ppf(0.975, returns.shape[1] - 1) * stats.sem(returns, axis=1)
    return [float((returns.mean(1) - half).min()), float((returns.mean(1) + half).max())]


class Judge:
    """Rolls policies out from the logged episodes' first states, for a logged episode's length."""

    def __init__(self, run: Run, use_filter: bool = True) -> None:
        config, data = run.config, run.record["data"]
        self.run, self.rows = run, problem.load_sample(run, "rows")
        steps = data["episode_steps"]
        if data["task"] or data["terminals"] > data["episodes"] / 2:
            steps = data["longest_episode"]  # a better policy may last longer than the usual one
        self.horizon = min(-(-steps // config.logs.step), LONGEST_HORIZON)
        if not data["terminals"]:
            self.horizon = max(self.horizon, SHORTEST_HORIZON)
        with repeatably(run, "judge"):
            self.starts = problem.load_sample(run, "starts").sample(ROLLOUTS).s
            self.worlds = self._worlds(use_filter and config.filter)

    def _worlds(self, use_filter: bool) -> list[World]:
        run, config = self.run, self.run.config
        model = problem.load_model(run)
        world = make_world(problem.make_problem(run, self.rows, model), model, None, config)
        draws = config.rollout.draws * config.dynamics.elites  # as many candidates as in training
        world = replace(world, all_spreads=False, draws=draws, select="reward")
        if use_filter:
            student = DistilledReward(
                problem.load_dynamics_reward(run, model), model, config.rollout.draws
            )
            student.refresh(*self.rows[:][:2])
            # A stop would cut every long rollout by chance, so distrusted steps are only counted.
            world = replace(world, transition_filter=TransitionFilter(student, 0.0, 0.0))
        members = range(config.dynamics.elites, config.dynamics.members) or range(model.members)
        return [replace(world, members=(member, member + 1)) for member in members]

    def estimate(self, policy: Policy) -> Estimate:
        returns, distrusted, config = [], [], self.run.config
        for world in self.worlds:
            with repeatably(self.run, "estimate"):
                rollouts = roll_out(world, policy, self.starts, self.horizon)
            s, a, r, s_next, _ = rollouts.batch
            rewards = self.run.units.own_rewards(r.numpy()) * config.logs.step
            returns.append(np.bincount(rollouts.origin.numpy(), rewards))
            if world.transition_filter is not None:
                with torch.no_grad():
                    scores = world.transition_filter.reward(s, a, s_next)
                distrusted.append(float((scores < config.rollout.min_reward).float().mean()))
        return Estimate(np.array(returns), float(np.mean(distrusted or [0])))


def judge(run: Run) -> dict[str, Any]:
    """Estimates for the run's policy and for a clone of the logged behaviour, and a verdict."""
    with repeatably(run, "clone"):
        court = Judge(run)
        actor, clone = load_actor(run), clone_behaviour(run, court.rows)
    new, logged = court.estimate(actor.mode), court.estimate(clone.sample)
    low, high = interval(new.returns - logged.returns)
    doubts = _doubts(run, new)
    if doubts:
        verdict = "The data cannot support a conclusion. " + " ".join(doubts)
    elif low > 0:
        verdict = "In the model, the new policy does better than the logged behaviour."
    elif high < 0:
        verdict = "In the model, the new policy does worse than the logged behaviour."
    else:
        verdict = "The model cannot tell the new policy from the logged behaviour."
    return {
        "estimated_return": float(new.returns.mean()),
        "estimated_return_interval": interval(new.returns),
        "estimated_behaviour_return": float(logged.returns.mean()),
        "estimated_behaviour_interval": interval(logged.returns),
        "estimated_gain_interval": [low, high],
        "estimated_over_steps": court.horizon * run.config.logs.step,
        "distrusted_share": new.distrusted if run.config.filter else None,
        "supported": not doubts,
        "verdict": verdict,
    }


def _doubts(run: Run, estimate: Estimate) -> list[str]:
    data, config, doubts = run.record["data"], run.config, []
    about = data["about"]
    names = about.get("action") or [str(i) for i in range(data["action_dim"])]
    if fixed := [
        name for name, varied in zip(names, data["action_varied"], strict=True) if not varied
    ]:
        doubts.append(
            f"The action {', '.join(fixed)} never varied, so its effect is unknown: vary it."
        )
    for name, value in about.get("target", {}).items():
        low, high = (bound[about["state"].index(name)] for bound in data["observed"])
        if not low <= value <= high:
            doubts.append(
                f"The target {name}={value:g} lies outside the logs ({low:g} to {high:g}): log "
                "the plant near it."
            )
    if data["transitions"] < FEWEST_ROWS:
        doubts.append(f"{data['transitions']} rows are too few: log at least {FEWEST_ROWS}.")
    if estimate.distrusted > MOST_DISTRUST:
        doubts.append(
            f"The dynamics reward distrusts {estimate.distrusted:.0%} of the policy's steps: it "
            "goes where the logs do not."
        )
    if config.dynamics.members == config.dynamics.elites:
        doubts.append("The policy trained on every ensemble member: use more members than elites.")
    return doubts

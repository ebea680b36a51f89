"""Swings a pendulum up with no policy at all: the cross-entropy method plans in a run's model."""

import sys
from typing import Any

import gymnasium
import numpy as np
from pendulum import trained_run

import morec

HORIZON, PLANS, KEPT, ROUNDS = 25, 200, 20, 3


def improved(model: Any, state: np.ndarray, mean: np.ndarray, rng: Any) -> np.ndarray:
    """A better sequence of torques than `mean`, from this state."""
    spread = np.full_like(mean, 1.5)
    for _ in range(ROUNDS):
        plans = rng.normal(mean, spread, (PLANS, *mean.shape)).clip(-2, 2)
        states, returns = np.tile(state, (PLANS, 1)), np.zeros(PLANS)
        for actions in plans.swapaxes(0, 1):
            states, rewards, _, _ = model.step(states, actions, filtered=False)
            returns += rewards
        best = plans[returns.argsort()[-KEPT:]]
        mean, spread = best.mean(axis=0), best.std(axis=0)
    return mean


def main(run: Any, episodes: int = 5, steps: int = 200) -> float:
    model, env, rng = morec.load_model(run), gymnasium.make("Pendulum-v1"), np.random.default_rng(0)
    total = 0.0
    for episode in range(episodes):
        state, plan = env.reset(seed=episode)[0], np.zeros((HORIZON, 1))
        for _ in range(steps):
            plan = improved(model, state, plan, rng)
            state, reward, *_ = env.step(plan[0])
            plan, total = np.roll(plan, -1, axis=0), total + float(reward)
    return total / episodes


if __name__ == "__main__":
    print(
        f"The planner's mean return is {main(sys.argv[1] if sys.argv[1:] else trained_run()):.0f}."
    )

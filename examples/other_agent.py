"""Trains Stable-Baselines3's SAC in a run's model. It needs `pip install stable-baselines3`."""

import sys
from typing import Any

import gymnasium
from pendulum import trained_run
from stable_baselines3 import SAC
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import morec


def main(run: Any, steps: int = 10_000) -> float:
    env = morec.load_model(run).as_env()
    agent = SAC("MlpPolicy", env, 1e-3, policy_kwargs={"net_arch": [128, 128]}, seed=0).learn(steps)
    estimate = morec.estimate(run, {"SAC": lambda x: agent.predict(x, deterministic=True)[0]})
    print(f"The judge expects {estimate['SAC'].low:.0f} to {estimate['SAC'].high:.0f}.")
    real: Any = Monitor(gymnasium.make("Pendulum-v1"))
    real.reset(seed=0)
    result: Any = evaluate_policy(agent, real, n_eval_episodes=20)
    return float(result[0])


if __name__ == "__main__":
    print(f"Its true return is {main(sys.argv[1] if sys.argv[1:] else trained_run()):.0f}.")

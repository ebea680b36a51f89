"""Compares the learned dynamics reward with one of your own, and with no filter."""

from pathlib import Path

import numpy as np
from pendulum import collect

import morec
from morec.cli import main as command


def on_the_circle(states: np.ndarray, actions: np.ndarray, following: np.ndarray) -> np.ndarray:
    """A real state holds an angle's cosine and sine. A score under 0.6 stops a rollout."""
    return 1 - 10 * np.abs(np.hypot(following[:, 0], following[:, 1]) - 1)


def main(config: morec.Config, rows: int = 20_000, out: Path = Path("runs/ablation")) -> None:
    data = collect(rows)
    first = morec.train(data, config, out / "learned")
    morec.train(data, config, out / "own", reuse=first, dynamics_reward=on_the_circle)
    morec.train(data, config.override({"filter": False}), out / "none", reuse=first)
    command(["compare", *(str(out / name) for name in ("learned", "own", "none"))])


if __name__ == "__main__":
    main(morec.Config(env="Pendulum-v1"))

"""An ensemble that is not ours, with and without the filter, on three seeds: a table and a plot."""

import numpy as np
from pendulum import collect

import morec
from morec.cli import main as command


def main(config: morec.Config, rows: int = 20_000, out: str = "runs/own-model") -> None:
    data, rng, runs = morec.load_dataset(collect(rows)), np.random.default_rng(0), []
    x, y = np.hstack([data.observations, data.actions]), np.c_[data.next_observations, data.rewards]
    mixes = rng.normal(0, 1, (5, 4, 100)) / (2 * x.std(axis=0))[:, None]  # five members

    def features(x: np.ndarray) -> np.ndarray:
        return np.concatenate([np.sin(x @ mixes), np.cos(x @ mixes)], axis=-1)

    weights = np.linalg.pinv(features(x), 1e-5) @ y
    stds = (features(x) @ weights - y).std(axis=1, keepdims=True)

    def model(observations: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means = features(np.hstack([observations, actions])) @ weights
        return means, np.broadcast_to(stds, means.shape)

    for label, seed in ((label, seed) for label in ("filtered", "unfiltered") for seed in range(3)):
        own = config.override({"filter": label == "filtered", "seed": seed})
        runs.append(morec.train(data, own, f"{out}/{label}-{seed}", model=model, label=label))
    command(["compare", *(str(run.folder) for run in runs), "--plot", f"{out}/curves.png"])


if __name__ == "__main__":
    main(morec.Config(env="Pendulum-v1"))

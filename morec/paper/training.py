"""Runs any learner epoch by epoch. A learner has `epochs`, `run_epoch(epoch)` and `finish()`.

Every epoch seeds the generator anew from (seed, stage, epoch). So a checkpoint needs no random
state on any device, and a stage gives the same result whichever stages ran before it.
"""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch


def reseed(seed: int, stage: str, epoch: int = -1) -> None:
    entropy = [seed, zlib.crc32(stage.encode()), epoch + 1]
    torch.manual_seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw from this seed on the CPU, and leave the caller's random state alone."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def epochs(
    learner: Any, seed: int | None = None, stage: str = "", first: int = 0
) -> Iterator[dict[str, float]]:
    """Each epoch's metrics, until the epochs are over or one returns None."""
    for epoch in range(first, learner.epochs):
        if seed is not None:
            reseed(seed, stage, epoch)
        if (metrics := learner.run_epoch(epoch)) is None:
            return
        yield metrics


def learn(learner: Any, seed: int | None = None, stage: str = "") -> Any:
    for _ in epochs(learner, seed, stage):
        pass
    return learner.finish()

"""Randomness that repeats, and that leaves the caller's generators as they were.

Every epoch is seeded anew from (seed, stage, epoch). So a checkpoint needs no random state on any
device, and a stage gives the same result whichever stages ran before it.
"""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def seed_for(seed: int, stage: str, epoch: int = -1) -> int:
    entropy = [seed, zlib.crc32(stage.encode()), epoch + 1]
    return int(np.random.SeedSequence(entropy).generate_state(1)[0])


@contextmanager
def seeded(seed: int, device: str = "cpu") -> Iterator[None]:
    """Draw from this seed, on the CPU and on that one device."""
    place = torch.empty(0, device=device).device
    others = [] if place.type == "cpu" else [place.index or 0]
    with torch.random.fork_rng(others, device_type=place.type):
        torch.default_generator.manual_seed(seed)
        if place.type == "cuda":
            torch.cuda.default_generators[others[0]].manual_seed(seed)
        elif others:
            torch.manual_seed(seed)
        yield

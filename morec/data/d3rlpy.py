"""Reads the files of d3rlpy 2, which hold each episode's arrays apart. d3rlpy is not needed."""

from itertools import count, takewhile
from typing import Any

import numpy as np

from morec.data.arrays import from_arrays
from morec.data.columns import side_by_side
from morec.data.transitions import Transitions
from morec.errors import MorecError
from morec.tasks import Task


def holds_episodes(file: Any) -> bool:
    return "num_episodes" in file and "observations" not in file


def read_episodes(file: Any, name: str, task: Task | None) -> Transitions:
    episodes = [_episode(file, index, name) for index in range(int(file["num_episodes"][()]))]
    if not episodes:
        raise MorecError(f"{name} holds no episodes. Save the data set again.")
    arrays = {key: np.concatenate([episode[key] for episode in episodes]) for key in episodes[0]}
    # The file does not say whether actions are discrete. d3rlpy takes whole numbers to be.
    if (arrays["actions"] % 1 == 0).all():
        arrays["actions"] = arrays["actions"].astype(np.int64)
    return from_arrays(arrays, name, task)


def _episode(file: Any, index: int, name: str) -> dict[str, np.ndarray]:
    """It has as many observations as actions, so its last row leads nowhere."""
    arrays = {}
    for key in ("observations", "actions", "rewards"):
        whole = f"{key}_{index}"
        parts = takewhile(file.__contains__, (f"{whole}_{part}" for part in count()))  # a tuple's
        if not (stored := [whole] if whole in file else list(parts)):
            raise MorecError(f"{name}: '{whole}' is missing. Save the data set again.")
        arrays[key] = side_by_side([file[part][()] for part in stored], f"{name}: '{whole}'")
    if len({len(array) for array in arrays.values()}) > 1:
        raise MorecError(f"{name}: episode {index}'s arrays differ in length. Save it again.")
    last = np.arange(len(arrays["rewards"])) == len(arrays["rewards"]) - 1
    terminated = bool(file[f"terminated_{index}"][()])
    return arrays | {"terminals": last & terminated, "timeouts": last & (not terminated)}

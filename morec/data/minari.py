"""Reads Minari data sets from their folders. The minari package is not needed."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from morec.data.arrays import D4RL_KEYS, from_arrays
from morec.data.files import reading
from morec.data.transitions import Transitions
from morec.errors import MorecError
from morec.tasks import Task

EPISODE_KEYS = ("observations", "actions", "rewards", "terminations", "truncations")


def minari_root() -> Path:
    return Path(os.environ.get("MINARI_DATASETS_PATH") or "~/.minari/datasets").expanduser()


def find_minari(path: Path) -> Path | None:
    """The folder with metadata.json, for a data set's id, its folder or its main file."""
    places = [path / "data", path, minari_root() / path / "data"]
    if path.name == "main_data.hdf5":
        places = [path.parent]
    for place in places:
        if (place / "metadata.json").is_file() and (
            place.name == "data" or any(place.glob("main_data.*"))
        ):
            return place
    return None


def read_minari(folder: Path, task: Task | None) -> Transitions:
    with reading(folder / "metadata.json"):
        metadata = dict(json.loads((folder / "metadata.json").read_text(encoding="utf-8-sig")))
        about = _about(metadata)
    if metadata.get("data_format", "hdf5") != "hdf5":
        raise MorecError(
            f"{folder} is in Minari's {metadata['data_format']} format. Convert it to hdf5."
        )
    path = folder / "main_data.hdf5"
    with reading(path), h5py.File(path, "r") as file:
        names = sorted((n for n in file if n.startswith("episode_")), key=lambda n: int(n[8:]))
        if not names:
            raise MorecError(f"{path} holds no episodes. Download the data set again.")
        episodes = [_episode(file[name], f"{path}: {name}") for name in names]
        arrays = {key: np.concatenate([e[i] for e in episodes]) for i, key in enumerate(D4RL_KEYS)}
    data = from_arrays(arrays, str(path), task, paired=True)
    return replace(data, name=str(metadata.get("dataset_id", folder.parent.name)), about=about)


def _episode(group: Any, where: str) -> tuple[np.ndarray, ...]:
    """The arrays of D4RL_KEYS."""
    for key in EPISODE_KEYS:
        if not isinstance(group.get(key), h5py.Dataset):
            raise MorecError(
                f"{where}: '{key}' is missing or not one array. Dict and Tuple spaces must be "
                "flattened first."
            )
    obs, actions, rewards, terminals, timeouts = (group[key][()] for key in EPISODE_KEYS)
    if {len(obs) - 1, len(rewards), len(terminals), len(timeouts)} != {len(actions)}:
        raise MorecError(
            f"{where}: {len(actions)} 'actions' need one more of 'observations' and as many "
            "'rewards' and flags. Download the data set again."
        )
    timeouts[-1:] = np.logical_not(terminals[-1:])  # every episode ends, flagged or not
    return obs[:-1], actions, rewards, obs[1:], terminals, timeouts


def _about(metadata: dict[str, Any]) -> dict[str, Any]:
    about: dict[str, Any] = {}
    if "Box" not in str(metadata.get("action_space", "Box")):
        raise MorecError("This Minari data set's actions are not continuous. Use one with a Box.")
    if spec := metadata.get("eval_env_spec") or metadata.get("env_spec"):
        spec = json.loads(spec)
        if not spec.get("additional_wrappers"):  # without them, it would be another environment
            kwargs = dict(spec.get("kwargs") or {})
            kwargs["max_episode_steps"] = spec.get("max_episode_steps")
            # As text, since its arguments may hold infinities, which JSON proper lacks.
            about["env"] = {"id": str(spec["id"]), "kwargs": json.dumps(kwargs)}
    reference = [metadata.get("ref_min_score"), metadata.get("ref_max_score")]
    if None not in reference and reference[0] != reference[1]:
        about["reference_returns"] = [float(value) for value in reference if value is not None]
    return about

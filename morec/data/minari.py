"""Reads Minari data sets from their folders. The minari package is not needed."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from morec.data.arrays import D4RL_KEYS, from_arrays
from morec.data.columns import side_by_side
from morec.data.oddities import listed
from morec.data.transitions import Transitions
from morec.data.unpack import reading
from morec.errors import MorecError, require
from morec.tasks import Task

EPISODE_KEYS = ("observations", "actions", "rewards", "terminations", "truncations")
MAIN_FILE = "main_data.hdf5"

Episode = dict[str, dict[str, np.ndarray]]  # each key's parts, by their path in its space


def minari_root() -> Path:
    return Path(os.environ.get("MINARI_DATASETS_PATH") or "~/.minari/datasets").expanduser()


def find_minari(path: Path) -> Path | None:
    """The folder with the episodes, for a data set's id, its folder or its main file."""
    places = [path / "data", path, minari_root() / path / "data"]
    for place in [path.parent] if path.name == MAIN_FILE else places:
        described = (place / "metadata.json").is_file()
        if (place / MAIN_FILE).is_file() or (
            described and (place.name == "data" or (place / "0").is_dir())
        ):
            return place
    return None


def read_minari(folder: Path, task: Task | None) -> Transitions:
    metadata = _metadata(folder)
    storage = metadata.get("data_format", "hdf5")
    with reading(folder / MAIN_FILE if storage == "hdf5" else folder):
        stored = dict(_hdf5_episodes(folder) if storage == "hdf5" else _arrow(folder, storage))
        if not stored:
            raise MorecError(f"{folder} holds no episodes. Download the data set again.")
        episodes = {name: _rows(parts, f"{folder}: {name}") for name, parts in stored.items()}
        columns = zip(*episodes.values(), strict=True)
        arrays = dict(zip(D4RL_KEYS, map(np.concatenate, columns), strict=True))
    notes = []
    for key in ("observations", "actions"):
        if len(parts := next(iter(stored.values()))[key]) > 1:
            sizes = ", ".join(f"{name} ({part[0].size})" for name, part in parts.items())
            notes.append(f"The {key} are these parts side by side: {sizes}.")
    if short := [name for name, parts in stored.items() if _is_short(parts)]:
        notes.append(
            f"The last observation is missing from {listed(short, 'the group')}: that step is "
            "left out, unless it is terminal."
        )
    kinds = [
        (x.dtype.kind != "f", x[0].size) for x in next(iter(stored.values()))["actions"].values()
    ]
    arrays["discrete_action"] = np.repeat(*zip(*kinds, strict=True)) & (
        "Box" not in str(metadata.get("action_space")) or len(kinds) > 1
    )
    data = from_arrays(arrays, str(folder), task, paired=True)
    with reading(folder / "metadata.json"):
        about = _about(metadata)
    name = str(metadata.get("dataset_id", folder.parent.name))
    return replace(data, name=name, about=data.about | about, notes=(*notes, *data.notes))


def _metadata(folder: Path) -> dict[str, Any]:
    """Before Minari 0.5, it lay in the main file's attributes."""
    described = folder / "metadata.json"
    with reading(described if described.exists() else folder / MAIN_FILE):
        if described.exists():
            metadata = dict(json.loads(described.read_text(encoding="utf-8-sig")))
        else:
            with h5py.File(folder / MAIN_FILE, "r") as file:
                metadata = dict(file.attrs)
    return metadata


def _in_order(names: Any) -> list[str]:
    """A Tuple's parts by number, and a Dict's by name, as gymnasium flattens them."""
    if all(name.removeprefix("_index_").isdigit() for name in names):
        return sorted(names, key=lambda name: int(name.removeprefix("_index_")))
    return sorted(names)


def _hdf5_episodes(folder: Path) -> Iterator[tuple[str, Episode]]:
    def parts(node: Any, path: str) -> dict[str, np.ndarray]:
        if isinstance(node, h5py.Dataset):
            return {path: node[()]}
        return {k: x for n in _in_order(node) for k, x in parts(node[n], f"{path}/{n}").items()}

    with h5py.File(folder / MAIN_FILE, "r") as file:
        for name in sorted((n for n in file if n.startswith("episode_")), key=lambda n: int(n[8:])):
            yield name, {k: parts(file[name][k], k) for k in EPISODE_KEYS if k in file[name]}


def _arrow(folder: Path, storage: str) -> Iterator[tuple[str, Episode]]:
    """One numbered folder per episode. All but the observations are padded to their length."""
    if storage not in ("arrow", "parquet"):
        raise MorecError(f"{folder} is in the unknown format {storage!r}. Convert it to hdf5.")
    require("pyarrow", extra="tables")
    from pyarrow import dataset, types

    def parts(array: Any, path: str) -> dict[str, np.ndarray]:
        if types.is_struct(array.type):
            fields = {name: array.field(name) for name in _in_order([f.name for f in array.type])}
            return {k: x for n, f in fields.items() for k, x in parts(f, f"{path}/{n}").items()}
        if types.is_fixed_size_list(array.type) or types.is_list(array.type):
            return {path: np.asarray(array.flatten()).reshape(len(array), -1)}
        return {path: np.asarray(array)}

    for name in _in_order([path.name for path in folder.iterdir() if path.name.isdigit()]):
        files = sorted(str(path) for path in (folder / name).glob(f"*.{storage}"))
        table = dataset.dataset(files, format=storage).to_table()
        steps = len(table) - 1
        if (described := folder / name / "metadata.json").exists():
            steps = json.loads(described.read_text(encoding="utf-8")).get("total_steps", steps)
        keys = [key for key in EPISODE_KEYS if key in table.column_names]
        rows = {key: table[key][: steps + (key == "observations")] for key in keys}
        yield f"episode_{name}", {key: parts(x.combine_chunks(), key) for key, x in rows.items()}


def _is_short(episode: Episode) -> bool:
    obs, rewards = (next(iter(episode[key].values())) for key in ("observations", "rewards"))
    return len(obs) == len(rewards)


def _rows(episode: Episode, where: str) -> tuple[np.ndarray, ...]:
    """The arrays of D4RL_KEYS."""
    for key in EPISODE_KEYS:
        if not episode.get(key):
            raise MorecError(f"{where}: '{key}' is missing. Download the data set again.")
    obs, actions, rewards, terminals, timeouts = (
        side_by_side(list(episode[key].values()), f"{where}: '{key}'") for key in EPISODE_KEYS
    )
    steps = len(actions)
    if {len(obs) - (not _is_short(episode)), len(rewards), len(terminals), len(timeouts)} != {
        steps
    }:
        raise MorecError(
            f"{where}: {steps} 'actions' need one more of 'observations' and as many 'rewards' "
            "and flags. Download the data set again."
        )
    if _is_short(episode) and terminals[-1:].any():
        obs = np.vstack([obs, np.full_like(obs[:1], np.nan, np.result_type(obs, np.float32))])
    steps = max(len(obs) - 1, 0)
    terminals, timeouts = terminals[:steps], timeouts[:steps].copy()
    timeouts[-1:] = np.logical_not(terminals[-1:])  # every episode ends, flagged or not
    return obs[:-1], actions[:steps], rewards[:steps], obs[1:], terminals, timeouts


def _about(metadata: Mapping[str, Any]) -> dict[str, Any]:
    about: dict[str, Any] = {}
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

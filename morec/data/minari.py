"""Finds Minari data sets, and reads what they declare. The minari package is not needed."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from morec.data.files import read_arrays, read_tree
from morec.data.layouts import Chosen, tree_of
from morec.data.steps import Steps
from morec.data.transitions import Transitions
from morec.data.unpack import Content, reading
from morec.errors import MorecError, require

MAIN_FILE = "main_data.hdf5"
# These change nothing that a policy within the declared limits sees or earns.
HARMLESS_WRAPPERS = (
    "Monitor", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "HumanRendering",
    "OrderEnforcing", "PassiveEnvChecker", "ClipAction",
)  # fmt: skip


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


def read_minari(folder: Path, chosen: Chosen) -> Steps:
    metadata = _metadata(folder)
    storage = metadata.get("data_format", "hdf5")
    if storage == "hdf5":
        steps = read_arrays(Content(str(folder / MAIN_FILE), "hdf5", folder / MAIN_FILE), chosen)
    elif storage in ("arrow", "parquet"):
        with reading(folder):
            places = [place for place in folder.iterdir() if place.name.isdigit()]
            episodes = {f"episode_{place.name}": _arrow_episode(place, storage) for place in places}
        steps = read_tree(tree_of(episodes), str(folder), chosen)
    else:
        raise MorecError(f"{folder} is in the unknown format {storage!r}. Convert it to hdf5.")
    # Floats are continuous here, and so are the whole numbers of a Box space.
    space = str(metadata.get("action_space"))
    discrete = steps.discrete & ("Box" not in space or "subspaces" in space)
    keys = steps.keys | {"discrete": "action_space"}
    return replace(steps, paired=True, discrete=discrete, keys=keys)


def described(data: Transitions, folder: Path) -> Transitions:
    """The data with its name, environment, action limits and reference returns."""
    metadata, about, notes = _metadata(folder), dict(data.about), list(data.notes)
    with reading(folder / "metadata.json"):
        if spec := json.loads(metadata.get("eval_env_spec") or metadata.get("env_spec") or "{}"):
            wrappers = [wrapper["name"] for wrapper in spec.get("additional_wrappers") or ()]
            if changing := [name for name in wrappers if name not in HARMLESS_WRAPPERS]:
                notes.append(
                    f"The data was recorded in {spec['id']} under {', '.join(changing)}, which "
                    "cannot be rebuilt. For a simulator's score, name one with --env."
                )
            else:
                kwargs = dict(spec.get("kwargs") or {})
                kwargs["max_episode_steps"] = spec.get("max_episode_steps")
                # As text, since its arguments may hold infinities, which JSON proper lacks.
                about["env"] = {"id": str(spec["id"]), "kwargs": json.dumps(kwargs)}
        reference = [metadata.get("ref_min_score"), metadata.get("ref_max_score")]
        if None not in reference and reference[0] != reference[1]:
            about["reference_returns"] = [float(value) for value in reference if value is not None]
        limits = _limits(json.loads(metadata.get("action_space") or "{}"))
    if limits.shape[1] == data.actions.shape[1] and np.isfinite(limits).any():
        about["action_limits"] = np.where(np.isfinite(limits), limits, None).tolist()  # type: ignore[call-overload]
    name = str(metadata.get("dataset_id", folder.parent.name))
    return replace(data, name=name, about=about, notes=tuple(notes))


def _metadata(folder: Path) -> dict[str, Any]:
    """Before Minari 0.5, it lay in the main file's attributes."""
    if (path := folder / "metadata.json").exists():
        with reading(path):
            return dict(json.loads(path.read_bytes()))
    with reading(folder / MAIN_FILE), h5py.File(folder / MAIN_FILE, "r") as file:
        return dict(file.attrs)


def _limits(space: Mapping[str, Any]) -> np.ndarray:
    """The lowest values of a serialised space, and its highest: (2, its width)."""
    if parts := space.get("subspaces"):
        ordered = [parts[key] for key in sorted(parts)] if isinstance(parts, dict) else parts
        return np.hstack([_limits(part) for part in ordered])
    if space.get("type") == "Box":
        sides = [np.broadcast_to(space[side], space["shape"]) for side in ("low", "high")]
        return np.array(sides, float).reshape(2, -1)
    if space.get("type") in ("Discrete", "MultiDiscrete"):
        counts, start = np.ravel(space.get("nvec", space.get("n"))), np.ravel(space.get("start", 0))
        return np.array([start + 0 * counts, start + counts - 1], float)
    return np.empty((2, 0))


def _arrow_episode(folder: Path, storage: str) -> dict[str, Any]:
    """All columns but the observations are padded to their length."""
    require("pyarrow", extra="tables")
    from pyarrow import dataset, types

    def unpacked(array: Any) -> Any:
        if types.is_struct(array.type):
            return {field.name: unpacked(array.field(field.name)) for field in array.type}
        if types.is_fixed_size_list(array.type) or types.is_list(array.type):
            return np.asarray(array.flatten()).reshape(len(array), -1)
        return np.asarray(array)

    files = sorted(str(path) for path in folder.glob(f"*.{storage}"))
    table = dataset.dataset(files, format=storage).to_table()
    steps = len(table) - 1
    if (path := folder / "metadata.json").exists():
        steps = json.loads(path.read_bytes()).get("total_steps", steps)
    keys = [key for key in table.column_names if key != "infos"]
    return {x: unpacked(table[x][: steps + (x == "observations")].combine_chunks()) for x in keys}

"""Reads arrays from HDF5 and .npz files, and writes D4RL's layout. Nothing is ever unpickled."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from morec.atomic import replacing
from morec.data import d3rlpy
from morec.data.arrays import KEYS, from_arrays
from morec.data.transitions import Transitions
from morec.data.unpack import Content, reading
from morec.errors import MorecError
from morec.tasks import Task


def read_arrays(content: Content, task: Task | None) -> Transitions:
    name = content.name
    with reading(name), content.open() as stream:
        if content.kind not in ("hdf5", "npz"):
            raise MorecError(
                f"{name}: {'not an HDF5 or .npz file' if stream.read(1) else 'the file is empty'}. "
                "See docs/data.md for the formats that can be read."
            )
        npz = content.kind == "npz"
        with np.load(stream, allow_pickle=False) if npz else h5py.File(stream, "r") as file:
            if d3rlpy.holds_episodes(file):
                return d3rlpy.read_episodes(file, name, task)
            # Other keys map to None, so that messages can list them.
            arrays = {key: _read(name, file, key) if key in KEYS else None for key in file}
    return from_arrays(arrays, name, task)


def _read(name: str, file: Any, key: str) -> np.ndarray:
    with reading(name, key):
        stored = file[key]
        if isinstance(stored, h5py.Group | bytes):
            raise MorecError(f"{name}: '{key}' is not an array. Store it as one numeric array.")
        return stored[()]


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """An .npz file if the name says so, else HDF5."""
    with replacing(path) as temporary:
        if path.suffix.lower() == ".npz":
            with temporary.open("wb") as stream:
                np.savez(stream, **arrays)
        else:
            with h5py.File(temporary, "w") as file:
                file.update(arrays)

"""Reads arrays from HDF5 and .npz files, and writes D4RL's layout. Nothing is ever unpickled."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from morec.atomic import replacing
from morec.data.layouts import NAMES, Chosen, Tree, episodes_of, tree_of
from morec.data.steps import Steps, steps_of
from morec.data.unpack import Content, reading
from morec.errors import MorecError


def read_arrays(content: Content, chosen: Chosen) -> Steps:
    with reading(content.name), content.open() as stream:
        if content.kind not in ("hdf5", "npz"):
            problem = "not an HDF5 or .npz file" if stream.read(1) else "the file is empty"
            raise MorecError(
                f"{content.name}: {problem}. See docs/data.md for the formats that can be read."
            )
        npz = content.kind == "npz"
        with np.load(stream, allow_pickle=False) if npz else h5py.File(stream, "r") as file:
            sizes = {} if npz else {x: file.attrs[x] for x in NAMES["filled"] if x in file.attrs}
            return read_tree({**tree_of(file), **tree_of(sizes)}, content.name, chosen)


def read_tree(tree: Tree, name: str, chosen: Chosen) -> Steps:
    episodes, notes = episodes_of(tree, name, chosen)
    return steps_of(episodes, name).noting(*notes)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """An .npz file if the name says so, else HDF5."""
    with replacing(path) as temporary:
        if path.suffix.lower() == ".npz":
            with temporary.open("wb") as stream:
                np.savez(stream, **arrays)
        else:
            with h5py.File(temporary, "w") as file:
                file.update(arrays)

"""Reads arrays from HDF5 and .npz files, and writes D4RL's layout. Nothing is ever unpickled."""

import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import Any

import h5py
import numpy as np

from morec.atomic import replacing
from morec.data.arrays import KEYS
from morec.errors import MorecError

_DAMAGE = (
    OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, MemoryError,
    zipfile.BadZipFile, zlib.error, TokenError,
)  # fmt: skip


@contextmanager
def reading(path: Path, key: str | None = None) -> Iterator[None]:
    """Turn whatever a damaged file raises into one message."""
    try:
        yield
    except MorecError:
        raise
    except _DAMAGE as error:
        what = f"'{key}'" if key else "the file"
        if "pickle" in str(error):
            raise MorecError(
                f"{path}: {what} holds Python objects, which are unsafe to load. Save plain "
                "numeric arrays."
            ) from error
        raise MorecError(
            f"{path}: cannot read {what} ({error}). It may be truncated or damaged: copy or "
            "download it again."
        ) from error


def read_arrays(path: Path) -> dict[str, Any]:
    """The arrays that we know. Other keys map to None, so that messages can list them."""
    with reading(path), path.open("rb") as stream:
        if stream.peek(2)[:2] == b"PK":
            opened: Any = np.load(stream, allow_pickle=False)
        elif h5py.is_hdf5(path):
            opened = h5py.File(path, "r")
        else:
            raise MorecError(
                f"{path}: {'not an HDF5 or .npz file' if stream.read(1) else 'the file is empty'}. "
                "See docs/data.md for the formats that can be read."
            )
        with opened as file:
            return {key: _read(path, file, key) if key in KEYS else None for key in file}


def _read(path: Path, file: Any, key: str) -> np.ndarray:
    with reading(path, key):
        stored = file[key]
        if isinstance(stored, h5py.Group | bytes):
            raise MorecError(f"{path}: '{key}' is not an array. Store it as one numeric array.")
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

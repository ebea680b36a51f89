"""The run folder and its format. Reading one needs no torch."""

import csv
import io
import json
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from morec.atomic import PARTIAL, replacing, write_json, write_text
from morec.config import Config, flatten
from morec.data.units import Units
from morec.errors import MorecError
from morec.fast.machine import Machine
from morec.runs import formats
from morec.runs.records import DataRecord

Functions = Mapping[str, Callable[..., Any]]
FORMAT_VERSION = 3
FUNCTIONS = ("reward_fn", "termination_fn", "dynamics_reward")
RESUME = "Give its train command again to resume."
LOCK = ".lock"
RECORD_KEYS = ("settings", "machine", "data", "units")
METRICS_FILES = {
    "dynamics": "dynamics.csv",
    "reward": "reward.csv",
    "judge": "judge.csv",
    "policy": "metrics.csv",
    "refine": "refine.csv",
}


class Run:
    """A run folder. `train` returns one, and it works wherever a path does."""

    def __init__(self, folder: str | os.PathLike[str], **functions: Any) -> None:
        """It also carries the user's own functions, which no folder can hold."""
        self.folder = Path(folder).expanduser()
        given = {name: function for name, function in functions.items() if function is not None}
        for name, function in given.items():
            if name not in FUNCTIONS or not callable(function):
                raise MorecError(
                    f"Cannot use {name}. Give {' or '.join(FUNCTIONS)} as a function of "
                    "(observations, actions, next_observations)."
                )
        self.functions: Functions = {
            **(folder.functions if isinstance(folder, Run) else {}),
            **given,
        }

    def __fspath__(self) -> str:
        return str(self.folder)

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    @property
    def result(self) -> dict[str, Any]:
        """The contents of result.json."""
        if not self.finished:
            raise MorecError(self.cannot_resume or f"{self.folder} is unfinished. {RESUME}")
        return formats.verdict(self._read_json("result.json"))

    @property
    def cannot_resume(self) -> str | None:
        """Why an unfinished run cannot be resumed, and what to do instead."""
        if self.format_version > 1 or self.finished:
            return None
        return (
            f"{self.folder} was left unfinished by morec 0.1, which learned in another way. Train "
            f"into another --out, adding --start-from {self.folder} to keep what it learned. To "
            "finish it as it began, use morec at commit 83a29f8."
        )

    @property
    def needs(self) -> list[str]:
        """The names of the user's functions that it was trained with."""
        return list(self.record.get("needs", ()))

    @property
    def delivers_clone(self) -> bool:
        return self.path("verdict").exists() and self.info("verdict")["delivered"] == "clone"

    @property
    def finished(self) -> bool:
        return (self.folder / "result.json").exists()

    @cached_property
    def record(self) -> dict[str, Any]:
        """The contents of config.json."""
        if not (self.folder / "config.json").is_file():
            raise MorecError(f"{self.folder} is not a run: it has no config.json. Check the path.")
        record = self._read_json("config.json")
        version = record.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise MorecError(
                f"{self.folder} has format version {version}, and this morec reads up to "
                f"{FORMAT_VERSION}. Upgrade morec."
            )
        if version not in range(1, FORMAT_VERSION + 1) or not all(
            isinstance(record.get(k), dict) for k in RECORD_KEYS
        ):
            raise self.damaged("config.json", "it is not a morec run's")
        return record

    @cached_property
    def config(self) -> Config:
        settings = self.record["settings"]
        # A run from before an open setting existed did as the paper does.
        return (
            Config(budget=settings["budget"], recipe=settings.get("recipe"))
            .override(settings)
            .filled()
        )

    @property
    def chosen(self) -> list[str]:
        """The settings that the user gave. Earlier formats did not list them."""
        return list(self.record.get("chosen", ()))

    @property
    def format_version(self) -> int:
        return int(self.record["format_version"])

    @cached_property
    def data(self) -> DataRecord:
        try:
            return DataRecord.of(self.record["data"])
        except (KeyError, TypeError) as error:
            raise self.damaged("config.json", "its account of the data is incomplete") from error

    @property
    def machine(self) -> Machine:
        return Machine(**self.record["machine"])

    @cached_property
    def units(self) -> Units:
        return Units.from_json(self.record["units"])

    def damaged(self, file_name: str, reason: object) -> MorecError:
        return MorecError(
            f"Cannot read {self.folder / file_name}: {reason}. Restore it from a copy, or train "
            "into another folder."
        )

    def _read_json(self, file_name: str) -> dict[str, Any]:
        try:
            return dict(json.loads((self.folder / file_name).read_text(encoding="utf-8")))
        except (ValueError, TypeError) as error:
            raise self.damaged(file_name, error) from error

    def path(self, name: str) -> Path:
        return self.folder / f"{name}.safetensors"

    def save(self, name: str, arrays: Mapping[str, np.ndarray], info: Any = None) -> None:
        """Store arrays, and any JSON value beside them."""
        contiguous = {key: np.asarray(array, order="C") for key, array in arrays.items()}
        about = {"format_version": FORMAT_VERSION, "info": info}
        about |= {"checksum": _checksum(contiguous, info)}
        with replacing(self.path(name)) as temporary:
            temporary.write_bytes(save(contiguous, {"morec": json.dumps(about)}))

    def load(self, name: str) -> dict[str, np.ndarray]:
        with self._opened(formats.file_of(self, name)) as file:
            arrays = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
            about = json.loads(file.metadata()["morec"])
            if "checksum" in about and about["checksum"] != _checksum(arrays, about["info"]):
                raise ValueError("its checksum is wrong, so it has been damaged")
            for key, array in arrays.items() if "checksum" not in about else ():
                may_be_infinite = key.endswith(("low", "high", "best_error"))
                if (np.isnan(array) if may_be_infinite else ~np.isfinite(array)).any():
                    raise ValueError(f"'{key}' holds NaN or infinity, so it has been damaged")
        return formats.arrays(self, name, arrays)

    def info(self, name: str) -> Any:
        with self._opened(formats.file_of(self, name)) as file:
            return formats.info(self, name, json.loads(file.metadata()["morec"])["info"])

    @contextmanager
    def _opened(self, name: str) -> Iterator[Any]:
        if not self.path(name).exists() and not self.finished:
            raise MorecError(self.cannot_resume or f"{self.folder} has no {name} yet. {RESUME}")
        try:
            with safe_open(self.path(name), framework="numpy") as file:
                yield file
        except (SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
            raise self.damaged(self.path(name).name, error) from error

    def write_metrics(self, stage: str, rows: list[dict[str, float]]) -> None:
        text = io.StringIO()
        writer = csv.DictWriter(
            text, list({key: 0 for row in rows for key in row}), lineterminator="\n"
        )
        writer.writeheader()
        writer.writerows(rows)
        # On Windows, a spreadsheet that shows the file locks it. The checkpoint has the rows too.
        with suppress(PermissionError):
            write_text(self.folder / METRICS_FILES[stage], text.getvalue())

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder against other processes. It must be new, empty or a run."""
        if self.folder.is_file():
            raise MorecError(f"{self.folder} is a file. Give --out a folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        names = {p.name for p in self.folder.iterdir() if p.suffix != PARTIAL} - {LOCK}
        if names and "config.json" not in names:
            raise MorecError(f"{self.folder} holds other files. Give --out a new or empty folder.")
        try:
            lock = FileLock(self.folder / LOCK).acquire(timeout=0)
        except Timeout:
            raise MorecError(
                f"Another process is training in {self.folder}. Wait, or choose another --out."
            ) from None
        with lock:
            for leftover in self.folder.glob(f".*{PARTIAL}"):
                leftover.unlink()
            yield

    def begin(self, record: dict[str, Any]) -> None:
        write_json(self.folder / "config.json", {"format_version": FORMAT_VERSION} | record)

    def note(self, key: str, value: Any) -> None:
        """Add to config.json what training has found out."""
        self.record[key] = value
        write_json(self.folder / "config.json", self.record)

    def differences(self, settings: Mapping[str, Any], checksum: str) -> list[str]:
        """How this run's data and settings differ from the given ones, in words."""
        stored, found = flatten(self.config), []
        if self.data.checksum != checksum:
            found.append(f"other data ({self.data.name}, by its checksum)")
        return found + [
            f"{key} = {stored[key]}, not {value}"
            for key, value in settings.items()
            if stored[key] != value and key != "speed.threads"  # a run keeps its first thread count
        ]


def _checksum(arrays: Mapping[str, np.ndarray], info: Any) -> int:
    total = zlib.crc32(json.dumps(info).encode())
    for key, array in sorted(arrays.items()):
        total = zlib.crc32(array.tobytes(), zlib.crc32(f"{key}{array.shape}".encode(), total))
    return total

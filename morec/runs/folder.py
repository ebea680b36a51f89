"""The run folder and its format. Reading one needs no torch."""

import csv
import io
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from morec.atomic import PARTIAL, replacing, write_json, write_text
from morec.config import Config, flatten
from morec.data.units import Units
from morec.errors import MorecError
from morec.fast.machine import Machine
from morec.runs.records import DataRecord

FORMAT_VERSION = 3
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

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser()

    def __fspath__(self) -> str:
        return str(self.folder)

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    @property
    def result(self) -> dict[str, Any]:
        """The contents of result.json."""
        if not self.finished:
            raise MorecError(
                f"{self.folder} is unfinished. Give its train command again to resume."
            )
        result = self._read_json("result.json")
        # Earlier formats only said whether a policy was better.
        return {"outcome": "better" if result.get("better") else "unclear"} | result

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
        metadata = {"morec": json.dumps({"format_version": FORMAT_VERSION, "info": info})}
        with replacing(self.path(name)) as temporary:
            contiguous = {key: np.asarray(array, order="C") for key, array in arrays.items()}
            save_file(contiguous, temporary, metadata)

    def load(self, name: str) -> dict[str, np.ndarray]:
        with self._opened(name) as file:
            return {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118

    def info(self, name: str) -> Any:
        with self._opened(name) as file:
            return json.loads(file.metadata()["morec"])["info"]

    @contextmanager
    def _opened(self, name: str) -> Iterator[Any]:
        if not self.path(name).exists() and not self.finished:
            raise MorecError(
                f"{self.folder} has no {name} yet. Give its train command again to resume."
            )
        try:
            with safe_open(self.path(name), framework="numpy") as file:
                yield file
        except (SafetensorError, OSError, KeyError, TypeError) as error:
            raise self.damaged(self.path(name).name, error) from error

    def write_metrics(self, stage: str, rows: list[dict[str, float]]) -> None:
        text = io.StringIO()
        writer = csv.DictWriter(
            text, list({key: 0 for row in rows for key in row}), lineterminator="\n"
        )
        writer.writeheader()
        writer.writerows(rows)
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

"""The run folder and its format. Reading one needs no torch."""

import csv
import io
import json
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from morec.atomic import PARTIAL, replacing, write_json, write_text
from morec.data.units import Units
from morec.errors import MorecError
from morec.fast.machine import Machine
from morec.runs import formats
from morec.runs.formats import FORMAT_VERSION, Arrays
from morec.runs.records import DataRecord
from morec.settings import Settings, Values

Folder = str | os.PathLike[str]
Functions = Mapping[str, Callable[..., Any]]
FUNCTIONS = ("reward_fn", "termination_fn", "dynamics_reward", "model")
LOCK = ".lock"
METRICS_FILES = {
    "dynamics": "dynamics.csv",
    "reward": "reward.csv",
    "judge": "judge.csv",
    "policy": "metrics.csv",
    "refine": "refine.csv",
}


@dataclass(frozen=True)
class _Described:
    config: Settings
    data: DataRecord
    units: Units
    machine: Machine


class Run:
    """A run folder. `train` returns one, and it works wherever a path does."""

    def __init__(self, folder: Folder, **functions: Any) -> None:
        """It also carries the user's own functions, which no folder can hold."""
        self.folder = Path(folder).expanduser()
        given = {name: function for name, function in functions.items() if function is not None}
        for name, function in given.items():
            if name not in FUNCTIONS or not callable(function):
                raise MorecError(f"Cannot use {name}. Give {' or '.join(FUNCTIONS)} as a function.")
        self.functions: Functions = {**getattr(folder, "functions", {}), **given}

    def __fspath__(self) -> str:
        return str(self.folder)

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    @property
    def begun(self) -> bool:
        return (self.folder / "config.json").is_file()

    @property
    def finished(self) -> bool:
        return (self.folder / "result.json").exists()

    @property
    def how_to_go_on(self) -> str:
        if self.format_version == FORMAT_VERSION:
            return "Give its train command again to resume."
        return (
            "An earlier morec began it. Train into another --out, adding --start-from "
            f"{self.folder} to keep what it learned."
        )

    @property
    def result(self) -> Values:
        """The contents of result.json."""
        if not self.finished:
            raise MorecError(f"{self.folder} is unfinished. {self.how_to_go_on}")
        return formats.verdict(self.read_json("result.json"))

    @property
    def verdict(self) -> Values:
        """The judge's figures for the delivered policy."""
        if self.format_version > 1:
            return formats.verdict(self.info("verdict"))
        logged = self.info("sample")["mean_return"]
        return {"delivered": "learned", "candidate": 1, "logged_return": logged} | self.result

    @cached_property
    def record(self) -> Values:
        """The contents of config.json."""
        if not self.begun:
            raise MorecError(f"{self.folder} is not a run: it has no config.json. Check the path.")
        record = self.read_json("config.json")
        version, checksum = record.get("format_version"), record.pop("checksum", None)
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise MorecError(
                f"{self.folder} has format version {version}, and this morec reads up to "
                f"{FORMAT_VERSION}. Upgrade morec."
            )
        if version not in range(1, FORMAT_VERSION + 1):
            raise self.damaged("config.json", "it is not a morec run's")
        if checksum != (_checksum({}, record) if version == FORMAT_VERSION else None):
            raise self.damaged("config.json", "its checksum is wrong, so it has been changed")
        return record

    @property
    def format_version(self) -> int:
        return int(self.record["format_version"])

    @property
    def needs(self) -> list[str]:
        """The names of the user's functions that it was trained with."""
        return list(self.record.get("needs", ()))

    @property
    def chosen(self) -> list[str]:
        """The settings that the user gave. Formats 1 and 2 did not list them."""
        return list(self.record.get("chosen", ()))

    @cached_property
    def _described(self) -> _Described:
        record, is_old = self.record, self.format_version < FORMAT_VERSION
        rows = self._read("sample")[0]["rows"] if is_old and self.has("sample") else None
        try:
            settings = formats.settings(record["settings"], self.format_version)
            data, units = DataRecord.of(record["data"]), Units.from_json(record["units"])
            if rows is not None and not formats.units_fit_the_sample(units, data, rows):
                raise ValueError("its units do not fit the stored rows")
            return _Described(
                Settings().changed(settings), data, units, Machine(**record["machine"])
            )
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise self.damaged("config.json", f"it has been changed ({error})") from error

    @property
    def config(self) -> Settings:
        return self._described.config

    @property
    def data(self) -> DataRecord:
        return self._described.data

    @property
    def units(self) -> Units:
        return self._described.units

    @property
    def machine(self) -> Machine:
        return self._described.machine

    def damaged(self, file_name: str, reason: object) -> MorecError:
        return MorecError(
            f"Cannot read {self.folder / file_name}: {reason}. Restore it from a copy, or train "
            "into another folder."
        )

    def read_json(self, file_name: str) -> Values:
        try:
            return dict(json.loads((self.folder / file_name).read_bytes()))
        except (ValueError, TypeError) as error:
            raise self.damaged(file_name, error) from error

    def path(self, name: str) -> Path:
        return self.folder / f"{name}.safetensors"

    def has(self, name: str) -> bool:
        return self.path(name).exists()

    def save(self, name: str, arrays: Mapping[str, np.ndarray], info: Any = None) -> None:
        """Store arrays, and any JSON value beside them."""
        contiguous = {key: np.asarray(array, order="C") for key, array in arrays.items()}
        about = {"format_version": FORMAT_VERSION, "run": self.record["identity"], "info": info}
        about |= {"checksum": _checksum(contiguous, info)}
        with replacing(self.path(name)) as temporary:
            temporary.write_bytes(save(contiguous, {"morec": json.dumps(about)}))

    def load(self, name: str) -> Arrays:
        arrays = self._read(name)[0]
        if name == "reward" and self.format_version < FORMAT_VERSION:
            return formats.reward(arrays, self.record["settings"])
        return arrays

    def info(self, name: str) -> Any:
        info = self._read(name)[1]
        if name == "sample" and not info:
            return formats.episodes(self.data, self.config.logs.step)
        return info

    def _read(self, name: str) -> tuple[Arrays, Any]:
        identity = self.record.get("identity")
        if not self.has(name) and not self.finished:
            raise MorecError(f"{self.folder} has no {name} yet. {self.how_to_go_on}")
        try:
            with safe_open(self.path(name), framework="numpy") as file:
                arrays = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
                about = json.loads(file.metadata()["morec"])
            if about.get("run") != identity:
                raise ValueError("it belongs to another run")
            if "checksum" in about and about["checksum"] != _checksum(arrays, about["info"]):
                raise ValueError("its checksum is wrong, so it has been damaged")
            for key, array in arrays.items() if "checksum" not in about else ():
                may_be_infinite = key.endswith(("low", "high", "best_error"))
                if (np.isnan(array) if may_be_infinite else ~np.isfinite(array)).any():
                    raise ValueError(f"'{key}' holds NaN or infinity, so it has been damaged")
            return arrays, about["info"]
        except (SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
            raise self.damaged(self.path(name).name, error) from error

    def write_metrics(self, stage: str, rows: list[dict[str, float]]) -> None:
        text, columns = io.StringIO(), dict.fromkeys(key for row in rows for key in row)
        writer = csv.DictWriter(text, list(columns), lineterminator="\n")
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

    def begin(self, record: Values) -> None:
        """Every file of the run will carry the identity that this first record gives it."""
        self.record = {"format_version": FORMAT_VERSION, "identity": _checksum({}, record)}
        self.note(**record)

    def note(self, **entries: Any) -> None:
        """Add to config.json."""
        self.record = json.loads(json.dumps(self.record | entries))
        checksum = _checksum({}, self.record)
        write_json(self.folder / "config.json", self.record | {"checksum": checksum})
        vars(self).pop("_described", None)

    def differences(self, settings: Mapping[str, Any], checksum: str) -> list[str]:
        """How this run's data and settings differ from the given ones, in words."""
        stored, found = self.config.flat(), []
        if self.data.checksum != checksum:
            found.append(f"other data ({self.data.name}, by its checksum)")
        return found + [
            f"{k} = {stored[k]!r}, not {x!r}" for k, x in settings.items() if stored[k] != x
        ]


def _checksum(arrays: Mapping[str, np.ndarray], info: Any) -> int:
    total = zlib.crc32(json.dumps(info).encode())
    for key, array in sorted(arrays.items()):
        total = zlib.crc32(array.tobytes(), zlib.crc32(f"{key}{array.shape}".encode(), total))
    return total

"""`load_dataset`: the one way in."""

import os
import re
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from morec.data.arrays import from_arrays
from morec.data.files import read_arrays, write_arrays
from morec.data.minari import find_minari, minari_root, read_minari
from morec.data.tables.spec import SUFFIXES, TableSpec
from morec.data.transitions import Transitions
from morec.errors import MorecError, nearest, require
from morec.progress import say
from morec.tasks import TASKS, Task, find_task, get_task, task_in_file_name

REGENERATED_ROWS = 1_000_000
ARRAY_SUFFIXES = (".npz", ".hdf5", ".h5")


def rows_to_regenerate(budget: str) -> int:
    """Regenerating a million rows would take longer than a whole smoke run."""
    return 5000 if budget == "smoke" else REGENERATED_ROWS


def load_dataset(
    source: Any,
    task: str | None = None,
    *,
    offline: bool = False,
    regenerated_rows: int = REGENERATED_ROWS,
    **columns: Any,
) -> Transitions:
    """Read a task's name, a Minari id, a path, a dict of arrays, or tables (also as a list).

    `task` names the data's task, and "none" says that it has none; otherwise a file's name may
    tell. Offline and with no cached file, a random task records `regenerated_rows` rows itself.

    Tables take the command line's column flags as keywords, as in `state=["T1"], action=["Q1"],
    target={"T1": 50}`. `reward` and `terminal` may also be functions of (observations, actions,
    next_observations) that return one value per row.
    """
    if isinstance(source, tuple) and source and isinstance(source[0], Mapping):
        source = source[0]  # NeoRL's get_dataset returns (training, validation)
    sources = list(source) if isinstance(source, list | tuple) else [source]
    named = None if task is None or task.lower() == "none" else get_task(task)
    if tables := _tables_in(sources, bool(columns)):
        if named is not None:
            raise MorecError("A table has no task. Leave out --task; --env names a simulator.")
        return _load_tables(sources, tables, columns)
    if len(sources) != 1:
        raise MorecError(f"Got {len(sources)} sources. Give one, or several tables.")
    data = _load_one(sources[0], task, named, offline, regenerated_rows)
    if columns:
        raise MorecError(f"{data.name} is not a table. Leave out --{next(iter(columns))}.")
    return data


def _load_one(
    source: Any, task: str | None, named: Task | None, offline: bool, rows: int
) -> Transitions:
    if isinstance(source, Transitions):
        return source
    if isinstance(source, Mapping):
        return from_arrays(source, "the dict", named)
    if not isinstance(source, str | os.PathLike):
        raise MorecError(f"Cannot read a {type(source).__name__}. Pass a name, a path or a dict.")
    path = Path(source).expanduser()
    if (own := find_task(str(source))) and not path.is_file():
        if task is not None and named != own:
            raise MorecError(f"{source} is a task already. Leave out --task {task}.")
        return _load_task(own, offline, rows)
    if folder := find_minari(path):
        return read_minari(folder, named)
    if path.is_dir():
        raise MorecError(f"{path} holds no table and no Minari data set. Name a file in it.")
    if not path.exists():
        hint = "Check the path."
        if not re.search(r"[/\\.]", str(source)):
            hint = f"Did you mean {nearest(str(source), TASKS)}?"
        elif re.search(r"/.*-v\d+$", str(source)):
            hint = f"If it is a Minari id, `minari download {source}` puts it in {minari_root()}."
        raise MorecError(f"There is no task or file {str(source)!r}. {hint}")
    return _load_file(path, named, guess_task=task is None)


def _tables_in(sources: list[Any], has_columns: bool) -> list[Any]:
    """The data frames and table files among the sources, or nothing if any is something else."""
    tables: list[Any] = []
    for source in sources:
        if not isinstance(source, str | os.PathLike):
            if not type(source).__module__.startswith("pandas"):
                return []
            tables.append(source)
            continue
        path = Path(source).expanduser()
        if path.is_dir() and not find_task(str(source)) and not find_minari(path):
            files = [f for f in path.iterdir() if f.suffix.lower() in SUFFIXES and f.is_file()]
            # Hidden files, Excel's lock files and notes lie beside logs.
            files = [f for f in files if not f.name.lower().startswith((".", "~$", "readme"))]
            if not files:
                return []
            tables += sorted(files)
        elif path.suffix.lower() in SUFFIXES or (
            has_columns and path.is_file() and path.suffix not in ARRAY_SUFFIXES
        ):
            if not path.is_file():
                raise MorecError(f"There is no file {str(source)!r}. Check the path.")
            tables.append(path)
        else:
            return []
    return tables


def _load_tables(sources: list[Any], tables: list[Any], columns: dict[str, Any]) -> Transitions:
    require("pandas", "pyarrow", extra="tables")
    from morec.data.tables.episodes import read_tables

    functions = {
        key: columns.pop(key) for key in ("reward", "terminal") if callable(columns.get(key))
    }
    if isinstance(columns.get("target"), Mapping):
        columns["target"] = [f"{name}={value}" for name, value in columns["target"].items()]
    known = {spec.name: spec.default for spec in fields(TableSpec)}
    for key, value in columns.items():
        if key not in known:
            raise MorecError(f"There is no column role {key!r}. Nearest: {nearest(key, known)}.")
        if known[key] == ():
            columns[key] = (value,) if isinstance(value, str) else tuple(map(str, value))
    name = str(sources[0]) if isinstance(sources[0], str | os.PathLike) else "the data frame"
    return read_tables(tables, name, TableSpec(**columns), **functions)


def _load_file(path: Path, task: Task | None, guess_task: bool) -> Transitions:
    notes = []
    if guess_task and (task := task_in_file_name(path.name)):
        notes.append(f"The task is {task.name}, going by the file's name.")
    data = from_arrays(read_arrays(path), str(path), task)
    kind = "user"
    if task is not None and path.name == task.file_name:
        from morec.data.download import is_published

        kind = "published" if is_published(path, task) else kind
    return replace(data, kind=kind, notes=(*notes, *data.notes))


def _load_task(task: Task, offline: bool, rows: int) -> Transitions:
    from morec.data import download

    path = download.cache_path(task)
    if not download.is_published(path, task):
        state = "has the wrong checksum, as after a cut download" if path.exists() else "is absent"
        if not download.is_offline(offline):
            download.download(task)
        elif task.is_random:
            note = f"Offline, and {path} {state}: using regenerated data, which is not D4RL's file."
            say(note)
            own = regenerated_file(task, rows)
            data = from_arrays(read_arrays(own), str(own), task)
            return replace(data, name=task.name, kind="regenerated", notes=(note, *data.notes))
        else:
            advice = download.manual_copy_advice(task)
            raise MorecError(f"Downloads are off (offline), and {path} {state}. {advice}")
    return replace(
        from_arrays(read_arrays(path), str(path), task), name=task.name, kind="published"
    )


def regenerated_file(task: Task, rows: int) -> Path:
    """A random policy's steps in the task's simulator, recorded once and cached."""
    from morec.data.collect import collect
    from morec.data.download import own_cache

    path = own_cache() / "regenerated" / f"{task.name}-{rows}.hdf5"
    if not path.exists():
        write_arrays(path, collect(task.name, rows))
    return path

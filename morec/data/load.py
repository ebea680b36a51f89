"""`load_dataset`: the one way in."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from morec.data.arrays import from_arrays, joined, without_values
from morec.data.files import read_arrays, write_arrays
from morec.data.minari import find_minari, minari_root, read_minari
from morec.data.oddities import listed
from morec.data.transitions import Transitions
from morec.data.unpack import Content, contents, is_clutter
from morec.errors import MorecError, nearest, require
from morec.plant.tables.spec import TableSpec
from morec.progress import say
from morec.tasks import TASKS, Task, checked_reference, find_task, get_task, task_in_file_name

REGENERATED_ROWS = 1_000_000
# In a folder that has files with these endings, the others are no logs.
SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".xlsx", ".xlsm", ".parquet", ".pq")


def rows_to_regenerate(budget: str) -> int:
    """Regenerating a million rows would take longer than a whole smoke run."""
    return 5000 if budget == "smoke" else REGENERATED_ROWS


def load_dataset(
    source: Any,
    task: str | None = None,
    *,
    offline: bool = False,
    regenerated_rows: int = REGENERATED_ROWS,
    reference_returns: Sequence[float] | None = None,
    **columns: Any,
) -> Transitions:
    """Read a task's name, a Minari id, a path, a dict of arrays, or tables. A list is joined.

    `task` names the data's task, and "none" says that it has none; otherwise a file's name may
    tell. Offline and with no cached file, a random task records `regenerated_rows` rows itself.
    `reference_returns` are the returns that score 0 and 100.

    Tables take the command line's column flags as keywords, as in `state=["T1"], action=["Q1"],
    target={"T1": 50}`, where a column's name may stand for the 50. `reward` and `terminal` may also
    be functions of (observations, actions, next_observations) that return one value per row.
    """
    if isinstance(source, tuple) and source and isinstance(source[0], Mapping):
        source = source[0]  # NeoRL's get_dataset returns (training, validation)
    sources = list(source) if isinstance(source, list | tuple) else [source]
    named = None if task is None or task.lower() == "none" else get_task(task)
    reference = None if reference_returns is None else checked_reference(reference_returns)
    spec, functions = TableSpec.from_keywords(columns)
    found, notes = _contents_of(sources)
    if found and all(not isinstance(part, Content) or part.is_table for part in found):
        if named is not None:
            raise MorecError("A table has no task. Leave out --task; --env names a simulator.")
        require("pandas", "pyarrow", extra="tables")
        from morec.plant.tables.read import read_tables

        names = [str(x) if isinstance(x, str | os.PathLike) else "the data frame" for x in sources]
        data = read_tables(found, names, spec, **functions)
    elif not sources or any(not isinstance(part, Content) or part.is_table for part in found):
        raise MorecError(f"Got {len(sources)} sources. Give only tables, or only arrays, to join.")
    else:
        parts = [_load_file(part, named, guess_task=task is None) for part in found]
        parts = parts or [_load_one(x, task, named, offline, regenerated_rows) for x in sources]
        data = parts[0] if len(parts) == 1 else joined(parts)
        if flag := next((key for key in columns if key != "missing"), None):
            raise MorecError(f"{data.name} is not a table. Leave out --{flag.replace('_', '-')}.")
        if spec.missing:
            data = without_values(data, spec.missing_numbers())
    if reference:
        data = replace(data, about=data.about | {"reference_returns": reference})
    return replace(data, notes=(*notes, *data.notes)) if notes else data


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
    hint = "Check the path."
    if not re.search(r"[/\\.]", str(source)):
        hint = f"Did you mean {nearest(str(source), TASKS)}?"
    elif re.search(r"/.*-v\d+$", str(source)):
        hint = f"If it is a Minari id, `minari download {source}` puts it in {minari_root()}."
    raise MorecError(f"There is no task or file {str(source)!r}. {hint}")


def _contents_of(sources: list[Any]) -> tuple[list[Any], list[str]]:
    """The data frames and files' contents, and notes. Nothing, if a source is something else."""
    found: list[Any] = []
    notes = []
    for source in sources:
        if type(source).__module__.startswith("pandas"):
            found.append(source)
            continue
        if not isinstance(source, str | os.PathLike):
            return [], []
        path = Path(source).expanduser()
        if not path.exists() and len(sources) > 1 and path.suffix:
            raise MorecError(f"There is no file {str(source)!r}. Check the path.")
        if not path.exists() or find_minari(path) or (path.is_dir() and find_task(str(source))):
            return [], []
        if not path.is_dir():
            found += contents(path)
            continue
        files = [f for f in sorted(path.iterdir()) if f.is_file() and not is_clutter(f.name)]
        tables = _tables_among(files) or files or _tables_among(path.rglob("*"), path)
        if others := [f.name for f in files if f not in tables]:
            notes.append(f"{path}: left out {listed(others, 'the file')}. Name one to read it.")
        found += [content for file in tables for content in contents(file)]
    return found, notes


def _tables_among(files: Iterable[Path], top: Path | None = None) -> list[Path]:
    """Under `top`, hidden folders and LeRobot's folder of metadata hold none."""
    return [
        file
        for file in sorted(files)
        if file.is_file()
        and set(map(str.lower, file.suffixes)) & set(SUFFIXES)
        and not (top and any(is_clutter(x) or x == "meta" for x in file.relative_to(top).parts))
    ]


def _load_file(content: Content, task: Task | None, guess_task: bool) -> Transitions:
    path, notes = Path(content.name), []
    if guess_task and (task := task_in_file_name(path.name)):
        notes.append(f"The task is {task.name}, going by the file's name.")
    data = read_arrays(content, task)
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
            data = read_arrays(contents(own)[0], task)
            return replace(data, name=task.name, kind="regenerated", notes=(note, *data.notes))
        else:
            advice = download.manual_copy_advice(task)
            raise MorecError(f"Downloads are off (offline), and {path} {state}. {advice}")
    return replace(read_arrays(contents(path)[0], task), name=task.name, kind="published")


def regenerated_file(task: Task, rows: int) -> Path:
    """A random policy's steps in the task's simulator, recorded once and cached."""
    from morec.data.collect import collect
    from morec.data.download import own_cache

    path = own_cache() / "regenerated" / f"{task.name}-{rows}.hdf5"
    if not path.exists():
        write_arrays(path, collect(task.name, rows))
    return path

"""`load_dataset`: the one way in."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from morec.data.arrays import Codes, joined, settled
from morec.data.files import read_arrays, read_tree, write_arrays
from morec.data.layouts import FLAGS, Chosen, tree_of
from morec.data.minari import described, find_minari, minari_root, read_minari
from morec.data.oddities import listed
from morec.data.steps import Steps, concatenated
from morec.data.transitions import Transitions
from morec.data.unpack import ARRAY_SUFFIXES, Content, contents, is_clutter
from morec.errors import MorecError, nearest, require
from morec.progress import say
from morec.tasks import TASKS, Task, checked_reference, find_task, get_task, task_in_file_name

REGENERATED_ROWS = 1_000_000
# In a folder that has files with these endings, the others are no logs.
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".xlsx", ".xlsm", ".parquet", ".pq")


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
    For arrays, `state`, `action`, `reward`, `terminal`, `truncated` and `episode` name the arrays.
    """
    if isinstance(source, tuple) and source and isinstance(source[0], Mapping):
        source = source[0]  # NeoRL's get_dataset returns (training, validation)
    sources = list(source) if isinstance(source, list | tuple) else [source]
    named = None if task is None or task.lower() == "none" else get_task(task)
    reference = None if reference_returns is None else checked_reference(reference_returns)
    found, notes = _contents_of(sources)
    tables = [not isinstance(part, Content) or part.is_table for part in found]
    if tables and all(tables):
        if named is not None:
            raise MorecError("A table has no task. Leave out --task; --env names a simulator.")
        require("pandas", "pyarrow", extra="tables")
        from morec.plant.tables.read import read_tables
        from morec.plant.tables.spec import TableSpec

        spec, functions = TableSpec.from_keywords(columns)
        names = [str(x) if isinstance(x, str | os.PathLike) else "the data frame" for x in sources]
        data = read_tables(found, names, spec, **functions)
    elif not sources or any(tables):
        raise MorecError(f"Got {len(sources)} sources. Give only tables, or only arrays, to join.")
    else:
        reader = _Reader(task, named, offline, regenerated_rows, *_array_keywords(columns))
        try:
            data = reader.read(found or sources)
        except MemoryError as error:
            raise MorecError("The data is too large for the memory. Use a part of it.") from error
    if reference:
        data = replace(data, about=data.about | {"reference_returns": reference})
    return replace(data, notes=(*notes, *data.notes)) if notes else data


def _array_keywords(keywords: Mapping[str, Any]) -> tuple[Chosen, Codes]:
    """The names that the user gave to arrays, by role, and the codes for no reading."""
    chosen = {}
    for key, value in keywords.items():
        if value is None or not np.size(value):
            continue
        if key not in (*FLAGS, "missing") or callable(value):
            raise MorecError(f"The data is not a table. Leave out --{key.replace('_', '-')}.")
        chosen[key] = [str(name) for name in np.ravel(value)]
    if (words := chosen.pop("missing", [])) == ["none"]:
        return chosen, None
    try:
        codes = [float(code.replace(",", ".")) for code in words]
    except ValueError as error:
        raise MorecError("Arrays hold only numbers. Give --missing a number.") from error
    return chosen, codes


@dataclass(frozen=True)
class _Reader:
    """Reads sources of arrays, with what the user said of them."""

    task_word: str | None
    task: Task | None
    offline: bool
    regenerated_rows: int
    chosen: Chosen
    codes: Codes

    def read(self, sources: Sequence[Any]) -> Transitions:
        if not all(isinstance(source, Content | Mapping) for source in sources):
            return joined([self._one(source) for source in sources])
        parts = [self._steps(source) for source in sources]
        # One episode alone does not show its fillers or its time limit, so such files are pooled.
        kinds = {(task, steps.obs.shape[1], steps.actions.shape[1]) for steps, _, task in parts}
        if len(kinds) == 1 and not any(steps.ends[:-1].any() for steps, _, _ in parts):
            _, name, task = parts[0]
            parts = [(concatenated([steps for steps, _, _ in parts], name), name, task)]
        return joined([self._settled(*part) for part in parts])

    def _steps(self, source: Content | Mapping[str, Any]) -> tuple[Steps, str, Task | None]:
        if isinstance(source, Mapping):
            return read_tree(tree_of(source), "the dict", self.chosen), "the dict", self.task
        steps, task = read_arrays(source, self.chosen), self.task
        if self.task_word is None and (task := task_in_file_name(Path(source.name).name)):
            steps = steps.noting(f"The task is {task.name}, going by the file's name.")
        return steps, source.name, task

    def _settled(self, steps: Steps, name: str, task: Task | None) -> Transitions:
        steps = replace(steps, trusted=True) if "terminal" in self.chosen else steps
        data = settled(steps, name, task, self.codes)
        if task is not None and Path(name).name == task.file_name:
            from morec.data.download import is_published

            return replace(data, kind="published") if is_published(Path(name), task) else data
        return data

    def _one(self, source: Any) -> Transitions:
        if isinstance(source, Transitions):
            if self.chosen or self.codes:
                raise MorecError(
                    f"{source.name} is read already. Give the keywords with its source."
                )
            return source
        if isinstance(source, Mapping):
            return self.read([source])
        if not isinstance(source, str | os.PathLike):
            raise MorecError(
                f"Cannot read a {type(source).__name__}. Pass a name, a path or a dict."
            )
        path = Path(source).expanduser()
        if (own := find_task(str(source))) and not path.is_file():
            if self.task_word is not None and self.task != own:
                raise MorecError(f"{source} is a task already. Leave out --task {self.task_word}.")
            return self._task(own)
        if folder := find_minari(path):
            steps = read_minari(folder, self.chosen)
            return described(self._settled(steps, str(folder), self.task), folder)
        if found := _contents_of([source])[0]:
            return self.read(found)
        if path.is_dir():
            raise MorecError(f"{path} holds no table and no Minari data set. Name a file in it.")
        hint = "Check the path."
        if not re.search(r"[/\\.]", str(source)):
            hint = f"Did you mean {nearest(str(source), TASKS)}?"
        elif re.search(r"/.*-v\d+$", str(source)):
            hint = f"If it is a Minari id, `minari download {source}` puts it in {minari_root()}."
        raise MorecError(f"There is no task or file {str(source)!r}. {hint}")

    def _task(self, task: Task) -> Transitions:
        from morec.data import download

        path, kind, notes = download.cache_path(task), "published", []
        if not download.is_published(path, task):
            state = (
                "has the wrong checksum, as after a cut download" if path.exists() else "is absent"
            )
            if not download.is_offline(self.offline):
                download.download(task)
            elif task.is_random:
                notes.append(
                    f"Offline, and {path} {state}: using regenerated data, not D4RL's file."
                )
                say(notes[0])
                path, kind = regenerated_file(task, self.regenerated_rows), "regenerated"
            else:
                advice = download.manual_copy_advice(task)
                raise MorecError(f"Downloads are off (offline), and {path} {state}. {advice}")
        steps = read_arrays(contents(path)[0], self.chosen).noting(*notes)
        return replace(self._settled(steps, task.name, task), kind=kind)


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
        logs = (
            _ending_in(TABLE_SUFFIXES, files)
            or _ending_in(ARRAY_SUFFIXES, files)
            or files
            or _ending_in(TABLE_SUFFIXES, path.rglob("*"), path)
            or _ending_in(ARRAY_SUFFIXES, path.rglob("*"), path)
        )
        if others := [f.name for f in files if f not in logs]:
            notes.append(f"{path}: left out {listed(others, 'the file')}. Name one to read it.")
        found += [content for file in logs for content in contents(file)]
    return found, notes


def _ending_in(
    suffixes: Sequence[str], files: Iterable[Path], top: Path | None = None
) -> list[Path]:
    """Under `top`, hidden folders and LeRobot's folder of metadata hold none."""
    return [
        file
        for file in sorted(files)
        if file.is_file()
        and set(map(str.lower, file.suffixes)) & set(suffixes)
        and not (top and any(is_clutter(x) or x == "meta" for x in file.relative_to(top).parts))
    ]


def regenerated_file(task: Task, rows: int) -> Path:
    """A random policy's steps in the task's simulator, recorded once and cached."""
    from morec.data.collect import collect
    from morec.data.download import own_cache

    path = own_cache() / "regenerated" / f"{task.name}-{rows}.hdf5"
    if not path.exists():
        write_arrays(path, collect(task.name, rows))
    return path

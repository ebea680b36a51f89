"""Any tree of named arrays as a list of episodes, by one table of names."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from morec.data import boundaries
from morec.data.columns import Columns, side_by_side
from morec.data.oddities import listed
from morec.data.unpack import reading
from morec.errors import MorecError

TERMINATED = ("terminated", "terminateds", "terminations", "is_terminal")
DONE = ("terminals", "terminal", "done", "dones")  # these may also be set at a time limit
# What each role's array may be called. The first name that is found, and not yet taken, counts.
NAMES = {
    "state": ("observations", "obs", "observation", "states", "state"),
    "action": ("actions", "action", "acts", "act"),
    "reward": ("rewards", "reward", "rews", "rew"),
    "terminal": (*TERMINATED, *DONE),
    "done": DONE,
    "goes_on": ("masks", "not_done", "not_dones", "nonterminals", "discount", "discounts"),
    "truncated": (*boundaries.CUT_SHORT, "truncateds", "info/TimeLimit.truncated"),
    "last": boundaries.LAST_ROW,
    "first": boundaries.FIRST_ROW,
    "episode": boundaries.LABEL,
    "splits": ("trajectory_indices", "index", "indices"),
    "newest": ("last_index",),  # where a ring buffer was last written
    "filled": ("_size",),  # how many of its rows were written
    "discrete": ("discrete_action",),
}
NEXT_NAMES = ("next_{}", "{}_next", "new_{}", "next{}", "{}2")  # of the state's own name
FLAGS = ("state", "action", "reward", "terminal", "truncated", "episode")  # the user may name these

Tree = Mapping[str, Callable[[], Any]]  # what reads each array, by its path
Chosen = Mapping[str, Sequence[str]]  # the user's names, by role


@dataclass(frozen=True)
class Episode:
    """Arrays that were stored together. Their flags may mark further episodes."""

    where: str
    keys: dict[str, str]  # the source's name for each role
    arrays: dict[str, np.ndarray]  # by role


def tree_of(node: Mapping[Any, Any], prefix: str = "") -> Tree:
    """The arrays of a dict, an HDF5 group or an .npz file. None is read until it is needed."""
    tree: dict[str, Callable[[], Any]] = {}
    for key in node:
        if not isinstance(node, np.lib.npyio.NpzFile) and isinstance(node.get(key), Mapping):
            tree |= tree_of(node[key], f"{prefix}{key}/")
        else:
            tree[f"{prefix}{key}"] = lambda key=key: node[key]  # type: ignore[misc]
    return tree


def episodes_of(tree: Tree, name: str, chosen: Chosen) -> tuple[list[Episode], list[str]]:
    """The episodes, and notes on how they were found."""
    if any(re.fullmatch(r"rewards?_\d+", path) for path in tree):  # d3rlpy numbers its arrays
        numbered = re.compile(r"^([a-z_]+)_(\d+)(?:_|$)")
        tree = {numbered.sub(r"episode_\2/\1/", path).rstrip("/"): x for path, x in tree.items()}
    episodes, notes = list[Episode](), list[str]()
    for prefix, group in _groups(tree, chosen).items():
        where = f"{name}: {prefix.rstrip('/')}" if prefix else name
        episode = _named(group, where, chosen, notes, in_group=bool(prefix))
        episodes += _unstacked(episode, notes)
    return episodes, list(dict.fromkeys(notes))


def _groups(tree: Tree, chosen: Chosen) -> dict[str, Tree]:
    """The outermost groups that hold actions or rewards, in the order of their numbers."""
    names = [name for role in ("action", "reward") for name in chosen.get(role, NAMES[role])]
    anchor = re.compile(rf"((?:[^/]*/)*?)(?:{'|'.join(map(re.escape, names))})(?:/|$)")
    found = {match[1] for path in tree if (match := anchor.match(path))}
    depth = min((prefix.count("/") for prefix in found), default=0)
    prefixes = [prefix for prefix in found if prefix.count("/") == depth] or [""]
    if len(prefixes) == 1:  # then what lies outside it belongs to it too
        return {prefixes[0]: {path.removeprefix(prefixes[0]): x for path, x in tree.items()}}
    prefixes.sort(key=lambda prefix: re.sub(r"\d+", lambda number: number[0].zfill(20), prefix))
    groups: dict[str, dict[str, Any]] = {prefix: {} for prefix in prefixes}
    for path, read in tree.items():
        inner = path.split("/", depth)[-1]
        groups.get(path.removesuffix(inner), {})[inner] = read
    return dict(groups)


def _named(tree: Tree, where: str, chosen: Chosen, notes: list[str], in_group: bool) -> Episode:
    episode, unused = Episode(where, {}, {}), dict(tree)

    def read(path: str) -> np.ndarray:
        with reading(where, path):
            return np.atleast_1d(Columns({path: tree[path]()}, where).raw(path))

    def take(role: str, names: Sequence[str]) -> None:
        parts = {path: read(path) for name in names for path in _parts(tree, name)}
        array = next(iter(parts.values()))
        if len(parts) > 1 or (in_group and role in ("state", "next", "action")):
            array = side_by_side(parts, where)
        if len(parts) > 1 and role != "next":
            sizes = ", ".join(f"{path} ({x[:1].size})" for path, x in parts.items())
            notes.append(f"The {role} is these parts side by side: {sizes}.")
        if role == "action":  # side by side, whole numbers lose their type
            kinds = [np.full(x[:1].size, x.dtype.kind != "f") for x in parts.values()]
            episode.arrays["whole"] = np.concatenate(kinds) if len(parts) > 1 else kinds[0][:1]
        episode.keys[role], episode.arrays[role] = " ".join(names), array
        for path in parts:
            unused.pop(path, None)

    for role in NAMES:
        if role == "goes_on" and (
            "terminal" in chosen or episode.keys.get("terminal") in TERMINATED
        ):
            continue  # the terminals are known already
        if role == "terminal" and chosen.get(role) == ["none"]:
            continue
        needed = role in ("state", "action", "reward")
        found = (x for x in NAMES[role] if (_parts(tree, x) if needed else x in unused))
        names = chosen.get(role) or [x for x in found if _fits(role, x, read, episode)][:1]
        for name in names or NAMES[role][:needed]:
            if not _parts(tree, name):
                raise MorecError(
                    f"{where}: '{name}' is missing (found: {', '.join([*tree][:40]) or 'nothing'})."
                    f" Name its array with --{role}."
                )
        if names:
            take(role, names)
        if role == "state" and all(following := [_next_name(tree, name) for name in names]):
            take("next", following)
    if not (in_group or "terminal" in chosen or _marks_ends(episode)):
        for path in filter(lambda path: _fits("flag", path, read, episode), unused):
            raise MorecError(
                f"{where}: no array is known to mark where episodes end, but '{path}' may. Add "
                f"--terminal {path}, --truncated {path} or --terminal none."
            )
    used = {path.split("/")[0] for path in tree if path not in unused}
    if left := {path if (top := path.split("/")[0]) in used else top for path in unused}:
        notes.append(f"Not used: {listed(sorted(left), 'the array', most=20)}.")
    return episode


def _marks_ends(episode: Episode) -> bool:
    return bool(set(episode.keys) - {"state", "next", "action", "reward", "discrete", "filled"})


def _fits(role: str, path: str, read: Callable[[str], np.ndarray], episode: Episode) -> bool:
    """Some names are also given to other things, which the array's shape and values give away."""
    if role not in ("done", "goes_on", "splits", "filled", "discrete", "flag"):
        return True
    try:
        array, steps = read(path), episode.arrays["reward"].size
    except MorecError:
        return False
    if role in ("filled", "discrete"):
        return array.size == 1 and bool(0 <= array.item() <= steps)
    if role == "splits":
        return len(array) < steps
    if role == "goes_on":  # a constant discount of 0.99 tells nothing
        return array.size == steps and bool((array == 1).all() or (array == 0).any())
    return array.size == steps and bool(np.isin(array, (0, 1)).all() and array.any())


def _parts(tree: Tree, name: str) -> list[str]:
    """An array, or a group's: a Tuple's by number and a Dict's by name, as in gymnasium."""
    paths = [name] if name in tree else [path for path in tree if path.startswith(f"{name}/")]
    number = re.compile(r"(?:_index_)?(\d+)")
    return sorted(
        paths,
        key=lambda path: [
            match[1].zfill(20) if (match := number.fullmatch(x)) else x for x in path.split("/")
        ],
    )


def _next_name(tree: Tree, state: str) -> str:
    """What the state's next values are called, or nothing."""
    top, slash, rest = state.partition("/")
    spellings = [top, *NAMES["state"][:3]] if top in NAMES["state"][:3] else [top]
    names = (form.format(name) + slash + rest for name in spellings for form in NEXT_NAMES)
    return next((name for name in names if _parts(tree, name)), "")


def _unstacked(episode: Episode, notes: list[str]) -> Iterator[Episode]:
    """Arrays with two axes of steps hold an episode, or an environment, on one of them."""
    obs, shape = episode.arrays["state"], episode.arrays["reward"].shape[:2]
    further = np.subtract(obs.shape[:2], shape).tolist() if obs.ndim > 2 == len(shape) else None
    if obs.ndim != 3 or further not in ([0, 0], [0, 1], [1, 0]) or shape == (1, 1):
        yield episode
        return
    # Time runs along the axis with one more observation, or on which neighbours are most alike.
    change = [
        float(np.nanmean(np.abs(np.diff(obs, axis=axis)))) if shape[axis] > 1 else np.inf
        for axis in (0, 1)
    ]
    time = further.index(1) if 1 in further else int(np.argmin(change))
    count = shape[1 - time]
    notes.append(f"The arrays hold {count} environments or episodes of {shape[time]} steps each.")
    stacked = {}
    for role, x in episode.arrays.items():
        if x.ndim > 1 and x.shape[1 - time] == count:
            stacked[role] = np.moveaxis(x, time, 1)
        elif role in ("terminal", "truncated") and x.shape == (count,):
            stacked[role] = x[:, None]
        elif role in ("action", "next", "terminal", "truncated"):
            raise MorecError(
                f"{episode.where}: '{episode.keys[role]}' has shape {x.shape}, but the rewards "
                f"have {shape}. Give one row per step."
            )
    shared = {role: x for role, x in episode.arrays.items() if role in ("whole", "discrete")}
    for index in range(count):
        own = {role: x[index] for role, x in stacked.items()}
        yield replace(episode, where=f"{episode.where}: episode {index}", arrays=own | shared)

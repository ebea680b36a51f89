import ast
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import TINY, linear_rows, point_mass

from morec import train
from morec.paper.algorithm import morec
from morec.paper.buffer import Batch, Rows
from morec.runs.problem import load_actor

ROOT = Path(__file__).parents[2]
BASICS = {"config", "errors", "progress", "atomic", "tasks", "envs"}
CORE = {*BASICS, "data", "paper", "recipe"}
# What each folder may import of the package, beside itself.
ALLOWED = {
    "paper": {"config"},
    "data": BASICS,
    "recipe": CORE,
    "fast": CORE,
    "judge": {"paper", "recipe"},
    "runs": {*CORE, "fast", "judge", "scoring"},
    "scoring": {*CORE, "fast", "runs"},
    "report": {*CORE, "judge", "runs"},
}
# The public loaders, the one door from a run, and a path that was released.
INTO_THE_PLANT = {"data/load.py", "runs/policy.py", "runs/extension.py", "recipe/refine.py"}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", ALLOWED)
def test_imports_point_one_way(folder):
    names = [
        name.split(".")
        for path in (ROOT / "morec" / folder).glob("*.py")
        for name in imported_by(path)
        if not (f"{folder}/{path.name}" in INTO_THE_PLANT and name.startswith("morec.plant."))
    ]
    used = {name[1] for name in names if name[0] == "morec" and len(name) > 1}
    assert used and used - {folder} <= ALLOWED[folder]
    assert folder != "data" or "torch" not in {name[0] for name in names}


def test_the_example_learns_with_the_papers_parts_alone():
    path = ROOT / "examples/own_reward.py"
    assert {name.split(".")[1] for name in imported_by(path) if name.startswith("morec.")} == {
        "config",
        "paper",
    }
    assert runpy.run_path(str(path))["distance"] < 0.1


def test_algorithm_1_runs_with_the_learned_reward_too():
    actor = morec(linear_rows(300), TINY.override({"recipe": "paper", "algo": "mobile"}))
    assert actor.mode(torch.zeros(3, 2)).isfinite().all()


def standard_logs():
    """Logs that are in standard units already, so that a run changes no value."""
    rng = np.random.default_rng(0)
    s, r = (rng.permuted(np.tile([[-1.0], [1]], (200, n)), axis=0) for n in (2, 1))
    a = np.append(rng.integers(-8, 9, 398) / 8, [-1, 1])[:, None]
    columns = s, a, r[:, 0], s / 3 + a, np.zeros(400)
    keys = "observations", "actions", "rewards", "next_observations", "terminals"
    rows = Rows(Batch(*(torch.tensor(x).float() for x in columns)).pack(), 2)
    return dict(zip(keys, columns, strict=True)), rows


@pytest.mark.parametrize(
    "changes",
    [
        {"seed": 3},
        {"algo": "mobile"},
        {"filter": False},
        {"plain": True},
        {"rollout.select": "mean"},
    ],
    ids=str,
)
def test_algorithm_1_and_the_command_give_the_same_weights(tmp_path, changes):
    (logs, rows), usual = standard_logs(), TINY.override({"recipe": "paper", "exact": True})
    command = load_actor(train(logs, usual.override(changes), tmp_path)).state_dict()
    own, other = (morec(rows, x).state_dict() for x in (usual.override(changes), usual))
    assert all(torch.equal(command[key], x) for key, x in own.items())
    assert not any(torch.equal(command[key], x) for key, x in other.items())


@pytest.mark.parametrize("recipe", ["paper", "default"])
def test_a_run_calls_every_function_that_the_paper_map_names(tmp_path, recipe):
    names = set(re.findall(r"`(morec\.paper\.[\w.]+)`", (ROOT / "PAPER_MAP.md").read_text()))
    called = set()

    def note(frame, event, argument):
        called.add(f"{frame.f_globals.get('__name__')}.{frame.f_code.co_qualname}")

    sys.settrace(note)
    try:
        for algo in ("mopo", "mobile"):
            changes = {"recipe": recipe, "algo": algo, "exact": True, "dynamics.nll_beta": 0.0}
            train(point_mass(), TINY.override(changes), tmp_path / algo)
    finally:
        sys.settrace(None)
    missed = {name for name in names if not any(f"{x}.".startswith(f"{name}.") for x in called)}
    assert len(names) > 20 and not missed

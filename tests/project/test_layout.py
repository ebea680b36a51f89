import ast
import runpy
from pathlib import Path

import pytest
import torch
from helpers import TINY, linear_rows

from morec.paper.algorithm import morec

ROOT = Path(__file__).parents[2]
BASICS = {"config", "errors", "progress", "atomic", "tasks", "envs"}
# What each folder may import of the package, beside itself.
ALLOWED = {
    "paper": {"config"},
    "data": BASICS,
    "plant": {"paper"},
    "recipe": {*BASICS, "data", "paper", "plant"},
    "fast": {*BASICS, "paper", "recipe"},
    "judge": {"config", "paper", "plant", "recipe"},
    "runs": {*BASICS, "data", "paper", "plant", "recipe", "fast", "judge"},
}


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
        for path in (ROOT / "morec" / folder).rglob("*.py")
        for name in imported_by(path)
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

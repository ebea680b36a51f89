import ast
import graphlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import TINY, TINY_FLAGS, point_mass

import morec
from morec.paper import algorithm
from morec.paper import settings as paper

ROOT = Path(__file__).parents[2]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in (ROOT / "morec").rglob("*.py")
    if path.stem != "__init__"
}


def imported_by(module):
    """Also inside functions, and for types alone."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parts = [*module.split(".")[: -node.level or 0], *filter(None, [node.module])]
            yield from (".".join([*parts, *x]) for x in ([], *([y.name] for y in node.names)))


@pytest.mark.parametrize("depth", [2, 9], ids=["folders", "files"])
def test_no_import_runs_in_a_circle(depth):
    graph = {}
    for module in MODULES:
        own, *others = (
            ".".join(x.split(".")[:depth]) for x in (module, *imported_by(module)) if x in MODULES
        )
        graph.setdefault(own, set()).update(set(others) - {own})
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) > 20


def test_only_the_command_line_and_the_loaders_know_the_plant():
    knowing = {
        module
        for module in MODULES
        if not module.startswith("morec.plant.")
        and any(name.startswith("morec.plant") for name in imported_by(module))
    }
    assert knowing == {"morec.cli", "morec.datasets", "morec.loading", "morec.training"}
    assert not any("torch._C" in path.read_text(encoding="utf-8") for path in MODULES.values())


def test_training_on_arrays_and_loading_import_nothing_of_the_plant(tmp_path):
    np.savez(tmp_path / "data.npz", **point_mass())
    code = (
        "import sys, morec.cli; morec.cli.main(); morec.load_policy('run')([0, 0]);"
        "morec.load_model('run'); sys.exit(any('morec.plant' in x for x in sys.modules))"
    )
    command = [sys.executable, "-c", code, "train", "data.npz", *TINY_FLAGS, "--out", "run"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "Next:" in done.stdout, done.stderr


def test_the_papers_folder_works_when_it_is_copied_out_alone(tmp_path, monkeypatch):
    own = [module for module in MODULES if module.startswith("morec.paper.")]
    needed = {
        name.split(".")[0] for x in own for name in imported_by(x) if "morec.paper" not in name
    }
    assert needed - sys.stdlib_module_names == {"numpy", "torch"}
    shutil.copytree(ROOT / "morec/paper", tmp_path / "copied")
    monkeypatch.syspath_prepend(tmp_path)
    from copied.algorithm import morec as copied

    settings = paper.Settings(
        "mobile",
        dynamics=paper.ModelSettings(hidden=(8,), epochs=1),
        reward=paper.RewardSettings(2, batch_size=8, hidden=(8,), adversary_hidden=(8,)),
        rollout=paper.RolloutSettings(starts=8, horizon=3),
        sac=paper.SacSettings(epochs=2, updates=3, batch_size=8, hidden=(8,)),
    )
    logs = point_mass()
    data = morec.load_dataset(logs | {"actions": 50 + 10 * logs["actions"]})
    actions = copied(data, settings).mode(torch.randn(100, 2))
    assert ((actions >= 40) & (actions <= 60)).all()

    def everywhere(s, a, s_next):
        return torch.ones(s_next.shape[:-1])

    def still(s, a):
        mean = torch.nn.functional.pad(s, (0, 1)).expand(3, -1, -1)
        return mean, torch.ones_like(mean)

    ended = []
    algorithm.morec(data, settings, lambda *x: ended.append(x) or everywhere(*x), everywhere, still)
    assert len(ended) == 2  # each epoch's rollouts end at their first step


def test_the_papers_recipe_calls_every_function_that_the_paper_map_names(tmp_path):
    names = set(re.findall(r"`(morec\.paper\.[\w.]+)`", (ROOT / "PAPER_MAP.md").read_text()))
    called = set()

    def note(frame, event, argument):
        called.add(f"{frame.f_globals.get('__name__')}.{frame.f_code.co_qualname}")

    sys.settrace(note)
    try:
        for algo in ("mopo", "mobile"):
            changes = {"recipe": "paper", "algo": algo, "exact": True}
            morec.train(point_mass(), TINY.override(changes), tmp_path / algo)
    finally:
        sys.settrace(None)
    missed = {name for name in names if not any(f"{x}.".startswith(f"{name}.") for x in called)}
    assert len(names) > 20 and missed == {"morec.paper.algorithm.morec"}  # a run stores each step
    ours = "ResidualLearner", "CandidateLearner", "SoftStop", "Anchored"
    assert not [name for name in called if any(f".{x}." in name for x in ours)]

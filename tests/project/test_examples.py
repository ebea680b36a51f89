"""The examples, at tiny sizes."""

import importlib
import runpy
from pathlib import Path

import numpy as np
import pytest
from helpers import TINY, point_mass, tiny

import morec


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    return importlib.import_module


def test_the_planner_drives_the_pendulum_upwards(example, tmp_path):
    config = TINY.override({"dynamics.steps": 100, "dynamics.members": 2, "dynamics.lr": 0.03})
    run = morec.train(example("pendulum").collect(3000), config, tmp_path)
    planner = example("planner")
    planned = planner.main(run, episodes=1, steps=8)
    env = planner.gymnasium.make("Pendulum-v1")
    env.reset(seed=0)
    assert planned > sum(env.step([2.0])[1] for _ in range(8))  # it leans that way at the start


def test_the_ablation_gives_a_row_for_each_arm(example, tmp_path, capsys):
    example("ablation").main(tiny("reward"), 600, tmp_path)
    table = capsys.readouterr().out
    assert len(table.splitlines()) == 5 and table.count("dynamics_reward") == 1


def test_fine_tuning_carries_on_with_all_rows(example, tmp_path):
    result = example("fine_tune").main(TINY, 200, tmp_path).result
    assert result["rows"] == 800 and result["candidates"][-1]["name"] == "previous policy"


def test_algorithm_1_learns_with_a_reward_of_ones_own(example):
    assert runpy.run_module("own_reward")["distance"] < 0.1


def test_an_outside_ensemble_is_tabulated_and_plotted(example, tmp_path, capsys):
    example("own_model").main(tiny("dynamics", "reward"), 600, str(tmp_path))
    _, _, *rows = capsys.readouterr().out.splitlines()
    cells = [[x.strip() for x in row.split("|")][2:5] for row in rows]
    assert cells == [["filtered", "True", "3"], ["unfiltered", "False", "3"]]
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")


def test_the_papers_filter_lowers_a_rough_models_error(example, tmp_path):
    np.savez(tmp_path / "data.npz", **point_mass())
    picture = tmp_path / "x.png"
    unfiltered, filtered = example("reward_and_error").main(tmp_path / "data.npz", 100, picture)
    assert filtered < 0.9 * unfiltered and picture.exists()

"""The examples, at tiny sizes."""

import importlib
from pathlib import Path

import pytest
from helpers import TINY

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


def test_another_librarys_agent_trains_in_the_model(example, tmp_path):
    pytest.importorskip("stable_baselines3")
    run = morec.train(example("pendulum").collect(600), TINY, tmp_path)
    assert -16.3 * 200 < example("other_agent").main(run, steps=120) < 0


def test_the_ablation_gives_a_row_for_each_arm(example, tmp_path, capsys):
    example("ablation").main(TINY, 600, tmp_path)
    table = capsys.readouterr().out
    assert len(table.splitlines()) == 5 and table.count("dynamics_reward") == 1


def test_fine_tuning_carries_on_with_all_rows(example, tmp_path):
    result = example("fine_tune").main(TINY, 200, tmp_path).result
    assert result["rows"] == 800 and result["candidates"][-1]["name"] == "previous policy"

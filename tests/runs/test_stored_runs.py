"""Runs that earlier releases wrote. Never regenerate these folders: add one per format version."""

import json
import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from helpers import TINY, cli, point_mass

import morec
from morec.config import SECTIONS

FOLDERS = sorted(Path(__file__).parent.glob("format-*"))


@pytest.mark.parametrize("stored", FOLDERS, ids=lambda folder: folder.name)
def test_stored_run_opens_whole(stored, tmp_path, capsys):
    run = shutil.copytree(stored, tmp_path / "run")
    then = json.loads((run / "expected.json").read_text())
    rows = then.get("readings", then["observations"]), then["actions"], then["next_observations"]
    assert np.allclose(morec.load_policy(run)(then["observations"]), then["policy"], atol=1e-3)
    assert np.allclose(morec.load_reward(run)(*rows), then["reward"], rtol=1e-2, atol=1e-2)
    assert "estimated_return" in cli(capsys, "evaluate", run)
    cli(capsys, "report", run)
    cli(capsys, "export", run, tmp_path / "policy.onnx")
    assert (run / "report.html").exists() and (tmp_path / "policy.onnx").exists()


def test_the_current_format_has_a_stored_run(tiny_run):
    assert FOLDERS[-1].name == f"format-{tiny_run.record['format_version']}"


@pytest.fixture
def earlier(tmp_path, tiny_run):
    """A run on data that is at hand, labelled as format 1, whose defaults were others."""
    folder = shutil.copytree(tiny_run, tmp_path / "earlier")
    record = json.loads((folder / "config.json").read_text())
    record["settings"] = {
        k: v for k, v in record["settings"].items() if k in settings_of_format_1()
    }
    del record["chosen"]
    record["settings"] |= {"sac.gamma": 0.9, "reward.action_negatives": 0.0}
    (folder / "config.json").write_text(json.dumps(record | {"format_version": 1}))
    (folder / "judge.safetensors").unlink()
    return folder


def settings_of_format_1():
    return json.loads((FOLDERS[1] / "config.json").read_text())["settings"]


def test_the_command_that_made_a_run_of_format_1_still_returns_it(earlier):
    assert morec.train(point_mass(), TINY, earlier).finished
    with pytest.raises(morec.MorecError, match=r"sac.epochs = 2, not 3"):
        morec.train(point_mass(), TINY.override({"sac.epochs": 3}), earlier)


def test_an_unfinished_run_of_format_1_says_how_to_go_on_and_that_works(earlier, tmp_path):
    (earlier / "result.json").unlink()
    with pytest.raises(morec.MorecError, match=r"another --out, adding --start-from .*83a29f8"):
        morec.train(point_mass(), TINY, earlier)
    assert morec.train(point_mass(), TINY, tmp_path / "new", reuse=earlier).finished
    assert morec.train(point_mass(), TINY, tmp_path / "further", start_from=earlier).finished


def test_runs_of_format_2_keep_their_verdict_and_resume(tmp_path):
    config = TINY.override({"dynamics.members": 2, "dynamics.elites": 1, "rollout.draws": 1})
    finished, unfinished = (
        shutil.copytree(Path(__file__).parent / name, tmp_path / name)
        for name in ("format-2-finished", "unfinished-format-2")
    )
    stored = json.loads((finished / "result.json").read_text())
    assert morec.train(point_mass(), config, finished).result == stored | {"outcome": "unclear"}
    assert morec.train(point_mass(), config, tmp_path / "on", start_from=unfinished).finished
    resumed = morec.train(point_mass(), config, unfinished)
    assert [row["epoch"] for row in resumed.info("policy")] == [1, 2] and resumed.result["outcome"]


def test_every_released_setting_is_still_taken_also_by_position():
    for name, section in SECTIONS.items():
        then = [
            key.partition(".")[2] for key in settings_of_format_1() if key.startswith(name + ".")
        ]
        assert [spec.name for spec in fields(section)][: len(then)] == then
    released = settings_of_format_1()
    assert morec.Config(budget="smoke").override(released).sac.epochs == 2

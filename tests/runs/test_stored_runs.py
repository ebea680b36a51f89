"""Runs that earlier releases wrote. Never regenerate these folders: add one per format version."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import TINY, cli, point_mass

import morec

FOLDERS = sorted(Path(__file__).parent.glob("format-*"))
STORED = TINY.override({"dynamics.members": 2, "dynamics.elites": 1, "rollout.draws": 1})


@pytest.mark.parametrize("stored", FOLDERS, ids=lambda folder: folder.name)
def test_stored_run_opens_whole(stored, tmp_path, capsys):
    run = shutil.copytree(stored, tmp_path / "run")
    then = json.loads((run / "expected.json").read_text())
    rows = then.get("readings", then["observations"]), then["actions"], then["next_observations"]
    assert np.allclose(morec.load_policy(run)(then["observations"]), then["policy"], atol=1e-3)
    assert np.allclose(morec.load_reward(run)(*rows), then["reward"], rtol=1e-2, atol=1e-2)
    stored = json.loads((run / "result.json").read_text())
    assert stored["verdict"] in cli(capsys, "evaluate", run)
    width = morec.load_model(run).step(*rows[:2]).next_observations.shape[1]
    assert width == len(rows[0][0]) and morec.estimate(run, {"own": morec.load_policy(run)})
    cli(capsys, "report", run)
    cli(capsys, "export", run, "--force", tmp_path / "policy.onnx")
    assert (run / "report.html").exists() and (tmp_path / "policy.onnx").exists()


def test_the_current_format_has_a_stored_run(tiny_run):
    assert FOLDERS[-1].name == f"format-{tiny_run.record['format_version']}"


def copy_of(name, tmp_path):
    return shutil.copytree(Path(__file__).parent / name, tmp_path / name)


@pytest.mark.parametrize("word", ["better", "worse"])
def test_a_verdict_of_format_1_stays_what_it_was(tmp_path, capsys, word):
    path = copy_of("format-1", tmp_path) / "result.json"
    words = f"In the model, the new policy does {word} than the logged behaviour."
    path.write_text(json.dumps(json.loads(path.read_text()) | {"verdict": words}))
    assert json.loads(cli(capsys, "evaluate", path.parent, "--json"))["outcome"] == word
    assert word.title() in cli(capsys, "export", path.parent, tmp_path / "x.c", "--force")


@pytest.mark.parametrize("name", ["format-2-finished", "format-3", "format-4"])
def test_the_command_that_made_a_run_returns_it_and_its_parts_serve_another(tmp_path, name):
    folder = copy_of(name, tmp_path)
    stored = json.loads((folder / "result.json").read_text())
    assert stored.items() <= morec.train(point_mass(), STORED, folder).result.items()
    with pytest.raises(morec.MorecError, match=r"sac.epochs = 2, not 3"):
        morec.train(point_mass(), STORED.override({"sac.epochs": 3}), folder)
    reused = morec.train(point_mass(), STORED, tmp_path / "new", reuse=folder)
    rows = [point_mass()[key] for key in ("observations", "actions", "next_observations")]
    assert np.array_equal(morec.load_reward(reused)(*rows), morec.load_reward(folder)(*rows))


def test_an_unfinished_run_of_an_earlier_format_says_how_to_go_on_and_that_works(tmp_path):
    folder, rows = copy_of("unfinished-format-2", tmp_path), point_mass()["observations"]
    with pytest.raises(morec.MorecError, match="another --out, adding --start-from"):
        morec.train(point_mass(), STORED, folder)
    run = morec.train(point_mass(), STORED, tmp_path / "on", start_from=folder)
    previous = morec.load_policy(run, len(run.result["candidates"]) - 1)
    assert np.array_equal(previous(rows), morec.load_policy(folder)(rows))


@pytest.mark.parametrize("name", ["format-2", "format-3", "format-4"])
@pytest.mark.parametrize("damage", ["verdict", "obs_mean", '"obs_scale"', '"logs.step"', "other"])
def test_all_that_decides_an_action_is_checked(tiny_run, tmp_path, capsys, name, damage):
    folder = copy_of(name, tmp_path)
    record = json.loads((path := folder / "config.json").read_text())
    record["units"]["obs_mean"][0] += 0.1 * (damage == "obs_mean")
    text = json.dumps(record)
    path.write_text(text.replace(damage, damage.upper()) if '"' in damage else text)
    if damage == "verdict":
        (folder / "verdict.safetensors").unlink()
    if damage == "other":
        shutil.copy(tiny_run.path("policy"), folder)
    with pytest.raises(SystemExit, match=r"Cannot read .*Restore it"):
        cli(capsys, "export", folder, tmp_path / "x.c", "--force")
    with pytest.raises(morec.MorecError, match="Cannot read"):
        morec.load_policy(folder)

"""Runs that earlier releases wrote. Never regenerate these folders: add one per format version."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import cli

import morec

FOLDERS = sorted(Path(__file__).parent.glob("format-*"))


@pytest.mark.parametrize("stored", FOLDERS, ids=lambda folder: folder.name)
def test_stored_run_opens_whole(stored, tmp_path, capsys):
    run = shutil.copytree(stored, tmp_path / "run")
    then = json.loads((run / "expected.json").read_text())
    rows = then["observations"], then["actions"], then["next_observations"]
    assert np.allclose(morec.load_policy(run)(rows[0]), then["policy"], atol=1e-3)
    assert np.allclose(morec.load_reward(run)(*rows), then["reward"], rtol=1e-2, atol=1e-2)
    assert "estimated_return" in cli(capsys, "evaluate", run)
    cli(capsys, "report", run)
    cli(capsys, "export", run, tmp_path / "policy.onnx")
    assert (run / "report.html").exists() and (tmp_path / "policy.onnx").exists()


def test_the_current_format_has_a_stored_run(tiny_run):
    assert FOLDERS[-1].name == f"format-{tiny_run.record['format_version']}"

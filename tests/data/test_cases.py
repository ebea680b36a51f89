"""Small made-up files, each after a fault of real exports. The values are model-labelled."""

import json
import shlex
from pathlib import Path

import pytest
from helpers import TINY_FLAGS, cli

import morec

FOLDER = Path(__file__).parent / "cases"
CASES = {case["args"][0]: case for case in json.loads((FOLDER / "cases.json").read_text())}
UNREADABLE = ("header_on_line_202.csv", "header_only.csv")
TABLES = [name for name in CASES if name.endswith((".csv", ".txt", ".dat", ".xlsx", ".zip"))]
ROLES = {"state": "temp", "action": "valve", "target": {"temp": 22}, "time": "time"}


@pytest.fixture(autouse=True)
def in_the_folder(monkeypatch):
    monkeypatch.chdir(FOLDER)


@pytest.mark.parametrize("name", CASES)
def test_each_case_gives_its_figures_and_says_what_it_should(name, capsys):
    case = CASES[name]
    if name in UNREADABLE:
        for arguments in (case["args"], [name]):
            with pytest.raises(SystemExit, match=case["says"]):
                cli(capsys, "inspect", *arguments)
        return
    printed = cli(capsys, "inspect", *case["args"], "--json")
    expected = {key: case[key] for key in ("transitions", "episodes", "mean_reward") if key in case}
    assert {key: json.loads(printed)[key] for key in expected} == pytest.approx(expected, abs=1e-4)
    assert case.get("says", "") in printed


@pytest.mark.parametrize("name", [name for name in TABLES if name not in UNREADABLE])
def test_the_suggested_command_runs_and_has_the_roles_right(name, capsys, tmp_path):
    command = shlex.split(json.loads(cli(capsys, "inspect", name, "--json"))["suggested_command"])
    state, action = (command[command.index(flag) + 1] for flag in ("--state", "--action"))
    assert "temp" in state or state == "2"
    assert (
        action in ("valve", "number.valve", "voltage", "setpoint", "3")
        and "occupied" not in command
    )
    result = cli(
        capsys, *command[1:], *TINY_FLAGS, "--refine.epochs=0", "--out", tmp_path, "--json"
    )
    assert json.loads(result)["rows"] >= 49


def test_a_declared_code_and_an_offered_time_column_take_effect(capsys):
    arguments = [*CASES["sentinel_9999.csv"]["args"], "--json"]
    assert "'temp' holds -9999 in lines 12 and 32" in cli(capsys, "inspect", *arguments)
    mended = json.loads(cli(capsys, "inspect", *arguments, "--missing", "-9999"))
    figures = [mended[key] for key in ("transitions", "episodes", "mean_reward")]
    assert figures == pytest.approx([55, 3, -2.8271], abs=1e-4)
    timed = morec.load_dataset("unnamed_time.csv", **ROLES | {"time": "1"})
    assert (len(timed), len(timed.episode_starts)) == (58, 2)


def test_off_among_set_points_is_a_gap():
    data = morec.load_dataset("setpoint_off.csv", **ROLES | {"action": "setpoint"})
    assert (len(data), len(data.episode_starts), data.actions.min()) == (49, 2, 20)


def test_dates_and_boundaries_count_without_their_flags():
    dated = morec.load_dataset("date_and_time_columns.csv", **ROLES)
    assert (len(dated), dated.about["interval"]) == (58, 300)
    cut = morec.load_dataset("gym_truncated.csv", state="temp", action="valve", reward="reward")
    assert cut.episode_lengths.tolist() == [19, 19, 19]
    with pytest.raises(morec.MorecError, match="--time Time --date Date"):
        morec.load_dataset("date_and_time_columns.csv", **ROLES | {"time": "Date"})

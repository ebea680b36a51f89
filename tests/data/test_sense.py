"""Rows in other orders, layouts and conventions. The files' expected values are model-labelled."""

import gzip
import json
import os
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import STEPS, cli, point_mass
from hypothesis import given
from hypothesis import strategies as st

import morec
from morec import atomic
from morec.data import unpack
from reproduce.plant import battery
from reproduce.plant.loops import LOOPS

FOLDER = Path(__file__).parent / "layouts"
CASES = {case["args"][0]: case for case in json.loads((FOLDER / "cases.json").read_text())}
ROLES = {"state": ["x", "y"], "action": ["u", "v"], "reward": "r"}


@pytest.mark.parametrize("name", CASES)
def test_each_file_gives_its_figures_and_its_suggestion_runs(name, capsys, monkeypatch):
    monkeypatch.chdir(FOLDER)
    case, printed = CASES[name], cli(capsys, "inspect", *CASES[name]["args"], "--json")
    found, keys = json.loads(printed), {"transitions", "episodes", "terminals", "mean_reward"}
    for key in keys & set(case):
        assert found[key] == pytest.approx(case[key], abs=1e-4)
    assert case.get("says", "") in printed
    if command := found.get("suggested_command"):
        read = json.loads(cli(capsys, "inspect", *shlex.split(command)[2:], "--json"))
        assert read["transitions"] >= 57


def table(episodes=4):
    logs = point_mass(episodes)
    keys = "observations", "actions", "rewards", "next_observations"
    names = ["x", "y", "u", "v", "r", "next_x", "next_y"]
    frame = pd.DataFrame(np.column_stack([logs[key] for key in keys]), columns=names)
    return frame.assign(unit=frame.index // STEPS, t=10.0 * frame.index)


def transitions(data):
    rows = np.column_stack([data.observations, data.actions, data.rewards, data.next_observations])
    return sorted(map(tuple, rows.round(5).tolist()))


@given(st.permutations(range(STEPS)), st.booleans())
def test_any_shuffle_reads_the_same_with_times_or_next_columns(order, timed):
    frame = table(1).drop(columns=["next_x", "next_y"] if timed else "t")
    roles = ROLES | ({"time": "t"} if timed else {})
    clean, shuffled = (morec.load_dataset(x, **roles) for x in (frame, frame.iloc[order]))
    assert transitions(shuffled) == transitions(clean)


@given(st.integers(3, 8))
def test_units_in_turn_are_refused_with_the_flag_that_reads_them(units):
    frame = table(units).drop(columns=["next_x", "next_y"])
    mixed = frame.iloc[np.argsort(frame.index % STEPS, kind="stable")]
    with pytest.raises(morec.MorecError, match="--episode unit"):
        morec.load_dataset(mixed, **ROLES)
    clean, sorted_out = (morec.load_dataset(x, **ROLES, episode="unit") for x in (frame, mixed))
    assert transitions(sorted_out) == transitions(clean)


@pytest.mark.parametrize("time_first", [False, True])
def test_arrays_with_an_axis_of_environments_read_as_flat_ones(time_first):
    flat = point_mass()
    stacked = {key: x.reshape(30, STEPS, *x.shape[1:]) for key, x in flat.items()}
    stacked = {key: x.swapaxes(0, 1) if time_first else x for key, x in stacked.items()}
    assert morec.load_dataset(stacked).checksum == morec.load_dataset(flat).checksum


def test_a_name_may_hold_a_line_break_but_no_escape_code_is_printed(tmp_path, capsys):
    frame = table(2)[["x", "u", "r"]].set_axis(["Temp\n(C)", "\x1b[2Jvalve", "r"], axis=1)
    frame.to_csv(path := tmp_path / "log.csv", index=False)
    data = morec.load_dataset(path, state="Temp (C)", action="2", reward="r")
    assert data.observations[:, 0] == pytest.approx(frame.iloc[:-1, 0])
    printed = cli(capsys, "inspect", path)
    assert "\x1b" not in printed and "\\x1b[2Jvalve" in printed


def test_a_file_that_another_program_holds_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    refusals, replace = [PermissionError()] * 2, os.replace

    def busy(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", busy)
    atomic.write_text(tmp_path / "x", "new")
    assert (tmp_path / "x").read_text() == "new" and not refusals


def test_a_controller_that_begins_at_rest_is_not_taken_for_a_filler_row():
    logs = point_mass()
    actions = logs["actions"].reshape(30, STEPS, 2) * (np.arange(STEPS) > 0)[:, None]
    following = 0.2 * actions.cumsum(axis=1)
    rows = {"observations": following - 0.2 * actions, "actions": actions}
    rows = {key: x.reshape(-1, 2) for key, x in rows.items()}
    rewards = -np.abs(following).sum(axis=2).ravel()
    data = morec.load_dataset(rows | {"rewards": rewards, "timeouts": logs["timeouts"]})
    assert data.next_observations == pytest.approx(data.observations + 0.2 * data.actions, abs=1e-5)
    assert data.rewards == pytest.approx(-np.abs(data.next_observations).sum(axis=1), abs=1e-5)


@pytest.mark.parametrize("late", [["u", "v", "r"], ["r"]])
def test_actions_and_rewards_in_the_row_that_they_led_to_are_moved_up(late):
    frame = table(10).drop(columns=["next_x", "next_y", "t"]).assign(r=lambda x: -x.u.abs())
    shifted = frame.assign(**frame.groupby("unit")[late].shift(fill_value=0))
    clean, read = (morec.load_dataset(x, **ROLES, episode="unit") for x in (frame, shifted))
    assert transitions(read) == transitions(clean) and "moved up" in " ".join(read.notes)
    kept = morec.load_dataset(shifted, **ROLES, episode="unit", late="none")
    assert kept.rewards[0] == 0 and "moved up" not in " ".join(clean.notes + kept.notes)


@given(st.floats(0.1, 3), st.floats(0, 0.2), st.floats(0, 1))
def test_a_controllers_answer_is_never_taken_for_a_late_action(gain, reset, memory):
    rng, y, integral, rows = np.random.default_rng(0), 0.0, 0.0, []
    for _ in range(300):
        rows.append((y, u := integral - gain * y))
        y, integral = memory * y + 0.1 * u + rng.normal(), integral - reset * y
    frame = pd.DataFrame(rows, columns=["y", "u"]).assign(t=range(300))
    data = morec.load_dataset(frame, state="y", action="u", target="y=0", time="t")
    assert data.actions[:, 0] == pytest.approx(np.array(rows)[:-1, 1], rel=1e-5)


@pytest.mark.parametrize("fault", ["word", "cut", "empty"])
def test_a_fault_in_one_of_many_files_costs_only_its_own_rows(tmp_path, fault):
    frame = table(30)[["t", "x", "y", "u", "v", "r"]].round(3).astype(str)
    for index in range(30):
        own = frame[index * STEPS :][:STEPS].copy()
        if index == 7:
            own.iloc[5, 1] = "Bad Input" if fault == "word" else own.iloc[5, 1]
            own = own[:0] if fault == "empty" else own
        text = own.to_csv(index=False, lineterminator="\n")
        (tmp_path / f"{index:02}.csv").write_text(
            text[:-9] if (fault, index) == ("cut", 7) else text
        )
    data = morec.load_dataset(tmp_path, **ROLES, time="t")
    assert len(data) == 30 * (STEPS - 1) - {"word": 2, "cut": 1, "empty": STEPS - 1}[fault]
    assert any("07.csv" in note for note in data.notes)


def test_roles_that_the_rows_do_not_tell_are_left_open(tmp_path, capsys):
    walks = np.random.default_rng(0).normal(size=(500, 3)).cumsum(axis=0)
    pd.DataFrame(walks, columns=["north", "east", "west"]).to_csv(
        path := tmp_path / "x.csv", index=False
    )
    found = json.loads(cli(capsys, "inspect", path, "--json"))
    assert found["suggested_command"] is None and found["columns"] == ["north", "east", "west"]
    assert "--state STATE --action ACTION" in found["roles_left_open"]


def test_sunshine_and_load_are_context(tmp_path, capsys):
    table = battery.logs(0).rename(columns={"sun": "pv", "charge": "soc", "kW": "batt"})
    table.drop(columns=["bought", "sold"]).to_csv(path := tmp_path / "x.csv", index=False)
    words = cli(capsys, "inspect", path)
    assert "--state soc --action batt" in words and "--context pv load price" in words


def test_an_output_that_jumps_with_a_set_point_is_an_action(tmp_path, capsys):
    LOOPS["column"].write_logs(tmp_path / "logs", 0)
    for path in (tmp_path / "logs").iterdir():
        names = ["time", "x", "y", "x_sp", "y_sp", "p", "q"]
        pd.read_csv(path).drop(columns="trip").set_axis(names, axis=1).to_csv(path, index=False)
    words = cli(capsys, "inspect", tmp_path / "logs")
    assert "--action p q" in words and "--target x=x_sp y=y_sp" in words


def test_an_oversized_gzip_is_refused_from_its_beginning(tmp_path, monkeypatch):
    monkeypatch.setattr(unpack, "CHUNK", 2**16)
    monkeypatch.setattr(unpack, "MOST_BYTES", 2**22)
    member = gzip.compress(np.random.default_rng(0).bytes(2**16).hex().encode())
    (path := tmp_path / "x.csv.gz").write_bytes(30 * member + b"damage" * 10**6 + member)
    with pytest.raises(morec.MorecError, match="bytes or more unpacked"):
        morec.load_dataset(path)


@pytest.mark.parametrize(("step", "interval"), [(15 / 1440, 900), (0.01, 0.01)])
def test_a_spreadsheets_days_become_seconds_and_seconds_stay(step, interval):
    frame = table(2)[["x", "y", "u", "v", "r"]].assign(t=lambda x: 46027.25 + step * x.index)
    assert morec.load_dataset(frame, **ROLES, time="t").about["interval"] == interval

"""Cells that are no readings stay out of the data, and odd readings that are real stay in."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import morec
from morec.plant.tables.spec import NeedsColumns

LAYOUTS = Path(__file__).parent / "layouts"
ROWS = 1000
ROLES = {"state": "room", "context": "outside", "action": "valve", "target": "room=wanted"}
OUTAGE = range(500, 570)


def room_log():
    rng, steps = np.random.default_rng(0), np.arange(ROWS)
    outside = 4 + 6 * np.sin(steps / 46) + rng.normal(0, 0.1, ROWS)
    wanted, room, valve = np.repeat(rng.integers(18, 24, 20), 50), [20.0], []
    for t in steps:
        valve.append(np.clip(50 + 5 * (wanted[t] - room[t]) + rng.normal(0, 3), 0, 100))
        room.append(room[t] + 0.02 * (outside[t] - room[t]) + 0.007 * valve[t])
    columns = {"room": room[:-1], "outside": outside, "wanted": wanted, "valve": valve}
    return pd.DataFrame(columns, dtype=float).round(2).assign(time=300 * steps)


LOG = room_log()


def read(frame, **roles):
    return morec.load_dataset(frame, **ROLES | {"time": "time"} | roles)


def with_cells(column, rows, value, frame=LOG):
    return frame.assign(**{column: frame[column].mask(frame.index.isin(rows), value)})


def assert_left_out(column, rows, value, **roles):
    data = read(with_cells(column, rows, value), **roles)
    assert data.checksum == read(with_cells(column, rows, np.nan)).checksum
    assert any(repr(column) in note and "--missing" in note for note in data.notes)


@pytest.mark.parametrize("column", ["room", "outside", "wanted", "valve"])
@pytest.mark.parametrize("code", [-9999, -99.9, 999, 32767, 6553.5, -127, -273.15])
def test_one_error_code_reads_as_an_empty_cell(column, code):
    assert_left_out(column, [9], code)


def test_codes_reach_no_limit_even_if_they_fill_a_file(tmp_path):
    with_cells("room", [9], -9999, with_cells("valve", [20], -9999)).to_csv(tmp_path / "a.csv")
    LOG.assign(room=9999).to_csv(tmp_path / "b.csv")
    data = read(tmp_path)
    assert len(data) == ROWS - 4 and data.actions.min() == pytest.approx(LOG.valve.min())
    rooms = np.append(data.observations[:, 0], data.next_observations[:, 0])
    assert (rooms.min(), rooms.max()) == pytest.approx((LOG.room.min(), LOG.room.max()))


@pytest.mark.parametrize("column", ["room", "outside"])
@pytest.mark.parametrize("rows", [OUTAGE, range(70), range(930, ROWS), range(100, 800), [60, 360]])
def test_a_dead_sensors_zeros_read_as_empty_cells(column, rows):
    assert_left_out(column, rows, 0)


def test_a_coded_reward_is_left_out_but_a_final_penalty_stays():
    rows = with_cells("r", [9, 600], -9999, LOG.assign(r=-LOG.valve, trip=LOG.index == 600))
    data = read(rows, target=None, reward="r", terminal="trip")
    assert len(data) == ROWS - 2
    assert data.terminals[data.rewards < -100].tolist() == [True]


def test_a_frozen_sensor_is_left_out():
    assert_left_out("room", range(430, 500), LOG.room[430])


def test_a_controller_that_answers_a_dead_sensor_does_not_excuse_it():
    data = read(with_cells("valve", OUTAGE, 100, with_cells("room", OUTAGE, 0)))
    assert len(data) == ROWS - 72 and data.observations[:, 0].min() > 15


@pytest.mark.parametrize("value", [0, -9999])
def test_faults_are_left_out_of_whole_transitions(value):
    rows = with_cells("room", OUTAGE, value).assign(next_room=lambda x: x.room.shift(-1))
    data = read(rows)
    assert len(data) == ROWS - 72 and data.next_observations[:, 0].min() > 15


@pytest.mark.parametrize(
    ("column", "rows", "value"),
    [
        ("room", [9], 255),
        ("room", [9, 90, 400], 85),
        ("outside", [9], -1000),
        ("valve", [9], -1),
        ("valve", [9], 1_000_000),
        ("room", [row for row in range(ROWS) if row % 200 > 130], 0),
    ],
)
def test_a_doubtful_value_is_refused_with_both_ways_to_read_it(column, rows, value):
    frame = with_cells(column, rows, value)
    with pytest.raises(morec.MorecError, match=f"--missing {column}={value}.*--missing none"):
        read(frame)
    assert_left_out(column, rows, value, missing=f"{column}={value}")
    assert len(read(frame, missing="none")) == ROWS - 1


def test_a_value_that_would_overflow_is_refused():
    with pytest.raises(morec.MorecError, match=r"line 10.*--missing 9\.9e\+37"):
        read(with_cells("room", [9], 9.9e37))


@pytest.mark.parametrize("named_time", [False, True])
def test_shuffled_rows_need_their_times(named_time):
    shuffled = LOG.sample(frac=1, random_state=0)
    if named_time:
        assert read(shuffled).checksum == read(LOG).checksum
    else:
        with pytest.raises(morec.MorecError, match=r"shuffled.*--time.*--missing none"):
            read(shuffled, time=None)
        assert len(read(shuffled, time=None, missing="none")) == ROWS - 1


def test_missing_none_keeps_everything():
    data = read(with_cells("valve", [9], -9999, with_cells("room", OUTAGE, 0)), missing="none")
    assert (len(data), data.actions.min(), data.observations[:, 0].min()) == (ROWS - 1, -9999, 0)


REAL = {
    "clean": LOG,
    "spike": with_cells("room", [500], 91.3),
    "shut valve": with_cells("valve", OUTAGE, 0),
    "pulse width": LOG.assign(valve=255 * (LOG.valve > 50)),
    "coarse sensor": LOG.assign(room=LOG.room.round()),
    "about zero": LOG.assign(room=(LOG.room - 21).round(1), outside=LOG.outside.round()),
    "sunshine": LOG.assign(outside=(100 * LOG.outside - 400).clip(lower=0)),
    "price peak": with_cells("outside", [500], 3000, LOG.assign(outside=80 + 3 * LOG.outside)),
    "holiday": with_cells("outside", range(200, 800), 20, LOG.assign(outside=LOG.wanted)),
}


@pytest.mark.parametrize("name", REAL)
def test_real_readings_are_kept(name):
    data = read(REAL[name], time=None)
    assert data.observations[:, :2] == pytest.approx(REAL[name][["room", "outside"]][:-1].values)


@pytest.mark.parametrize("role", ["state", "context"])
@pytest.mark.parametrize(
    ("pump", "rests"),
    [
        ("speed", OUTAGE),
        ("speed", range(100)),
        ("switch", OUTAGE),
        ("unlogged", [row for row in range(ROWS) if row % 200 > 170]),
    ],
)
def test_a_flow_that_rests_at_zero_is_read(role, pump, rests):
    rng, runs = np.random.default_rng(0), ~LOG.index.isin(rests)
    speed = np.repeat(rng.uniform(50, 80, ROWS // 10), 10)
    flow = runs * (speed / 2 + rng.normal(0, 0.3, ROWS))
    action = {"speed": runs * speed, "switch": 1.0 * runs, "unlogged": speed}[pump]
    roles = {"state": ["room", "flow"], "context": None} if role == "state" else {role: "flow"}
    data = read(LOG.assign(flow=flow, valve=action), **roles, late="none")
    assert data.observations[:, 1] == pytest.approx(flow[:-1])


def test_of_three_flags_only_terminated_is_terminal():
    with pytest.raises(NeedsColumns, match="--reward reward --terminal terminated"):
        morec.load_dataset(path := LAYOUTS / "three_flags.csv")
    roles = {"state": ["pos", "speed"], "action": "force", "reward": "reward"}
    for terminal in ("terminated", "done"):
        data = morec.load_dataset(path, **roles, terminal=terminal)
        assert (len(data), len(data.episode_starts), data.terminals.sum()) == (57, 4, 1)


def test_zones_that_share_their_times_are_refused_with_the_flag_that_reads_them():
    roles = {"state": "temp", "action": "valve", "target": "temp=22", "time": "time"}
    with pytest.raises(morec.MorecError, match="--episode zone"):
        morec.load_dataset(path := LAYOUTS / "two_zones.csv", **roles)
    data = morec.load_dataset(path, **roles, episode="zone")
    assert data.episode_lengths.tolist() == [39, 39]
    assert data.rewards.mean() == pytest.approx(-1.9974, abs=1e-4)

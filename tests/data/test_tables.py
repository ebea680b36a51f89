import codecs
import json
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import cli

import morec
from morec.data import unpack
from morec.data.units import Units
from morec.data.windows import Windows, choose_history
from morec.plant.cost import Cost
from morec.settings import LogsSettings

FRAME = pd.DataFrame(
    {
        "Time": pd.date_range("2024-03-12 23:59:30", periods=8, freq="10s"),
        "Temp °C": [20.5, 21.25, 22.0, -1.5, 1234.5, 25.0, 26.0, 27.5],
        "Power": [0.0, 10, 20, 30, 40, 50, 60, 70],
    }
)
ROLES = {"state": ["Temp °C"], "action": "Power", "target": {"Temp °C": 25}, "time": "Time"}
CLEAN = FRAME.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)


def read(tmp_path, content, **roles):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return morec.load_dataset(path, **ROLES | roles)


def dated(spelling):
    return FRAME.to_csv(index=False, date_format=spelling)


def assert_is_the_frame(data):
    temperature = FRAME["Temp °C"].to_numpy()
    assert data.observations[:, 0].tolist() == temperature[:-1].tolist()
    assert data.next_observations[:, 0].tolist() == temperature[1:].tolist()
    assert data.actions[:, 0].tolist() == [0, 10, 20, 30, 40, 50, 60]
    assert data.rewards.tolist() == (-abs(temperature[1:] - 25)).tolist()
    assert (data.episode_lengths.tolist(), data.about["interval"]) == ([7], 10)


VARIANTS = {
    "clean": CLEAN,
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "case and spaces": HEADER.upper().replace(",", " , ") + "\n" + BODY.replace(",", " , "),
    "title": "sep=,\nHeater test, rig 2\n\n" + CLEAN,
    "units": f"{HEADER}\ns,°C,%\n{BODY}",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "totals": CLEAN + "Total,1375.25,280\nEnd of report\n",
    "minus sign": CLEAN.replace("-1.5", "−1.5"),
    "accountants": CLEAN.replace("-1.5", "(1.5)"),
    "trailing minus": CLEAN.replace("-1.5", "1.5-"),
    "full-width digits": CLEAN.replace("22.0", "２２．０").replace("2024", "２０２４"),
    "newest first": FRAME[::-1].to_csv(index=False),
    "iso": dated("%Y-%m-%dT%H:%M:%S+01:00"),
    "german": dated("%d.%m.%Y %H:%M:%S"),
    "british": dated("%d/%m/%Y %H:%M:%S"),
    "american": dated("%m/%d/%Y %I:%M:%S %p"),
    "month names": dated("%d %b %Y %H:%M:%S"),
    "clock": dated("%H:%M:%S"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_files_as_people_save_them_read_like_the_clean_one(tmp_path, variant):
    assert_is_the_frame(read(tmp_path, VARIANTS[variant]))


def test_workbooks_parquet_and_frames_read_alike(tmp_path):
    FRAME.to_excel(tmp_path / "log.xlsx", index=False, startrow=2)
    FRAME.set_index("Time").to_parquet(tmp_path / "log.parquet")
    for source in (tmp_path / "log.xlsx", tmp_path / "log.parquet", FRAME):
        assert_is_the_frame(morec.load_dataset(source, **ROLES))
    assert morec.load_dataset(tmp_path, **ROLES).episode_lengths.tolist() == [7, 7]
    for path in list(tmp_path.iterdir()):
        path.write_bytes(path.read_bytes()[:500])
        with pytest.raises(morec.MorecError, match="truncated"):
            morec.load_dataset(path, **ROLES)


@pytest.mark.parametrize(
    ("content", "lengths", "note"),
    [
        (FRAME.drop(3).to_csv(index=False), [2, 3], "1 gaps in time.*line 4"),
        (CLEAN.replace("-1.5", ""), [2, 3], "1 rows with empty cells.*line 5"),
        (CLEAN.replace("-1.5", "#N/A"), [2, 3], "empty cells"),
        (CLEAN.replace("30.0", ""), [3, 3], "empty cells"),
        (CLEAN + CLEAN, [7, 7], "header repeats"),
    ],
)
def test_gaps_split_episodes_and_nothing_is_invented(tmp_path, content, lengths, note):
    data, temperature = read(tmp_path, content), FRAME["Temp °C"].tolist()
    assert data.episode_lengths.tolist() == lengths
    assert pd.Series(data.notes).str.contains(note).any()
    for now, following in zip(data.observations[:, 0], data.next_observations[:, 0], strict=True):
        assert temperature[temperature.index(now) + 1] == following


@pytest.mark.parametrize(
    ("content", "roles", "message"),
    [
        (CLEAN, {"action": "Powr"}, "no column 'Powr'.*nearest are: Power"),
        (CLEAN.replace("-1.5", "oops"), {}, "line 5, column 'Temp °C' holds 'oops'"),
        (CLEAN.replace("-1.5", "1e99"), {}, "line 5.*overflow"),
        (CLEAN.replace("-1.5", "-1,5"), {}, "line 5 has more cells"),
        (CLEAN.replace("-1.5", '"-1,5"'), {}, "line 5.*mixes decimal"),
        ("Temp °C;Power\n1,234;1\n2,345;2\n", {"time": None}, "--decimal"),
        (
            dated("%d/%m/%Y %H:%M:%S").replace("12/", "01/").replace("13/", "02/"),
            {},
            "--time-format",
        ),
        (CLEAN.replace("2024-03-13 00:00:10", "soon"), {}, "line 6.*no time"),
        (dated("%Y-%m-%d"), {}, "same time"),
        (CLEAN.replace("Time", "Power"), {"time": None}, "2 columns named"),
        (HEADER, {}, "no transition"),
        ("", {}, "no header"),
        (bytes(range(256)), {}, "not a text table"),
        (CLEAN.encode("utf-16-le"), {}, "UTF-16 with no byte order mark"),
        (CLEAN.encode("cp850"), {}, "another encoding: save it as UTF-8"),
        (b"Rig M\xfcller\n" + CLEAN.encode(), {}, "another encoding: save it as UTF-8"),
        (CLEAN, {"target": ["Power=3"]}, "not a --state column"),
        (CLEAN, {"target": ["Temp °C=warm"]}, "warm"),
        (CLEAN, {"target": ["Temp °C="]}, "COLUMN=NUMBER"),
        (CLEAN, {"target": ["Temp °C=nan"]}, "COLUMN=NUMBER"),
        (CLEAN, {"reward": "Power"}, "one of --reward"),
        (CLEAN, {"context": "power"}, "named twice"),
        (CLEAN, {"context": "3"}, "named twice"),
        (CLEAN, {"episode": "Power"}, "named twice"),
        (CLEAN, {"target": ["Temp °C=25", "temp °C=26"]}, "twice, with different values"),
        (CLEAN, {"band": ["Temp °C=20:30", "Temp °C=20:"]}, "twice, with different values"),
        (CLEAN, {"weight": ["Temp °C=1", "Temp °C=2"]}, "twice, with different values"),
        (CLEAN, {"late": ["none", "Power"]}, "--late names 'none'"),
        (CLEAN, {"missing": "Powr=0"}, "--missing names 'Powr'"),
        (CLEAN, {"cost": "Power # + Time"}, "Cannot read --cost"),
        (CLEAN, {"cost": "(Power # + 1\n)"}, "Cannot read --cost"),
        (CLEAN, {"cost": "r`Power`"}, "Cannot read --cost"),
        (CLEAN, {"cost": "`Po` `wer`"}, "Cannot read --cost"),
        (CLEAN, {"cost": "max(Power)"}, "Cannot read --cost"),
        (",".join(["x"] * 10_002), {}, "limit is 10,000"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_doubt_is_refused_with_its_cause(tmp_path, content, roles, message):
    with pytest.raises(morec.MorecError, match=message):
        read(tmp_path, content, **roles)


def test_a_repeat_is_harmless(tmp_path):
    twice = {"state": 2 * ["Temp °C"], "target": ["Temp °C=25", "temp °C=25.0"], "context": None}
    assert_is_the_frame(read(tmp_path, CLEAN, **twice))


@pytest.mark.parametrize("array", [np.array, torch.tensor])
@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("max(a, 0)", [0, 0.5, 3]),
        ("min(1, a)", [-2, 0.5, 1]),
        ("max(a, `b #2`) + min(2, 3)", [3, 3, 5]),
        ("min(a, `b #2`, 0.75, 1e20)", [-2, 0.5, 0.75]),
    ],
)
def test_a_cost_takes_min_and_max(array, text, values):
    columns = {"a": array([-2, 0.5, 3]), "b #2": array([1.0, 1, 1])}
    assert Cost(text)(columns.__getitem__).tolist() == values


def test_flags_settle_doubt_and_limits_come_first(tmp_path, monkeypatch):
    content = "Temp °C;Power\n1,234;1\n2,345;2\n"
    for mark, value in (("comma", 1.234), ("point", 1234)):
        assert read(tmp_path, content, time=None, decimal=mark).observations[0] == pytest.approx(
            value
        )
    monkeypatch.setattr(unpack, "MOST_BYTES", 100)
    with pytest.raises(morec.MorecError, match="bytes; the limit is 100"):
        read(tmp_path, CLEAN)


def test_episodes_terminals_context_and_functions():
    frame = pd.DataFrame(
        {"run": [*"ababab"], "x": range(6), "door": 0, "u": 1, "r": 2, "end": [0] * 5 + [1]}
    )
    roles = {"state": "x", "action": "u", "context": "door", "episode": "run"}
    data = morec.load_dataset(frame, reward="r", terminal="end", **roles)
    assert data.observations.tolist() == [[0, 0], [2, 0], [1, 0], [3, 0], [5, 0]]
    assert data.terminals.tolist() == data.unknown_next.tolist() == [False] * 4 + [True]
    data = morec.load_dataset(
        frame, reward=lambda s, a, n: n[:, 0], terminal=lambda s, a, n: n[:, 0] > 4, **roles
    )
    assert (data.rewards.tolist(), data.terminals.tolist()) == ([2, 4, 3, 5], [0, 0, 0, 1])
    with pytest.raises(morec.MorecError, match="'reward function' has 1 rows"):
        morec.load_dataset(frame, reward=lambda s, a, n: [1.0], **roles)


def test_inspect_suggests_a_command_that_reads(real_data, capsys):
    listing = json.loads(cli(capsys, "inspect", real_data / "tclab", "--json"))
    assert listing["columns"] == ["Time", "T1", "T2", "Q1", "Q2"]
    assert "--state T1 T2 --action Q1 --target T1=" in listing["suggested_command"]
    summary = json.loads(
        cli(capsys, "inspect", *listing["suggested_command"].split()[2:], "--json")
    )
    assert summary["episodes"] >= 13 and 11_700 < summary["transitions"] <= 11_784


def test_windows_hold_earlier_readings_and_mean_actions():
    frame = pd.DataFrame({"x": np.arange(8.0), "u": 10 * np.arange(8.0), "c": np.arange(8.0)})
    data = morec.load_dataset(frame, state="x", context="c", action="u", reward="x")
    same = Units(*map(np.array, ([0.0, 0], [1.0, 1], [-1.0], [1.0], 0.0, 1.0)))
    windows = Windows(data, same, history=2, step=2)
    s, a, r, s_next = [2, 2, 0, 0, 5], [25], [2.5], [4, 2, 2, 2, 25]
    table = windows.table(*windows.rows())
    assert len(table) == 4 and table[0].tolist() == [*s, *a, *r, *s_next, 0]
    with pytest.raises(morec.MorecError, match="Lower --history"):
        Windows(data, same, history=9).rows()


@pytest.mark.parametrize(("delay", "history"), [(0, 1), (3, 8)])
def test_the_models_history_covers_the_plants_delay(delay, history):
    u, x = np.random.default_rng(0).uniform(-1, 1, 2000), np.zeros(2000)
    for t in range(delay, 1999):
        x[t + 1] = 0.9 * np.tanh(x[t]) + 0.3 * u[t - delay]
    data = morec.load_dataset(pd.DataFrame({"x": x, "u": u}), state="x", action="u", reward="x")
    assert choose_history(data, Units.fit(data, LogsSettings()), step=1) == history


def test_minari_by_id_and_folder(real_data, monkeypatch, tmp_path):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(real_data / "minari"))
    folder = real_data / "minari/D4RL/door/human-v2"
    data = morec.load_dataset("D4RL/door/human-v2")
    assert (len(data), len(data.episode_starts)) == (6729, 25)
    assert data.checksum == morec.load_dataset(folder).checksum
    with h5py.File(folder / "data/main_data.hdf5") as file:
        start, length = data.episode_starts[10], data.episode_lengths[10]
        expected = file["episode_10/observations"][1:]
    assert np.allclose(data.next_observations[start : start + length], expected, atol=1e-5)
    shutil.copytree(folder, tmp_path / "copy", copy_function=shutil.copyfile)
    (tmp_path / "copy/data/metadata.json").write_text("{")
    with pytest.raises(morec.MorecError, match=r"metadata\.json"):
        morec.load_dataset(tmp_path / "copy")
    with pytest.raises(morec.MorecError, match="minari download D4RL/pen/human-v2"):
        morec.load_dataset("D4RL/pen/human-v2")

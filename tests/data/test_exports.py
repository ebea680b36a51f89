"""What historians, controllers and spreadsheets write."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pyarrow
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import morec
from morec.data import unpack
from morec.plant.tables.spec import NeedsColumns

ROLES = {"state": "temp", "action": "valve", "target": {"temp": 22}, "time": "time"}


def random_log(rows=40, seed=0, start="2023-12-31 21:00", minutes=15):
    rng = np.random.default_rng(seed)
    valve, temp = np.repeat(rng.integers(0, 100, rows), 3)[:rows].astype(float), [20.0]
    for opening in valve[:-1]:
        temp.append(round(0.9 * temp[-1] + 0.04 * opening + rng.normal(0, 0.05), 2))
    return pd.DataFrame(
        {
            "time": pd.date_range(start, periods=rows, freq=f"{minutes}min"),
            "temp": temp,
            "valve": valve,
        }
    )


LOG = random_log()
CSV = LOG.to_csv(index=False, float_format="%.2f")


def read(tmp_path, content, name="log.csv", **roles):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return morec.load_dataset(tmp_path / name, **ROLES | roles)


def assert_is(data, log=LOG, interval=900):
    assert data.episode_lengths.tolist() == [len(log) - 1]
    assert np.allclose(data.observations[:, 0], log.temp[:-1])
    assert np.allclose(data.next_observations[:, 0], log.temp[1:])
    assert np.allclose(data.actions[:, 0], log.valve[:-1])
    assert data.about.get("interval") == interval


def zipped(content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/log", content)
        archive.writestr("__MACOSX/._log", b"\0")
    return stream.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("log.csv")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()


PACKERS = [
    bytes,
    gzip.compress,
    bz2.compress,
    lzma.compress,
    zipped,
    tarred,
    lambda x: pyarrow.compress(x, "zstd", asbytes=True),
]
STAMPS = [
    "%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d-%b-%y %H:%M:%S", "%H:%M",
    "%Y%m%d%H%M%S", "%Y%m%d%H%M", "%Y%m%dT%H%M%S", "%y%m%d%H%M%S", "%m/%d %H:%M:%S",
    "%b %d %H:%M:%S", "%Y-%m-%d %H:%M:%S CET", "%Y-%m-%dT%H:%M:%S-05:00 New_York",
    "%a %b %d %H:%M:%S UTC %Y", "%H%M%S", "DT#%Y-%m-%d-%H:%M:%S",
    "%Y-%m-%d %H:%M (Eastern Standard Time)",
]  # fmt: skip


@settings(max_examples=80, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    seed=st.integers(0, 1000),
    separator=st.sampled_from(",;\t|"),
    stamp=st.sampled_from(STAMPS),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    pack=st.sampled_from(PACKERS),
    layout=st.sampled_from(["wide", "long", "on change", "no header", "newest first"]),
    quirks=st.sets(st.sampled_from(["comma", "units", "title", "labels", "mark", "total"])),
)
def test_a_random_log_in_a_random_dialect_reads_back(
    tmp_path, seed, separator, stamp, encoding, ending, pack, layout, quirks
):
    log, roles = random_log(seed=seed), {}
    cells = pd.DataFrame({"time": log.time.dt.strftime(stamp)})
    for name, unit in (("temp", " °C"), ("valve", "%")):
        text = log[name].map("{:.2f}".format).str.replace(".", "," if "comma" in quirks else ".")
        cells[name] = text + unit * ("units" in quirks)
    if layout == "on change":
        cells["valve"] = cells.valve.where(log.valve.diff() != 0, "")
    elif layout == "long":
        cells = cells.melt("time", var_name="tag", ignore_index=False).sort_index(kind="stable")
    elif layout == "newest first":
        cells = cells[::-1]
    header, *lines = cells.to_csv(index=False, sep=separator).splitlines()
    head = ["# " * ("mark" in quirks) + header] + [separator.join(["", "AI 1", "AO 1"])] * (
        "labels" in quirks
    )
    if layout == "no header":
        head, roles = [], {"time": 1, "state": 2, "action": 3, "target": {2: 22}}
    lines = ["Heater test"] * ("title" in quirks) + head + lines + ["Total"] * ("total" in quirks)
    content = pack("".join(line + ending for line in lines).encode(encoding))
    assert_is(read(tmp_path, content, "log.dat", **roles), log)


@pytest.mark.parametrize("mark", ["#", "# ", "% ", "// ", "#Fields: "])
@pytest.mark.parametrize("separator", [",", " ", "\t"])
def test_a_comment_mark_before_the_header_moves_no_name(tmp_path, mark, separator):
    text = LOG.assign(time=900 * LOG.index, other=1).to_csv(index=False, sep=separator)
    assert_is(read(tmp_path, f"# made by the logger\n{mark}{text}"))


def test_a_hash_in_a_label_or_a_value_is_no_comment(tmp_path):
    for separator in " ,":
        counted = LOG.assign(time=900 * LOG.index).to_csv(sep=separator, index_label="#")
        assert_is(read(tmp_path, counted))
    assert_is(read(tmp_path, CSV.replace("valve", "valve #2"), action="valve #2"))
    batches = LOG.set_index(pd.Index(["A"] * 30 + ["#7"] * 10, name="batch")).to_csv()
    assert read(tmp_path, batches, episode="batch").episode_lengths.tolist() == [29, 9]
    lines = CSV.splitlines(keepends=True)
    lines[11] = "#" + lines[11]
    assert read(tmp_path, "".join(lines), time=None).episode_lengths.tolist() == [9, 28]


def test_names_between_spaces_must_match_the_columns(tmp_path):
    body = LOG.to_csv(index=False, header=False).replace(",", " ")
    assert_is(read(tmp_path, "time temp valve\n" + body))
    counted = LOG.assign(time=900 * LOG.index).to_csv(index=False, header=False, sep=" ")
    assert_is(
        read(tmp_path, "time temp [C] valve\n" + counted, state="temp [C]", target=["temp [C]=22"])
    )
    with pytest.raises(morec.MorecError, match="4 names"):
        read(tmp_path, "time room temp valve\n" + counted)


@pytest.mark.parametrize("quoting", [0, 1])
def test_a_last_line_cut_at_any_place_is_left_out(tmp_path, quoting):
    text = LOG[["time", "valve", "temp"]].to_csv(index=False, float_format="%.2f", quoting=quoting)
    last = len(text.splitlines()[-1])
    assert_is(read(tmp_path, text[:-1]))  # whole, though it has no line end
    for lost in range(1, last):
        data = read(tmp_path, text[: -1 - lost])
        assert_is(data, LOG[:-1])
        assert any("line 41" in note for note in data.notes), lost


@pytest.mark.parametrize(
    "word", ["Comm Fail", "#DIV/0!", "#VALUE!", "####", "Err:502", "unavailable", "inf", "ON"]
)
def test_a_status_is_no_reading(tmp_path, word):
    data = read(tmp_path, CSV.replace(f"{LOG.temp[9]:.2f}", word))
    assert data.episode_lengths.tolist() == [8, 29] and any(word in note for note in data.notes)


@pytest.mark.parametrize(
    "words", [("Off", "On"), ("CLOSED", "OPEN"), ("Stopped", "Running"), ("0", "on")]
)
def test_two_opposite_words_are_a_switch(tmp_path, words):
    on = LOG.valve > 50
    text = LOG.assign(valve=np.where(on, words[1], words[0])).to_csv(index=False)
    assert_is(read(tmp_path, text), LOG.assign(valve=1.0 * on))


def test_unknown_words_and_mixed_units_name_the_way_out(tmp_path):
    odd = CSV.replace(f"{LOG.temp[9]:.2f}", "kaputt")
    with pytest.raises(morec.MorecError, match=r"line 11, column 'temp'.*--missing kaputt"):
        read(tmp_path, odd)
    assert len(read(tmp_path, odd, missing="Kaputt")) == 37
    units = LOG.assign(valve=LOG.valve.astype(str) + np.where(LOG.index == 5, " W", " kW"))
    with pytest.raises(morec.MorecError, match=r"line 7.*one unit"):
        read(tmp_path, units.to_csv(index=False))


def test_events_between_samples_count_by_their_share_of_the_interval(tmp_path):
    minutes = pd.to_timedelta([5, 10, 14], "min")
    events = pd.DataFrame({"time": LOG.time[[3, 4, 20]] + minutes, "valve": [np.nan, 160, np.nan]})
    expected = LOG.assign(valve=LOG.valve.mask(LOG.index == 4, (2 * LOG.valve + 160) / 3))
    for temp in (np.nan, 21.0):  # an event's row may also hold the other columns
        text = pd.concat([LOG, events.assign(temp=temp)]).sort_values("time").to_csv(index=False)
        assert_is(read(tmp_path, text), expected)


def test_a_line_of_text_between_samples_leaves_no_gap(tmp_path):
    event = "2023-12-31 21:20:00,Door opened\n2023-12-31 21:30:00"
    assert_is(read(tmp_path, CSV.replace("2023-12-31 21:30:00", event)))


def test_rows_of_labels_may_hold_numbers(tmp_path):
    body = LOG.assign(time=900 * LOG.index).to_csv(index=False, header=False)
    assert_is(read(tmp_path, "time,temp,valve\nAddress,100,102\ns,C,%\n" + body))


def test_tags_with_their_own_stamps_meet_on_the_states_grid(tmp_path):
    temp = LOG[["time", "temp"]].melt("time", var_name="tag")
    valve = LOG[LOG.valve.diff() != 0][["time", "valve"]].melt("time", var_name="tag")
    valve["time"] += pd.Timedelta("40ms")
    records = pd.concat([temp, valve], ignore_index=True).assign(quality="Good")
    assert_is(read(tmp_path, records.to_csv(index=False)))
    records.loc[9, "quality"] = "Bad"
    assert read(tmp_path, records.to_csv(index=False)).episode_lengths.tolist() == [8, 29]
    with pytest.raises(morec.MorecError, match=r"no tag 'valv'.*valve"):
        read(tmp_path, records.to_csv(index=False), action="valv")
    with pytest.raises(morec.MorecError, match="--time"):
        read(tmp_path, records.to_csv(index=False), time=None)


def test_tags_may_be_spelt_in_two_ways_and_timed_in_a_spreadsheets_days(tmp_path):
    records = LOG.assign(time=45_000 + LOG.index / 96).melt("time", var_name="tag")
    text = records.sort_values("time").to_csv(index=False)
    assert_is(read(tmp_path, text.replace("temp", "Temp", 5)))
    with pytest.raises(morec.MorecError, match="no data rows"):
        read(tmp_path, "time,tag,value\n")


def test_a_state_that_is_logged_on_change_is_held_only_when_asked(tmp_path):
    coarse = LOG.assign(temp=(LOG.temp / 2).round() * 2)
    text = coarse.assign(temp=coarse.temp.where(coarse.temp.diff() != 0)).to_csv(index=False)
    assert_is(read(tmp_path, text, hold="temp"), coarse)
    try:
        said = " ".join(read(tmp_path, text).notes)
    except morec.MorecError as error:
        said = str(error)
    assert "--hold temp" in said


def test_times_that_need_care(tmp_path):
    autumn = random_log(start="2024-10-26 22:00")
    local = autumn.time.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")
    for spelling in ("%d.%m.%Y %H:%M %Z", "%Y-%m-%d %H:%M Europe/Berlin"):
        assert_is(
            read(tmp_path, autumn.assign(time=local.dt.strftime(spelling)).to_csv(index=False)),
            autumn,
        )
    named = autumn.assign(time=local.dt.strftime("%d/%m/%Y %H:%M %Z")).to_csv(index=False)
    assert_is(read(tmp_path, named, time_format="%d/%m/%Y %H:%M %Z"), autumn)
    assert_is(read(tmp_path, CSV.replace("2024-01-01 00:00", "2023-12-31 24:00")))
    for date, clock in (("%d.%m.%Y", "%H:%M"), ("%Y%m%d", "%H%M"), ("%m/%d/%Y", "%I:%M %p")):
        parts = LOG.assign(day=LOG.time.dt.strftime(date), time=LOG.time.dt.strftime(clock))
        assert_is(read(tmp_path, parts.to_csv(index=False), date="day"))
    epoch = LOG.assign(time=1_710_403_200 + 900 * LOG.index)
    assert_is(read(tmp_path, epoch.to_csv(index=False)))


def test_columns_that_share_a_name_take_their_groups(tmp_path):
    text = ",Tank 1,,Tank 2,\ntime,temp,valve,temp,valve\n" + LOG.assign(a=1, b=2).to_csv(
        index=False, header=False
    )
    assert_is(read(tmp_path, text, state="Tank 1 temp", action="3", target=["Tank 1 temp=22"]))


@pytest.mark.parametrize(
    "name", ["timeouts", "episode_terminals", "is_first", "episode_id", "done"]
)
def test_a_known_column_of_boundaries_splits_episodes(tmp_path, name):
    marks = {"is_first": LOG.index == 20, "episode_id": LOG.index // 20}.get(name, LOG.index == 19)
    data = read(tmp_path, LOG.assign(**{name: marks}).to_csv(index=False))
    assert data.episode_lengths.tolist() == [19, 19] and any(name in note for note in data.notes)


@pytest.mark.parametrize("pack", PACKERS[1:])
def test_limits_hold_for_what_a_file_unpacks_to(tmp_path, monkeypatch, pack):
    with pytest.raises(morec.MorecError, match="truncated"):
        read(tmp_path, pack(CSV.encode())[:-30])
    monkeypatch.setattr(unpack, "MOST_BYTES", 50_000)
    with pytest.raises(morec.MorecError, match="unpacked; the limit is 50,000"):
        read(tmp_path, pack(CSV.encode() * 100))


def test_limits_hold_for_a_pivoted_table(tmp_path, monkeypatch):
    monkeypatch.setattr(unpack, "MOST_BYTES", 1000)
    with pytest.raises(morec.MorecError, match="cells once pivoted"):
        morec.load_dataset(LOG.melt("time", var_name="tag"), **ROLES)


@pytest.mark.parametrize("seed", range(4))
def test_behaviour_tells_the_action_where_names_do_not(tmp_path, seed):
    rng, x, u = np.random.default_rng(seed), np.zeros(300), np.zeros(300)
    for t in range(299):  # under feedback, and never held still
        u[t] = -0.5 * x[t] + rng.normal()
        x[t + 1] = 0.9 * x[t] + 0.2 * u[t] + rng.normal(0, 0.02)
    names = ["b c", "d"][:: 1 if seed % 2 else -1]
    pd.DataFrame(dict(zip(names, (x, u), strict=True)))[["b c", "d"]].to_csv(
        tmp_path / "my log.csv"
    )
    with pytest.raises(NeedsColumns) as table:
        morec.load_dataset(tmp_path / "my log.csv")
    assert (
        f"my log.csv' --state {names[0]} --action {names[1]} ".replace("b c", "'b c'")
        in table.value.command
    )


def test_the_suggestion_settles_a_files_doubts(tmp_path):
    log = random_log(start="2024-03-04 20:00")
    text = log.to_csv(
        index=False, sep=";", decimal=",", float_format="%.3f", date_format="%d/%m/%Y %H:%M"
    )
    (tmp_path / "log.csv").write_text(
        text.replace(f"{log.temp[9]:.3f}".replace(".", ","), "kaputt")
    )
    with pytest.raises(NeedsColumns, match=r"--missing kaputt.*--time-format '%d/%m/%Y %H:%M'"):
        morec.load_dataset(tmp_path / "log.csv")

"""Life after training: a PID beside the policy, margins, drift, and the exported source code."""

import copy
import json
import math
import re
import shutil

import blark
import numpy as np
import onnxruntime
import pandas as pd
import pytest
from helpers import TINY, cli

import morec
from morec.loading import system_of
from morec.plant.effects import Effects
from morec.plant.exported import OnnxPolicy
from morec.plant.margins import margins, warnings
from morec.runs import parts
from reproduce.plant.service import c_against_python, compiled

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")


def simulate(gain, integral_rows, seed, rows=3000, later=(1.0, 3), dither=0.0):
    """A lag and a dead time of three rows, under a PI. Halfway, gain and delay become `later`."""
    rng, y, integral, valves, log = np.random.default_rng(seed), 50.0, 50.0, [50.0] * 20, []
    for row in range(rows):
        wanted, seen = (40, 60, 50, 45, 55)[row // 100 % 5], y + rng.normal(0, 0.05)
        valves.append(np.clip(integral + gain * (wanted - seen) + rng.normal(0, dither), 0, 100))
        integral += gain * (wanted - seen) / integral_rows
        log.append((10 * row, seen, wanted, valves[-1]))
        effect, delay = later if 2 * row >= rows else (1.0, 3)
        y += 0.1 * (effect * valves[-1 - delay] - y)
    return pd.DataFrame(log, columns=["time", "y", "wanted", "valve"])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    roles = {"time": "time", "state": "y", "action": "valve", "target": "y=wanted"}
    config = TINY.override({
        "logs.model_history": 6, "logs.step": 1, "logs.action_low": (0,),
        "logs.action_high": (100,),
        "judge.rollouts": 2, "refine.epochs": 0, "judge.steps": 100,
        "dynamics.steps": 50,
    })  # fmt: skip
    data = morec.load_dataset(simulate(0.3, 15, 0, dither=1), **roles)
    return morec.train(data, config, tmp_path_factory.mktemp("lag") / "run")


def evaluated(capsys, run, *flags):
    return json.loads(cli(capsys, "evaluate", run.folder, "--json", *flags))


def true_error(gain, seconds):
    log = simulate(gain, seconds / 10, 1)
    return np.abs(log.wanted[:-1].to_numpy() - log.y[1:].to_numpy()).mean()


def test_a_pids_estimated_error_is_its_true_one_and_auto_tunes_a_better(run, capsys, monkeypatch):
    for gain, seconds in ((0.3, 150), (1.2, 100)):
        pid = evaluated(capsys, run, "--pid", f"valve={gain},{seconds}")["pid"]
        assert pid["estimated_error"]["y"] == pytest.approx(true_error(gain, seconds), rel=0.2)
    monkeypatch.setattr("morec.judge.verdict.MOST_UNKNOWN", 1.0)  # so small a judge trusts little
    tuned = evaluated(capsys, run, "--pid", "auto")["pid"]
    assert true_error(*tuned["gains"]["valve"][:2]) < 0.5 * true_error(0.3, 150)
    assert tuned["recommended"] and tuned["direction"] == {"valve": "reverse"}


@pytest.mark.parametrize(
    "entries",
    ["valve=2", "valve=2,-1", "valve=nan,5", "pump=1,2", "auto valve=1,2", "valve=1,2 valve=1,2"],
)
def test_a_bad_pid_is_refused(run, capsys, entries):
    with pytest.raises(SystemExit, match="--pid"):
        evaluated(capsys, run, "--pid", *entries.split())


def test_the_margins_find_the_dead_time_and_a_gain_that_it_would_upset(run):
    simulation, units = system_of(run).simulation(), run.units
    assert Effects.of(simulation.problem, simulation.trained_in, [0]).dead_time == 3

    def proportional(gain):
        actor = copy.deepcopy(parts.load_clone(run))
        (first, _), (last, _) = actor.gaussian.net.layers
        for weights in actor.parameters():
            weights.zero_()
        first[:, 0] = first.new_tensor(units.obs_scale * [-1, 1]) * gain / 50
        first[:, 1], last[0, 0], last[1, 0] = -first[:, 0], 1, -1
        return margins(run, simulation, actor, -np.inf)

    # The loop's ultimate gain is 5.0, and 3.0 with twice the dead time.
    gentle, brisk, wild = map(proportional, (1.5, 4, 8))
    assert not warnings(gentle) and "twice the dead time" in warnings(brisk)[0]
    assert wild["cycles_at_rest"] and not brisk["cycles_at_rest"]


def test_a_pid_that_more_delay_would_upset_is_not_recommended(run, capsys, monkeypatch):
    monkeypatch.setattr("morec.judge.verdict.MOST_UNKNOWN", 1.0)
    errors = [simulate(3.2, 20, 1, later=(1.0, delay)).y[1500:].std() for delay in (3, 6)]
    assert errors[1] > 1.1 * errors[0]
    pid = evaluated(capsys, run, "--pid", "valve=3.2,200")["pid"]
    assert pid["cycles_with_twice_the_dead_time"] and not pid["recommended"]


def test_the_report_gives_the_plants_own_gain_and_dead_time(run, capsys):
    cli(capsys, "report", run.folder)
    page = re.sub(r"(<[^>]*>|\s)+", " ", (run.folder / "report.html").read_text(encoding="utf-8"))
    [(gain, seconds)] = re.findall(r" valve y ([\d.]+) (\d+) ", page)
    assert float(gain) == pytest.approx(1, abs=0.15) and seconds == "30"
    assert "Margins of the tuned PID" in page


@pytest.mark.parametrize(
    ("later", "cause"),
    [((1.0, 3), None), ((0.8, 3), "weaker"), ((1.2, 3), "stronger"), ((1.0, 9), "later")],
)
def test_drift_is_found_from_where_it_begins(run, tmp_path, capsys, later, cause):
    simulate(0.6, 12, 5, 1200, later, dither=1).to_csv(path := tmp_path / "new.csv", index=False)
    found = evaluated(capsys, run, "--logs", path)
    assert found["drift"] is bool(cause) and found["shadow_difference"]["valve"] > 0
    if cause:
        assert cause in found["likeliest_change"] and abs(found["drift_from_row"] - 600) < 30


def test_logs_that_cannot_be_compared_are_refused(run, tmp_path, capsys):
    log, path = simulate(0.3, 15, 5, 200), tmp_path / "new.csv"
    cases = {"too short": log[:10], "10 apart": log[::2], "no column": log.drop(columns="y")}
    for message, table in cases.items():
        table.to_csv(path, index=False)
        with pytest.raises(SystemExit, match=message):
            evaluated(capsys, run, "--logs", path)


def readings_for(run, rows):
    readings = run.units.own_observations(
        np.random.default_rng(0).normal(0, 1.2, (rows, run.data.obs_dim))
    )
    return readings.astype(np.float32)


@needs_cc
@pytest.mark.parametrize("name", ["run", "tiny_run"])
def test_c_acts_as_python_does(request, tmp_path, name):
    run = morec.runs.folder.Run(shutil.copytree(request.getfixturevalue(name), tmp_path / "run"))
    difference, constants = c_against_python(run, readings_for(run, 500), 2000).values()
    assert difference < 1e-6 and constants > sum(x.size for x in run.load("policy").values()) / 2


def shortened(text):
    """One line of each form, and three numbers of each constant. blark is cubic in a list."""
    text = re.sub(r":= \[\s*((?:[-+.\dE]+, ){2}[-+.\dE]+)[^]]*\]", r":= [\1]", text)
    forms = {}
    for index, line in enumerate(text.splitlines()):
        repeats = re.match(r"FOR |v\d| +v\d| +c\d.*;", line)
        forms.setdefault(re.sub(r"[vc]?-?\d+", "0", line) if repeats else index, line)
    return "\n".join(forms.values())


def interpreted(text):
    """The statements of the Structured Text, turned into Python one by one."""
    values = {
        "SEL": lambda pick, no, yes: yes if pick else no,
        "LIMIT": lambda low, x, high: min(max(x, low), high),
        "ABS": abs, "MIN": min, "MAX": max, "EXP": math.exp, "LN": math.log, "REAL_TO_LREAL": float,
        "LREAL_TO_REAL": np.float32,
    }  # fmt: skip
    for name, last, given in re.findall(
        r"(\w+) : ARRAY\[0\.\.(\d+)\] OF (?:L?REAL|BOOL)(?: := (\[.*?\]))?;", text, re.S
    ):
        values[name] = eval(given) if given else [0.0] * (int(last) + 1)
    lines = []
    for line in text.rpartition("END_VAR")[2].splitlines()[1:-1]:
        loops = re.findall(r"FOR (\w) := 0 TO (\d+) DO", line)
        lines += [
            " " * depth + f"for {i} in range({last} + 1):" for depth, (i, last) in enumerate(loops)
        ]
        body = re.sub(r"FOR \w := 0 TO \d+ DO |END_FOR|LREAL#|;", "", line).replace(":=", "=")
        lines.append(" " * len(loops) + re.sub(r"\b(AND|OR|NOT)\b", lambda x: x[0].lower(), body))
    code = compile("\n".join(lines), "st", "exec")

    def step(reading):
        exec(code, values.update(reading=reading.tolist()) or values)
        return np.array(values["actions"]), values["outside_logs"]

    return step


@needs_cc
def test_every_export_keeps_the_law_the_flag_and_the_names(chiller_run, tmp_path, capsys):
    for suffix in ("c", "st", "onnx"):
        cli(capsys, "export", chiller_run.folder, "--force", tmp_path / f"x.{suffix}")
    text, onnx = (tmp_path / "x.st").read_text(encoding="utf-8"), OnnxPolicy(tmp_path / "x.onnx")
    (tmp_path / "short.st").write_text(shortened(text), encoding="utf-8")
    assert [parsed.exception for parsed in blark.parse.parse(tmp_path / "short.st")] == [None]
    # matiec, the compiler of OpenPLC and Beremiz, refuses all of these.
    assert text.isascii() and not re.search(r"STRING\[|E\+(39|[4-9]\d|\d{3})", text)
    assert "m$C2$B3/h" in text and "m³/h" in (tmp_path / "x.c").read_text(encoding="utf-8")
    others = compiled(tmp_path / "x.c", len(onnx.about["memory"]), 2), interpreted(text)
    readings, act, graph = (
        readings_for(chiller_run, 120),
        morec.load_policy(chiller_run).controller(),
        onnx.controller(),
    )
    readings[[20, 41, 62], 1] = np.nan, np.inf, 1e38
    for reading in readings:
        expected = act(reading)
        assert graph(reading[None])[0] == pytest.approx(expected, abs=0.05)
        for step in others:
            action, flag = step(reading)
            assert action == pytest.approx(expected, abs=1e-4) and flag == act.outside_logs


def test_onnx_without_a_memory_can_have_the_flag(run, tmp_path, capsys):
    cli(capsys, "export", run.folder, "--force", path := tmp_path / "x.onnx", "--flag")
    readings = np.float32([[50, 50], [500, 50], [np.nan, 50]])
    _, flags = onnxruntime.InferenceSession(path).run(None, {"observations": readings})
    assert flags[:, 0].tolist() == [False, True, True]

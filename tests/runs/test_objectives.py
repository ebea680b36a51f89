"""Bands, costs, weights, the time of day, and stages with a dwell."""

import json

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from helpers import TINY, TINY_FLAGS, cli
from hypothesis import given
from hypothesis import strategies as st

import morec
from morec.data.units import Units
from morec.example import building
from morec.loading import policy_of, system_of
from morec.paper.rollout import Step
from morec.plant.clock import clock_helps
from morec.plant.cost import Cost
from morec.plant.laws import law_of
from morec.plant.tracking import with_plant_figures
from morec.plant.training import prepared
from morec.runs import parts, sample
from morec.settings import LogsSettings
from reproduce.plant.duties import DUTIES

ROLES = {"time": "time", "state": "room", "context": ["outside", "sun", "price"], "action": "heat"}


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    building.write_logs(folder := tmp_path_factory.mktemp("building") / "logs")
    return folder


@pytest.fixture(scope="module")
def data(logs):
    return morec.load_dataset(logs, **ROLES, band={"room": (20, 24)}, cost="price*kW")


@pytest.fixture(scope="module")
def run(data, logs):
    changes = {"judge.clone_steps": 400, "logs.model_history": 2, "judge.rollouts": 2}
    return morec.train(data, TINY.override(changes | {"refine.epochs": 1}), logs.parent / "run")


@pytest.mark.parametrize(
    ("text", "value"),
    [("a*b", 6), ("-a + b/4*2", -0.5), ("abs(a - 2*b) * 1e1", 40), ("`kW (el)` - x.PV", -2)],
)
def test_a_cost_is_ordinary_arithmetic(text, value):
    assert Cost(text)({"a": 2, "b": 3, "kW (el)": 5, "x.PV": 7}.__getitem__) == value


@given(st.text("ab01+-*/()`'. _,[]\\\0", max_size=12))
def test_any_text_is_a_cost_or_is_refused(text):
    try:
        columns = Cost(text).columns
    except morec.MorecError as error:
        assert "Cannot read --cost" in str(error)
    else:
        assert all(isinstance(name, str) for name in columns)


def test_the_reward_is_minus_the_cost_inside_the_band_and_far_less_outside(data, logs):
    table = pd.read_csv(logs / "winter.csv")
    cost, inside = (
        (table.price * table.kW)[:-1].to_numpy(),
        table.room[1:].between(20, 24).to_numpy(),
    )
    assert data.rewards[inside] == pytest.approx(-cost[inside], abs=1e-5)
    assert (~inside).any() and (data.rewards[~inside] < -cost[~inside]).all()


def test_training_knows_the_logged_reward_and_the_penalty_where_no_log_went(run):
    setting = system_of(run).problem(sample.load_sample(run, "rows"))
    s, a, r, s_next, _ = setting.data[:]
    assert (setting.reward(s, a, s_next) - r).abs().mean() < 0.02
    rewards = []
    for room in (21, 10, 1):
        s_next[:, 0] = (room - run.units.obs_mean[0]) / run.units.obs_scale[0]
        rewards.append(float(setting.reward(s, a, s_next).mean()))
    assert rewards[0] - rewards[2] == pytest.approx(1.9 * (rewards[0] - rewards[1]), rel=1e-3)
    assert rewards[1] < r.min()


def test_the_verdict_is_in_the_plants_units(run, logs, capsys):
    table = pd.read_csv(logs / "winter.csv")
    euros = (table.price * table.kW).sum() * building.HOURS
    assert run.result["logged_cost_per_day"]["price*kW"] == pytest.approx(euros / 56, rel=1e-3)
    outside = 100 - 100 * table.room.between(20, 24).mean()
    assert run.result["logged_percent_outside"]["room"] == pytest.approx(outside, abs=0.05)
    cli(capsys, "report", run.folder)
    page = (run.folder / "report.html").read_text(encoding="utf-8")
    assert all(x in page for x in ("class='headline'", "Cost per day", "Margins", "<th>Fit"))
    assert "Predicted meter" in page


def test_the_saving_is_a_days_share_of_the_gain(run):
    system = system_of(run)
    judge, stored = system.judge(), run.verdict | {"supported": True}
    stored["estimated_gain_interval"] = [x * stored["estimated_over_steps"] for x in (0.01, 0.02)]
    figures = with_plant_figures(run, stored, judge, judge.behaviour)
    assert figures["estimated_saving_per_day"] == pytest.approx([0.24, 0.48])
    assert "saves between 0.24 and 0.48 a day" in figures["reason"]


def test_the_time_of_day_is_read_where_it_helps(run, data, logs):
    policy, reading = morec.load_policy(run), [21, 3, 0, 0.22]
    assert policy.controller()(reading, hour=6) == pytest.approx(policy([*reading, 1, 0]), abs=1e-4)
    assert policy(reading, hour=18) == pytest.approx(policy([*reading, -1, 0]), abs=1e-4)
    late_start = morec.load_dataset(pd.read_csv(logs / "winter.csv")[24:], **ROLES, cost="price*kW")
    assert prepared(late_start, LogsSettings(), run, False).observations[0, 4:] == pytest.approx(
        [1, 0], abs=1e-6
    )
    timeless = DUTIES["level"].logs(0)[:3000].assign(time=lambda x: 900 * x.index)
    timeless = morec.load_dataset(
        timeless, time="time", state="level", context="feed", action="valve", cost="valve"
    )
    assert not clock_helps(timeless, Units.fit(timeless, LogsSettings()))
    widths = set()
    morec.estimate(run, {"rule": lambda x: widths.add(x.shape[1]) or 0 * x[:, 0] + 35})
    assert widths == {4}


def test_the_hour_is_required_in_python_and_in_the_exports(run, tmp_path, capsys):
    policy, reading = morec.load_policy(run), [21, 3, 0, 0.22]
    for call in (policy, policy.controller(), lambda x: morec.load_model(run).step(x, [30])):
        with pytest.raises(morec.MorecError, match="Give hour="):
            call(reading)
    with pytest.raises(morec.MorecError, match="NaN"):
        policy([*reading, 0, 0])
    cli(capsys, "export", run.folder, "--force", path := tmp_path / "x.onnx")
    rows = np.float32([[*reading, 0.6, 0.8], [*reading, 0, 0]])
    _, flags = onnxruntime.InferenceSession(path).run(None, {"observations": rows})
    assert flags[:, 0].tolist() == [False, True]


def test_errors_count_in_their_logged_size_whatever_their_units():
    table, roles = DUTIES["chiller"].logs(0)[:2000], DUTIES["chiller"].roles
    in_cm = table.assign(level=100 * table.level, level_sp=100 * table.level_sp)
    metres, centimetres, weighted = (
        prepared(morec.load_dataset(x, **roles, weight=weight), LogsSettings(), None, False)
        for x, weight in ((table, ()), (in_cm, ()), (table, {"level": 3}))
    )
    assert metres.rewards == pytest.approx(centimetres.rewards, abs=1e-4)
    ratio = np.divide(weighted.about["prices"]["errors"], metres.about["prices"]["errors"])
    assert ratio[0] / ratio[1] == pytest.approx(3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--band room=24:20", "leaves no room"),
        ("--band room=20", "LOW:HIGH"),
        ("--band room=nan:24", "LOW:HIGH"),
        ("--band room=:", "LOW:HIGH"),
        ("--band sun=0:100", "not a --state column"),
        ("--band room=20:24 room=19:23", "twice"),
        ("--band room=293:297", "never inside its band"),
        ("--band room=20:24 --target room=18", "outside its band"),
        ("--band room=20:24 --reward kW", "one of --reward"),
        ("--cost price", "No action can change"),
        ("--cost 3", "No action can change"),
        ("--cost kW**2", "Cannot read --cost"),
        ("--cost __import__('os').getcwd()", "Cannot read --cost"),
        ("--cost kW/sun", "not finite"),
        ("--cost kW+1/0", "not finite"),
        ("--cost price*kWh", "no column 'kWh'"),
        ("--target room=21 --weight room=-1", "positive number"),
        ("--cost kW --weight room=1", "not a --target column"),
        ("--cost kW --min-dwell heat=4", "Add --discrete heat"),
        ("--cost kW --min-dwell heat=2.5", "whole number"),
    ],
)
def test_a_bad_objective_is_refused_before_anything_is_written(
    logs, tmp_path, capsys, flags, message
):
    columns = ["--state", "room", "--context", "sun", "price", "--action", "heat"]
    with pytest.raises(SystemExit) as stop:
        cli(capsys, "train", logs, *columns, *flags.split(), *TINY_FLAGS, "--out", tmp_path / "run")
    assert message in str(stop.value) and not (tmp_path / "run").exists()


def test_inspect_asks_for_a_step_test_that_fits_the_action(logs, tmp_path, capsys):
    def inspected(path):
        flags = ["--state", "room", "--action", "heat", "--target", "room=21", "--json"]
        flags += ["--missing", "none"]
        return json.loads(cli(capsys, "inspect", path, *flags))

    assert inspected(logs)["effect_is_shown"] == {"heat": True}
    room = np.random.default_rng(0).normal(21, 1, 500).round(2)
    pd.DataFrame({"room": room, "heat": 50 + 10 * (21 - room)}).to_csv(
        path := tmp_path / "p.csv", index=False
    )
    test, limits = inspected(path)["advice"]
    assert float(test.split("by about ")[1].split(",")[0]) <= 5.1 * np.ptp(room)
    assert "taken from the logged range" in limits


def spells(stages):
    return np.diff(np.flatnonzero(np.diff(stages, prepend=np.nan) != 0))


def restless(run):
    """A policy with large random weights, which would change its stage at every step."""
    rng, width = np.random.default_rng(0), parts.new_actor(run).gaussian.seen
    weight = rng.normal(0, 1, (width, 8)).astype(np.float32)
    return policy_of(
        run, {"gaussian.net.weights.0": weight, "gaussian.net.biases.0": 0 * weight[:1]}
    )


def noisy_readings(run, rows):
    return run.units.own_observations(np.random.default_rng(0).normal(0, 3, (rows, 5)))


def test_no_reading_breaks_the_dwell_or_skips_a_stage(chiller_run):
    readings, act = noisy_readings(chiller_run, 1500), restless(chiller_run).controller([50, 1])
    readings[::37, 0] = np.nan
    valve, stages = np.array([act(x) for x in readings]).T
    assert set(stages) == {0, 1, 2} and np.abs(np.diff(stages)).max() == 1
    assert spells(np.append(1, stages)).min() == 6  # five rows, in control steps of two
    assert 14.9 < np.abs(np.diff(valve)).max() <= 15


def test_the_dwell_counts_from_what_was_really_applied(chiller_run):
    act, applied = restless(chiller_run).controller([50, 1]), np.repeat([1, 2] * 20, 20)
    readings = noisy_readings(chiller_run, len(applied))
    asked = np.array([act(x, applied=[50, y])[1] for x, y in zip(readings, applied, strict=True)])
    differs = (asked != applied).reshape(-1, 20)
    assert not differs[:, :4].any() and differs[:, 6:].any()


def test_the_valves_integral_ignores_the_error_that_the_stages_leave(chiller_run):
    law, x = (
        law_of(chiller_run),
        np.random.default_rng(0).normal(size=parts.new_actor(chiller_run).gaussian.seen),
    )
    before, at_rest = (own @ law.errors + law.offset for own in (x, law.at_rest(x)))
    assert at_rest == pytest.approx([0, before[1]])


def test_practice_keeps_the_dwell_too(chiller_run):
    setting = system_of(chiller_run).problem(sample.load_sample(chiller_run, "rows"))
    applied, layout = [], setting.layout

    def world(s, a):
        applied.append(a[:, 1:].argmax(dim=1))
        return Step(a, layout.unchanged(s, a), a, a, a, a)

    limited, s = (
        setting.for_practice(world),
        setting.for_start(setting.data[:4].s),
    )
    for _ in range(200):
        s = limited(s, torch.rand(4, 4) * 2 - 1).s_next
    for stages in torch.stack(applied).T.numpy():
        assert spells(stages)[1:].min() == 3 and np.abs(np.diff(stages)).max() == 1

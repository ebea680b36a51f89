"""The control law, its export, and what the verdict says about a plant."""

import json
import shutil

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from helpers import TINY, TINY_FLAGS, cli, point_mass
from scipy import signal

import morec
from morec import example
from morec.data.ends import ends_are_trips
from morec.data.units import Units
from morec.loading import policy_of, system_of
from morec.paper.rollout import Step
from morec.plant.advice import LEAST_EVIDENCE
from morec.plant.exported import OnnxPolicy
from morec.plant.loop import Loop
from morec.plant.replay import Replayed, Tape
from morec.plant.responses import Response
from morec.runs import parts, sample
from morec.runs.folder import Run
from morec.settings import LogsSettings
from reproduce.plant.loops import LOOPS

ROLES = {"state": ["room"], "context": ["outside"], "action": ["valve"], "time": "time"}
LIMITED = TINY.override({
    "logs.max_move": {"valve": 15}, "logs.integral": True, "logs.step": 2, "logs.model_history": 3,
    "logs.action_low": (0,), "logs.action_high": (100,), "refine.epochs": 2,
    "judge.rollouts": 2,
})  # fmt: skip


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    example.write_room_logs(folder := tmp_path_factory.mktemp("room") / "logs")
    return folder


@pytest.fixture(scope="module")
def data(logs):
    return morec.load_dataset(logs, **ROLES, target={"room": "wanted"})


@pytest.fixture(scope="module")
def run(data, logs):
    return morec.train(data, LIMITED, logs.parent / "run")


def proportional(run, gain=20.0):
    """A policy whose output is `gain` per cent of the valve per degree of error, near 50%."""
    units, width = run.units, parts.new_actor(run).gaussian.seen
    weight = np.zeros((width, 2), np.float32)
    weight[[0, 2], 0] = gain / 50 * units.obs_scale[[0, 2]] * [-1, 1]
    bias = np.float32([[gain / 50 * (units.obs_mean[2] - units.obs_mean[0]), 0]])
    return policy_of(run, {"gaussian.net.weights.0": weight, "gaussian.net.biases.0": bias})


def closed_loop(act, wanted, gain=1.0):
    state, rooms, valves = np.array([[20.0, 40.0]]), [], []
    for point in wanted:
        valves.append(act([state[0, 0], 5.0, point]))
        state = example.next_room(state, gain * valves[-1][None], 5.0)
        rooms.append(state[0, 0])
    return np.array(rooms), np.ravel(valves)


def test_a_reading_is_the_states_then_the_context_then_the_set_points(data, logs):
    table = pd.read_csv(logs / "week1.csv")
    assert data.observations[:500] == pytest.approx(table[["room", "outside", "wanted"]][:500])
    error = table.wanted[:500].to_numpy() - table.room[1:501].to_numpy()
    assert data.rewards[:500] == pytest.approx(-np.abs(error), abs=1e-5)


def test_inspect_suggests_the_logged_set_point(logs, capsys):
    assert "--target room=wanted" in cli(capsys, "inspect", logs)


def test_no_model_reads_the_set_point(run):
    model, (s, a, *_) = parts.load_model(run), sample.load_sample(run, "held_out")[:]
    other = s.clone()
    other[:, model.layout.unread] += 1
    assert torch.equal(model.predict(s, a)[:, 0], model.predict(other, a)[:, 0])


@pytest.mark.parametrize("gain", [0.8, 1.2])
def test_the_integral_removes_the_offset_of_a_changed_plant(run, gain):
    rooms, _ = closed_loop(proportional(run).controller([50]), [21.0] * 1500, gain)
    assert rooms[-1] == pytest.approx(21, abs=1e-3)


def test_the_integral_does_not_wind_up_at_a_limit(run):
    def recovery(rows):
        wanted = [60.0] * rows + [21.0] * 300
        return closed_loop(proportional(run).controller([50]), wanted)[1][rows:]

    assert recovery(3000) == pytest.approx(recovery(600), abs=0.5)
    assert recovery(3000)[20] < 10


@pytest.mark.parametrize("applied", [10.0, 85.0])
def test_it_takes_over_without_a_bump(run, applied):
    act = proportional(run).controller([applied])
    assert [act([21, 5, 21])[0] for _ in range(20)] == pytest.approx([applied] * 20, abs=1e-3)
    assert proportional(run).controller([applied])([19, 5, 21]) == pytest.approx(applied)


def test_training_runs_the_law_that_the_plant_gets(run):
    units, setting = run.units, system_of(run).problem(sample.load_sample(run, "rows"))
    readings = np.random.default_rng(0).normal([21, 5, 21], 3, (40, 3))
    s = torch.tensor(units.observations(readings)).float()
    first = torch.cat([s[:1], *[s[:1], torch.zeros(1, 1)] * 2], dim=1)
    drive, act = setting.drive(parts.load_actor(run), first), morec.load_policy(run).controller()
    for reading, standard in zip(readings, s, strict=True):
        expected = units.own_actions(drive(standard[None]).numpy())[0]
        assert [act(reading)[0], act(reading)[0]] == pytest.approx([expected[0]] * 2, abs=1e-2)


def test_onnx_matches_the_controller_over_a_long_closed_loop(run, tmp_path, capsys):
    cli(capsys, "export", run.folder, "--force", path := tmp_path / "room.onnx")
    scenario = LOOPS["room"].scenario(np.random.default_rng(0), 2000, 3, False)
    ours, theirs = (
        LOOPS["room"].run(start, *scenario, 0).actions
        for start in (morec.load_policy(run).controller, OnnxPolicy(path).controller)
    )
    assert np.ptp(ours) > 10 and np.abs(ours - theirs).max() < 0.2


def test_no_reading_breaks_the_limits_and_strange_ones_are_flagged(run, tmp_path, capsys):
    cli(capsys, "export", run.folder, "--force", path := tmp_path / "room.onnx")
    session, act = onnxruntime.InferenceSession(path), morec.load_policy(run).controller()
    about = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    assert [x.name for x in session.get_outputs()] == ["actions", "next_memory", "outside_logs"]
    assert (about["format_version"], about["inputs"]) == (2, ["room", "outside", "wanted"])
    rng, memory, actions = np.random.default_rng(0), np.float32([about["initial_memory"]]), []
    for _ in range(600):
        reading, strange = np.float32(rng.uniform([19, 3, 19], [22, 7, 22])), rng.random() < 0.5
        if strange:
            reading[rng.integers(3)] = rng.choice([np.nan, np.inf, -np.inf, 1e38, -1e38, 60, -40])
        action, memory, flag = session.run(None, {"observations": reading[None], "memory": memory})
        actions.append([action[0, 0], act(reading)[0]])
        assert flag[0, 0] == act.outside_logs == strange
    assert 14.9 < np.abs(np.diff(actions, axis=0)).max() <= 15
    assert np.min(actions) >= 0 and np.max(actions) <= 100


def test_without_a_memory_the_export_keeps_one_input_and_one_output(data, run, tmp_path, capsys):
    changes = {"logs.max_move": (), "logs.integral": False, "refine.epochs": 0}
    plain = morec.train(data, LIMITED.override(changes), tmp_path / "run")
    cli(capsys, "export", plain.folder, "--force", path := tmp_path / "room.onnx")
    session, rows = onnxruntime.InferenceSession(path), np.float32([[20, 5, 22], [np.nan, 5, 22]])
    [actions] = session.run(None, {"observations": rows})
    assert actions[0] == pytest.approx(morec.load_policy(plain)(rows[0]), abs=1e-3)
    assert np.isfinite(actions).all()
    with pytest.raises(morec.MorecError, match="controller"):
        morec.load_policy(run)(rows[0])


def test_a_run_that_stops_before_refining_ends_alike(data, run, tmp_path):
    copied = Run(shutil.copytree(run, tmp_path / "copy"))
    for name in ("result.json", "refine.safetensors", "policy.safetensors", "verdict.safetensors"):
        (copied.folder / name).unlink()
    morec.train(data, LIMITED, copied)
    assert all(np.array_equal(x, copied.load("refine")[k]) for k, x in run.load("refine").items())


def test_the_report_speaks_of_steps_and_travel(run, capsys):
    cli(capsys, "report", run.folder)
    page = (run.folder / "report.html").read_text(encoding="utf-8")
    for words in ("Step response of room", "Overshoot", "Settling time", "Travel of valve", "PID"):
        assert words in page
    assert run.result["trusted_set_points"] == {"room": [18, 23]}


def test_a_step_response_is_measured_as_in_the_textbook():
    damping, times = 0.3, np.arange(400) / 10
    _, values = signal.step(([1], [1, 2 * damping, 1]), T=times)
    response = Response(1.0, values, np.array([[0], [3], [1.0]]))
    overshoot = np.exp(-np.pi * damping / np.sqrt(1 - damping**2))
    assert response.overshoot == pytest.approx(overshoot, abs=1e-3)
    assert response.settling_steps / 10 == pytest.approx(3 / damping, rel=0.05)
    assert response.travel == [5]


def test_the_logged_pi_gains_are_recovered(data):
    loop = Loop.of(data, Units.fit(data, LogsSettings()))
    integral, room, outside, wanted, bend = np.ravel(loop.gains)
    assert [integral, room, outside, wanted, bend] == pytest.approx([0.15, -6, 0, 6, 0], abs=0.1)
    assert loop.evidence[0] > LEAST_EVIDENCE


@pytest.mark.parametrize("name", ["room", "dryer", "blender"])
def test_a_fixed_controller_at_one_set_point_supports_no_conclusion(name, tmp_path):
    loop = LOOPS[name]
    points = np.tile(np.mean(loop.set_points, axis=1), (3000, 1, 1))
    load = np.full((3000, 1), loop.disturbance[0])
    record = loop.run(loop.pi(np.array(loop.logged_gains)), points, load, 0)
    columns = [*loop.states, *loop.context, *loop.targets.values(), *loop.actions]
    table = pd.DataFrame(np.hstack([record.readings[:, 0], record.actions[:, 0]]), columns=columns)
    data = morec.load_dataset(
        table.round(2), state=loop.states, action=loop.actions, target=loop.targets
    )
    config = TINY.override({"refine.epochs": 0, "logs.step": 10, "logs.model_history": 1})
    result = morec.train(data, config, tmp_path).result
    assert result["delivered"] == "clone"
    assert not (result["better"] or result["supported"] or result["error_is_known"])
    assert "Log a step test" in result["verdict"] and loop.actions[0] in result["verdict"]


def test_rollouts_replay_the_logged_disturbance_and_leap_to_a_similar_place_at_its_end():
    values = torch.tensor([0.0, 1, 2, 3, 4, 5, 5.1, 6, 7, 0.9])[:, None]
    world = Replayed(
        lambda s, a: Step(a, s, a, a, a, a), tape := Tape.of(values, torch.tensor([6, 4]), 1, 1, 0)
    )
    s, seen = torch.tensor([[7.0, 3, 3]]), []
    for _ in range(7):
        seen.append(float((s := world(s, torch.zeros(1)).s_next)[0, 1]))
    assert seen == pytest.approx([4, 5, 6, 7, 0.9, 2, 3])
    assert tape.placed(torch.tensor([[7.0, 2.1]]))[0, -1] == 2


@pytest.mark.parametrize(
    ("usual", "last", "ends", "trip"),
    [
        (None, -3.0, "auto", True),
        (None, 100.0, "auto", False),
        (-1.0, -1.0, "auto", False),  # the rewards only count the time to a goal
        (-1.0, -50.0, "auto", True),
        (-1.0, -1.0, "trip", True),
        (None, -3.0, "success", False),
    ],
)
def test_an_end_is_a_trip_unless_it_means_success(usual, last, ends, trip):
    rows = point_mass()
    rows["terminals"], rows["timeouts"] = rows["timeouts"], rows["terminals"]
    rows["rewards"] = np.where(rows["terminals"], last, usual or rows["rewards"])
    data = morec.load_dataset(rows)
    assert ends_are_trips(data, LogsSettings(ends=ends)) == trip


def test_from_pi_logs_it_tracks_better_and_does_not_trip(tmp_path):
    loop = LOOPS["vessel"]
    loop.write_logs(tmp_path / "logs", seed=100)
    roles = {"state": loop.states, "action": loop.actions, "time": "time", "terminal": "trip"}
    data = morec.load_dataset(tmp_path / "logs", **roles, target=loop.targets)
    config = morec.Config(budget="smoke").override({
        "logs.max_move": {"valve": 15}, "logs.integral": True, "logs.step": 3,
        "logs.model_history": 4, "dynamics.hidden": (32, 32), "dynamics.members": 3,
        "dynamics.elites": 3, "judge.clone_steps": 1000,
        "judge.rollouts": 12, "sac.epochs": 1, "sac.updates": 1, "refine.epochs": 2,
        "refine.updates": 40, "refine.horizon": 16,
    })  # fmt: skip
    run = morec.train(data, config, tmp_path / "run")
    scenario = loop.scenario(np.random.default_rng(0), 400, 50, False)
    logged, ours = (
        loop.run(start, *scenario, 0)
        for start in (loop.pi(np.array(loop.logged_gains)), morec.load_policy(run).controller)
    )
    assert logged.tripped[-1].mean() > 0.3 and ours.tripped[-1].mean() <= 0.04
    assert np.abs(ours.errors).mean() < 0.75 * np.abs(logged.errors).mean()
    assert run.result["estimated_trip_rate"] < run.result["logged_trip_rate"] / 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--target room=wanted --max-move pump=3", "not a --action"),
        ("--target room=wanted --max-move valve=-3", "positive number"),
        ("--target room=wanted --max-move valve", "positive number"),
        ("--reward outside --integral", "Add --target"),
        ("--reward outside --refine.epochs 2", "needs --target"),
        ("--state room outside --target room=wanted outside=3 --integral", "2 targets with 1"),
        ("--target room=wanted --context wanted", "only --target"),
        ("--target room=wnated", "wnated"),
    ],
)
def test_bad_flags_are_refused_before_anything_is_written(logs, tmp_path, capsys, flags, message):
    words = [*flags.split(), *["--state", "room"] * ("--state" not in flags), "--action", "valve"]
    with pytest.raises(SystemExit) as stop:
        cli(capsys, "train", logs, *words, *TINY_FLAGS, "--out", tmp_path / "run")
    assert message in f"{stop.value}{capsys.readouterr().err}" and not (tmp_path / "run").exists()


@pytest.mark.parametrize("last", [-9999.0, 1e30, np.nan])
def test_no_last_action_or_memory_puts_an_action_outside_its_limits(run, tmp_path, capsys, last):
    cli(capsys, "export", run.folder, "--force", path := tmp_path / "room.onnx")
    session, reading = onnxruntime.InferenceSession(path), np.float32([[20, 5, 21]] * 200)
    rng, shape = np.random.default_rng(0), (200, session.get_inputs()[1].shape[1])
    memory = rng.choice(np.float32([0, 1, -5, 1e9, -1e38, np.inf, np.nan]), shape)
    memory[0] = [last, 1, *[0] * (shape[1] - 2)]
    actions, _, flags = session.run(None, {"observations": reading, "memory": memory})
    assert flags[0, 0] and ((actions >= 0) & (actions <= 100)).all()
    if np.isfinite(last):
        act = morec.load_policy(run).controller([last])
        assert act(reading[0]) == pytest.approx(actions[0], abs=1e-3) and act.outside_logs


def test_in_shadow_a_controller_moves_from_what_was_really_applied(run):
    act = proportional(run).controller([50])
    asked = [act([15, 5, 23], applied=[10])[0] for _ in range(12)]
    assert max(asked) == pytest.approx(25, abs=1e-3)

import json
import os
import re
import subprocess
import sys
from html.parser import HTMLParser

import gymnasium
import h5py
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from helpers import TINY, cli, flags_of, point_mass, tiny
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import morec
from morec.cli import parse
from morec.runs.parts import load_actor

HOSTILE = "<script>alert(1)</script> $x^$"


def heater_frame(power=None):
    power = np.random.default_rng(0).uniform(0, 100, 400) if power is None else power
    temperature = 20 + pd.Series(power).ewm(alpha=0.2).mean().shift(fill_value=50)
    return pd.DataFrame({HOSTILE: temperature, "outside": np.sin(np.arange(400) / 9), "=Q": power})


@pytest.fixture(scope="module")
def table_run(tmp_path_factory):
    data = morec.load_dataset(
        heater_frame(), state=HOSTILE, context="outside", action="=Q", target={HOSTILE: 70}
    )
    config = TINY.override({"logs.history": 3, "logs.step": 2, "logs.action_high": (80.0,)})
    return morec.train(data, config, tmp_path_factory.mktemp("table"), tensorboard=True)


def test_collect_inspect_train_evaluate(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli(capsys, "collect", "walker2d-random-v2", "mine.hdf5", "--rows", 300)
    summary = json.loads(cli(capsys, "inspect", "mine.hdf5", "--json"))
    with h5py.File("mine.hdf5") as file:
        assert summary["terminals"] == file["terminals"][:].sum() > 0
        assert summary["mean_reward"] == pytest.approx(file["rewards"][:].mean())
    assert [summary[key] for key in ("transitions", "obs_dim", "action_dim", "unknown_next")] == [
        300,
        17,
        6,
        0,
    ]
    flags = "--plain", *flags_of(tiny("reward")), "--json"
    command = "train", "mine.hdf5", "--task", "walker2d-random-v2", *flags
    result = json.loads(cli(capsys, *command))
    assert (result["filter"], result["data"], result["updates"]) == (False, "user", 12)
    scored = json.loads(cli(capsys, "evaluate", result["run"], "--json"))
    assert scored["return"] == result["return"]
    assert scored["normalized_score"] == pytest.approx(
        100 * (scored["return"] - 1.629008) / 4590.671
    )


def test_diagnose_measures_against_the_simulator(hopper_run, capsys):
    figures = json.loads(cli(capsys, "diagnose", hopper_run.folder, "--json", "--rollouts", 30))
    assert hopper_run.result["data"] == "regenerated"
    assert figures["spearman"] < 0 and figures["pearson"] < 0
    # This reward favours the members' mean, and a calibrated guess is as far from it as the truth.
    assert figures["true_above_model"] == pytest.approx(0.5, abs=0.2)
    assert figures["mae_best_candidate"] < figures["mae_filtered"] < figures["mae_unfiltered"]
    assert figures["mae_ensemble_mean"] < figures["mae_unfiltered"] < figures["max_mae_unfiltered"]
    assert figures["max_mae_filtered"] > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train halfcheeta-random-v2", "Did you mean halfcheetah-random-v2"),
        ("train hopper-random-v2 --budget smoke --device abacus", "--device cpu"),
        ("train hopper-random-v2 --budget smoke --env Pendulum-v1", "Name another --env"),
        ("train hopper-random-v2 --budget smoke --env Nothing-v0", "Check the id"),
        ("train", "Name the data"),
        ("evaluate .", "is not a run"),
        ("diagnose RUN", "no simulator"),
        ("export RUN policy.txt", r"\.onnx"),
        ("collect hopper-random-v2 . --rows 5", "exists"),
        ("collect hopper-random-v2 new.hdf5 --rows 0", "Collect from 1"),
    ],
)
def test_mistakes_exit_with_one_message_and_leave_nothing(
    tiny_run, tmp_path, monkeypatch, capsys, arguments, message
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match=message):
        cli(capsys, *[tiny_run.folder if word == "RUN" else word for word in arguments.split()])
    assert not list(tmp_path.iterdir())


def test_help_inspect_and_policies_need_no_torch(tiny_run, tmp_path):
    np.savez(tmp_path / "data.npz", **point_mass())
    code = f"""
import contextlib, sys, morec, morec.cli
for arguments in (["--help"], ["train", "--help"], ["inspect", {str(tmp_path / "data.npz")!r}]):
    with contextlib.suppress(SystemExit):
        morec.cli.main(arguments)
morec.load_policy({str(tiny_run.folder)!r})([0, 0])
sys.exit("torch" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "unknown_next" in done.stdout, done.stderr


def test_policy_is_the_actors_mode_for_one_row_or_many(tiny_run):
    policy, rows, units = morec.load_policy(tiny_run), point_mass()["observations"], tiny_run.units
    mode = load_actor(tiny_run).mode(torch.tensor(units.observations(rows)).float())
    assert np.allclose(policy(rows), units.own_actions(mode.numpy()), atol=1e-5)
    assert policy(rows[3]).shape == (2,) and np.allclose(
        policy(rows[3]), policy(rows)[3], atol=1e-5
    )
    assert morec.load_reward(tiny_run)(rows[0], rows[0], rows[0]).shape == ()
    for bad, message in (([1, 2, 3], "rows of 2"), ([1, np.nan], "NaN")):
        with pytest.raises(morec.MorecError, match=message):
            policy(bad)


def test_controller_keeps_the_window_and_holds_its_action(table_run):
    policy = morec.load_policy(table_run)
    act = policy.controller(last_action=[30])
    actions = [act([60 + t, 0])[0] for t in range(5)]
    assert actions[0] == actions[1] == policy([60, 0, 60, 0, 30, 60, 0, 30])[0]
    assert actions[4] == policy([64, 0, 62, 0, actions[2], 60, 0, actions[0]])[0]


def test_onnx_gives_the_policys_actions(table_run, tmp_path, capsys):
    cli(capsys, "export", table_run.folder, "--force", tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    rows = np.random.default_rng(0).uniform(-200, 200, (100, 8)).astype(np.float32)
    [actions] = session.run(None, {"observations": rows})
    assert (
        np.allclose(actions, morec.load_policy(table_run)(rows), atol=1e-3) and actions.max() <= 80
    )
    about = {
        key: json.loads(text) for key, text in session.get_modelmeta().custom_metadata_map.items()
    }
    assert about["inputs"][:5] == [HOSTILE, "outside", f"{HOSTILE}[-1]", "outside[-1]", "=Q[-1]"]
    assert (about["outputs"], about["history"], about["step"]) == (["=Q"], 3, 2)


def test_report_is_self_contained_and_names_stay_text(table_run, hopper_run, capsys):
    for run, pictures in ((hopper_run, 3), (table_run, 5)):
        cli(capsys, "report", run.folder)
        tags, texts, parser = [], [], HTMLParser()
        parser.handle_starttag = lambda tag, attributes, tags=tags: tags.append(
            (tag, dict(attributes))
        )
        parser.handle_data = texts.append
        parser.feed((run.folder / "report.html").read_text())
        assert [a["src"][:15] for _, a in tags if "src" in a] == ["data:image/png;"] * pictures
    assert HOSTILE in texts and table_run.result["verdict"] in texts
    assert "script" not in [tag for tag, _ in tags]
    assert not any("=Q" in path.read_text() for path in table_run.folder.glob("*.csv"))


def test_tensorboard_gets_the_metrics(table_run):
    events = EventAccumulator(str(table_run.folder / "tensorboard")).Reload()
    assert [e.value for e in events.Scalars("policy/q")] == [
        row["q"] for row in table_run.info("policy")
    ]


@pytest.mark.parametrize(
    ("power", "target", "doubt"),
    [(np.full(400, 50.0), 70, "=Q never varied"), (None, 500, "=500 lies outside the logs")],
)
def test_verdict_says_when_the_data_cannot_tell(tmp_path, power, target, doubt):
    data = morec.load_dataset(
        heater_frame(power), state=HOSTILE, action="=Q", target={HOSTILE: target}
    )
    result = morec.train(data, TINY, tmp_path).result
    assert not result["supported"] and re.search(f"cannot support.*{doubt}", result["verdict"])


def test_the_short_help_leaves_out_the_parts_settings(capsys):
    pages = []
    for flag in ("--help", "--help-all"):
        with pytest.raises(SystemExit, match="0"):
            parse(["train", flag])
        pages.append(capsys.readouterr().out)
    assert all("--max-move" in page for page in pages)
    assert ["--judge.epochs" in page for page in pages] == [False, True]


def test_output_survives_a_console_without_greek_letters():
    command = [sys.executable, "-m", "morec", "train", "--help-all"]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert done.returncode == 0 and rb"\u03b7" in done.stdout


def test_a_runs_files_follow_the_umask(tiny_run):
    modes = {path.stat().st_mode for path in tiny_run.folder.iterdir() if path.suffix}
    assert modes == {(tiny_run.folder / "config.json").stat().st_mode}


def test_no_float64_reaches_the_device(tmp_path):
    """Apple's mps has none. Here, any that is made while a default device is set is an error."""

    class NoFloat64(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            made = function(*args, **kwargs or {})
            if function in (torch.tensor, torch.as_tensor):
                assert made.dtype != torch.float64
            return made

    table = morec.load_dataset(heater_frame(), state=HOSTILE, action="=Q", target={HOSTILE: 70})
    hopper = morec.load_dataset("hopper-random-v2", regenerated_rows=3000)
    with NoFloat64():
        runs = [morec.train(data, TINY, tmp_path / str(len(data))) for data in (table, hopper)]
    assert all(run.finished for run in runs)


def test_own_reference_returns_give_a_score(tiny_run, tmp_path, capsys):
    np.savez(tmp_path / "data.npz", **point_mass())
    summary = json.loads(
        cli(capsys, "inspect", tmp_path / "data.npz", "--reference-returns", -50, 0, "--json")
    )
    assert summary["behaviour_score"] == pytest.approx(2 * (summary["behaviour_return"] + 50))
    figures = json.loads(
        cli(capsys, "evaluate", tiny_run.folder, "--reference-returns", -50, 0, "--json")
    )
    assert figures["estimated_score"] == pytest.approx(2 * (figures["estimated_return"] + 50))
    with pytest.raises(morec.MorecError, match="then the higher"):
        morec.load_dataset(point_mass(), reference_returns=(1, 1))


def test_minari_data_is_scored_in_its_recorded_environment(tmp_path, capsys):
    env, folder = gymnasium.make("Pendulum-v1", max_episode_steps=30), tmp_path / "set/data"
    folder.mkdir(parents=True)
    (folder / "metadata.json").write_text(json.dumps({"env_spec": env.spec.to_json()}))
    with h5py.File(folder / "main_data.hdf5", "w") as file:
        first, actions = env.reset(seed=0)[0], np.linspace(-2, 2, 30, dtype=np.float32)[:, None]
        obs, rewards, terminations, truncations, _ = zip(*map(env.step, actions), strict=True)
        file.create_group("episode_0").update(
            observations=[first, *obs], actions=actions, rewards=rewards,
            terminations=terminations, truncations=truncations,
        )  # fmt: skip
    run = morec.train(tmp_path / "set", TINY, tmp_path / "run")
    assert -16.3 * 30 < run.result["return"] < 0 and "normalized_score" not in run.result
    longer = json.loads(cli(capsys, "evaluate", run.folder, "--env", "Pendulum-v1", "--json"))
    assert longer["return"] < 3 * run.result["return"]

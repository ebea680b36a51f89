"""What the user gives is honoured or refused, and what leaves the program can be trusted."""

import pickle
import shutil

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from helpers import TINY, TINY_FLAGS, cli, point_mass, tiny
from hypothesis import given, settings
from hypothesis import strategies as st

import morec
from morec.cli import parse
from morec.errors import UnfitPolicy
from morec.plant.exported import OnnxPolicy
from morec.runs import minutes
from reproduce.plant.service import compiled

ROWS = point_mass()["observations"], point_mass()["actions"]


def test_repeated_lists_add_up():
    words = "--max-move u=1 --state a --target a=1 --max_move=v=2 --state b c --target b=2 --seed 1"
    command = parse(["train", "x", *words.split(), "--seed", "1"])
    assert command.config.given == {"logs.max_move": ("u=1", "v=2")}
    table = command.source.table
    assert (table.state, table.target) == (("a", "b", "c"), ("a=1", "b=2"))
    assert len(parse(["evaluate", "x", "--policy", "a", "--policy", "b"]).policy) == 2


@pytest.mark.parametrize(
    "words",
    [
        "--seed 1 --seed 2",
        "--cost a --cost b",
        "--filter --no-filter",
        "--action-low 0 --action-low 1",
        "--sac.hidden 8 --sac.hidden=9",
    ],
)
def test_a_contradiction_is_refused(words):
    with pytest.raises(morec.MorecError, match="contradicts"):
        parse(["train", "x", *words.split()])


def lagging(seconds=10):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"u": rng.uniform(-3, 9, 200), "stage": rng.integers(0, 5, 200)})
    table["y"] = (table.u + table.stage).ewm(alpha=0.3).mean().shift(fill_value=5)
    return table.assign(time=seconds * table.index)


ROLES = {"time": "time", "state": "y", "action": ["u", "stage"], "discrete": "stage"}
BRIEF = tiny("reward", filter=False).override({"refine.epochs": 0, "judge.rollouts": 2})


@settings(max_examples=4)
@given(st.floats(-5, 3), st.floats(0.1, 9), st.integers(0, 3), st.booleans())
def test_no_policy_or_export_leaves_the_given_limits(tmp_path_factory, low, width, level, memory):
    low, high = np.array([low + 0.1, level]), np.array([low + 0.1 + width, level + 1])
    changes = {"logs.action_low": low, "logs.action_high": high}
    changes |= {"logs.max_move": ["u=9", "stage=1"]} if memory else {}
    data, folder = (
        morec.load_dataset(lagging(), **ROLES, target={"y": 5}),
        tmp_path_factory.mktemp("x"),
    )
    run = morec.train(data, BRIEF.override(changes), folder / "run")
    for suffix in ("onnx", "c"):
        morec.cli.main(["export", str(run.folder), str(folder / f"x.{suffix}"), "--force"])
    policies = [morec.load_policy(run, x) for x in (None, "clone", 1)] + [
        OnnxPolicy(folder / "x.onnx")
    ]
    acts = [policy.controller([[50, 4]]) for policy in policies]
    if shutil.which("cc"):
        in_c = compiled(folder / "x.c", 200, 2)
        acts.append(lambda reading: in_c(np.float32(reading[0]))[0])
    for reading in np.random.default_rng(0).normal(0, 1, (30, 1, 1)) ** 3 * 1e3:
        actions = np.array([np.ravel(act(reading)) for act in acts], np.float64)
        assert ((low <= actions) & (actions <= high)).all()


def test_a_declared_space_holds_though_the_logs_exceed_it(request, tmp_path, capsys):
    logs = request.path.parents[1] / "data/researchers/beyond_box"
    run = morec.train(logs, TINY.override({"logs.action_high": 5}), tmp_path / "run")
    cli(capsys, "export", run.folder, path := tmp_path / "x.onnx", "--force")
    rows = np.random.default_rng(0).normal(0, 1e4, (200, run.data.obs_dim)).astype(np.float32)
    [exported] = onnxruntime.InferenceSession(path).run(None, {"observations": rows})
    assert np.abs(morec.load_dataset(logs).actions).max() > 3
    assert np.abs(exported).max() == np.abs(morec.load_policy(run)(rows)).max() == 2


def test_carrying_on_refuses_other_limits_and_another_rate(tmp_path, capsys):
    slow, fast = (morec.load_dataset(lagging(x), **ROLES, target={"y": 5}) for x in (300, 10))
    run, other = (morec.train(x, BRIEF, tmp_path / str(i)) for i, x in enumerate((slow, fast)))
    narrow = BRIEF.override({"logs.action_low": (4, 0), "logs.action_high": (5, 4)})
    with pytest.raises(morec.MorecError, match=r"--action-low .* cannot keep to 4 0"):
        morec.train(slow, narrow, tmp_path / "new", start_from=run)
    with pytest.raises(morec.MorecError, match="rows 10 and 300 apart"):
        morec.train(fast, BRIEF, tmp_path / "new", start_from=run)
    cli(capsys, "export", other.folder, path := tmp_path / "x.onnx", "--force")
    for policy in (other.folder, path):
        with pytest.raises(SystemExit, match="rows 10 and 300 apart"):
            cli(capsys, "evaluate", run.folder, "--policy", policy)
    assert not (tmp_path / "new").exists()


def test_functions_count_also_on_a_run_that_was_trained_without(tiny_run):
    def seven(s, a, s_next):
        return np.full(len(s), 7.0)

    step = morec.load_model(tiny_run, reward_fn=seven, termination_fn=seven).step(*ROWS)
    assert step.rewards == pytest.approx(7, abs=1e-4) and step.terminals.all()
    assert (
        morec.load_model(tiny_run, dynamics_reward=lambda *x: -seven(*x)).step(*ROWS).stopped.all()
    )
    for name in ("reward_fn", "termination_fn"):
        with pytest.raises(morec.MorecError, match=f"not trained with this {name}"):
            morec.estimate(tiny_run, {"idle": lambda x: 0 * x}, **{name: seven})


def test_a_function_that_changed_only_beyond_the_logs_is_noticed(tmp_path):
    def jumps(limit):
        return lambda s, a, s_next: np.abs(s_next - s).max(axis=1) > limit

    run = morec.train(point_mass(), TINY, tmp_path, termination_fn=jumps(0.5))
    assert morec.train(point_mass(), TINY, tmp_path, termination_fn=jumps(0.5)).result == run.result
    with pytest.raises(morec.MorecError, match="another termination_fn"):
        morec.train(point_mass(), TINY, tmp_path, termination_fn=jumps(1.0))


def test_negative_scores_need_a_threshold_on_their_own_scale(tmp_path):
    def near(s, a, s_next):
        return -1 - np.abs(s_next - s - 0.2 * a).sum(axis=1)

    with pytest.raises(
        morec.MorecError, match=r"100% of the logged steps under rollout\.min_reward"
    ):
        morec.train(point_mass(), tiny("reward"), tmp_path, dynamics_reward=near)
    for least in (-2, 0):
        config = tiny("reward").override({"rollout.min_reward": least})
        run = morec.train(point_mass(), config, tmp_path / str(least), dynamics_reward=near)
        assert run.info("policy")[0]["rollout_length"] > 4


def test_export_replaces_nothing_and_passes_no_unjudged_policy(tiny_run, tmp_path, capsys):
    (path := tmp_path / "main.c").write_text("precious")
    with pytest.raises(SystemExit, match=r"exists.*--force"):
        cli(capsys, "export", tiny_run.folder, path)
    assert path.read_text() == "precious"
    (unfinished := shutil.copytree(tiny_run, tmp_path / "run")).joinpath("result.json").unlink()
    with pytest.raises(SystemExit, match=r"no judge has seen.*--force"):
        cli(capsys, "export", unfinished, tmp_path / "new.c")
    with pytest.warns(UnfitPolicy, match="no judge has seen"):
        morec.load_policy(unfinished)
    cli(capsys, "export", unfinished, path, "--force")
    assert "morec_step" in path.read_text() and not (tmp_path / "new.c").exists()


def test_the_environment_refuses_a_strange_level_and_can_be_pickled(tmp_path):
    logs = point_mass()
    env = morec.fit_model(logs | {"actions": 1 * (logs["actions"][:, 0] > 0)}, TINY).as_env()
    env.reset(seed=0)
    twin = pickle.loads(pickle.dumps(env))
    assert np.array_equal(env.step(1)[0], twin.step(1)[0])
    for action in (7, -1, 0.5):
        with pytest.raises(morec.MorecError, match=r"not in Discrete\(2\)"):
            env.step(action)


def test_a_plants_and_a_tasks_environments_can_be_pickled(chiller_run, hopper_run):
    for run in (chiller_run, hopper_run):
        env = morec.load_model(run).as_env()
        twin, action = pickle.loads(pickle.dumps(env)), env.action_space.sample()
        first, second = ((x.reset(seed=0), x.step(action)[0])[1] for x in (env, twin))
        assert np.array_equal(first, second)


def test_running_out_of_memory_or_time_gives_advice_that_helps(tmp_path, monkeypatch):
    with pytest.raises(morec.MorecError, match="out of memory"):
        morec.train(point_mass(), TINY.override({"rollout.starts": 10**13}), tmp_path / "a")
    monkeypatch.setattr(minutes, "seconds_per_step", lambda config, layout: 1.0)
    with pytest.raises(morec.MorecError, match=r"Give at least [\d.]+\.$"):
        morec.train(point_mass(), TINY.override({"minutes": 0.01}), tmp_path / "b")


def test_each_return_names_its_steps(tmp_path, capsys):
    rng = np.random.default_rng(0)
    logs = point_mass() | {"actions": rng.uniform(-2, 2, (600, 1))}
    logs |= {key: np.pad(logs[key], [(0, 0), (0, 1)]) for key in logs if "observations" in key}
    np.savez(path := tmp_path / "short.npz", **logs)
    words = cli(capsys, "train", path, "--env", "Pendulum-v1", *TINY_FLAGS, "--out", tmp_path / "x")
    assert "over 20 rows" in words and "over 200 steps" in words

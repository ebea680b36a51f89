"""What researchers build on: the model, own functions, discrete actions and carrying on."""

import csv
import io
import json
import shutil

import gymnasium
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from helpers import STEPS, TINY, TINY_FLAGS, cli, point_mass, tiny

import morec
from morec.data.files import write_arrays
from morec.loading import system_of
from morec.runs.folder import Run

FITTED = TINY.override({
    "dynamics.epochs": 4, "dynamics.steps": 50, "dynamics.members": 2, "dynamics.lr": 0.02,
})  # fmt: skip
LEARNED = FITTED.override({
    "sac.epochs": 6, "sac.updates": 250, "sac.gamma": 0.8, "sac.tau": 0.05, "sac.hidden": (32,),
    "sac.actor_lr": 5e-3, "sac.critic_lr": 5e-3, "sac.initial_alpha": 0.003, "sac.reach": (10,),
    "sac.batch_size": 64, "rollout.starts": 200, "judge.fall_back": False,
})  # fmt: skip


def in_other_units(logs):
    return logs | {key: 100 + 50 * logs[key] for key in ("observations", "next_observations")}


def distance(observations, actions, next_observations):
    return -np.abs(next_observations).sum(axis=1)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    return morec.train(in_other_units(point_mass(100)), FITTED, tmp_path_factory.mktemp("fitted"))


@pytest.mark.parametrize("filtered", [True, False])
def test_the_model_steps_in_the_datas_own_units(fitted, filtered):
    logs, model = in_other_units(point_mass(seed=1)), morec.load_model(fitted)
    step = model.step(logs["observations"], logs["actions"], filtered=filtered)
    assert np.abs(step.next_observations - logs["next_observations"]).mean() < 0.5
    assert np.abs(step["rewards"] - logs["rewards"]).mean() < logs["rewards"].std() / 3
    assert not step.terminals.any() and step.stopped.mean() < 0.2
    assert model.step([900, 900], [0, 0], filtered).stopped
    assert model.step(np.empty((0, 2)), np.empty((0, 2))).next_observations.shape == (0, 2)


def test_the_loaded_reward_serves_a_transition_filter(fitted):
    logs = in_other_units(point_mass(seed=1))
    s, a, s_next = (torch.tensor(logs[x]) for x in ("observations", "actions", "next_observations"))
    candidates, reward = torch.stack([s_next + 1, s_next, s]), morec.load_reward(fitted)
    choice, _ = morec.TransitionFilter(reward)(s, a, candidates)
    each = np.stack([reward(s.numpy(), a.numpy(), x.numpy()) for x in candidates])
    assert (choice.numpy() == each.argmax(axis=0)).mean() > 0.99


@pytest.mark.filterwarnings("ignore:.*WARN")
@pytest.mark.parametrize("history", [1, 3])
def test_the_model_is_a_gymnasium_environment(tmp_path, history):
    run = morec.train(point_mass(), TINY.override({"logs.history": history}), tmp_path)
    env = morec.load_model(run).as_env(filtered=False)
    check_env(env)
    first, _ = env.reset(seed=0)
    assert np.abs(point_mass()["observations"] - first[:2]).sum(axis=1).min() < 1e-5
    steps = [env.step(morec.load_policy(run)(first)) for _ in range(STEPS)]
    assert steps[-1][3] and not any(step[2] for step in steps)


def test_known_functions_replace_the_models_and_are_asked_for_again(tmp_path, capsys):
    def at_the_wall(observations, actions, next_observations):
        return next_observations[:, 0] > 1

    functions = {"reward_fn": lambda *rows: 5 + distance(*rows), "termination_fn": at_the_wall}
    run = morec.train(point_mass(), TINY, tmp_path, **functions)
    assert "reward_fn disagrees with the logs on 600 of 600 rows" in capsys.readouterr().err
    s, a = point_mass()["observations"], point_mass()["actions"]
    step = morec.load_model(tmp_path, **functions).step(s, a)
    assert step.rewards == pytest.approx(5 + distance(s, a, step.next_observations), abs=1e-4)
    assert (step.terminals == at_the_wall(s, a, step.next_observations)).all()
    assert step.terminals.any() and not run.has("termination")
    steps = system_of(run).simulation().run([lambda s: 0 * s])[0].steps
    following = run.units.own_observations(steps.s_next[0].numpy())
    assert run.units.own_rewards(steps.r[0].numpy()) == pytest.approx(
        5 + distance(0, 0, following), abs=1e-4
    )
    assert run.result["verdict"] in cli(capsys, "evaluate", tmp_path)
    cli(capsys, "report", tmp_path)
    for call in (morec.load_model, lambda x: morec.train(point_mass(), TINY, x)):
        with pytest.raises(morec.MorecError, match="_fn"):
            call(tmp_path)


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda *x: x[0], "one value"), (lambda *x: np.nan * x[0][:, 0], "NaN"), (abs, "TypeError")],
)
def test_a_broken_function_is_refused_before_anything_is_written(tmp_path, function, message):
    with pytest.raises(morec.MorecError, match=f"reward_fn .*{message}"):
        morec.train(point_mass(), TINY, tmp_path / "run", reward_fn=function)
    assert not list(tmp_path.iterdir())


def test_own_dynamics_reward_chooses_and_the_callback_sees_every_epoch(tmp_path):
    def rightmost(observations, actions, next_observations):
        return 10 + next_observations[:, 0]

    seen = []
    logs = point_mass()
    logs["next_observations"] += np.random.default_rng(0).normal(0, 0.05, (600, 2))
    run = morec.train(
        logs,
        tiny("reward"),
        tmp_path,
        dynamics_reward=rightmost,
        callback=lambda *x: seen.append(x),
    )
    assert [x[:2] for x in seen] == [
        ("dynamics", 1),
        ("dynamics", 2),
        ("judge", 1),
        ("policy", 1),
        ("policy", 2),
    ]
    assert seen[-1][2] == run.info("policy")[-1] and not run.has("reward")
    model, rows = morec.load_model(run), np.zeros((2, 500, 2))
    first, second = (model.step(*rows, x).next_observations[:, 0] for x in (True, False))
    assert first.mean() > second.mean() + second.std()


def choosing(levels, pushes):
    """A point that each level pushes by its own amount, beside a continuous push."""
    logs, rng = point_mass(100), np.random.default_rng(1)
    chosen = rng.integers(len(levels), size=2000)
    s = rng.uniform(-1, 1, (2000, 2))
    following = s + np.column_stack([np.take(pushes, chosen), 0.2 * logs["actions"][:, 1]])
    rows = {"observations": s, "next_observations": following, "rewards": distance(0, 0, following)}
    return logs | rows | {"actions": np.take(levels, chosen)}


def test_unordered_choices_are_learned_exported_and_never_leave_the_logged_levels(tmp_path, capsys):
    run = morec.train(choosing([0, 2, 7], [0.3, -0.3, 0.0]), LEARNED, tmp_path / "run")
    policy, rows = morec.load_policy(run), np.random.default_rng(0).normal(0, 30, (500, 2))
    assert policy([[-0.7, 0], [0.7, 0]]).tolist() == [[0], [2]]
    assert set(policy(rows).ravel()) <= {0, 2, 7} and policy(rows).dtype == np.int64
    cli(capsys, "export", run.folder, "--force", path := tmp_path / "x.onnx")
    [exported] = onnxruntime.InferenceSession(path).run(None, {"observations": np.float32(rows)})
    assert (exported == policy(rows)).all()
    step = morec.load_model(run).step(np.zeros((3, 2)), [0, 2, 7])
    assert step.next_observations[:, 0] == pytest.approx([0.3, -0.3, 0], abs=0.03)


def test_a_table_mixes_stages_with_a_continuous_action_and_a_history(tmp_path, capsys):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"stage": rng.choice([0, 0.5, 2], 400), "valve": rng.uniform(0, 9, 400)})
    table["T"] = (table.valve - 3 * table.stage).ewm(alpha=0.3).mean().shift(fill_value=0)
    table.to_csv(file := tmp_path / "log.csv", index=False)
    roles = "--state", "T", "--action", "stage", "valve", "--target", "T=2"
    assert "add --discrete stage" in cli(capsys, "inspect", file, *roles)
    flags = "--discrete", "stage", "--history", 2, "--out", (run := tmp_path / "run")
    assert len(cli(capsys, "train", file, *roles, *flags, *TINY_FLAGS).splitlines()) <= 6
    cli(capsys, "report", run)
    cli(capsys, "export", run, "--force", path := tmp_path / "x.onnx")
    rows = np.column_stack([table["T"][1:], table["T"][:-1], table.stage[:-1], table.valve[:-1]])
    actions = morec.load_policy(run)(rows)
    [exported] = onnxruntime.InferenceSession(path).run(None, {"observations": np.float32(rows)})
    assert set(actions[:, 0]) <= {0, 0.5, 2} and len(set(actions[:, 1])) > 100
    assert exported == pytest.approx(actions, abs=1e-3)


def test_an_environment_object_with_discrete_actions_scores_the_policy(tmp_path):
    env, rows = gymnasium.make("CartPole-v1"), []
    env.action_space.seed(0)
    for episode in range(10):
        now, ended = env.reset(seed=episode)[0], False
        while not ended:
            following, reward, ended, cut, _ = env.step(action := env.action_space.sample())
            rows.append((now, action, reward, following, ended, cut))
            now = following
    logs = dict(zip(point_mass(1), map(np.array, zip(*rows, strict=True)), strict=True))
    run = morec.train(logs, TINY.override({"env": env}), tmp_path)
    assert 8 <= run.result["return"] <= 500
    assert morec.load_model(run).as_env().action_space == env.action_space


def test_carrying_on_keeps_what_was_learned_and_leaves_the_old_run_alone(fitted, tmp_path):
    def contents():
        return {path.name: path.read_bytes() for path in fitted.folder.iterdir()}

    before, more = contents(), in_other_units(point_mass(seed=1))
    data = morec.load_dataset([in_other_units(point_mass(100)), more])
    short = morec.Config(budget="smoke").override(
        {"dynamics.epochs": 1, "dynamics.steps": 1, "dynamics.lr": 1e-5, "sac.updates": 2}
    )
    run = morec.train(data, short, tmp_path / "on", start_from=fitted)
    assert len(data) == 2600 and contents() == before
    assert run.result["holdout_rmse"] == pytest.approx(fitted.result["holdout_rmse"], rel=0.3)
    assert run.result["candidates"][-1]["name"] == "previous policy" and run.result["previous"]
    last = morec.load_policy(run, len(run.result["candidates"]) - 1)
    assert (last(more["observations"]) == morec.load_policy(fitted)(more["observations"])).all()
    wider = more | {"actions": np.tile(more["actions"], 2)}
    with pytest.raises(morec.MorecError, match="2 observations and 2 actions, but"):
        morec.train(wider, TINY, tmp_path / "other", start_from=fitted)
    with pytest.raises(morec.MorecError, match="same system"):
        morec.load_dataset([more, wider])


def test_compare_groups_runs_by_what_differs(tiny_run, tmp_path, capsys):
    configs = TINY.override({"seed": 1}), tiny("reward", filter=False)
    runs = [
        tiny_run,
        *(
            morec.train(point_mass(), x, tmp_path / str(i), reuse=tiny_run)
            for i, x in enumerate(configs)
        ),
    ]
    folders, estimates = [x.folder for x in runs], [x.result["estimated_return"] for x in runs]
    both, alone = json.loads(cli(capsys, "compare", *folders, "--json"))
    assert [(x["filter"], x["runs"]) for x in (both, alone)] == [(True, 2), (False, 1)]
    assert both["estimated_return"] == pytest.approx(np.mean(estimates[:2]))
    assert [both[f"estimated_return_{x}"] for x in ("low", "high")] == sorted(estimates[:2])
    rows = list(csv.DictReader(io.StringIO(cli(capsys, "compare", *folders, "--format", "csv"))))
    assert float(rows[1]["estimated_return"]) == estimates[2]
    assert len(cli(capsys, "compare", *folders).splitlines()) == 4


@pytest.mark.parametrize("source", ["today", "format-2"])
def test_damage_inside_a_weights_file_is_noticed(tiny_run, tmp_path, source, request):
    stored = tiny_run if source == "today" else request.path.parent / source
    path = Run(shutil.copytree(stored, tmp_path / "run")).path("policy")
    damage = np.float32(0.5 if source == "today" else np.nan).tobytes()
    path.write_bytes(path.read_bytes()[:-4] + damage)
    with pytest.raises(morec.MorecError, match=r"policy\.safetensors.*damaged"):
        morec.load_policy(path.parent)


def test_a_full_disk_gives_one_message_and_the_run_resumes(tmp_path, capsys):
    resource = pytest.importorskip("resource")
    write_arrays(file := tmp_path / "data.npz", point_mass())
    command, limits = (
        ("train", file, *TINY_FLAGS, "--out", tmp_path / "run"),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (15_000, limits[1]))
    try:
        with pytest.raises(SystemExit, match="free disk space"):
            cli(capsys, *command)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "Next: morec report" in cli(capsys, *command)

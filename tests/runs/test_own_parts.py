"""A researcher's own model, and the fitted parts on their own."""

import json

import numpy as np
import pytest
import torch
from helpers import TINY, cli, point_mass, tiny

import morec
from morec.runs.folder import Run

OWN = tiny("dynamics")
ROWS = [point_mass()[key] for key in ("observations", "actions", "next_observations")]


def truth(observations, actions):
    """Three members that know the point mass, but for a small error each."""
    following = observations + 0.2 * actions
    mean = np.column_stack([following, -np.abs(following).sum(axis=1)])
    means = mean + np.reshape([-1e-3, 0, 1e-3], (3, 1, 1))
    return means, np.full_like(means, 0.01)


@pytest.mark.parametrize("recipe", ["default", "paper"])
@pytest.mark.parametrize("algo", ["mopo", "mobile"])
def test_an_own_model_gets_a_whole_run_that_resumes(tmp_path, capsys, recipe, algo):
    def interrupt(stage, epoch, metrics):
        if stage == "policy":
            raise KeyboardInterrupt

    config = OWN.override({"recipe": recipe, "algo": algo})
    whole = morec.train(point_mass(), config, tmp_path / "whole", model=truth, label="mine")
    with pytest.raises(KeyboardInterrupt):
        morec.train(point_mass(), config, tmp_path / "cut", model=truth, callback=interrupt)
    run = morec.train(point_mass(), config, tmp_path / "cut", model=truth)
    assert np.array_equal(morec.load_policy(run, 1)(ROWS[0]), morec.load_policy(whole, 1)(ROWS[0]))
    assert whole.result["label"] == "mine" and not run.has("dynamics")
    assert run.result["holdout_rmse"] < 0.003 and "estimated_return" in run.result
    step = morec.load_model(run.folder, model=truth).step(*ROWS[:2])
    assert np.abs(step.next_observations - ROWS[2]).mean() < 0.02
    with pytest.raises(morec.MorecError, match="pass model="):
        morec.load_model(run.folder)
    if algo == "mopo":
        assert "report.html" in cli(capsys, "report", run.folder)


def test_an_own_model_serves_a_table_with_a_context_and_a_memory(tmp_path, capsys):
    def lag(observations, actions):
        following = observations + 0.1 * (actions - observations)  # it also moves the context
        mean = np.column_stack([following, 0 * actions])[None]
        return mean, np.full_like(mean, 0.01)

    rng, table = np.random.default_rng(0), pytest.importorskip("pandas").DataFrame()
    table["u"], table["c"] = rng.uniform(0, 9, 300), np.sin(np.arange(300) / 9)
    table["y"] = table.u.shift(fill_value=4).ewm(alpha=0.1, adjust=False).mean()
    data = morec.load_dataset(table, state="y", context="c", action="u", target={"y": 5})
    run = morec.train(data, OWN.override({"logs.max_move": "u=1"}), tmp_path, model=lag)
    step = morec.load_model(run).step([4, 0.5], [9])
    assert step.next_observations == pytest.approx([4.5, 0.5], abs=0.05)
    from morec.loading import system_of
    from morec.report.page import write_report

    assert "Root mean square error" in write_report(system_of(run)).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda s, a: truth(s, a)[0], r"each of shape \(members, \d+, 3\)"),
        (lambda s, a: [x[..., :2] for x in truth(s, a)], "then the reward"),
        (lambda s, a: [x[0] for x in truth(s, a)], "members"),
        (lambda s, a: [x.swapaxes(0, 1) for x in truth(s, a)], "members"),
        (lambda s, a: (truth(s, a)[0], 0.1), "unequal shapes"),
        (lambda s, a: [-x for x in truth(s, a)], "negative stds"),
        (lambda s, a: [np.nan * x for x in truth(s, a)], "NaN"),
        (lambda s: s, "TypeError"),
    ],
)
def test_a_wrong_model_is_refused_before_anything_is_written(tmp_path, model, message):
    with pytest.raises(morec.MorecError, match=f"model .*{message}"):
        morec.train(point_mass(), OWN, tmp_path / "run", model=model)
    assert not list(tmp_path.iterdir())


def test_the_command_diagnoses_a_run_on_an_own_model(hopper_run, tmp_path, capsys):
    def standing(observations, actions):
        means = np.tile(np.column_stack([observations, np.ones(len(actions))]), (2, 1, 1))
        return means, np.full_like(means, 0.02)

    data = morec.load_dataset("hopper-random-v2", regenerated_rows=3000)
    run = morec.train(data, OWN.override({"judge.rollouts": 2}), tmp_path, model=standing)
    figures = json.loads(cli(capsys, "diagnose", run.folder, "--json"))
    assert figures == morec.diagnose(run, 8) and figures["mae_unfiltered"] > 0.1


@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_a_fitted_model_and_reward_are_those_of_a_whole_run(tmp_path, monkeypatch, recipe):
    monkeypatch.chdir(tmp_path)
    config = TINY.override({"recipe": recipe})
    model, reward = morec.fit_model(point_mass(), config), morec.fit_reward(point_mass(), config)
    assert not list(tmp_path.iterdir())
    morec.fit_reward(point_mass(), config, "run")
    assert {x.stem for x in tmp_path.glob("run/*.safetensors")} == {"sample", "reward"} | (
        {"dynamics"} if recipe == "default" else set()
    )
    run = morec.train(point_mass(), config, "run")
    assert np.array_equal(reward(*ROWS), morec.load_reward(run)(*ROWS))
    ours, theirs = (x.step(*ROWS[:2]) for x in (model, morec.load_model(run)))
    assert np.array_equal(ours.next_observations, theirs.next_observations)
    assert model.as_env().reset(seed=0)[0].shape == (2,)


@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_the_rewards_gradient_is_its_finite_difference(recipe):
    logs = point_mass()
    logs["next_observations"] += np.random.default_rng(0).normal(0, 0.05, (600, 2))
    logs = {key: 3 * x + 5 if x.ndim == 2 else x for key, x in logs.items()}
    reward = morec.fit_reward(logs, TINY.override({"recipe": recipe}))
    keys = "observations", "actions", "next_observations"
    rows = [torch.tensor(logs[key][:50], requires_grad=True) for key in keys]
    for index, gradient in enumerate(torch.autograd.grad(reward(*rows).sum(), rows)):
        up, down = (
            reward(*(x.detach() + step * (i == index) for i, x in enumerate(rows)))
            for step in (0.003, -0.003)
        )
        errors = ((up - down) / 0.006 - gradient.sum(dim=1)).abs()
        assert errors.median() < 0.05 * gradient.sum(dim=1).abs().median()


def test_compare_keeps_labels_and_functions_apart_and_pools_seeds(tiny_run, tmp_path, capsys):
    def near(limit):
        return lambda s, a, s_next: 2.0 - 2 * (np.abs(s_next - s - 0.2 * a).max(axis=1) > limit)

    arms = [(0.1, ""), (0.1, ""), (0.5, ""), (0.1, "mine")]
    runs = [
        morec.train(
            point_mass(), tiny("reward", seed=i), tmp_path / str(i), reuse=tiny_run,
            dynamics_reward=near(limit), label=label,
        ).folder
        for i, (limit, label) in enumerate(arms)
    ]  # fmt: skip
    rows = json.loads(cli(capsys, "compare", *runs, "--json", "--plot", tmp_path / "x.svg"))
    assert [(row["label"], row["runs"]) for row in rows] == [("", 2), ("", 1), ("mine", 1)]
    assert (tmp_path / "x.svg").read_text().count("PolyCollection_") == 3
    with pytest.raises(morec.MorecError, match="another dynamics_reward"):
        morec.train(point_mass(), tiny("reward"), Run(runs[0]), dynamics_reward=near(0.5))

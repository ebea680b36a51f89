import json
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from helpers import TINY, TINY_FLAGS, point_mass

import morec
from morec.data.files import write_arrays
from morec.paper.algorithm import PolicyLearner
from morec.paper.dynamics import ModelLearner
from morec.paper.reward import RewardLearner
from morec.recipe.fitting import QuickLearner
from morec.recipe.program import CandidateLearner
from morec.recipe.reward import ResidualLearner
from morec.runs import sample, stages
from morec.runs.folder import Run
from morec.scoring.simulate import Simulator


def same_weights(first, second, name="candidates"):
    a, b = Run(first).load(name), Run(second).load(name)
    return all(np.array_equal(a[key], b[key]) for key in a)


def both(change):
    return lambda d: {key: change(d[key]) for key in ("observations", "next_observations")}


AWKWARD = {
    "columns and float flags": lambda d: {k: d[k][:, None] * 1.0 for k in ("rewards", "terminals")},
    "constant observation": both(lambda x: x * [1, 0] + [0, 7.3]),
    "everything constant": lambda d: {k: 0 * x + 1 for k, x in d.items() if x.dtype != bool},
    "large offset": both(lambda x: x + 1e9),
    "huge values": lambda d: both(lambda x: x * 1e25)(d) | {"rewards": d["rewards"] * 1e25},
    "one-step episodes": lambda d: (
        {"terminals": np.ones(600)} | {k: d[k][::-1] for k in d if "obs" in k}
    ),
    "saturated actions": lambda d: {"actions": np.sign(d["actions"])},
    "other action range": lambda d: {"actions": 500 + 100 * d["actions"]},
    "constant action": lambda d: {"actions": d["actions"] * [1, 0]},
    "one row": lambda d: {key: x[:1] for key, x in d.items()},
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_trains(tmp_path, case):
    arrays = point_mass() | AWKWARD[case](point_mass())
    run = morec.train(arrays, TINY.override({"algo": ["mopo", "mobile"][len(case) % 2]}), tmp_path)
    actions = morec.load_policy(run)(arrays["observations"])
    logged = arrays["actions"].astype(np.float32)
    assert ((logged.min(axis=0) <= actions) & (actions <= logged.max(axis=0))).all()
    scores = morec.load_reward(run)(
        *(arrays[k] for k in ("observations", "actions", "next_observations"))
    )
    assert np.isfinite(scores).all() and np.isfinite(run.result["estimated_return"])


@pytest.mark.parametrize("can_end", [False, True])
def test_units_change_neither_the_candidates_nor_the_verdict(tmp_path, can_end):
    # On a binary grid the changes are exact. Training would magnify any rounding.
    arrays = {
        k: x if x.dtype == bool else (x * 1024).round() / 1024 for k, x in point_mass().items()
    }
    arrays["terminals"] = arrays["timeouts"] & (arrays["next_observations"][:, 0] > 0) & can_end
    scaled = both(lambda x: x * [1024, 1 / 128] + [5e4, 5])(arrays)
    scaled["actions"] = 50 * arrays["actions"] + 7
    # A shift changes whether ending pays.
    scaled["rewards"] = arrays["rewards"] / 8192 - (not can_end)
    config = TINY.override({"judge.fall_back": False})
    first, second = (
        morec.train(x, config, tmp_path / str(id(x))) for x in (arrays, arrays | scaled)
    )
    expected = 50 * morec.load_policy(first)(arrays["observations"]) + 7
    assert np.allclose(morec.load_policy(second)(scaled["observations"]), expected, atol=0.5)
    assert first.config == second.config
    assert [first.result[key] for key in ("candidate", "better")] == [
        second.result[key] for key in ("candidate", "better")
    ]
    errors = [run.record["measured"]["model_error"] for run in (first, second)]
    assert errors[0] == pytest.approx(errors[1], rel=0.01, abs=1e-6)


@pytest.mark.parametrize(("algo", "first"), [("mopo", 0), ("mobile", 1)])
def test_real_rows_train(real_data, tmp_path, algo, first):
    for path in sorted((real_data / "d4rl").iterdir())[first::3]:
        config = TINY.override({"algo": algo, "sac.epochs": 1})
        assert np.isfinite(
            morec.train(path, config, tmp_path / path.stem).result["normalized_score"]
        )


def test_minari_trains(real_data, tmp_path):
    result = morec.train(real_data / "minari/D4RL/door/human-v2", TINY, tmp_path).result
    assert result["rows"] == 6729 and np.isfinite(
        result.get("return", result.get("estimated_return"))
    )


def test_unknown_rows_reach_only_the_critic(tiny_run):
    arrays = point_mass()
    arrays["terminals"], arrays["timeouts"] = arrays["timeouts"], arrays["terminals"]
    arrays["next_observations"][arrays["terminals"]] = np.nan
    split = sample.split_data(tiny_run, morec.load_dataset(arrays))
    assert [rows[:].terminal.sum() for rows in (split.everything, split.train, split.held_out)] == [
        30,
        0,
        0,
    ]


def test_one_seed_fixes_everything_and_spares_the_callers_generator(tiny_run, tmp_path):
    state = torch.get_rng_state()
    assert same_weights(tiny_run, morec.train(point_mass(), TINY, tmp_path / "same"))
    assert torch.equal(state, torch.get_rng_state())
    assert not same_weights(
        tiny_run, morec.train(point_mass(), TINY.override({"seed": 1}), tmp_path / "b")
    )


def test_training_never_depends_on_the_simulator(hopper_run, tmp_path, monkeypatch):
    monkeypatch.setattr(Simulator, "_episodes", lambda self, policy, count: np.zeros((2, count)))
    data = morec.load_dataset("hopper-random-v2", regenerated_rows=3000)
    blind = morec.train(data, morec.Config(budget="smoke"), tmp_path, reuse=hopper_run)
    assert blind.result["return"] == 0 and same_weights(hopper_run, blind)


@pytest.mark.parametrize(
    "learner",
    [ModelLearner, RewardLearner, PolicyLearner, QuickLearner, ResidualLearner, CandidateLearner],
)
def test_an_interrupted_stage_resumes_bit_for_bit(tmp_path, monkeypatch, learner):
    config = TINY.override(
        {
            "reward.iterations": 55,
            "algo": "mobile",
            "speed.precision": "bfloat16",
            "recipe": "paper" if learner.__module__.startswith("morec.paper") else "default",
        }
    )
    whole, original, epochs = (
        morec.train(point_mass(), config, tmp_path / "whole"),
        learner.run_epoch,
        [],
    )

    def interrupted_once(self, epoch):
        epochs.append(epoch)
        metrics = original(self, epoch)
        if epochs == [0, 1]:
            raise KeyboardInterrupt
        return metrics

    monkeypatch.setattr(learner, "run_epoch", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        morec.train(point_mass(), config, tmp_path / "cut")
    assert same_weights(whole, morec.train(point_mass(), config, tmp_path / "cut"))
    assert epochs[:3] == [0, 1, 1] and epochs[3:] in ([], [0])  # the judge is a model too


def test_a_killed_process_resumes_bit_for_bit(tmp_path):
    write_arrays(tmp_path / "data.npz", point_mass())
    flags = [*TINY_FLAGS, "--sac.epochs", "30", "--speed.threads", "1"]
    command = [
        sys.executable,
        "-m",
        "morec",
        "train",
        tmp_path / "data.npz",
        *flags,
        "--out",
        tmp_path / "cut",
    ]
    for sign in ("config.json", "metrics.csv"):
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            while not (tmp_path / "cut" / sign).exists() and process.poll() is None:
                time.sleep(0.002)
            process.kill()
        assert not Run(tmp_path / "cut").finished
    config = TINY.override({"sac.epochs": 30, "speed.threads": 1})
    resumed, whole = (
        morec.train(tmp_path / "data.npz", config, tmp_path / name) for name in ("cut", "whole")
    )
    assert same_weights(resumed, whole)
    assert [row["epoch"] for row in resumed.info("policy")] == list(range(1, 31))


def test_other_settings_or_data_never_touch_a_run(tiny_run, tmp_path):
    def contents():
        return {path.name: path.read_bytes() for path in tiny_run.folder.iterdir()}

    before = contents()
    with pytest.raises(morec.MorecError, match=r"sac\.epochs = 2, not 3"):
        morec.train(point_mass(), TINY.override({"sac.epochs": 3}), tiny_run)
    with pytest.raises(morec.MorecError, match="other data"):
        morec.train(point_mass(seed=1), TINY, tiny_run)
    with tiny_run.claimed(), pytest.raises(morec.MorecError, match="Another process"):
        morec.train(point_mass(), TINY, tiny_run)
    morec.train(point_mass(), TINY, tiny_run)
    assert contents() == before
    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(morec.MorecError, match="holds other files"):
        morec.train(point_mass(), TINY, tmp_path)


def test_reuse_skips_fitting_and_checks_the_fit(tiny_run, tmp_path, monkeypatch):
    monkeypatch.delattr(QuickLearner, "run_epoch")
    monkeypatch.delattr(ResidualLearner, "run_epoch")
    run = morec.train(
        point_mass(), TINY.override({"algo": "mobile", "seed": 4}), tmp_path / "a", reuse=tiny_run
    )
    assert same_weights(run, tiny_run, "reward") and not same_weights(run, tiny_run)
    for data, config in (
        (point_mass(seed=1), TINY),
        (point_mass(), TINY.override({"reward.keep": 1})),
    ):
        with pytest.raises(morec.MorecError, match="Cannot reuse"):
            morec.train(data, config, tmp_path / "b", reuse=tiny_run)


def explode_from(first_epoch, monkeypatch):
    original = CandidateLearner.run_epoch

    def explode_later(self, epoch):
        if epoch >= first_epoch:
            self.sac.critic_optimiser.lr = 1e20
        return original(self, epoch)

    monkeypatch.setattr(CandidateLearner, "run_epoch", explode_later)


TWO_EPOCHS_EACH = TINY.override({"sac.epochs": 6, "sac.reach": (1.0, 2.0, 3.0)})


def test_divergence_stops_with_advice_and_keeps_the_last_good_checkpoint(tmp_path, monkeypatch):
    explode_from(1, monkeypatch)
    monkeypatch.setattr(stages, "WORK_PER_CHECKPOINT", 0)
    with pytest.raises(morec.MorecError, match=r"diverged in epoch 2.*last good.*--sac\.critic-lr"):
        morec.train(point_mass(), TWO_EPOCHS_EACH, tmp_path)
    assert np.isfinite(morec.load_policy(tmp_path)([0.0, 0.0])).all()


def test_candidates_that_were_finished_outlive_a_divergence(tmp_path, monkeypatch, capsys):
    whole = morec.train(point_mass(), TWO_EPOCHS_EACH, tmp_path / "whole")
    explode_from(5, monkeypatch)
    run = morec.train(point_mass(), TWO_EPOCHS_EACH, tmp_path / "cut", reuse=tmp_path / "whole")
    assert "diverged in epoch 6" in capsys.readouterr().err
    assert [own["name"] for own in run.result["candidates"]][1:] == ["candidate 1", "candidate 2"]
    assert run.result["updates"] == 5 * run.config.sac.updates
    assert run.result["diverged"] and not whole.result["diverged"]
    assert same_weights(tmp_path / "cut", tmp_path / "whole")


def test_damaged_and_newer_runs_get_a_message(tiny_run, tmp_path):
    folder = shutil.copytree(tiny_run, tmp_path / "copy")
    (folder / "policy.safetensors").write_bytes(b"cut")
    with pytest.raises(morec.MorecError, match=r"Cannot read .*policy\.safetensors"):
        morec.load_policy(folder)
    for record, message in [
        (tiny_run.record | {"format_version": 99}, "Upgrade"),
        ({"a": 1}, "not a morec run"),
    ]:
        (folder / "config.json").write_text(json.dumps(record))
        with pytest.raises(morec.MorecError, match=message):
            morec.load_policy(folder)

import copy
import os
import re
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from helpers import TINY, learner_for, linear_rows, point_mass, settled, tiny

import morec
from morec.fast import probe
from morec.fast.distill import Student, gain_kept
from morec.fast.replay import Replay
from morec.fast.wrappers import Faster, in_chunks
from morec.paper.algorithm import mixed_batch
from morec.paper.nets import MLP, Adam
from morec.process import threads
from morec.recipe.fitting import weighted_loss
from morec.recipe.history import Layout
from morec.runs import minutes
from morec.runs.folder import Run
from morec.settings import Settings, SpeedSettings
from morec.training import Job

UNCOMPILED = Settings().changed({"speed.compile": False})


@pytest.mark.parametrize("large", [50_000, 0])
def test_student_keeps_the_exact_rewards_gain(linear, large, monkeypatch):
    monkeypatch.setattr("morec.fast.distill.SMALL_FIRST_STEPS", 1000)
    monkeypatch.setattr("morec.fast.distill.LARGE_TEACHER", large)
    rows, model, reward = linear
    student = Student(reward, partial(model.guesses, draws=2), 10)
    logged = student.refresh(*rows[:][:2])
    s, a, *_ = linear_rows(2000)[:]
    candidates = model.guesses(s, a, 2)
    error = (candidates - (0.9 * s + 0.5 * a)).abs().mean(dim=-1)
    with torch.no_grad():
        assert gain_kept(-error, student(s, a, candidates), reward(s, a, candidates)) > 0.98
    assert logged["distill_correlation"] > 0.99 and logged["distill_gain_kept"] > 0.98


def test_gain_kept_is_one_for_the_teacher_and_zero_for_chance():
    teacher, chance = torch.randn(2, 10, 5000)
    assert gain_kept(teacher, teacher, teacher) == 1
    assert abs(gain_kept(teacher, chance, teacher)) < 0.05


def test_bfloat16_is_close_and_does_not_round_large_values(linear):
    rows, model = linear[0], copy.deepcopy(linear[1])
    (s, a, *_), critic = rows[:64], MLP([2, 32, 1], members=2)
    critic.biases[-1].data += 1000.3
    exact = model.predict(s, a), critic(s)
    Faster("bfloat16").tune(model.ensemble, critic)
    rounded = model.predict(s, a), critic(s)
    for x, y in zip(exact, rounded, strict=True):
        assert 0 < (x - y).abs().max() < 0.02


@pytest.mark.parametrize("rows", [1, 256, 700])
def test_chunks_change_nothing(rows):
    x = torch.randn(rows, 3)
    assert torch.equal(in_chunks(lambda own: 2 * own, x), 2 * x)
    replayed = Faster().rows(lambda own: own.sum(dim=1))
    assert all(torch.equal(replayed(k * x), (k * x).sum(dim=1)) for k in (1, 2))


def test_compiled_steps_equal_eager_ones_under_a_schedule():
    if not probe.can_compile(torch.device("cpu")):
        pytest.skip("torch.compile does not work here")

    def trained(compiled):
        torch.manual_seed(0)
        net, faster, seen = MLP([3, 16, 1], members=2), Faster(compiled=compiled), []
        optimiser = Adam(net.parameters(), 0.0, weight_decay=0.1, max_norm=0.5)

        def descend(batch):
            return optimiser.descend((net(*batch) - torch.randn(32, 1)).square().mean())

        update, answer = (
            faster.step(descend, net, optimiser),
            faster.rows(torch.no_grad()(lambda x: net(x)[0])),
        )
        for optimiser.lr in (0.03, 0.01, 0.02):
            seen.append(update((torch.randn(32, 3),)).clone())
            seen.append(answer(torch.ones(5, 3)))  # it must see the new weights
            assert not seen[-1].requires_grad
        return [*seen, *net.parameters(), *optimiser.state_dict().values()]

    pairs = zip(trained(False), trained(True), strict=True)
    assert all(torch.allclose(eager, fused, atol=1e-5) for eager, fused in pairs)


def test_a_step_that_does_not_compile_runs_all_the_same(monkeypatch, capsys):
    def broken(graph, inputs):
        raise RuntimeError("no kernel")

    compiler = torch.compile
    monkeypatch.setattr(torch, "compile", lambda f, **_: compiler(f, backend=broken))
    doubled = Faster(compiled=True).rows(lambda x: 2 * x)
    assert all(torch.equal(doubled(x), 2 * x) for x in torch.randn(2, 5, 3))
    assert capsys.readouterr().err.count("uncompiled") == 1


def test_without_a_compiler_the_probe_chooses_uncompiled(tmp_path):
    code = (
        "from morec.fast.probe import choose; from morec.settings import Settings;"
        "print(choose(Settings()).compiled)"
    )
    env = os.environ | {"CXX": str(tmp_path / "absent"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert done.stdout.strip() == "False" and "uncompiled" in done.stderr


@pytest.mark.parametrize(("bfloat16_rate", "choice"), [(250, "bfloat16"), (1, "float32")])
def test_probe_takes_the_faster_precision(monkeypatch, bfloat16_rate, choice):
    rates = {"bfloat16": bfloat16_rate, "float32": 110}
    monkeypatch.setattr(probe, "matmul_rate", lambda precision, device: rates[precision])
    assert probe.choose(UNCOMPILED).precision == choice


def test_probe_is_not_misled_by_threads_that_wait_for_a_busy_core(monkeypatch):
    alone, waiting = {"bfloat16": 250, "float32": 40}, {"bfloat16": 8, "float32": 12}

    def rate(precision, device):
        return (alone if torch.get_num_threads() == 1 else waiting)[precision]

    monkeypatch.setattr(probe, "matmul_rate", rate)
    with threads(2):
        machine = probe.choose(UNCOMPILED)
    assert (machine.precision, machine.threads) == ("bfloat16", 2)


@pytest.mark.parametrize("changes", [{"algo": "mopo"}, {"algo": "mobile", "recipe": "paper"}])
def test_hot_loops_never_read_a_value(linear, monkeypatch, changes):
    """On a GPU, each value read waits for the device."""
    learner = learner_for(linear, changes)
    learner.run_epoch(0)
    for name in ("item", "tolist", "__bool__", "__float__", "__int__", "nonzero"):
        monkeypatch.setattr(torch.Tensor, name, None)
    s = learner.data.sample(8).s
    step = learner.world(s, learner.sac.actor.sample(s))
    assert step.s_next.shape == s.shape
    assert learner.update(mixed_batch(learner.data, learner.buffer, 4, 4), True).shape == ()
    assert weighted_loss(linear[1].ensemble, learner.data.sample(7, 8)).shape == ()


def test_compiled_policy_updates_equal_eager_ones(linear):
    if not probe.can_compile(torch.device("cpu")):
        pytest.skip("torch.compile does not work here")

    def weights(compiled):
        learner = learner_for(linear, {"sac.hidden": (8,), "sac.updates": 2}, with_reward=False)
        learner.run_epoch(0)
        update = Faster(compiled=compiled).step(learner.update, learner.anchored)
        for _ in range(3):
            update(mixed_batch(learner.data, learner.buffer, 8, 8), True)
        return list(learner.anchored.parameters())

    pairs = zip(weights(False), weights(True), strict=True)
    assert all(torch.allclose(a, b, atol=1e-4) for a, b in pairs)


def test_exact_turns_every_approximation_off():
    speed = settled(morec.Config(exact=True, recipe="paper")).speed
    assert speed == SpeedSettings(distill=False, precision="float32", compile=False)


def test_a_replayed_loss_is_right_and_resizes_nothing(recwarn):
    def gradient(x, y):
        x = x.detach().requires_grad_()
        loss = torch.nn.functional.mse_loss(x, y)
        return torch.autograd.grad(loss, x)[0] + loss.detach()

    replay = Replay(gradient)
    for x, y in torch.randn(3, 2, 8, 1):
        assert torch.allclose(replay(x, y), (x - y) / 4 + (x - y).square().mean())
    assert replay.kernels and not recwarn.list


def test_a_replayed_run_has_the_very_weights_of_one_that_is_not(tmp_path, monkeypatch):
    replayed = morec.train(point_mass(), TINY, tmp_path / "replayed")
    monkeypatch.setattr("morec.fast.wrappers.Replay", lambda function, optimisers: function)
    eager = morec.train(point_mass(), TINY, tmp_path / "eager")
    for name in ("dynamics", "reward", "clone", "candidates"):
        assert all((x == eager.load(name)[key]).all() for key, x in replayed.load(name).items())


def test_a_function_that_branches_on_a_tensor_is_called_each_time():
    replay = Replay(lambda x: x + 1 if x.sum() > 0 else x - 1)
    assert [float(replay(torch.tensor([x]))) for x in (1.0, -1.0)] == [2, -2]


def test_a_second_core_changes_no_weight_and_only_a_command_forks(tiny_run, tmp_path, monkeypatch):
    data, config = morec.load_dataset(point_mass()), TINY.override({"speed.threads": 2})
    run = Job(Run(tmp_path / "command"), data, config, fork=True).train()
    monkeypatch.delattr(os, "fork")
    monkeypatch.delattr("ctypes.CDLL")
    unforked = morec.train(data, config, tmp_path / "library")
    assert all((x == unforked.load("policy")[key]).all() for key, x in run.load("policy").items())
    assert run.machine.side_by_side and not tiny_run.machine.side_by_side
    for name in ("clone", "judge"):
        for key, x in run.load(name).items():
            assert x == pytest.approx(tiny_run.load(name)[key], abs=1e-4)


def test_minutes_size_a_run_from_a_measurement_that_it_keeps(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(minutes, "seconds_per_step", lambda config, layout: 0.01)
    usual, layout = settled(morec.Config()), Layout(17, 6)
    short, long = (
        minutes.sized(usual.changed({"minutes": x}), {"judge.hidden"}, layout, 10**6)[0]
        for x in (1.2, 60)
    )
    assert short.dynamics.epochs < usual.dynamics.epochs < long.dynamics.epochs
    assert long.sac.hidden > usual.sac.hidden and long.judge.hidden == usual.judge.hidden
    assert long.speed.compile and not short.speed.compile
    with pytest.raises(morec.MorecError, match=r"at least ([\d.]+)") as refusal:
        minutes.sized(usual.changed({"minutes": 0.2}), set(), layout, 10**6)
    least = float(re.search(r"at least ([\d.]+),", str(refusal.value))[1])
    minutes.sized(usual.changed({"minutes": least}), set(), layout, 10**6)

    monkeypatch.setattr(minutes, "seconds_per_step", lambda config, layout: 1e-4)
    monkeypatch.setattr(minutes, "timed", lambda work: 100.0)  # an epoch of the policy
    config = TINY.override({"minutes": 20, "sac.epochs": None})
    config, folder = config.override({"judge.hidden": (16,)}), tmp_path / "timed"
    run = morec.train(point_mass(), config, folder)
    assert run.record["timing"]["policy_epoch"] == 100 and len(run.info("policy")) in (11, 12)
    assert morec.train(point_mass(), config, folder).result == run.result
    assert "for the whole run" in capsys.readouterr().err

    fixed = morec.train(point_mass(), config.override({"sac.epochs": 2}), tmp_path / "fixed")
    assert len(fixed.info("policy")) == 2 and "for the whole run" not in capsys.readouterr().err


def test_the_authors_clamp_bounds_the_reward_and_the_range_stop_needs_no_filter(tmp_path):
    paper, logs = TINY.override({"recipe": "paper", "reward.iterations": 100}), point_mass()
    reward = morec.load_reward(
        morec.train(logs, paper.override({"reward.clamp": True}), tmp_path / "a")
    )
    s, a = logs["observations"], logs["actions"]
    scores = reward(s, a, s + np.random.default_rng(0).normal(size=(8, *s.shape)))
    assert 0.313 < scores.min() < 0.4 and 1.2 < scores.max() < 1.314
    ranged = tiny("reward", recipe="paper", filter=False).override(
        {"rollout.stop_on": "range", "rollout.horizon": 100}
    )
    assert morec.train(logs, ranged, tmp_path / "b").info("policy")[0]["stopped_share"] > 0

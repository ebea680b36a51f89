import numpy as np
import pytest
import torch
from helpers import STEPS, point_mass
from torch import distributions

import morec
from morec import mobile, mopo
from morec.algorithm import PolicyLearner, Problem
from morec.buffer import Batch, Layout, Rows
from morec.config import SacConfig
from morec.sac import SAC, Actor, actor_loss, critic_loss
from morec.settings import resolve
from morec.supervised import clone_policy, learn_termination


def small_sac(floor=None, **settings):
    defaults = {"hidden": (32, 32), "fixed_alpha": 0.0, "entropy_backup": False, "gamma": 0.99}
    return SAC(2, 1, SacConfig(**defaults | settings), floor)


def learner_for(linear, changes, with_reward=True, rows=None, first_rows=None):
    config = morec.Config(budget="smoke").override({"rollout.horizon": 4} | changes)
    torch.manual_seed(1)
    problem = Problem(rows or linear[0], torch.ones(3), first_rows=first_rows)
    return PolicyLearner(
        problem, linear[1], linear[2] if with_reward else None, resolve(config, None, 0)
    )


def test_actor_density_is_a_squashed_gaussian():
    actor, s = Actor(3, 2, (8,)), torch.randn(100, 3)
    a, log_pi = actor(s)
    mean, log_std = actor.gaussian(s)
    normal = distributions.Normal(mean, log_std.exp())
    squashed = distributions.TransformedDistribution(normal, distributions.TanhTransform())
    assert torch.allclose(log_pi, squashed.log_prob(a).sum(dim=1), atol=2e-2)


@pytest.mark.parametrize(
    ("terminal", "floor", "target"), [(0, None, -5 + 0.99 * 2), (1, None, -5), (1, -1.0, -1)]
)
def test_critic_target_takes_the_lower_critic_and_stops_at_terminals(terminal, floor, target):
    sac = small_sac(floor)
    with torch.no_grad():
        for critics, values in ((sac.critics, [0.0, 0.0]), (sac.targets, [7.0, 2.0])):
            critics.net.weights[-1].zero_()
            critics.net.biases[-1].copy_(torch.tensor(values).view(2, 1, 1))
    s, ones = torch.randn(8, 2), torch.ones(8)
    loss = critic_loss(sac, Batch(s, s[:, :1], -5 * ones, s, terminal * ones))
    assert loss.item() == pytest.approx(2 * target**2, rel=1e-5)


def test_sac_solves_a_bandit_and_meets_its_entropy_target():
    sac = small_sac(actor_lr=3e-3, critic_lr=3e-3, alpha_lr=2e-2)
    for _ in range(600):
        s, a = torch.randn(128, 2), torch.rand(128, 1) * 2 - 1
        sac.update(Batch(s, a, -(a[:, 0] - 0.4).square(), s, torch.ones(128)), with_actor=True)
    assert (sac.actor.mode(s) - 0.4).abs().mean() < 0.1
    assert abs(actor_loss(sac, torch.randn(2000, 2))[1]) < 0.3


def test_mopo_penalty_is_the_largest_norm():
    std = torch.tensor([[[3.0, 2.0], [1.0, 1.0]], [[0.0, 0.5], [5.0, 6.0]]])
    assert mopo.uncertainty(torch.tensor([1.0, 2.0]), std).tolist() == [5, 13]


def test_mobile_penalty_matches_its_closed_form_with_any_number_of_draws(linear):
    rows, model, _ = linear
    sac, (s, a, *_) = small_sac(), rows[:3000]
    sac.targets.forward = lambda s, a: torch.stack([3 * s[:, 0], 3 * s[:, 0] + 1])
    mean, std = (3 * x[..., 0] for x in model(s, a, model.elites))
    expected = (mean.var(dim=0) + std.square().mean(dim=0) / 10).mean()
    for draws in (10, 1):
        u = mobile.uncertainty(model, sac, s, a, draws)
        assert u.square().mean() == pytest.approx(float(expected), rel=0.1)


def test_one_draw_approximates_the_exact_mobile_penalty_of_real_critics(linear):
    learner = learner_for(linear, {"algo": "mobile"})
    learner.run_epoch(0)
    s, a, *_ = linear[0][:3000]
    exact, fast = (mobile.uncertainty(linear[1], learner.sac, s, a, n).mean() for n in (10, 1))
    assert fast == pytest.approx(float(exact), rel=0.1)


def test_mopo_charges_generated_rows_and_mobile_sampled_model_rows(linear):
    def rewards(algo, beta):
        learner = learner_for(linear, {"algo": algo, "sac.beta": beta}, with_reward=False)
        spread = learner.generate()["model_std"]
        return learner.buffer.table[: len(learner.buffer), 3], learner.mixed_batch().r, spread

    (free, _, spread), (charged, _, _) = rewards("mopo", 0.0), rewards("mopo", 2.0)
    assert (free - charged).mean() == pytest.approx(2 * spread, rel=1e-3)
    (stored, free, _), (same, charged, _) = rewards("mobile", 0.0), rewards("mobile", 2.0)
    assert torch.equal(stored, same) and torch.equal(free[:12], charged[:12])
    assert (charged[12:] < free[12:]).all()


def test_charging_mobiles_penalty_once_costs_as_much_as_at_each_update(linear):
    def rewards(beta, once):
        changes = {"algo": "mobile", "sac.beta": beta, "sac.penalise_once": once}
        learner = learner_for(linear, changes | {"sac.real_ratio": 0.0}, with_reward=False)
        learner.generate()
        stored = learner.buffer.table[: len(learner.buffer)]
        learner.buffer.sample = lambda rows: stored.clone()
        return float(stored[:, 3].mean()), float(learner.mixed_batch().r.mean())

    (free, at_update), (stored, sampled) = rewards(50.0, False), rewards(50.0, True)
    assert stored == sampled and free - stored == pytest.approx(free - at_update, rel=0.2)
    assert at_update < free


@pytest.mark.parametrize("share", [0.0, 0.25])
def test_a_share_of_rollouts_begins_where_episodes_do(linear, share):
    first = Rows(torch.full_like(linear[0].table[:3], 7.0), Layout(2, 1))
    changes = {"rollout.from_first": share, "rollout.starts": 40, "rollout.horizon": 1}
    learner = learner_for(linear, changes, with_reward=False, first_rows=first)
    learner.generate()
    assert (learner.buffer.table[:40, 0] == 7).sum() == share * 40


def test_a_stop_never_pays_when_rewards_are_negative(linear):
    s, a, r, s_next, terminal = linear[0][:]
    rows = Rows(Batch(s, a, r - 9, s_next, terminal).pack(), Layout(2, 1))
    stored = {}
    for value in ("zero", "critic"):
        learner = learner_for(
            linear, {"rollout.min_reward": 1e9, "rollout.stop_value": value}, rows=rows
        )
        assert learner.generate()["stopped_share"] == 1
        stored[value] = Batch.unpack(learner.buffer.table[:20], 2)
    assert stored["zero"].terminal.all()
    assert not stored["critic"].terminal.any() and (stored["critic"].r < -11).all()


def test_soft_stop_grows_from_a_typical_score_to_r_min(linear):
    changes = {"rollout.soft_stop": 0.1, "rollout.stop_value": "zero", "rollout.starts": 500}
    learner = learner_for(linear, changes | {"rollout.horizon": 1})
    typical = learner.typical_score
    scores = torch.stack([typical + 1, typical, (typical + 0.6) / 2, torch.tensor(0.6)])
    assert learner.soft_stop(scores).tolist() == pytest.approx([0, 0, 0.05, 0.1], abs=1e-6)
    learner.generate()
    ending = learner.buffer.table[:500, -1]
    assert 0.3 < (ending > 0).float().mean() < 0.7 and ending[ending < 1].max() <= 0.1


def test_with_no_stop_there_is_no_soft_one(linear):
    changes = {"rollout.soft_stop": 0.1, "rollout.stop_value": "zero", "rollout.min_reward": 0.0}
    assert learner_for(linear, changes).generate()["ending_share"] == 0


def test_cloning_and_termination_recover_known_rules():
    s = torch.randn(3000, 2)
    rows = Rows(
        Batch(s, s[:, :1].tanh(), s[:, 0], s + 0.1, (s[:, 1] > 1.5).float()).pack(), Layout(2, 1)
    )
    assert (clone_policy(rows, (32,), 400).mode(s) - s[:, :1].tanh()).abs().mean() < 0.05
    _, accuracy = learn_termination(rows, sees_next=True, steps=300)
    assert accuracy["termination_accuracy"] > 0.98 and accuracy["termination_recall"] > 0.9


@pytest.mark.parametrize("algo", ["mopo", "mobile"])
def test_pipeline_nearly_reaches_the_known_optimum(tmp_path, algo):
    changes = {"sac.epochs": 8, "sac.updates": 200, "rollout.horizon": 10, "rollout.starts": 200}
    changes |= {"sac.gamma": 0.9, "sac.tau": 0.05, "sac.actor_lr": 2e-3, "sac.critic_lr": 2e-3}
    changes |= {"dynamics.epochs": 10, "reward.iterations": 100, "sac.alpha_lr": 3e-3}
    config = morec.Config(budget="smoke", algo=algo).override(changes)
    run = morec.train(point_mass(150), config, tmp_path)

    def true_return(policy):
        x, total = np.random.default_rng(1).uniform(-1, 1, (200, 2)), 0
        for _ in range(STEPS):
            x = x + 0.2 * policy(x)
            total -= np.abs(x).sum(axis=1).mean()
        return total

    best, logged = true_return(lambda x: np.clip(-5 * x, -1, 1)), run.result["behaviour_return"]
    learned = true_return(morec.load_policy(run))
    assert (learned - logged) / (best - logged) > 0.9
    # This small model rounds off the reward's peak, so it underrates a policy that sits on it.
    assert run.result["estimated_return"] == pytest.approx(learned, abs=0.2 * (best - logged))
    assert "does better" in run.result["verdict"]

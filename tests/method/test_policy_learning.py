import numpy as np
import pytest
import torch
from helpers import learner_for
from torch import distributions

import morec
from morec.fast.mobile import few_draws
from morec.paper import mobile, mopo
from morec.paper.buffer import Batch, Rows
from morec.paper.sac import SAC, Actor, Critics, critic_loss

PAPER = {"recipe": "paper"}


def small_sac(floor=None, **settings):
    settings = {"hidden": (32, 32), "entropy_backup": False} | settings
    config = morec.Config().override({f"sac.{k}": v for k, v in settings.items()}).filled().sac
    return SAC(Actor(2, 1, config.hidden), Critics(2, 1, config), config, floor)


def fill(learner):
    """An epoch without its updates."""
    learner.improve = lambda epoch: {}
    return learner.run_epoch(0)


def test_actor_density_is_a_squashed_gaussian():
    actor, s = Actor(3, 2, (8,)), torch.randn(100, 3)
    a, log_pi, _ = actor(s)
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
    assert abs(sac.actor(torch.randn(2000, 2))[1].mean() - 1) < 0.3


def test_mopo_penalty_is_the_largest_norm():
    std = torch.tensor([[[3.0, 2.0], [1.0, 1.0]], [[0.0, 0.5], [5.0, 6.0]]])
    assert mopo.uncertainty(torch.tensor([1.0, 2.0]) * std.transpose(0, 1)).tolist() == [5, 13]


def test_mobile_penalty_matches_its_closed_form_with_any_number_of_draws(linear):
    rows, model, _ = linear
    sac, (s, a, *_) = small_sac(), rows[:3000]
    sac.targets.forward = lambda s, a: torch.stack([3 * s[:, 0], 3 * s[:, 0] + 1])
    mean, std = (3 * x[..., 0] for x in model(s, a, model.elites))
    expected = (mean.var(dim=0) + std.square().mean(dim=0) / 10).mean()
    for u in (mobile.uncertainty(model, sac, s, a), few_draws(1, model, sac, s, a)):
        assert u.square().mean() == pytest.approx(float(expected), rel=0.1)


def test_one_draw_approximates_the_exact_mobile_penalty_of_real_critics(linear):
    changes = {"algo": "mobile", "rollout.stop_value": "critic"}  # a floor of 0 would flatten them
    learner = learner_for(linear, PAPER | changes)
    learner.run_epoch(0)
    s, a, *_ = linear[0][:3000]
    exact = mobile.uncertainty(linear[1], learner.sac, s, a).mean()
    for draws in (1, 3):
        fast = few_draws(draws, linear[1], learner.sac, s, a).mean()
        assert fast == pytest.approx(float(exact), rel=0.1)


def test_mopo_charges_generated_rows_and_mobile_sampled_model_rows(linear):
    def rewards(algo, beta):
        learner = learner_for(linear, PAPER | {"algo": algo, "sac.beta": beta}, with_reward=False)
        spread = fill(learner)["model_std"]
        return learner.buffer.table[: len(learner.buffer), 3], learner.mixed_batch().r, spread

    (free, _, spread), (charged, _, _) = rewards("mopo", 0.0), rewards("mopo", 2.0)
    assert (free - charged).mean() == pytest.approx(2 * spread, rel=1e-3)
    (stored, free, _), (same, charged, _) = rewards("mobile", 0.0), rewards("mobile", 2.0)
    assert torch.equal(stored, same) and torch.equal(free[:12], charged[:12])
    assert (charged[12:] < free[12:]).all()


def test_charging_mobiles_penalty_once_costs_as_much_as_at_each_update(linear):
    def rewards(beta, once):
        changes = PAPER | {"algo": "mobile", "sac.beta": beta, "sac.penalise_once": once}
        learner = learner_for(linear, changes | {"sac.real_ratio": 0.0}, with_reward=False)
        fill(learner)
        stored = learner.buffer.table[: len(learner.buffer)]
        learner.buffer.sample = lambda rows: stored.clone()
        return float(stored[:, 3].mean()), float(learner.mixed_batch().r.mean())

    (free, at_update), (stored, sampled) = rewards(50.0, False), rewards(50.0, True)
    assert stored == sampled and free - stored == pytest.approx(free - at_update, rel=0.2)
    assert at_update < free


@pytest.mark.parametrize("share", [0.0, 0.25])
def test_a_share_of_rollouts_begins_where_episodes_do(linear, share):
    first = Rows(torch.full_like(linear[0].table[:3], 7.0), 2)
    changes = {"rollout.from_first": share, "rollout.starts": 40}
    learner = learner_for(linear, changes, with_reward=False, first_rows=first)
    assert (learner.starts()[:, 0] == 7).sum() == share * 40


def test_a_stop_never_pays_when_rewards_are_negative(linear):
    s, a, r, s_next, terminal = linear[0][:]
    rows = Rows(Batch(s, a, r - 9, s_next, terminal).pack(), 2)
    stored = {}
    for value in ("zero", "critic", "floor"):
        changes = PAPER | {"rollout.min_reward": 1e9, "rollout.stop_value": value}
        learner = learner_for(linear, changes, rows=rows)
        assert fill(learner)["stopped_share"] == 1
        stored[value] = Batch.unpack(learner.buffer.table[:20], 2)
    assert stored["zero"].terminal.all() and stored["floor"].terminal.all()
    assert not stored["critic"].terminal.any() and (stored["critic"].r < -11).all()
    poor = (r - 9).quantile(0.01)
    assert torch.allclose(stored["floor"].r - stored["zero"].r, 0.99 * poor / 0.01)


def test_the_fixed_soft_stop_grows_from_a_typical_score_to_r_min(linear):
    stop = learner_for(linear, {"rollout.soft_stop": 0.1}).stop
    typical, (s, a, *_) = stop.usual.score, linear[0][:4]
    scores = torch.stack([typical + 1, typical, (typical + 0.6) / 2, torch.tensor(0.6)])
    stop.transition_filter = morec.TransitionFilter(lambda *_: scores.expand(10, 4))
    assert stop(s, a).stopped.tolist() == pytest.approx([0, 0, 0.05, 0.1], abs=1e-6)


@pytest.mark.parametrize("stop_on", ["both", "reward", "disagreement"])
def test_doubt_costs_little_on_the_data_and_much_beyond_it(linear, stop_on):
    stop, (s, a, *_) = learner_for(linear, {"rollout.stop_on": stop_on}).stop, linear[0][:1000]
    stop.cost.fill_(0.01)
    assert stop(s, a).stopped.median() < 0.005 and stop(8 * s, a).stopped.mean() > 0.3


def test_with_no_stop_there_is_no_soft_one(linear):
    for changes in ({}, {"rollout.soft_stop": 0.1}):
        assert fill(learner_for(linear, changes | {"rollout.min_reward": 0.0}))["ending_share"] == 0


def test_each_candidate_keeps_within_its_reach_of_the_clone(linear):
    """The reward is the first state, which the action raises, so a free policy would act at 1."""
    changes = {"sac.reach": (0.3, 0.9), "sac.epochs": 4, "sac.updates": 400, "sac.actor_every": 1}
    changes |= {"sac.hidden": (16,), "sac.critic_lr": 5e-3, "sac.actor_lr": 3e-3, "sac.gamma": 0.8}
    learner = learner_for(
        linear, changes | {"sac.initial_alpha": 1e-3, "sac.batch_size": 64, "sac.tau": 0.1}
    )
    for epoch in range(4):
        learner.run_epoch(epoch)
    s = Batch.unpack(learner.buffer.sample(2000), 2).s
    spread = 1 / np.sqrt(3)  # of uniform actions
    moves = [
        (own.mode(s) - learner.sac.clone.mode(s)).detach() / spread for own in learner.finish()
    ]
    assert all(move.mean() > 0 for move in moves)
    assert [float(move.square().mean().sqrt()) for move in moves] == pytest.approx(
        [0.3, 0.9], rel=0.35
    )


@pytest.mark.parametrize("epochs", [100, 1000])
def test_a_candidate_lags_behind_a_drifting_actor_no_further_in_a_longer_run(linear, epochs):
    learner = learner_for(linear, {"sac.epochs": epochs})
    for epoch in range(epochs):
        next(learner.sac.actor.parameters()).data.fill_(epoch)
        learner._average(epoch)
    lag = epochs - 1 - next(learner.candidates[-1].parameters()).detach().mean()
    assert float(lag) == pytest.approx(20, abs=2)

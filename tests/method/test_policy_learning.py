import numpy as np
import pytest
import torch
from helpers import learner_for
from torch import distributions

from morec.fast.mobile import one_draw
from morec.fast.wrappers import Faster
from morec.paper import mobile, mopo
from morec.paper.algorithm import draw_starts
from morec.paper.buffer import Batch, Rows
from morec.paper.nets import GaussianMLP
from morec.paper.rollout import FilteredModel
from morec.paper.sac import SAC, Actor, Critics, critic_loss
from morec.paper.settings import RolloutSettings, SacSettings

PAPER = {"recipe": "paper"}


def small_sac(floor=None, **changes):
    settings = SacSettings(hidden=(32, 32), entropy_backup=False, initial_alpha=0.2, **changes)
    return SAC(Actor(GaussianMLP(2, settings.hidden, 1)), Critics(2, 1, settings), settings, floor)


def fill(learner):
    """An epoch without its updates."""
    learner.improve = lambda epoch: {}
    return learner.run_epoch(0)


def test_actor_density_is_a_squashed_gaussian():
    actor, s = Actor(GaussianMLP(3, (8,), 2)), torch.randn(100, 3)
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
    for u in (form(FilteredModel(model), sac, s, a) for form in (mobile.uncertainty, one_draw)):
        assert u.square().mean() == pytest.approx(float(expected), rel=0.1)


def test_one_draw_approximates_the_exact_mobile_penalty_of_real_critics(linear):
    changes = {"algo": "mobile", "rollout.stop_value": "floor"}  # a floor of 0 would flatten them
    learner = learner_for(linear, PAPER | changes)
    learner.run_epoch(0)
    s, a, *_ = linear[0][:3000]
    world = FilteredModel(linear[1])
    exact, fast = (x(world, learner.sac, s, a).mean() for x in (mobile.uncertainty, one_draw))
    assert fast == pytest.approx(float(exact), rel=0.1)


def test_mopo_charges_generated_rows_and_mobile_sampled_model_rows(linear):
    def rewards(algo, beta):
        learner = learner_for(linear, PAPER | {"algo": algo, "sac.beta": beta}, with_reward=False)
        batches = []
        learner.update = lambda batch, with_actor: batches.append(batch) or 0.0
        spread = learner.run_epoch(0)["model_std"]
        return learner.buffer.table[: len(learner.buffer), 3], batches[0].r, spread

    (free, _, spread), (charged, _, _) = rewards("mopo", 0.0), rewards("mopo", 2.0)
    assert (free - charged).mean() == pytest.approx(2 * spread, rel=1e-3)
    (stored, free, _), (same, charged, _) = rewards("mobile", 0.0), rewards("mobile", 2.0)
    assert torch.equal(stored, same) and torch.equal(free[:12], charged[:12])
    assert (charged[12:] < free[12:]).all()


def test_the_default_recipe_charges_mobiles_penalty_as_a_row_is_made(linear):
    def rewards(beta):
        learner = learner_for(linear, {"algo": "mobile", "sac.beta": beta, "sac.lookahead": 1})
        learner.uncertainty = lambda s, a: torch.ones(len(s))
        fill(learner)
        return learner.buffer.table[: len(learner.buffer), 3]

    assert float((rewards(0.0) - rewards(0.01)).median()) == pytest.approx(0.01, rel=1e-3)


@pytest.mark.parametrize("share", [0.0, 0.25])
def test_a_share_of_rollouts_begins_where_episodes_do(linear, share):
    first = Rows(torch.full_like(linear[0].table[:3], 7.0), 2)
    starts = draw_starts(linear[0], first, RolloutSettings(starts=40, from_first=share))
    assert (starts[:, 0] == 7).sum() == share * 40


def test_a_stop_never_pays_when_rewards_are_negative(linear):
    s, a, r, s_next, terminal = linear[0][:]
    rows = Rows(Batch(s, a, r - 9, s_next, terminal).pack(), 2)
    stored = {}
    for value in ("zero", "floor"):
        changes = PAPER | {"rollout.min_reward": 1e9, "rollout.stop_value": value}
        learner = learner_for(linear, changes, rows=rows)
        assert fill(learner)["stopped_share"] == 1
        stored[value] = Batch.unpack(learner.buffer.table[:20], 2)
    assert stored["zero"].terminal.all() and stored["floor"].terminal.all()
    poor = (r - 9).quantile(0.01)
    assert torch.allclose(stored["floor"].r - stored["zero"].r, 0.99 * poor / 0.01)


@pytest.mark.parametrize("stop_on", ["both", "disagreement"])
def test_doubt_costs_little_on_the_data_and_much_beyond_it(linear, stop_on):
    stop, (s, a, *_) = learner_for(linear, {"rollout.stop_on": stop_on}).stop, linear[0][:1000]
    stop.cost.fill_(0.01)
    assert stop(s, a).stopped.median() < 0.005 and stop(8 * s, a).stopped.mean() > 0.3


def test_with_no_stop_there_is_no_soft_one(linear):
    assert fill(learner_for(linear, {"rollout.min_reward": 0.0}))["ending_share"] == 0


def test_each_candidate_keeps_within_its_reach_of_the_clone(linear):
    """The reward is the first state, which the action raises, so a free policy would act at 1."""
    changes = {"sac.reach": (0.3, 0.9), "sac.epochs": 4, "sac.updates": 800}
    changes |= {"sac.hidden": (16,), "sac.critic_lr": 5e-3, "sac.actor_lr": 3e-3, "sac.gamma": 0.8}
    learner = learner_for(
        linear, changes | {"sac.initial_alpha": 1e-3, "sac.batch_size": 64, "sac.tau": 0.1}
    )
    learner.update = Faster().step(learner.update, learner.anchored)
    for epoch in range(4):
        learner.run_epoch(epoch)
    s = Batch.unpack(learner.buffer.sample(2000), 2).s
    spread = 1 / np.sqrt(3)  # of uniform actions
    moves = [
        (own.mode(s) - learner.anchored.clone.mode(s)).detach() / spread for own in learner.finish()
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

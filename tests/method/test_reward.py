import numpy as np
import pytest
import torch
from helpers import fit_model, linear_rows, reward_settings, sped_up
from scipy import special, stats

from morec.paper.buffer import Batch, Rows
from morec.paper.nets import MLP, GaussianMLP
from morec.paper.ppo import PPO, clipped_loss
from morec.paper.protocols import learn
from morec.paper.reward import DynamicsReward, RewardLearner, discriminator_loss, nearer, objective
from morec.recipe.reward import ResidualLearner, ResidualReward, smooth_loss
from refrigerator.learning import lambda_returns

PRINTED = {"adversary_spread": 0.0, "near": 0.0}


def test_objective_is_eq_2():
    real, fake = torch.randn(2, 50)
    expected = (
        np.log(special.expit(real.numpy())).mean() + np.log(1 - special.expit(fake.numpy())).mean()
    )
    assert float(objective(real, fake)) == pytest.approx(expected, rel=1e-5)


def test_the_penalty_of_eq_5_matches_logistic_regressions_gradient():
    linear, (real, fake) = MLP([4, 1]), torch.randn(2, 30, 4)
    penalty = discriminator_loss(linear, real, fake, 0.5) + objective(linear(real), linear(fake))
    ones = torch.ones(30, 1)
    gradient = (1 - linear(real).sigmoid()) * torch.hstack([real, ones])
    gradient -= linear(fake).sigmoid() * torch.hstack([fake, ones])
    assert penalty.item() == pytest.approx(0.5 * gradient.mean(0).square().sum().item(), rel=1e-3)


@pytest.mark.parametrize("columns", [1, 20])
def test_near_fakes_lie_between_the_truth_and_the_fake_and_are_never_true(columns):
    true, fake = torch.zeros(4000, columns), torch.ones(4000, columns)
    assert torch.equal(nearer(fake, true, 0.0), fake)
    errors = nearer(fake, true, 0.7)
    near = errors[errors.amax(dim=1) < 1]
    assert len(near) == pytest.approx(2800, rel=0.05) and near.amax(dim=1).min() >= 0.1
    assert (near > 0).float().mean() == pytest.approx(max(0.25, 1 / columns), abs=0.02)


def test_the_default_recipes_penalty_of_a_linear_discriminator_is_its_squared_weight():
    linear, (real, fake) = MLP([4, 1]), torch.randn(2, 30, 4)
    penalty = smooth_loss(linear, real, fake, 0.5) - smooth_loss(linear, real, fake, 0.0)
    assert penalty.item() == pytest.approx(0.5 * linear.weights[0].square().sum().item(), rel=1e-4)


def test_reward_is_eq_3_and_stays_finite(linear):
    rows = linear[0]
    reward = DynamicsReward(2, 1, reward_settings(keep=20, hidden=(8,)))
    s, a, _, s_next, _ = rows[:40]
    d = reward.discriminators(reward.features(s, a, s_next)).sigmoid().mean(dim=0)[:, 0]
    assert torch.allclose(reward(s, a, s_next), -(1 - d).log(), atol=1e-5)
    reward.discriminators.biases[-1].fill_(200)  # D rounds to 1
    assert reward(s, a, s_next).isfinite().all()


def test_the_last_l_discriminators_are_kept_every_h_rounds(linear):
    rows = linear[0]
    config = reward_settings(iterations=12, keep=3, keep_every=4, hidden=(4,), batch_size=8)
    learner, history = RewardLearner(rows, config), []
    update, weights = learner.update, learner.game.discriminator.weights[0]
    learner.update = lambda batch: (update(batch), history.append(weights.clone()))[0]
    kept = learn(learner).discriminators.weights[0]
    assert torch.equal(kept, torch.stack([history[11], history[7], history[3]]))


def test_papers_reward_learns_the_dynamics_and_its_adversary_follows(linear):
    rows = linear[0]
    config = reward_settings(
        iterations=400, hidden=(64, 64), batch_size=256, keep=10, adversary_lr=1e-3, **PRINTED
    )
    learner = sped_up(RewardLearner(rows, config))
    s, a, _, s_next, _ = rows[:500]

    def adversary_error():
        move = learner.game.adversary.act(learner.reward.inputs(torch.cat([s, a], dim=1)))
        return (s + learner.reward.changes.restore(move) - s_next).abs().mean()

    before, reward = adversary_error(), learn(learner)
    assert adversary_error() < before / 2
    assert (
        reward(s, a, s_next) > reward(s, a, s_next + 0.3 * torch.randn_like(s))
    ).float().mean() > 0.85


def test_the_adversary_narrows_unless_it_is_given_a_least_spread(linear):
    def spread(least):
        config = reward_settings(iterations=150, adversary_lr=3e-3, adversary_spread=least, near=0)
        learner = sped_up(RewardLearner(linear[0], config))
        s, a, *_ = linear[0][:500]
        x = learn(learner).inputs(torch.cat([s, a], dim=1))
        return float((learner.game.adversary.act(x) - learner.game.adversary.act(x)).std()) / 2**0.5

    assert spread(0.0) < 0.8 and spread(1.4) == pytest.approx(1.4, rel=0.1)


def test_reward_falls_with_the_true_error(linear):
    _, _, reward = linear
    s, a, _, s_next, _ = linear_rows(1000, noise=(0, 0))[:]
    error = 0.1 * torch.randn_like(s)
    assert stats.spearmanr(reward(s, a, s_next + error), error.norm(dim=1)).statistic < -0.7


@pytest.mark.parametrize(("scale", "offset"), [(0.001, 0.0), (30.0, -400.0)])
def test_calibration_gives_the_threshold_one_meaning(linear, scale, offset):
    reward = ResidualReward(linear[1], reward_settings(hidden=(4,)))
    held_out, fresh = scale * (torch.randn(2, 10, 20_000) + torch.randn(2, 1, 20_000)) + offset
    reward.features, reward.discriminators.logit = lambda s, a, x: x, lambda x: x[..., 0]
    reward.calibrate(*torch.zeros(2, 20_000, 1), held_out[..., None])
    assert (reward.slope * fresh).std(dim=0, correction=0).median() == pytest.approx(0.3, rel=0.03)
    median, low = fresh.amax(dim=0).quantile(torch.tensor([0.5, 0.005]))
    assert float(reward.from_logit(median + 2 * (low - median))) == pytest.approx(0.6, abs=0.05)


def test_ppo_finds_a_known_best_action():
    ppo = PPO(GaussianMLP(1, (16,), 1), MLP([1, 16, 1]), 1e-2, 1e-2)
    for _ in range(80):
        x = torch.rand(256, 1) * 2 - 1
        y = ppo.act(x)
        ppo.update(x, y, -(y - 2 * x).square()[:, 0], steps=3)
    assert (ppo.policy(x)[0] - 2 * x).abs().mean() < 0.15


def test_ppo_clips_the_ratio_only_where_that_is_pessimistic():
    def policy(x):
        return 0 * x, 0 * x

    zero = torch.zeros(1, 1)
    old = torch.tensor([stats.norm.logpdf(0) - np.log(2)])  # so the ratio is 2
    assert float(clipped_loss(policy, zero, zero, old, torch.ones(1))) == pytest.approx(-1.2)
    assert float(clipped_loss(policy, zero, zero, old, -torch.ones(1))) == pytest.approx(2)


def test_lambda_returns_span_one_step_and_monte_carlo():
    rewards, values, discounts = torch.tensor([[1.0, 2, 3], [10, 20, 30], [0.5, 0.5, 0.5]])[
        ..., None
    ]
    assert lambda_returns(rewards, values, discounts, 0.0)[:, 0].tolist() == [6, 12, 18]
    assert lambda_returns(rewards, values, discounts, 1.0)[:, 0].tolist() == [6.5, 11, 18]


def test_unlogged_actions_teach_the_reward_where_the_data_ends(monkeypatch):
    s = torch.randn(4000, 2)
    a = s[:, :1].tanh() + 0.05 * torch.randn(4000, 1)
    s_next = 0.9 * s + 0.5 * a + 0.05 * torch.randn(4000, 2)
    rows = Rows(Batch(s, a, s[:, 0], s_next, torch.zeros(4000)).pack(), 2)
    model = fit_model(rows, epochs=5)

    def ranked_right():
        """How often a logged action's best candidate beats that of the opposite action."""
        config = reward_settings(
            iterations=300, hidden=(32, 32), batch_size=128, gradient_penalty=10, adversary_spread=2
        )
        reward = learn(sped_up(ResidualLearner(model, *rows.split(500), config)))
        logged, opposite = (reward(s, x, model.guesses(s, x, 2)).amax(0) for x in (a, -a))
        return float((logged > opposite).float().mean())

    harder = ranked_right()
    monkeypatch.setattr("morec.recipe.reward.UNLOGGED_FAKES", 0.0)
    assert harder > 0.85 and harder > ranked_right() + 0.05

import pytest
import torch
from helpers import fit_model, linear_rows
from scipy import stats

from morec.buffer import Batch, Layout, Ring
from morec.config import DynamicsConfig
from morec.dynamics import Ensemble, ModelLearner, model_loss, squared_errors
from morec.nets import MLP, Adam
from morec.runs.stages import learn


def test_model_loss_is_the_gaussian_likelihood():
    model = Ensemble(Layout(2, 1), DynamicsConfig(hidden=(8,))).requires_grad_(False)
    batch = linear_rows(50).sample(7, 20)
    mean, std = model(batch.s, batch.a)
    observed = torch.cat([batch.s_next, batch.r[..., None]], dim=-1)
    likelihood = stats.norm.logpdf(observed, mean, std).mean(axis=(1, 2)).sum()
    bounds = 0.005 * 3 * 10.5
    assert float(model_loss(model, batch, 0.0)) == pytest.approx(bounds - likelihood, rel=1e-5)


def test_ensemble_recovers_mean_and_noise_of_a_linear_system():
    model = fit_model(linear_rows())
    s, a, *_ = linear_rows(500)[:]
    mean, std = model(s, a, model.elites)
    assert (mean[..., :2] - (0.9 * s + 0.5 * a)).abs().mean() < 0.02
    assert std[..., :2].mean(dim=(0, 1)).tolist() == pytest.approx([0.05, 0.2], rel=0.2)


def test_elites_are_the_best_members_on_held_out_rows():
    train, held_out = linear_rows().split(500)
    assert not set(train.index.tolist()) & set(held_out.index.tolist())
    learner = ModelLearner(
        train, held_out, DynamicsConfig(hidden=(8,), epochs=1, steps=20), torch.ones(3)
    )
    reported = learner.run_epoch(0)["holdout_rmse"]
    errors = squared_errors(learner.finish(), held_out[:]).mean(dim=1)
    assert errors.tolist() == sorted(errors.tolist())
    assert reported == pytest.approx(float(errors[:5].mean().sqrt()))


def test_fitting_stops_when_no_member_improves():
    config = DynamicsConfig(hidden=(8,), epochs=50, steps=0, lr=0.0, patience=2, bootstrap=True)
    learner = ModelLearner(*linear_rows(300).split(50), config, torch.ones(3))
    assert [learner.run_epoch(epoch) is None for epoch in range(4)] == [False, False, False, True]
    assert learn(learner).members == 7


def test_a_history_window_shifts_exactly():
    layout = Layout(2, 1, history=3)
    s, a = torch.randn(100, 8), torch.randn(100, 1)
    s_next = torch.cat([torch.randn(100, 2), s[:, :2], a, s[:, 2:5]], dim=1)
    model = Ensemble(layout, DynamicsConfig(hidden=(8,)))
    model.fit_scales(Batch(s, a, a[:, 0], s_next, 0 * a[:, 0]))
    assert (model.guesses(s, a, 2)[..., 2:] == s_next[:, 2:]).all()


def test_batched_members_equal_separate_networks():
    net, x = MLP([3, 5, 2], members=4), torch.randn(6, 3)
    (w0, b0), (w1, b1) = net.layers
    for k in range(4):
        assert torch.allclose(net(x)[k], (x @ w0[k] + b0[k]).relu() @ w1[k] + b1[k], atol=1e-6)
    assert torch.allclose(net(x, slice(1, 3)), net(x)[1:3], atol=1e-6)


def test_adam_matches_torch():
    ours, theirs = (torch.nn.Parameter(torch.linspace(-3, 3, 5)) for _ in range(2))
    optimiser, reference = Adam([ours], 0.1, 0.01, max_norm=1.0), torch.optim.AdamW([theirs], 0.1)
    for _ in range(10):
        optimiser.descend(ours.pow(4).sum())
        reference.zero_grad()
        theirs.pow(4).sum().backward()
        torch.nn.utils.clip_grad_norm_([theirs], 1.0)
        reference.step()
    assert torch.allclose(ours, theirs, atol=1e-5)


def test_ring_keeps_the_newest_rows():
    ring = Ring(5, 1)
    ring.add(torch.arange(1.0, 4)[:, None])
    assert set(ring.sample(200).flatten().tolist()) == {1, 2, 3}
    ring.add(torch.arange(4.0, 8)[:, None])
    assert set(ring.sample(200).flatten().tolist()) == {3, 4, 5, 6, 7}

import pytest
import torch
from helpers import fit_model, linear_rows
from scipy import stats

from morec.fast.soap import Soap
from morec.paper.buffer import Batch, Ring
from morec.paper.dynamics import Ensemble, ModelLearner, inputs_and_targets, model_loss
from morec.paper.nets import MLP, Adam
from morec.paper.protocols import learn
from morec.recipe.ensemble import LinearEnsemble
from morec.recipe.fitting import weighted_loss
from morec.recipe.history import Layout
from morec.recipe.model import Model
from morec.settings import ModelSettings


def test_model_loss_is_the_gaussian_likelihood():
    model = Ensemble(2, 1, ModelSettings(hidden=(8,))).requires_grad_(False)
    batch = linear_rows(50).sample(7, 20)
    mean, std = model(batch.s, batch.a)
    observed = torch.cat([batch.s_next, batch.r[..., None]], dim=-1)
    likelihood = stats.norm.logpdf(observed, mean, std).mean(axis=(1, 2)).sum()
    bounds = 0.005 * 3 * 10.5
    loss = model_loss(model, *inputs_and_targets(batch))
    assert float(loss) == pytest.approx(bounds - likelihood, rel=1e-5)


def test_the_default_loss_weighs_each_term_by_its_standard_deviation():
    model = LinearEnsemble(Layout(2, 1), ModelSettings(hidden=(8,))).requires_grad_(False)
    batch = linear_rows(50).sample(7, 20)
    mean, std = (x.numpy() for x in model(batch.s, batch.a))
    observed = torch.cat([batch.s_next, batch.r[..., None]], dim=-1)
    likelihood = (std * stats.norm.logpdf(observed, mean, std)).mean(axis=(1, 2)).sum()
    expected = 0.005 * 3 * 10.5 * std.mean() - likelihood
    assert float(weighted_loss(model, batch)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "settings",
    [{"as_printed": True}, {"straight": 0.0, "linear": 1.0, "epochs": 6, "lr": 0.02}],
)
def test_ensemble_recovers_mean_and_noise_of_a_linear_system(settings):
    model = fit_model(linear_rows(), **settings)
    s, a, *_ = linear_rows(500)[:]
    mean, std = model(s, a, model.elites)
    assert (mean[..., :2] - (0.9 * s + 0.5 * a)).abs().mean() < 0.02
    assert std[..., :2].mean(dim=(0, 1)).tolist() == pytest.approx([0.05, 0.2], rel=0.2)


def test_a_straight_model_holds_far_beyond_the_logs():
    s, a, errors = torch.full((1, 2), 8.0), torch.zeros(1, 1), []
    for straight in (0.0, 0.5, 1.0):
        model = fit_model(linear_rows(), straight=straight, epochs=2)
        errors.append(float((model.predict(s, a) - 0.9 * s).abs().max()))
    assert errors[2] < 0.7 * errors[0] and errors[1] < errors[0]


def test_elites_are_the_best_members_on_held_out_rows():
    train, held_out = linear_rows().split(500)
    assert not set(train.index.tolist()) & set(held_out.index.tolist())
    config = ModelSettings(hidden=(8,), epochs=1, steps=20)
    learner = ModelLearner(train, held_out, config)
    reported, (s, a, r, s_next, _) = learner.run_epoch(0)["holdout_rmse"], held_out[:]
    errors = (learner.finish()(s, a)[0] - torch.column_stack([s_next, r])).square().mean(dim=(1, 2))
    assert errors.tolist() == sorted(errors.tolist())
    assert reported == pytest.approx(float(errors[:5].mean().sqrt()))


def test_fitting_stops_when_no_member_improves():
    config = ModelSettings(hidden=(8,), epochs=50, steps=0, lr=0.0, patience=2)
    learner = ModelLearner(*linear_rows(300).split(50), config)
    assert [learner.run_epoch(epoch) is None for epoch in range(4)] == [False, False, False, True]
    assert learn(learner).net.members == 7


def test_a_history_window_shifts_exactly():
    layout = Layout(2, 1, history=3)
    s, a = torch.randn(100, 8), torch.randn(100, 1)
    s_next = torch.cat([torch.randn(100, 2), s[:, :2], a, s[:, 2:5]], dim=1)
    ensemble = LinearEnsemble(layout, ModelSettings(hidden=(8,)))
    ensemble.fit_scales(Batch(s, a, a[:, 0], s_next, 0 * a[:, 0]))
    model = Model.of(ensemble, layout, 5, None)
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


def test_soap_solves_an_ill_conditioned_regression_that_adam_does_not():
    rotation = torch.linalg.qr(torch.randn(12, 12)).Q
    x = torch.randn(2000, 12) * torch.logspace(0, -3, 12) @ rotation
    y = x @ (rotation.T * torch.logspace(0, 1, 12) / 3) @ torch.randn(12, 4) / 3

    def error_after(kind):
        weights = torch.nn.Parameter(torch.zeros(1, 12, 4))
        optimiser = kind([weights], 0.1, 0.0, 1e9)
        for step in range(300):
            optimiser.lr = 0.1 * (1 - step / 300)
            loss = optimiser.descend((x @ weights - y).square().mean())
        return loss

    assert error_after(Soap) < error_after(Adam) / 5


def test_ring_keeps_the_newest_rows():
    ring = Ring(5, 1)
    ring.add(torch.arange(1.0, 4)[:, None])
    assert set(ring.sample(200).flatten().tolist()) == {1, 2, 3}
    ring.add(torch.arange(4.0, 8)[:, None])
    assert set(ring.sample(200).flatten().tolist()) == {3, 4, 5, 6, 7}


def test_soap_takes_no_huge_step_in_a_new_basis_if_it_carries_its_moments():
    def largest_step(carry):
        torch.manual_seed(0)
        weights = torch.zeros(30, 30, requires_grad=True)
        optimiser, largest = Soap([weights], 1.0, 0.0, 1e9, carry), 0.0
        for step in range(130):
            before, reached = weights.detach().clone(), 2 if step < 39 else 30
            optimiser.descend((weights * torch.randn(30, 30))[:reached, :reached].sum())
            largest = max(largest, float((weights.detach() - before).norm()))
        return largest

    assert largest_step(True) < 30 < largest_step(False)  # one per weight

import pytest
import torch
from scipy import special

import morec
from morec.paper.buffer import Batch
from morec.paper.rollout import FilteredModel, Step, roll_out
from morec.recipe.limits import Limits, WithinLimits
from morec.recipe.lookahead import look_ahead


def first_column(s, a, candidates):
    return candidates[..., 0]


@pytest.mark.parametrize("kappa", [0.1, 1.0])
def test_filter_samples_the_softmax_of_eq_4(kappa):
    scores = torch.tensor([0.7, 0.9, 1.0])
    candidates = scores[:, None, None].expand(3, 40_000, 1)
    choice, _ = morec.TransitionFilter(first_column, kappa)(None, None, candidates)
    expected = special.softmax(scores.numpy() / kappa)
    assert (choice.bincount() / 40_000).tolist() == pytest.approx(expected, abs=0.01)


def test_filter_takes_the_argmax_at_zero_and_stops_below_r_min():
    candidates = torch.tensor([[0.1, 0.9, 0.5], [0.59, 0.2, 0.61]])[..., None]
    choice, stop = morec.TransitionFilter(lambda s, a, c: c[..., 0])(None, None, candidates)
    assert (choice.tolist(), stop.tolist()) == ([1, 0, 1], [True, False, False])


def test_a_step_offers_m_times_n_candidates_and_keeps_the_chosen_ones_reward(linear):
    rows, model, _ = linear
    (s, a, *_), seen = rows[:30], []

    def spy(s, a, candidates):
        seen.append(candidates)
        return candidates[..., 0]

    step = FilteredModel(model, morec.TransitionFilter(spy))(s, a)
    assert seen[0].shape == (10, 30, 2)
    assert torch.equal(step.s_next[:, 0], seen[0][..., 0].amax(dim=0))
    assert torch.equal(step.uncertainty, model(s, a)[1].norm(dim=-1).amax(dim=0))
    assert (step.r - s[:, 0]).abs().mean() < 0.2


def test_filter_and_mean_lower_the_one_step_error(linear):
    rows, model, reward = linear
    s, a, *_ = rows[:2000]

    def error(**options):
        return (FilteredModel(model, **options)(s, a).s_next - (0.9 * s + 0.5 * a)).abs().mean()

    chooser = morec.TransitionFilter(reward)
    assert error(transition_filter=chooser) < 0.8 * error()
    assert error(draws=0) < 0.8 * error()
    assert error(transition_filter=morec.TransitionFilter(reward, kappa=1e6)) == pytest.approx(
        float(error()), rel=0.1
    )


@pytest.mark.parametrize("by_filter", [False, True])
def test_rollouts_are_chains_that_leave_the_batch_when_they_end(linear, by_filter):
    rows, model, _ = linear
    world = FilteredModel(model, terminated=lambda s, a, s_next: s_next[:, 0] > 2)
    if by_filter:
        stop = morec.TransitionFilter(lambda s, a, c: 2.6 - c[..., 0])
        world = FilteredModel(model, transition_filter=stop)
    starts = rows[:300].s
    out = roll_out(world, lambda s: torch.ones(len(s), 1), starts, horizon=6)
    assert torch.equal(out.batch.terminal > 0, out.batch.s_next[:, 0] > 2)
    assert out.step.stopped.any() == by_filter and 0 < out.batch.terminal.sum() < 300
    for start in range(300):
        s, _, _, s_next, terminal = (column[out.origin == start] for column in out.batch)
        assert torch.equal(s, torch.cat([starts[start, None], s_next[:-1]]))
        assert not terminal[:-1].any() and (terminal[-1] or len(s) == 6)


@pytest.mark.parametrize("steps", [2, 3, 20])
def test_looking_ahead_gives_the_target_of_as_many_single_backups(linear, steps):
    rows, model, _ = linear
    world = FilteredModel(model, terminated=lambda s, a, s_next: s_next[:, 0] > 2)
    out = roll_out(world, lambda s: torch.ones(len(s), 1), rows[:40].s, horizon=6)
    softly = torch.maximum(out.batch.terminal, 0.3 * torch.rand(len(out.origin)))
    batch, expected = out.batch._replace(terminal=softly), []
    for start in range(40):
        _, _, r, s_next, terminal = (column[out.origin == start] for column in batch)
        for first in range(len(r)):
            last = min(first + steps, len(r)) - 1
            value = s_next[last].sum()
            for t in range(last, first - 1, -1):
                value = r[t] + 0.9 * (1 - terminal[t]) * value
            expected.append(value)
    joined = look_ahead(batch, out.origin, steps, gamma=0.9)
    target = joined.r + 0.9 * (1 - joined.terminal) * joined.s_next.sum(dim=1)
    assert torch.allclose(target, torch.stack(expected), atol=1e-5)
    assert torch.equal(joined.s, torch.cat([batch.s[out.origin == start] for start in range(40)]))


@pytest.mark.parametrize(("room", "reward", "stopped"), [(0, 1.25, 1), (1, 2, 0)])
def test_room_lets_a_rollout_go_beyond_the_logged_range(room, reward, stopped):
    s, zeros = torch.linspace(0, 1, 101)[:, None], torch.zeros(100)
    logs = Batch(s[:-1], s[:-1], torch.linspace(0, 1, 100), s[1:], zeros)
    far = Step(torch.tensor([2.0]), torch.tensor([[1.9]]), *torch.zeros(4, 1))
    step = WithinLimits(lambda s, a: far, Limits.of(logs, torch.zeros(1), room))(s[:1], s[:1])
    assert (float(step.r), float(step.stopped)) == (reward, stopped)

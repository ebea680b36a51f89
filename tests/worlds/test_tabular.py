import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import tabular
from tabular import descent_ascent, run
from tabular.examples import COUNTEREXAMPLE, COUNTEREXAMPLE_EPS, random_counts, slope, worst_corner
from tabular.game import BEST_MARGIN, Game
from tabular.projections import onto_box, onto_simplex


@st.composite
def games(draw, most_states=5):
    """Counts with unvisited pairs and deterministic rows among them, eps, and a generator."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    counts = random_counts(draw(st.integers(2, most_states)), draw(st.integers(1, 3)), rng)
    return counts, draw(st.sampled_from([0.05, 0.1, 0.2])), rng


def random_point(counts, eps, rng):
    return rng.uniform(eps, 1 - eps, counts.shape), rng.dirichlet(
        np.full(len(counts), 0.3), counts.shape[:2]
    )


def check_proposition(counts, eps, start, iterations=3000):
    solution = tabular.solve(counts, iterations, eps, start=start)
    assert solution.gaps[-1] == pytest.approx(
        Game.from_counts(counts, eps).gap(solution.discriminator)
    )
    assert (solution.gaps >= -1e-12).all() and (solution.gaps <= solution.bounds).all(), "bound"
    assert slope(solution.gaps) <= -0.4, "rate"


def check_average(counts):
    iterates = [tabular.solve(counts, t).last_discriminator for t in range(1, 21)]
    assert np.allclose(tabular.solve(counts, 20).discriminator, np.mean(iterates, axis=0)), (
        "average"
    )


@given(games(), st.booleans())
def test_corrected_bound_and_rate_hold_at_every_t(game, from_corner):
    counts, eps, rng = game
    check_proposition(
        counts, eps, worst_corner(counts, eps) if from_corner else random_point(counts, eps, rng)
    )


@settings(max_examples=5)
@given(games())
def test_solution_is_the_average_of_the_iterates(game):
    check_average(game[0])


def test_printed_schedule_breaks_the_printed_bound():
    counts, eps = COUNTEREXAMPLE, COUNTEREXAMPLE_EPS
    stalled = tabular.solve(
        counts, 100_000, eps, schedule="printed", start=worst_corner(counts, eps)
    )
    assert stalled.gaps[-1] > Game.from_counts(counts, eps).bound(100_000, constant=1.5)
    assert slope(stalled.gaps) > -0.1


@pytest.mark.parametrize("gradient", ["gradient_d", "gradient_p"])
def test_checks_catch_a_wrong_sign(monkeypatch, gradient):
    right, counts, eps = getattr(Game, gradient), COUNTEREXAMPLE, COUNTEREXAMPLE_EPS
    check_proposition(counts, eps, worst_corner(counts, eps))
    monkeypatch.setattr(Game, gradient, lambda *arguments: -right(*arguments))
    with pytest.raises(AssertionError, match=r"bound|rate"):
        check_proposition(counts, eps, worst_corner(counts, eps))


def test_checks_catch_broken_averaging(monkeypatch):
    counts, eps = COUNTEREXAMPLE, COUNTEREXAMPLE_EPS
    monkeypatch.setattr(
        descent_ascent, "update_mean", lambda mean, newest, t: mean + (newest - mean) / t**2
    )
    with pytest.raises(AssertionError, match=r"bound|rate"):
        check_proposition(counts, eps, worst_corner(counts, eps))
    monkeypatch.setattr(descent_ascent, "update_mean", lambda mean, newest, t: newest)
    with pytest.raises(AssertionError, match="average"):
        check_average(counts)


@given(games())
def test_gradients_match_finite_differences_and_their_bounds(game):
    counts, eps, rng = game
    g, (d, p) = Game.from_counts(counts, eps), random_point(counts, eps, rng)
    by_d = optimize.approx_fprime(d.ravel(), lambda x: g.objective(x.reshape(d.shape), p))
    by_p = optimize.approx_fprime(p.ravel(), lambda x: g.objective(d, x.reshape(p.shape)))
    assert np.allclose(by_d, g.gradient_d(d, p).ravel(), atol=1e-4)
    assert np.allclose(by_p, g.gradient_p(d).ravel(), atol=1e-4)
    for d, p in (random_point(counts, eps, rng), worst_corner(counts, eps)):
        norms = np.linalg.norm(g.gradient_d(d, p)), np.linalg.norm(g.gradient_p(d))
        assert np.less_equal(norms, g.gradient_bounds()).all()


@given(st.lists(st.floats(-5, 5), min_size=1, max_size=6))
def test_projections_match_scipy(values):
    y = np.array(values)

    def nearest(**limits):
        start = np.full(len(y), 1 / len(y))
        return optimize.minimize(
            lambda x: np.square(x - y).sum() / 2,
            start,
            jac=lambda x: x - y,
            tol=1e-12,
            method="SLSQP",
            **limits,
        ).x

    total = optimize.LinearConstraint(np.ones(len(y)), 1, 1)
    assert np.allclose(
        onto_simplex(y), nearest(bounds=[(0, 1)] * len(y), constraints=total), atol=1e-5
    )
    assert np.allclose(onto_box(y, 0.1), nearest(bounds=[(0.1, 0.9)] * len(y)), atol=1e-5)


@given(games())
def test_margin_is_the_inner_minimum(game):
    counts, eps, rng = game
    g, (d, p) = Game.from_counts(counts, eps), random_point(counts, eps, rng)
    rows = np.kron(np.eye(g.visits.size), np.ones(len(counts)))
    best = optimize.linprog(
        (g.visits * np.log(1 - d)).ravel(), A_eq=rows, b_eq=np.ones(len(rows))
    ).x
    assert g.margin(d) == pytest.approx(g.objective(d, best.reshape(p.shape)))


@settings(max_examples=8)
@given(games(most_states=3))
def test_best_margin_matches_scipy(game):
    """Maximise f smoothly, with one more variable per row that lies above all its D."""
    counts, eps, rng = game
    g, size, pairs = Game.from_counts(counts, eps), counts.size, counts[..., 0].size
    above = np.hstack([-np.eye(size), np.kron(np.eye(pairs), np.ones((len(counts), 1)))])
    best = optimize.minimize(
        lambda x: -g.frequency.ravel() @ np.log(x[:size]) - g.visits.ravel() @ np.log(1 - x[size:]),
        np.append(rng.uniform(eps, 0.7, size), np.full(pairs, 0.75)),
        bounds=[(eps, 1 - eps)] * (size + pairs),
        constraints=optimize.LinearConstraint(above, 0),
        method="SLSQP",
        tol=1e-10,
    )
    assert -best.fun == pytest.approx(BEST_MARGIN, abs=1e-5)


@given(games(), st.floats(0, 1))
def test_lemma_1(game, mix):
    counts, eps, rng = game
    g = Game.from_counts(counts, eps)
    (d, p), (e, q) = random_point(counts, eps, rng), worst_corner(counts, eps)
    chord_d = mix * g.objective(d, p) + (1 - mix) * g.objective(e, p)
    chord_p = mix * g.objective(d, p) + (1 - mix) * g.objective(d, q)
    assert g.objective(mix * d + (1 - mix) * e, p) >= chord_d - 1e-12
    assert g.objective(d, mix * p + (1 - mix) * q) == pytest.approx(chord_p)
    assert np.less_equal(
        [np.linalg.norm(d - e), np.linalg.norm(p - q)], 2 * np.array(g.radii())
    ).all()


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (np.ones((2, 2)), {}, "shape"),
        (np.ones((2, 1, 3)), {}, "shape"),
        ([[[1, 2]], [[1]]], {}, "ragged"),
        (-COUNTEREXAMPLE, {}, "negative"),
        (COUNTEREXAMPLE * np.nan, {}, "NaN"),
        (0 * COUNTEREXAMPLE, {}, "all zero"),
        (COUNTEREXAMPLE, {"eps": 0.5}, "eps"),
        (COUNTEREXAMPLE, {"iterations": 0}, "iterations"),
    ],
)
def test_bad_input_is_refused(counts, options, message):
    with pytest.raises(ValueError, match=message):
        tabular.solve(counts, **{"iterations": 5} | options)


def test_command_prints_its_table_and_plots(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(run, "SIZE_ITERATIONS", 20)
    run.main(["--out", str(tmp_path), "--iterations", "100"])
    assert capsys.readouterr().out.count("1/t (as printed)") == 2
    assert (tmp_path / "gap.png").read_bytes()[:4] == b"\x89PNG"

"""The recipe and the judge, on small systems whose truth is known."""

import copy
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import STEPS, TINY, cli, point_mass

import morec
from morec.config import LogsConfig
from morec.data.roles import with_roles
from morec.data.units import Units
from morec.paper.rollout import FilteredModel, roll_out
from morec.runs import judging, problem, sample
from morec.runs.folder import Run

FITTED = {
    "dynamics.epochs": 6,
    "dynamics.optimiser": "soap",
    "dynamics.lr": 0.01,
    "dynamics.hidden": (32, 32),
    "dynamics.members": 3,
    "dynamics.elites": 3,
    "dynamics.batch_size": 128,
}
FITTED |= {"judge.epochs": 8, "judge.rollouts": 16, "judge.batch_size": 128}
LEARNED = {
    "sac.epochs": 6,
    "sac.updates": 250,
    "rollout.horizon": 10,
    "rollout.starts": 200,
    "sac.reach": (1, 10),
    "rollout.doubt_cost": (0.2,),
}
LEARNED |= {
    "sac.gamma": 0.9,
    "sac.tau": 0.05,
    "sac.actor_lr": 2e-3,
    "sac.critic_lr": 2e-3,
    "sac.alpha_lr": 1e-2,
    "sac.initial_alpha": 0.01,
    "sac.batch_size": 128,
}
SMALL = morec.Config(budget="smoke").override(FITTED | LEARNED)
UNLEARNED = morec.Config(budget="smoke").override(FITTED | {"sac.epochs": 1, "sac.updates": 1})


def record(advance, act, start, episodes=100, steps=STEPS):
    """Logs of `advance(x, a, rng) -> (x', r, terminal)` under `act(x, rng)`."""
    rng, rows = np.random.default_rng(0), []
    for _ in range(episodes):
        x = np.array(start(rng), float)
        for t in range(steps):
            a = np.atleast_1d(act(x, rng))
            following, reward, ended = advance(x, a, rng)
            rows.append((x, a, reward, following, ended, t == steps - 1 and not ended))
            if ended:
                break
            x = following
    return dict(zip(point_mass(1), map(np.array, zip(*rows, strict=True)), strict=True))


@pytest.mark.parametrize("algo", ["mopo", "mobile"])
def test_it_nearly_reaches_the_optimum_from_poor_logs_and_says_so(tmp_path, capsys, algo):
    run = morec.train(point_mass(150), SMALL.override({"algo": algo}), tmp_path)

    def true_return(policy):
        x, total = np.random.default_rng(1).uniform(-1, 1, (200, 2)), 0
        for _ in range(STEPS):
            x = x + 0.2 * policy(x)
            total -= np.abs(x).sum(axis=1).mean()
        return total

    result, best = run.result, true_return(lambda x: np.clip(-5 * x, -1, 1))
    logged, learned = result["behaviour_return"], true_return(morec.load_policy(run))
    assert (learned - logged) / (best - logged) > 0.9
    assert result["logged_return"] == pytest.approx(logged)
    # So small a model rounds off the reward's peak, and underrates a policy that sits on it.
    assert result["estimated_return"] == pytest.approx(learned, abs=0.2 * (best - logged))
    assert (result["delivered"], result["better"]) == ("learned", True)
    assert "does better" in cli(capsys, "evaluate", tmp_path).splitlines()[-1]


def test_it_delivers_the_clone_where_the_logs_cannot_show_an_actions_effect(tmp_path):
    def advance(x, a, rng):
        following = x + 0.2 * a + rng.normal(0, 0.05, 1)
        return following, -abs(following[0] - 0.3), False

    logs = record(advance, lambda x, rng: -0.5 * x, lambda rng: rng.uniform(-1, 1, 1))
    run = morec.train(logs, UNLEARNED.override({"judge.clone_steps": 600}), tmp_path)
    assert [run.result[key] for key in ("delivered", "better", "supported")] == [
        "clone",
        False,
        False,
    ]
    assert (
        "follows from the readings" in run.result["verdict"]
        and "log some steps" in run.result["verdict"]
    )
    assert morec.load_policy(run)([[-0.6], [0.4]])[:, 0] == pytest.approx([0.3, -0.2], abs=0.02)


@pytest.fixture(scope="module")
def narrow_run(tmp_path_factory):
    """More throttle gives more speed, until the engine stalls at 0.5. The logs stay under 0.4."""

    def advance(x, a, rng):
        speed = 0.7 * x + np.where(a < 0.5, a, -1) + rng.normal(0, 0.02, 1)
        return speed, speed[0], False

    logs = record(advance, lambda x, rng: rng.uniform(-0.4, 0.4), lambda rng: rng.normal(0, 0.2, 1))
    config = UNLEARNED.override({"logs.action_low": (-1,), "logs.action_high": (1,)})
    return morec.train(logs, config, tmp_path_factory.mktemp("narrow"))


def steady(run, throttle):
    actor = copy.deepcopy(problem.load_clone(run))
    weight, bias = actor.gaussian.net.layers[-1]
    weight.zero_(), bias.fill_(np.arctanh(throttle))
    return actor


def test_a_policy_that_exploits_the_model_is_not_picked(narrow_run):
    judge, clone = judging.make_judge(narrow_run), problem.load_clone(narrow_run)
    modest, exploiting = steady(narrow_run, 0.15), steady(narrow_run, 0.95)
    world, starts = FilteredModel(judge.trained_in), judge.problem.first_rows[:].s
    promised = [
        roll_out(world, own.mode, starts, STEPS).step.r.mean() for own in (modest, exploiting)
    ]
    assert promised[1] > 2 * promised[0]
    both = judging.judge_candidates(narrow_run, judge, [exploiting, modest], clone, True)
    assert both.choice == 1 and both.figures["better"]
    alone = judging.judge_candidates(narrow_run, judge, [exploiting], clone, True)
    assert alone.choice is None and not alone.figures["better"]


@pytest.mark.parametrize(("most_doubt", "choices"), [(0.0, [0, 0]), (1.5, [1, None])])
def test_a_doubtful_stretch_rules_a_policy_out_whatever_it_earns(narrow_run, most_doubt, choices):
    judge, clone = judging.make_judge(narrow_run), problem.load_clone(narrow_run)
    reckless = replace(judge.config, caution=0.0, fear_cliffs=False, most_doubt=most_doubt)
    judge = replace(judge, config=reckless)
    daring, modest = steady(narrow_run, 0.33), steady(narrow_run, 0.1)
    verdicts = [
        judging.judge_candidates(narrow_run, judge, candidates, clone, True)
        for candidates in ([daring, modest], [daring])
    ]
    assert [verdict.choice for verdict in verdicts] == choices
    assert ("not trusted: candidate 1." in verdicts[0].figures["verdict"]) == (most_doubt > 0)
    forced = judging.judge_candidates(narrow_run, judge, [daring], clone, False)
    assert (forced.choice, forced.figures["better"]) == (0, not most_doubt)


def test_a_judge_that_cannot_reproduce_the_logs_concludes_nothing(narrow_run):
    judge, clone = judging.make_judge(narrow_run), problem.load_clone(narrow_run)
    judge.ensemble.targets.mean[-1] += 0.6  # every reward comes out too high
    figures = judging.judge_candidates(
        narrow_run, judge, [steady(narrow_run, 0.15)], clone, True
    ).figures
    assert not figures["better"] and "cannot reproduce the logs" in figures["verdict"]


def test_beating_a_weak_clone_is_not_beating_the_logs(narrow_run):
    judge, weak = judging.make_judge(narrow_run), steady(narrow_run, -0.15)
    verdict = judging.judge_candidates(narrow_run, judge, [steady(narrow_run, -0.02)], weak, True)
    assert (verdict.figures["delivered"], verdict.figures["better"]) == ("learned", False)


def test_a_terminal_bonus_is_paid_at_the_end_and_nowhere_else(tmp_path):
    def advance(x, a, rng):
        following = x + 0.2 * a
        return following, *((100.0, True) if following[0] > 1 else (-1.0 - 0.1 * a[0] ** 2, False))

    logs = record(
        advance, lambda x, rng: rng.uniform(-0.6, 1), lambda rng: rng.uniform(0, 0.5, 1), steps=40
    )
    run = morec.train(logs, UNLEARNED.override({"judge.clone_steps": 1000}), tmp_path)
    judge, units = judging.make_judge(run), run.units
    world = judge.problem.around(FilteredModel(judge.trained_in), judge.limits)
    s = torch.tensor(units.observations(np.array([[0.3], [0.7], [0.95]]))).float()
    step = world(s, torch.tensor(units.actions(np.full((3, 1), 0.8))).float())
    assert step.ended.tolist() == pytest.approx([0, 0, 1], abs=0.01)
    assert units.own_rewards(step.r.detach().numpy()) == pytest.approx([-1.06, -1.06, 100], abs=1)


def test_set_points_are_held_and_growing_columns_hidden(tmp_path):
    def advance(x, a, rng):
        speed, wanted, distance, relay, stock = x
        wanted = rng.uniform(-1, 1) if rng.random() < 0.02 else wanted
        relay = 1.0 if a[0] > 1.3 else 0.0 if a[0] < -1.3 else relay
        speed = 0.8 * speed + 0.2 * a[0] * stock
        return (
            np.array([speed, wanted, distance + 2 + speed, relay, 0.99 * stock]),
            -abs(speed - wanted),
            False,
        )

    logs = record(
        advance,
        lambda x, rng: x[1] - x[0] + rng.normal(0, 0.7),
        lambda rng: [0, rng.uniform(-1, 1), 0, 0, 1],
        30,
        200,
    )
    data = morec.load_dataset(logs)
    units = with_roles(data, Units.fit(data, LogsConfig()))
    assert (units.held.tolist(), units.hidden.tolist()) == (
        [1],
        [2],
    )  # the stock falls, but matters
    run = morec.train(data, TINY, tmp_path)
    judge = judging.make_judge(run)
    s, a, *_ = judge.problem.data[:]
    moved = (
        judge.problem.around(FilteredModel(judge.trained_in), None)(s, a).s_next[:, 1] != s[:, 1]
    )
    assert moved.float().mean() == pytest.approx(0.02, abs=0.007)
    policy = morec.load_policy(run)
    assert policy([0, 0.5, 10, 0, 1]) == policy([0, 0.5, 1e6, 0, 1])


def test_the_logs_return_pools_scraps_of_episodes(tiny_run):
    arrays = point_mass() | {"rewards": np.ones(600)}
    arrays["timeouts"][[1, 2, 25]] = True
    assert sample.episodes_of(tiny_run, morec.load_dataset(arrays)).mean_return == pytest.approx(
        STEPS
    )


def test_the_papers_recipe_delivers_what_it_learned_and_is_judged_too(tmp_path):
    run = morec.train(point_mass(), TINY.override({"recipe": "paper"}), tmp_path)
    assert [run.result[key] for key in ("recipe", "delivered", "better")] == [
        "paper",
        "learned",
        False,
    ]
    assert len(run.result["candidates"]) == 2 and not run.config.reward.residual_input


def test_the_stop_on_disagreement_needs_no_dynamics_reward(tiny_run, tmp_path):
    config = TINY.override({"filter": False, "rollout.stop_on": "disagreement"})
    run = morec.train(point_mass(), config, tmp_path, reuse=tiny_run)
    assert not run.path("reward").exists() and run.info("policy")[0]["ending_share"] > 0


def test_a_run_that_stops_before_its_result_is_judged_alike(tiny_run, tmp_path):
    copied = Run(shutil.copytree(tiny_run, tmp_path / "copy"))
    (copied.folder / "result.json").unlink()
    result = morec.train(point_mass(), TINY, copied).result
    assert result | {"seconds": 0} == tiny_run.result | {"seconds": 0}

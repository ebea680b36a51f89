"""The recipe and the judge, on small systems whose truth is known."""

import copy
import json
import shutil

import numpy as np
import pytest
import torch
from helpers import STEPS, TINY, cli, point_mass, tiny
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import morec
from morec.atomic import write_json
from morec.data.roles import with_roles
from morec.data.units import Units
from morec.errors import UnfitPolicy
from morec.judge.estimate import Judge, at_risk, trust
from morec.loading import system_of
from morec.paper.buffer import Batch, Rows
from morec.paper.nets import GaussianMLP
from morec.paper.rollout import FilteredModel, roll_out
from morec.paper.sac import Actor
from morec.recipe.clone import clone_policy, merits
from morec.recipe.rule import Evidence
from morec.runs import judging, parts, sample
from morec.runs.folder import Run
from morec.runs.stages import arrays_of
from morec.runs.summary import summary
from morec.settings import LogsSettings

FITTED = {
    "dynamics.epochs": 6,
    "dynamics.lr": 0.01,
    "dynamics.hidden": (32, 32),
    "dynamics.members": 3,
    "dynamics.elites": 3,
    "dynamics.batch_size": 128,
}
FITTED |= {"judge.epochs": 8, "judge.rollouts": 16}
LEARNED = {
    "sac.epochs": 8,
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
    actor = copy.deepcopy(parts.load_clone(run))
    weight, bias = actor.gaussian.net.layers[-1]
    weight.zero_(), bias.fill_(np.arctanh(throttle))
    return actor


def verdict(run, judge, candidates, fall_back=True):
    return judging.verdict_on(system_of(run), judge, [judge.clone, *candidates], fall_back)


def test_a_policy_that_exploits_the_model_is_not_picked(narrow_run):
    judge = system_of(narrow_run).judge()
    modest, exploiting = steady(narrow_run, 0.15), steady(narrow_run, 0.95)
    world, starts = FilteredModel(judge.simulation.trained_in), judge.simulation.problem.first_rows
    promised = [
        roll_out(world, own.mode, starts[:].s, STEPS).step.r.mean() for own in (modest, exploiting)
    ]
    assert promised[1] > 2 * promised[0]
    both = verdict(narrow_run, judge, [exploiting, modest])
    assert (both["candidate"], both["outcome"]) == (2, "better")
    assert verdict(narrow_run, judge, [exploiting])["delivered"] == "clone"
    assert verdict(narrow_run, judge, [exploiting], fall_back=False)["outcome"] == "unclear"


@pytest.mark.parametrize("unknown", [0.4, 0.68])
def test_better_needs_support_and_supported_has_one_meaning(narrow_run, monkeypatch, unknown):
    measure = Judge._trial
    monkeypatch.setattr(Judge, "_trial", lambda *x: measure(*x)._replace(unknown=unknown))
    stored = verdict(narrow_run, system_of(narrow_run).judge(), [steady(narrow_run, 0.15)], False)
    asked = morec.estimate(narrow_run, {"x": lambda x: np.full((len(x), 1), 0.15)})["x"]
    expected = ("better", True) if unknown < 0.5 else ("unclear", False)
    assert all((x["outcome"], x["supported"]) == expected for x in (stored, asked))


def test_leaving_many_varied_rows_costs_less_but_still_costs(narrow_run):
    judge, leaving = system_of(narrow_run).judge(), steady(narrow_run, 0.6)
    trials = []
    for evidence in Evidence(10**4, spread=0.6), Evidence(10**6, spread=0.05), Evidence(10**6):
        judge.logs = judge.logs._replace(evidence=evidence)
        trials += judge.estimate([leaving])
    few, narrow, wide = trials
    assert few.plain == wide.plain and few.low < narrow.low < wide.low < wide.plain
    assert wide.plain - wide.low > wide.high - wide.plain


def test_many_rows_let_a_small_lead_decide_but_keep_the_allowance_for_the_unseen(narrow_run):
    judge = system_of(narrow_run).judge()
    logs = judge.logs._replace(mean_return=-1e6)  # of which the clone lacks nothing
    few, many = (
        Judge(judge.simulation, judge.clone, logs._replace(evidence=Evidence(rows, spread=0.05)))
        for rows in (20_000, 200_000)
    )
    assert many.resolution == 0 < few.resolution and many.unseen > few.unseen / 2


def test_a_judge_that_cannot_reproduce_the_logs_claims_no_gain(narrow_run):
    judge = system_of(narrow_run).judge()
    judge.simulation.ensemble.ensemble.targets.mean[-1] += 0.6  # every reward comes out too high
    biased = Judge(judge.simulation, judge.clone, judge.logs)
    figures = verdict(narrow_run, biased, [steady(narrow_run, 0.0)], fall_back=False)
    assert figures["estimated_behaviour_return"] > figures["logged_return"] + 2
    assert figures["outcome"] == "unclear"


def test_a_poor_clone_is_called_worse_and_every_output_repeats_it(narrow_run, tmp_path, capsys):
    run = Run(shutil.copytree(narrow_run, tmp_path / "run"))
    run.save("clone", arrays_of(steady(run, -0.2)))
    poorer = {f"0.{key}": x for key, x in arrays_of(steady(run, -0.3)).items()}
    run.save("candidates", poorer, run.info("candidates"))
    figures = judging.deliver(system_of(run))
    assert (figures["delivered"], figures["outcome"]) == ("clone", "worse")
    write_json(run.folder / "result.json", run.result | figures)
    cli(capsys, "report", run.folder)
    page = (run.folder / "report.html").read_text(encoding="utf-8")
    with pytest.raises(SystemExit, match=r"Keep the present controller.*--force"):
        cli(capsys, "export", run.folder, tmp_path / "x.onnx")
    with pytest.warns(UnfitPolicy, match="does worse"):
        morec.load_policy(run)
    for text in (
        page,
        cli(capsys, "export", run.folder, "--force", tmp_path / "x.onnx"),
        summary(run)[0],
    ):
        assert "Keep the present controller" in text


def test_anyones_policies_are_ranked_and_their_intervals_hold_the_truth(narrow_run):
    throttles = {"back": -0.15, "idle": 0.0, "gentle": 0.15, "stalling": 0.9}
    policies = {name: lambda x, a=a: np.full((len(x), 1), a) for name, a in throttles.items()}
    found = morec.estimate(narrow_run, policies)
    for name in ("back", "idle", "gentle"):
        truth = throttles[name] * sum((1 - 0.7**t) / 0.3 for t in range(1, STEPS + 1))
        assert found[name].low - 0.1 < truth < found[name].high + 0.1 and found[name]["supported"]
    assert found["back"].high < found["idle"].mean < found["gentle"].low
    assert [found[x].outcome for x in ("back", "idle", "gentle")] == ["worse", "unclear", "better"]
    assert not found["stalling"].supported and found["stalling"].low < found["gentle"].low
    alone = morec.estimate(narrow_run, {"gentle": policies["gentle"]})
    assert alone["gentle"].mean == pytest.approx(found["gentle"].mean, rel=1e-4)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda x: np.zeros((len(x), 3)), r"shape \(\d+, 3\)"),
        (lambda x: np.full_like(x, np.nan), "NaN"),
        (lambda x: 1 / 0, "ZeroDivisionError"),
        ("runs/other", "is a str"),
    ],
)
def test_a_broken_policy_is_named(tiny_run, policy, message):
    with pytest.raises(morec.MorecError, match=f"'mine'.*{message}"):
        morec.estimate(tiny_run, {"fine": lambda x: 0 * x, "mine": policy})


def test_candidates_other_runs_and_exports_get_the_runs_own_estimates(tiny_run, tmp_path, capsys):
    own = tiny_run.result["candidates"]
    policies = {x: morec.load_policy(tiny_run, candidate=x) for x in ("clone", 1, 2)}
    for found, stored in zip(morec.estimate(tiny_run, policies).values(), own, strict=True):
        assert found.mean == pytest.approx(stored["estimated_return"], rel=1e-3)
    with pytest.raises(morec.MorecError, match='Choose one of 1, 2, "clone"'):
        morec.load_policy(tiny_run, candidate=3)
    cli(capsys, "export", tiny_run.folder, "--force", path := tmp_path / "own.onnx")
    others = shutil.copytree(tiny_run, tmp_path / "other"), path
    printed = json.loads(cli(capsys, "evaluate", tiny_run.folder, "--json", "--policy", *others))
    means = [policy["mean"] for policy in printed["policies"]]
    assert means == pytest.approx([tiny_run.result["estimated_return"]] * 3, rel=1e-3)
    path.write_text("no graph")
    with pytest.raises(SystemExit, match=r"Cannot read .*own\.onnx as ONNX"):
        cli(capsys, "evaluate", tiny_run.folder, "--policy", path)


@given(arrays(np.float32, (3, 12, 2), elements=st.floats(-5, 5, width=32, allow_subnormal=False)))
def test_leaving_the_known_region_never_pays(values):
    rewards, poor, excess = torch.tensor(values)
    trusted = trust(20 * excess, torch.zeros_like(excess))
    assert (trusted.diff(dim=0) <= 0).all() and (at_risk(rewards, poor, trusted) >= 0).all()


def test_trust_falls_with_a_doubtful_stretch_and_not_with_length():
    usual, none = torch.tensor([0.5, -0.6]).repeat(500)[:, None], torch.zeros(1000, 1)
    assert trust(usual, none)[-1] > 0.99
    usual[700:750] = 2
    assert float(trust(usual, none)[-1]) == pytest.approx(np.exp(-1), abs=0.01)


def test_the_clone_recovers_a_controller_from_its_clipped_noisy_actions():
    s = torch.rand(4000, 1) * 2 - 1
    a = (0.8 * s + torch.randn(4000, 1)).clamp(-1, 1)
    rows = Rows(Batch(s, a, s[:, 0], s, 0 * s[:, 0]).pack(), 1)
    clone = clone_policy(Actor(GaussianMLP(1, (16,), 1)), rows, rows, steps=300)
    slopes = [float((x * s).sum() / s.square().sum()) for x in (a, clone.mode(s))]
    assert slopes[0] < 0.6 and slopes[1] == pytest.approx(0.8, abs=0.08)


@pytest.mark.parametrize("is_skill", [True, False])
def test_the_clone_acts_as_the_better_episodes_do_unless_they_were_only_lucky(is_skill):
    torch.manual_seed(0)
    s, did_well = torch.rand(4000, 1) * 2 - 1, torch.arange(4000) % 3 == 0
    a = torch.where(did_well[:, None] & is_skill, 0.6, -0.4) * s + 0.1 * torch.randn(4000, 1)
    rows = Rows(Batch(s, a, s[:, 0], s, 0 * s[:, 0]).pack(), 1)
    merit = merits(torch.where(did_well, -10.0, -80.0), poor=-100)
    clone = clone_policy(Actor(GaussianMLP(1, (32, 32), 1)), rows, rows, 400, merit=merit)
    slope = float((clone.mode(s) * s).sum() / s.square().sum())
    assert slope == pytest.approx(0.6 if is_skill else -0.4, abs=0.06)


def test_a_clone_of_random_actions_leaves_the_policy_no_silent_unit(monkeypatch):
    s, a = torch.randn(50_000, 8), torch.rand(50_000, 3) * 2 - 1
    rows = Rows(Batch(s, a, s[:, 0], s, 0 * s[:, 0]).pack(), 8)

    def actions_and_silent_units():
        torch.manual_seed(0)
        clone, x = clone_policy(Actor(GaussianMLP(8, (32, 32), 3)), rows, rows, 3000), s
        for weight, bias in clone.gaussian.net.layers[:-1]:
            x = (x @ weight + bias).relu()
        return clone.mode(s), int((x == 0).all(dim=0).sum())

    revived, silent = actions_and_silent_units()
    monkeypatch.setattr("morec.recipe.clone.revive", lambda *_: None)
    fitted, silenced = actions_and_silent_units()
    assert silent == 0 < silenced
    assert torch.allclose(revived, fitted, atol=1e-6)


def test_a_gain_that_narrow_logs_cannot_resolve_is_neither_delivered_nor_called_better(narrow_run):
    """The same model and the same gain, had the logged actions scattered a fiftieth as much."""
    judge, modest = system_of(narrow_run).judge(), steady(narrow_run, 0.15)
    narrow = judge.logs.evidence._replace(spread=judge.logs.evidence.spread / 50)
    blind = Judge(judge.simulation, judge.clone, judge.logs._replace(evidence=narrow))
    assert [verdict(narrow_run, x, [modest])["candidate"] for x in (judge, blind)] == [1, None]
    assert verdict(narrow_run, blind, [modest], fall_back=False)["outcome"] == "unclear"


def test_the_same_gain_is_not_called_better_by_a_model_that_errs_more(narrow_run, monkeypatch):
    monkeypatch.setattr("morec.judge.estimate.UNSEEN", 0.0)
    judge, modest = system_of(narrow_run).judge(), steady(narrow_run, 0.15)
    poor = copy.copy(judge.simulation)
    poor.error = 1000 * poor.error
    judges = judge, Judge(poor, judge.clone, judge.logs)
    outcomes = [verdict(narrow_run, x, [modest], fall_back=False)["outcome"] for x in judges]
    assert outcomes == ["better", "unclear"]


def test_a_clone_that_fails_does_not_hide_a_gain_on_the_logs(narrow_run):
    judge = system_of(narrow_run).judge()
    judge.cloned -= 1e4
    assert verdict(narrow_run, judge, [steady(narrow_run, 0.15)], False)["outcome"] == "better"


def test_a_gain_within_the_judges_miss_of_the_logs_leaves_the_clone(narrow_run):
    judge, modest = system_of(narrow_run).judge(), steady(narrow_run, 0.15)
    missed = Judge(judge.simulation, judge.clone, judge.logs._replace(mean_return=100.0))
    assert [verdict(narrow_run, x, [modest])["candidate"] for x in (judge, missed)] == [1, None]


def test_one_long_episode_has_a_standard_error(tiny_run):
    walk = record(
        lambda x, a, rng: (x + 0.2 * a, x[0], False),
        lambda x, rng: rng.normal(),
        lambda rng: [0],
        1,
        600,
    )
    logs = walk | {key: np.tile(walk[key], 2) for key in walk if walk[key].ndim == 2}
    assert sample.episodes_of(tiny_run, morec.load_dataset(logs))[0].standard_error > 10


@pytest.mark.parametrize("rests", [False, True])
def test_a_height_that_falls_to_the_ground_is_no_counter(rests):
    def advance(x, a, rng):
        height = x[0] - 0.02 * (1 + 0.5 * a[0]) if x[0] > 0.01 else rng.normal(0, 2e-4)
        return np.array([height, rng.normal()]), rng.normal(), not rests and height <= 0.01

    logs = record(advance, lambda x, rng: rng.uniform(-1, 1), lambda rng: [1, 0], 30, 80)
    data = morec.load_dataset(logs)
    assert with_roles(data, Units.fit(data, LogsSettings())).hidden.tolist() == []


def test_a_terminal_bonus_is_paid_at_the_end_and_nowhere_else(tmp_path):
    def advance(x, a, rng):
        following = x + 0.2 * a
        return following, *((100.0, True) if following[0] > 1 else (-1.0 - 0.1 * a[0] ** 2, False))

    logs = record(
        advance, lambda x, rng: rng.uniform(-0.6, 1), lambda rng: rng.uniform(0, 0.5, 1), steps=40
    )
    run = morec.train(logs, UNLEARNED.override({"judge.clone_steps": 1000}), tmp_path)
    judge, units = system_of(run).simulation(), run.units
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
    units = with_roles(data, Units.fit(data, LogsSettings()))
    assert (units.held.tolist(), units.hidden.tolist()) == (
        [1],
        [2],
    )  # the stock falls, but matters
    run = morec.train(data, TINY, tmp_path)
    judge = system_of(run).simulation()
    s, a, *_ = judge.problem.data[:]
    moved = (
        judge.problem.around(FilteredModel(judge.trained_in), None)(s, a).s_next[:, 1] != s[:, 1]
    )
    assert moved.float().mean() == pytest.approx(0.02, abs=0.007)
    policy = morec.load_policy(run)
    assert policy([0, 0.5, 10, 0, 1]) == policy([0, 0.5, 1e6, 0, 1])


def test_the_logs_return_pools_scraps_of_episodes(tiny_run):
    logs = point_mass() | {"rewards": np.ones(600)}
    logs["timeouts"][[1, 2, 25]] = True
    assert sample.episodes_of(tiny_run, morec.load_dataset(logs))[0].mean_return == pytest.approx(
        STEPS
    )


def test_the_verdict_says_what_the_returns_count_after_a_trip(tmp_path):
    def advance(x, a, rng):
        following = x + 0.2 * a
        return following, *((-5.0, True) if following[0] > 1 else (-1.0, False))

    logs = record(advance, lambda x, rng: rng.uniform(-1, 1), lambda rng: rng.uniform(0, 1, 1))
    run = morec.train(logs, TINY, tmp_path)
    assert run.result["reward_after_trip"] == -1
    unlogged_rows = STEPS - len(logs["rewards"]) / 100
    assert unlogged_rows > 1
    assert run.result["logged_return"] == pytest.approx(logs["rewards"].sum() / 100 - unlogged_rows)
    assert "a reward of -1 for each row after an early end" in " ".join(summary(run))


def test_the_papers_recipe_delivers_what_it_learned_and_is_judged_too(tmp_path):
    run = morec.train(point_mass(), TINY.override({"recipe": "paper"}), tmp_path)
    assert [run.result[key] for key in ("recipe", "delivered", "better")] == [
        "paper",
        "learned",
        False,
    ]
    assert len(run.result["candidates"]) == 2 and "slope" not in run.load("reward")


def test_the_stop_on_disagreement_needs_no_dynamics_reward(tiny_run, tmp_path):
    config = tiny("reward", filter=False).override({"rollout.stop_on": "disagreement"})
    run = morec.train(point_mass(), config, tmp_path, reuse=tiny_run)
    assert not run.has("reward") and run.info("policy")[0]["ending_share"] > 0


def test_a_run_that_stops_before_its_result_is_judged_alike(tiny_run, tmp_path):
    copied = Run(shutil.copytree(tiny_run, tmp_path / "copy"))
    (copied.folder / "result.json").unlink()
    result = morec.train(point_mass(), TINY, copied).result
    assert result | {"seconds": 0} == tiny_run.result | {"seconds": 0}


def test_a_state_that_runs_away_unseen_by_a_known_rule_ends_its_episode(tmp_path):
    def advance(x, a, rng):
        following = 1.1 * x + 0.2 * a
        return following, 1.0, abs(following[0]) > 1

    def fallen(s, a, s_next):  # as if it could not happen further out
        return (abs(s_next[:, 0]) > 1) & (abs(s_next[:, 0]) < 1.35)

    logs = record(advance, lambda x, rng: rng.uniform(-1, 1), lambda rng: rng.normal(0, 0.3, 1))
    run = morec.train(logs, UNLEARNED, tmp_path, termination_fn=fallen)
    simulation = system_of(run).simulation()
    step = simulation.undisturbed()(torch.tensor([[0.0], [100]]), torch.zeros(2, 1))
    assert step.ended.tolist() == [0, 1]

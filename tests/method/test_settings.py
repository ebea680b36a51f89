import re

import numpy as np
import pytest
import torch
from helpers import point_mass
from hypothesis import example, given
from hypothesis import strategies as st

import morec
from morec.cli import parse
from morec.config import AS_IN_THE_PAPER, RETIRED, flatten
from morec.recipe import clone
from morec.recipe.rule import Evidence
from morec.recipe.settings import resolve, settle
from morec.tasks import TASKS, task_in_file_name


def settled(task, **fields):
    return flatten(resolve(morec.Config(**fields), TASKS[task], Evidence(10**6)))


def test_paper_budget_is_the_papers_tables():
    expected = {
        "reward.iterations": 5000, "reward.batch_size": 20_000, "reward.lr": 1e-3,
        "reward.adversary_lr": 3e-4, "reward.value_lr": 1e-3, "reward.adversary_hidden": (256, 256),
        "reward.hidden": (128, 256, 256, 128), "reward.gradient_penalty": 0.5, "reward.keep": 40,
        "reward.keep_every": 10, "reward.steps": 5, "reward.adversary_steps": 5,
        "reward.model_negatives": 0, "reward.residual_input": False,
        "sac.actor_lr": 1e-4, "sac.critic_lr": 3e-4, "dynamics.lr": 1e-3, "dynamics.members": 7,
        "dynamics.elites": 5, "rollout.draws": 2, "sac.critics": 2, "sac.hidden": (256, 256),
        "dynamics.hidden": (200,) * 4, "sac.gamma": 0.99, "sac.tau": 5e-3, "rollout.horizon": 100,
        "rollout.starts": 2000, "sac.batch_size": 256, "rollout.min_reward": 0.6,
        "sac.epochs": 3000, "sac.updates": 1000, "dynamics.nll_beta": 0, "sac.actor_every": 1,
        "reward.action_negatives": 0, "reward.disagreement_weight": 0, "rollout.soft_stop": 0,
        "sac.lookahead": 1, "sac.layer_norm": False, "sac.real_ratio": 0.05,
        "reward.stop_quantile": 0, "rollout.from_first": 0,
    }  # fmt: skip
    assert expected.items() <= settled("hopper-medium-v2", budget="paper").items()
    assert settled("HalfCheetah-v3-L", budget="paper")["reward.gradient_penalty"] == 0.75


@pytest.mark.parametrize("budget", ["paper", "quick"])
def test_task_settings_are_the_papers_tables(budget):
    """(κ, β) of MOREC-MOPO, then of MOREC-MOBILE, in the paper's order."""
    table = [
        (0, 2, 0, 0.8), (0, 2, 0, 0.4), (0, 2, 0.1, 0.5), (0, 20, 0.1, 2.5), (0, 2, 0, 0.4),
        (0, 20, 0, 2), (0, 0.1, 0, 0.04), (0, 2, 0, 0.75), (0, 2, 0, 0.8), (0, 2.5, 0.1, 1),
        (0.1, 0.5, 0.1, 0.2), (0.1, 0.5, 0.1, 0.2), (0.1, 0.5, 0, 0.25), (0, 15, 0, 1.5),
        (0, 10, 0, 0.6), (0.1, 15, 0.1, 1.5), (0, 10, 0.1, 7.5), (0, 1.25, 0, 0.2),
        (0, 0.25, 0, 0.01), (0.1, 0.5, 0, 0.75), (0.1, 1, 0, 1),
    ]  # fmt: skip
    for task, row in zip(sorted(TASKS), table, strict=True):
        both = [
            settled(task, algo=algo, budget=budget, recipe="paper") for algo in ("mopo", "mobile")
        ]
        assert tuple(s[key] for s in both for key in ("rollout.kappa", "sac.beta")) == row, task


@pytest.mark.parametrize("algo", ["mopo", "mobile"])
@pytest.mark.parametrize("rows", [9000, 10**6])
def test_no_default_reads_a_tasks_name_and_none_stays_open(algo, rows):
    nameless = resolve(morec.Config(algo=algo), None, Evidence(rows))
    assert all(
        resolve(morec.Config(algo=algo), task, Evidence(rows)) == nameless
        for task in TASKS.values()
    )
    still_open = [
        key for key, value in flatten(nameless).items() if value is None and key not in RETIRED
    ]
    assert still_open == [
        "env",
        "logs.action_low",
        "logs.action_high",
        "refine.travel_cost",
        "minutes",
    ]  # for these, None is a value
    assert (
        nameless.filter
        and nameless.rollout.select == "reward"
        and nameless.rollout.stop_on == "both"
    )


@pytest.mark.parametrize("noise", [0.08, 0.25])
def test_the_actions_spread_is_measured_and_sets_the_cost_of_doubt(noise):
    logs, rng = point_mass(150), np.random.default_rng(0)
    varied = 0.5 * np.tanh(logs["observations"][:, 0]) + rng.normal(0, noise, 3000)
    logs["actions"] = np.column_stack([varied.clip(-1, 1), np.zeros(3000)])
    data, before = morec.load_dataset(logs), torch.get_rng_state()
    bounds = {"logs.action_low": (-1,), "logs.action_high": (1,)}
    config, units = settle(morec.Config().override(bounds), data)
    assert torch.equal(before, torch.get_rng_state())
    assert clone.exploration(data, units) == pytest.approx(noise, rel=0.1)
    assert config.rollout.doubt_cost[0] == pytest.approx(2 / noise / 3000 ** (1 / 3), rel=0.15)


@given(st.integers(100, 2 * 10**6), st.integers(0, 40), st.floats(0.05, 0.6))
@example(99_999, 0, 0.15)
@example(20_000, 0, 0.3)
def test_one_more_row_or_terminal_changes_no_setting_by_much(rows, terminals, spread):
    first, second = (
        flatten(resolve(morec.Config(), None, Evidence(rows + x, terminals + x, spread + x / 1e3)))
        for x in (0, 1)
    )
    for key in (key for key in first if first[key] != second[key]):
        if key == "sac.lookahead":
            assert second[key] - first[key] == 1
        else:
            step = 0.011 * (key in ("dynamics.straight", "rollout.room"))  # they start from 0
            assert np.mean(second[key]) == pytest.approx(np.mean(first[key]), 0.15, step), key


def test_retired_flags_are_accepted_with_a_note_and_leave_the_help(capsys):
    flags = ["--judge.caution", "3", "--judge.fear-cliffs", "False", "--judge.most-doubt=1.5"]
    data = morec.load_dataset(point_mass())
    config = settle(parse(["train", "x", *flags]).config, data)[0]
    assert capsys.readouterr().err.count("no longer acts") == 3
    assert config == settle(morec.Config(), data)[0]
    with pytest.raises(SystemExit):
        parse(["train", "--help-all"])
    assert "--judge.caution" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--dynamics.lr 0.003", {"dynamics.lr": 0.003}),
        ("--dynamics.members 4", {}),
        ("--dynamics.members 6", {"dynamics.members": 6, "dynamics.elites": 6}),
        ("--rollout.soft-stop 0", {}),
    ],
)
def test_a_flag_changes_only_what_it_names(flags, expected):
    usual, changed = (
        flatten(resolve(parse(["train", "x", *words]).config, None, Evidence(3000)))
        for words in ([], flags.split())
    )
    assert {key: x for key, x in changed.items() if x != usual[key]} == expected


def test_the_papers_recipe_is_one_method_at_every_budget():
    keys = [
        *(AS_IN_THE_PAPER.keys() - {"rollout.from_first"}),
        "reward.stop_quantile",
        "reward.residual_input",
        "reward.model_negatives",
        "dynamics.nll_beta",
    ]
    papers = settled("hopper-medium-v2", budget="paper")
    for config in (morec.Config(recipe="paper"), morec.Config().override({"recipe": "paper"})):
        quick = flatten(resolve(config, TASKS["hopper-medium-v2"], Evidence(10**6)))
        assert [quick[key] for key in keys] == [papers[key] for key in keys]
        assert (quick["reward.adversary_spread"], papers["reward.adversary_spread"]) == (1.4, 0)
        assert quick["rollout.from_first"] == 0.15
    as_printed = {"reward.adversary_spread": 0.0, "rollout.from_first": 0.0}
    free = resolve(morec.Config(recipe="paper").override(as_printed), None, Evidence(10**6))
    assert as_printed.items() <= flatten(free).items()
    assert settled("hopper-medium-v2", recipe="paper", plain=True)["rollout.from_first"] == 0


def test_no_filter_changes_only_the_stop_and_plain_takes_the_published_rollouts():
    def changed(budget):
        full, bare = (settled("hopper-medium-v2", budget=budget, filter=on) for on in (True, False))
        return [key for key in full if full[key] != bare[key]]

    assert (changed("paper"), changed("quick")) == (["filter"], ["filter", "rollout.stop_on"])
    plain = settled("hopper-medium-v2", plain=True, budget="paper")
    keys = "filter", "rollout.horizon", "rollout.starts", "sac.beta"
    assert [plain[key] for key in keys] == [False, 5, 50_000, 5.0]


def test_mobile_looks_ahead_only_where_each_step_carries_its_penalty():
    for changes, once in (
        ({}, True),
        ({"sac.penalise_once": False}, False),
        ({"plain": True}, False),
    ):
        sac = resolve(morec.Config(algo="mobile").override(changes), None, Evidence(10**6)).sac
        assert (sac.penalise_once, sac.lookahead > 1) == (once, once)


def test_the_users_value_wins_even_where_it_is_the_budgets():
    budgets = morec.Config().sac.hidden
    config = morec.Config().override(
        {"sac.beta": 15.0, "sac.hidden": budgets, "dynamics.elites": 6}
    )
    flags = parse(
        [
            "train",
            "x",
            "--sac.beta=15",
            "--sac.hidden",
            *map(str, budgets),
            "--dynamics.elites",
            "6",
        ]
    )
    for own in (config, flags.config):
        own = resolve(own, TASKS["hopper-medium-v2"], Evidence(3000))
        assert (own.sac.beta, own.sac.own_units, own.sac.hidden) == (15, True, budgets)
        assert (own.dynamics.members, own.dynamics.elites) == (6, 6)
    assert resolve(morec.Config(), None, Evidence(3000)).sac.hidden != budgets


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sac.epoch": 3}, "Nearest: sac.epochs"),
        ({"sac.epochs": 0}, "at least 1"),
        ({"sac.gamma": np.nan}, "finite"),
        ({"algo": "combo"}, "choose one of"),
        ({"dynamics.elites": 9}, "as many members"),
        ({"budget": "paper"}, "start from Config"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(morec.MorecError, match=message):
        morec.Config().override(changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rollout.soft_stop": 0.03, "rollout.stop_value": "critic"}, "stop-value zero"),
        ({"rollout.stop_on": "reward", "filter": False}, "needs the dynamics reward"),
        ({"sac.reach": (0, 1)}, "0 alone"),
    ],
)
def test_settings_that_contradict_each_other_are_refused(changes, message):
    with pytest.raises(morec.MorecError, match=message):
        resolve(morec.Config().override(changes), None, Evidence(10**6))


def test_tasks_are_found_in_file_names():
    assert all(task_in_file_name(task.file_name) is task for task in TASKS.values())
    assert task_in_file_name("hopper-medium-replay-v2-sample.npz").name == "hopper-medium-replay-v2"
    assert task_in_file_name("Walker2d-v3-medium.npz").name == "Walker2d-v3-M"
    assert task_in_file_name("grasshopper-medium.npz") is None


def test_the_help_shows_the_value_that_is_used_or_says_that_it_comes_from_the_data(capsys):
    with pytest.raises(SystemExit):
        parse(["train", "--help-all"])
    entries = re.split(r"\n\W+(?=--\w+\.)", capsys.readouterr().out)
    told = {x.split()[0].strip(","): " ".join(x.replace("│", "").split()) for x in entries}
    few, many = (
        flatten(resolve(morec.Config(), None, x)) for x in (Evidence(9000), Evidence(10**6, 999))
    )
    checked = 0
    for key, value in few.items():
        if (text := told.get("--" + key.replace("_", "-"))) and not isinstance(value, bool):
            shown = " ".join(map(str, np.ravel(value)))
            assert "from the data" in text if value != many[key] else f"default: {shown}" in text, (
                key
            )
            checked += 1
    assert checked > 60

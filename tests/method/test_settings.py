import re

import helpers
import numpy as np
import pytest
import torch
from helpers import point_mass
from hypothesis import example, given
from hypothesis import strategies as st

import morec
from morec.cli import parse
from morec.merge import Found, merge
from morec.recipe import clone
from morec.recipe.rule import Evidence
from morec.runs.settling import settle
from morec.settings import TYPES, Settings, flag_of
from morec.tasks import TASKS, task_in_file_name


def settled(task, **choices):
    return helpers.settled(morec.Config(**choices), task=TASKS[task]).flat()


def test_paper_budget_is_the_papers_tables():
    expected = {
        "reward.iterations": 5000, "reward.batch_size": 20_000, "reward.lr": 1e-3,
        "reward.adversary_lr": 3e-4, "reward.value_lr": 1e-3, "reward.adversary_hidden": (256, 256),
        "reward.hidden": (128, 256, 256, 128), "reward.gradient_penalty": 0.5, "reward.keep": 40,
        "reward.keep_every": 10, "reward.steps": 5, "reward.adversary_steps": 5,
        "sac.actor_lr": 1e-4, "sac.critic_lr": 3e-4, "dynamics.lr": 1e-3, "dynamics.members": 7,
        "dynamics.elites": 5, "rollout.draws": 2, "sac.critics": 2, "sac.hidden": (256, 256),
        "dynamics.hidden": (200,) * 4, "sac.gamma": 0.99, "sac.tau": 5e-3, "rollout.horizon": 100,
        "rollout.starts": 2000, "sac.batch_size": 256, "rollout.min_reward": 0.6,
        "sac.epochs": 3000, "sac.updates": 1000, "sac.actor_every": 1,
        "sac.lookahead": 1, "sac.real_ratio": 0.05, "rollout.from_first": 0,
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
    nameless, *named = (
        merge(morec.Config(algo=algo), Found(Evidence(rows), x)) for x in (None, *TASKS.values())
    )
    assert all(own == nameless for own in named) and None not in nameless.flat().values()
    assert nameless.filter and nameless.rollout.stop_on == "both"


@pytest.mark.parametrize("noise", [0.08, 0.25])
def test_the_actions_spread_is_measured_and_sets_the_cost_of_doubt(noise):
    logs, rng = point_mass(150), np.random.default_rng(0)
    varied = 0.5 * np.tanh(logs["observations"][:, 0]) + rng.normal(0, noise, 3000)
    logs["actions"] = np.column_stack([varied.clip(-1, 1), np.zeros(3000)])
    data, before = morec.load_dataset(logs), torch.get_rng_state()
    bounds = {"logs.action_low": (-1,), "logs.action_high": (1,)}
    config, units = settle(morec.Config().override(bounds), data, {}, {})
    assert torch.equal(before, torch.get_rng_state())
    assert clone.exploration(data, units) == pytest.approx(noise, rel=0.1)
    assert config.rollout.doubt_cost[0] == pytest.approx(2 / noise / 3000 ** (1 / 3), rel=0.15)


@given(st.integers(100, 2 * 10**6), st.integers(0, 40), st.floats(0.05, 0.6))
@example(99_999, 0, 0.15)
@example(20_000, 0, 0.3)
def test_one_more_row_or_terminal_changes_no_setting_by_much(rows, terminals, spread):
    first, second = (
        helpers.settled(morec.Config(), Evidence(rows + x, terminals + x, spread + x / 1e3)).flat()
        for x in (0, 1)
    )
    for key in (key for key in first if first[key] != second[key]):
        if key == "sac.lookahead":
            assert second[key] - first[key] == 1
        else:
            step = 0.011 * key.endswith(("straight", "linear", "room"))  # they start from 0
            assert np.mean(second[key]) == pytest.approx(np.mean(first[key]), 0.15, step), key


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--dynamics.lr 0.003", {"dynamics.lr": 0.003}),
        ("--dynamics.members 4", {}),
        ("--dynamics.members 6", {"dynamics.members": 6, "dynamics.elites": 6}),
    ],
)
def test_a_flag_changes_only_what_it_names(flags, expected):
    usual, changed = (
        helpers.settled(parse(["train", "x", *words]).config).flat()
        for words in ([], flags.split())
    )
    assert {key: x for key, x in changed.items() if x != usual[key]} == expected


def test_the_papers_recipe_is_one_method_at_every_budget():
    sizes = "epochs steps lr patience holdout iterations batch_size hidden starts tau alpha every"
    papers, quick = (
        settled("hopper-medium-v2", recipe="paper", budget=x) for x in ("paper", "quick")
    )
    others = {
        k: x for k, x in quick.items() if x != papers[k] and not k.endswith((*sizes.split(),))
    }
    assert others == {"budget": "quick", "rollout.from_first": 0.15}
    assert settled("hopper-medium-v2", recipe="paper", plain=True)["rollout.from_first"] == 0


def test_no_filter_changes_only_the_stop_and_plain_takes_the_published_rollouts():
    def changed(budget):
        full, bare = (settled("hopper-medium-v2", budget=budget, filter=on) for on in (True, False))
        return [key for key in full if full[key] != bare[key]]

    assert (changed("paper"), changed("quick")) == (["filter"], ["rollout.stop_on", "filter"])
    plain = settled("hopper-medium-v2", plain=True, budget="paper")
    keys = "filter", "rollout.horizon", "rollout.starts", "sac.beta"
    assert [plain[key] for key in keys] == [False, 5, 50_000, 5.0]


@pytest.mark.parametrize("budget", ["smoke", "quick"])
def test_a_given_value_wins_also_where_it_is_a_default(budget):
    usual = Settings().flat() | {"sac.reach": (1.0,), "refine.epochs": 1, "logs.integral": True}
    given = {key: usual[key] for key in TYPES} | {"rollout.stop_on": "both"}
    flags = ["--budget", budget]
    for key, value in given.items():
        is_switch = key in ("logs.integral", "speed.distill", "speed.compile", "reward.clamp")
        if is_switch:
            flags.append(flag_of(key) if value else flag_of(key).replace(".", ".no-"))
        else:
            flags += [flag_of(key), *map(str, np.ravel(value))]
    for key in ("dynamics.patience", "reward.near"):  # which only the paper's recipe reads
        del given[key], flags[(at := flags.index(flag_of(key))) : at + 2]
    for config in (
        morec.Config(budget=budget).override(given),
        parse(["train", "x", *flags]).config,
    ):
        assert given.items() <= merge(config, Found(has_objective=True)).flat().items()
    assert sum("." in flag_of(key) for key in TYPES) <= 65


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sac.epoch": 3}, "Nearest: sac.epochs"),
        ({"sac.epochs": 0}, "at least 1"),
        ({"sac.gamma": np.nan}, "finite"),
        ({"algo": "combo"}, "choose one of"),
        ({"sac.epochs": 2.5}, "whole number"),
        ({"sac.hidden": "wide"}, "whole number"),
        ({"minutes": 0}, "minutes is 0; give a finite number from"),
        ({"sac.reach": (0, 1)}, "at least"),
        ({"sac.critics": 3}, "no setting"),
        ({"budget": "paper", "recipe": "default"}, "the paper's recipe"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(morec.MorecError, match=message):
        morec.Config().override(changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics.elites": 9, "dynamics.members": 3}, "as many members"),
        ({"rollout.stop_on": "both", "filter": False}, "needs the filter"),
        ({"rollout.stop_on": "both", "recipe": "paper"}, "needs the default recipe"),
        ({"sac.reach": (1, 2, 3), "sac.epochs": 2}, "more candidates"),
        ({"reward.iterations": 5, "filter": False}, "--reward.iterations would not be read"),
        ({"rollout.kappa": 1, "plain": True}, "would not be read: the run has no filter"),
        ({"sac.reach": 1, "recipe": "paper"}, "would not be read"),
        ({"sac.lookahead": 3, "plain": True}, "would not be read"),
        ({"dynamics.straight": 0, "recipe": "paper"}, "would not be read"),
        ({"dynamics.patience": 3}, "would not be read"),
        ({"refine.travel_cost": 2}, "would not be read"),
        ({"logs.integral_time": 9}, "--integral-time would not be read"),
    ],
)
def test_settings_that_contradict_each_other_or_would_not_be_read_are_refused(changes, message):
    with pytest.raises(morec.MorecError, match=message):
        helpers.settled(morec.Config().override(changes))


def test_tasks_are_found_in_file_names():
    assert all(task_in_file_name(task.file_name) is task for task in TASKS.values())
    assert task_in_file_name("hopper-medium-replay-v2-sample.npz").name == "hopper-medium-replay-v2"
    assert task_in_file_name("Walker2d-v3-medium.npz").name == "Walker2d-v3-M"
    assert task_in_file_name("grasshopper-medium.npz") is None


@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_the_help_shows_the_value_that_is_used(capsys, recipe):
    with pytest.raises(SystemExit):
        parse(["train", "--help-all", "--recipe", recipe])
    entries = re.split(r"\n[│ ]{1,4}(?=--\w+\.)", capsys.readouterr().out)
    told = {x.split()[0].strip(","): " ".join(x.replace("│", "").split()) for x in entries[1:]}
    used = merge(morec.Config(recipe=recipe), Found()).flat()
    for key in (key for key in TYPES if not key.startswith("logs.")):
        assert f"default: {' '.join(map(str, np.ravel(used[key])))})" in told[flag_of(key)], key

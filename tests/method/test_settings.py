import numpy as np
import pytest

import morec
from morec.config import flatten
from morec.settings import resolve
from morec.tasks import TASKS, task_in_file_name


def settled(task, **fields):
    return flatten(resolve(morec.Config(**fields), TASKS[task], 10**6))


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
        if (task, budget) == ("walker2d-random-v2", "quick"):
            row = (0.1, 0.1, 0, 1)  # MOPO's β is retuned there
        both = [settled(task, algo=algo, budget=budget) for algo in ("mopo", "mobile")]
        assert tuple(s[key] for s in both for key in ("rollout.kappa", "sac.beta")) == row, task


def test_no_filter_changes_only_what_serves_it_and_plain_takes_the_published_rollouts():
    def changed(task, budget):
        full, bare = (settled(task, budget=budget, filter=on) for on in (True, False))
        return [key for key in full if full[key] != bare[key]]

    assert changed("hopper-medium-v2", "paper") == ["filter"]
    assert changed("halfcheetah-medium-v2", "quick") == ["filter"]
    assert changed("hopper-medium-v2", "quick") == ["filter", "sac.gamma"]
    assert changed("walker2d-medium-v2", "quick") == ["filter", "rollout.from_first"]
    plain = settled("hopper-medium-v2", plain=True, budget="paper")
    keys = "filter", "rollout.horizon", "rollout.starts", "sac.beta"
    assert [plain[key] for key in keys] == [False, 5, 50_000, 5.0]


def test_a_retuned_penalty_goes_to_the_baselines_too():
    kinds = {}, {"filter": False}, {"plain": True}, {"algo": "mobile"}
    assert [settled("walker2d-random-v2", **kind)["sac.beta"] for kind in kinds] == [0.1] * 3 + [1]


def test_plain_mopo_stays_as_published_where_that_scores_best():
    keys = "sac.layer_norm", "sac.real_ratio"
    for task, expected in {"hopper-random-v2": [False, 0.05], "Hopper-v3-M": [True, 0.5]}.items():
        assert [settled(task, plain=True)[key] for key in keys] == expected


def test_small_data_restrains_each_method_more():
    task = TASKS["halfcheetah-medium-v2"]
    for changes, rows, expected in (
        ({}, 10**6, (0, 0.5, 60)),
        ({}, 9000, (0.1, 0.5, 40)),
        ({"filter": False}, 9000, (0, 2.5, 40)),
        ({"rollout.stop_value": "critic"}, 9000, (0, 0.5, 40)),
    ):
        config = resolve(morec.Config().override(changes), task, rows)
        assert (config.rollout.soft_stop, config.sac.beta, config.sac.epochs) == expected


def test_mobile_looks_ahead_only_where_each_step_carries_its_penalty():
    task, config = TASKS["hopper-medium-v2"], morec.Config(algo="mobile")
    for changes, expected in (
        ({}, (True, 4)),
        ({"sac.penalise_once": False}, (False, 1)),
        ({"plain": True}, (False, 1)),
    ):
        sac = resolve(config.override(changes), task, 10**6).sac
        assert (sac.penalise_once, sac.lookahead) == expected


def test_the_users_value_beats_the_tasks_and_the_small_budgets():
    config = morec.Config().override({"sac.beta": 0.0, "sac.epochs": 7})
    assert resolve(config, TASKS["hopper-medium-v2"], 10**6).sac.beta == 0
    small = resolve(config, None, 3000).sac
    assert (small.epochs, small.hidden) == (7, (64, 64))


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


def test_a_soft_stop_is_refused_where_it_could_pay():
    config = morec.Config().override({"rollout.soft_stop": 0.03})
    with pytest.raises(morec.MorecError, match="stop-value zero"):
        resolve(config, None, 10**6)
    costs_only = resolve(morec.Config(), TASKS["hopper-medium-v2"], 10**6, can_earn=False)
    assert (costs_only.rollout.soft_stop, costs_only.sac.gamma) == (0, 0.99)


def test_tasks_are_found_in_file_names():
    assert all(task_in_file_name(task.file_name) is task for task in TASKS.values())
    assert task_in_file_name("hopper-medium-replay-v2-sample.npz").name == "hopper-medium-replay-v2"
    assert task_in_file_name("Walker2d-v3-medium.npz").name == "Walker2d-v3-M"
    assert task_in_file_name("grasshopper-medium.npz") is None

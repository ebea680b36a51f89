"""Fills a config's open settings from the task and the budget."""

from typing import Any

from morec.config import Config, flatten
from morec.errors import MorecError
from morec.tasks import LAUNCH_SETTINGS, Task

ROLLOUT_STARTS = {"smoke": 20, "quick": 256, "paper": 2000}
PLAIN_STARTS_FACTOR = 25  # the baselines start 50,000 short rollouts where MOREC starts 2,000
EXACT = {
    "speed.distill": False,
    "speed.precision": "float32",
    "speed.compile": False,
    "speed.mobile_draws": 10,
}
# The paper's values of what the other budgets change on its tasks. PAPER_MAP.md has the reasons.
AS_IN_THE_PAPER = {
    "reward.action_negatives": 0.0,
    "reward.disagreement_weight": 0.0,
    "rollout.from_first": 0.0,
    "rollout.soft_stop": 0.0,
    "sac.penalise_once": False,
    "sac.gamma": 0.99,
    "sac.lookahead": 1,
    "sac.layer_norm": False,
}
ON_TASKS = {"reward.action_negatives": 0.3, "reward.disagreement_weight": 10.0}
# Each method has what served it best on the medium tasks of the robots that can fall.
SOFT_STOP_AND_GAMMA = {"Hopper": (0.03, 0.997), "Walker2d": (0.05, 0.99)}
LOOKAHEAD, FROM_FIRST = 4, 0.15
FALLING_PLAIN = {"sac.layer_norm": True, "sac.real_ratio": 0.5}
AS_PUBLISHED = {"sac.layer_norm": False, "sac.real_ratio": 0.05}
# Where one task wants otherwise, by algorithm and rollouts: stopped, unstopped or short (plain).
EXCEPTIONS: dict[tuple[str, str, str], dict[str, Any]] = {
    ("hopper-random-v2", "mopo", "short"): AS_PUBLISHED,
    ("hopper-random-v2", "mobile", "short"): AS_PUBLISHED,
    ("hopper-medium-v2", "mopo", "short"): {"sac.beta": 15.0},
    ("hopper-medium-v2", "mobile", "short"): {"sac.beta": 3.5},
    ("walker2d-medium-v2", "mopo", "short"): {"sac.beta": 2.5},
    ("walker2d-medium-v2", "mobile", "short"): {"sac.beta": 3.0},
    ("walker2d-medium-v2", "mopo", "unstopped"): {"rollout.from_first": 0.0},
    # Random steps are so uncertain that the paper's β outweighs the reward, and falling pays.
    ("walker2d-random-v2", "mopo", "stopped"): {"sac.beta": 0.1},
    ("walker2d-random-v2", "mopo", "unstopped"): {"sac.beta": 0.1},
    ("walker2d-random-v2", "mopo", "short"): {"sac.beta": 0.1},
}
# A model of few rows is wrong sooner. Each method leans harder on what restrains it.
SMALL_DATA_EXCEPTIONS: dict[tuple[str, str, str], dict[str, Any]] = {
    ("halfcheetah-medium-v2", "mopo", "stopped"): {"rollout.soft_stop": 0.1},
    ("halfcheetah-medium-v2", "mopo", "unstopped"): {"sac.beta": 2.5},
    ("hopper-medium-v2", "mopo", "unstopped"): {"rollout.from_first": 0.0, "sac.beta": 25.0},
    ("walker2d-medium-v2", "mopo", "stopped"): {"rollout.soft_stop": 0.2},
    ("walker2d-medium-v2", "mopo", "unstopped"): {"sac.beta": 2.5},
}
SHORT_BUDGET = {"sac.epochs": 40, "sac.hidden": (128, 128)}

SMALL_DATA_ROWS = 100_000
# Small networks run fastest uncompiled and in float32.
SMALL_DATA = {
    "dynamics.hidden": (64, 64, 64),
    "dynamics.epochs": 25,
    "dynamics.steps": 200,
    "dynamics.batch_size": 128,
    "reward.iterations": 400,
    "reward.batch_size": 256,
    "reward.hidden": (64, 64),
    "reward.keep": 20,
    "reward.keep_every": 5,
    "sac.epochs": 30,
    "sac.updates": 500,
    "sac.hidden": (64, 64),
    "sac.actor_lr": 1e-3,
    "sac.critic_lr": 1e-3,
    "sac.alpha_lr": 1e-3,
    "sac.tau": 0.02,
    "speed.precision": "float32",
    "speed.compile": False,
}
SMALL_DATA_STARTS = 128


def resolve(config: Config, task: Task | None, rows: int, can_earn: bool = True) -> Config:
    """Fill in what is None. What the user set always wins. `can_earn`: some reward is positive."""
    current, starts = flatten(config), ROLLOUT_STARTS[config.budget]
    small = rows < SMALL_DATA_ROWS
    changes: dict[str, Any] = {"filter": False} if config.plain else {}
    if config.budget == "quick" and config.logs.fit_budget:
        untouched = flatten(Config())
        smaller = SHORT_BUDGET if task and (task.can_fall or small) else {}
        if not task and small:
            smaller, starts = SMALL_DATA, SMALL_DATA_STARTS
        changes |= {key: v for key, v in smaller.items() if current[key] == untouched[key]}
    defaults: dict[str, Any] = {
        "reward.gradient_penalty": 10.0 if config.reward.residual_input else 0.5,
        "rollout.starts": starts * (PLAIN_STARTS_FACTOR if config.plain else 1),
        "rollout.horizon": 5 if config.plain else 100,
        "dynamics.linear_part": task is None and config.budget != "paper",
        "rollout.kappa": 0.0,
        "sac.real_ratio": 0.05,
        "sac.beta": 0.5,
        "sac.fixed_alpha": 0.0,
        "sac.entropy_backup": True,
    } | AS_IN_THE_PAPER
    if config.rollout.stop_value == "auto":
        config = config.override({"rollout.stop_value": "zero" if task and can_earn else "critic"})
    if config.rollout.soft_stop and config.rollout.stop_value != "zero":
        raise MorecError(
            "A soft stop gives up future rewards, which pays where they are negative. If yours are "
            "positive, add --rollout.stop-value zero; else leave out --rollout.soft-stop."
        )
    if task is not None:
        defaults |= _task_settings(config, task)
        if config.budget != "paper":
            defaults |= _tuned_settings(config, task, small)
    changes |= {key: value for key, value in defaults.items() if current[key] is None}
    return config.override(changes | (EXACT if config.exact else {}))


def _tuned_settings(config: Config, task: Task, small: bool) -> dict[str, Any]:
    stops = config.filter and config.rollout.min_reward > 0
    rollouts = "short" if config.plain else "stopped" if stops else "unstopped"
    case = task.name, config.algo, rollouts
    settings = ON_TASKS | (_falling_settings(config, task, stops) if task.can_fall else {})
    settings |= EXCEPTIONS.get(case, {}) | (SMALL_DATA_EXCEPTIONS.get(case, {}) if small else {})
    return settings | ({} if config.rollout.stop_value == "zero" else {"rollout.soft_stop": 0.0})


def _falling_settings(config: Config, task: Task, stops: bool) -> dict[str, Any]:
    settings: dict[str, Any] = {"rollout.from_first": FROM_FIRST}
    rollout, mopo = config.rollout, config.algo == "mopo"
    if config.plain:
        return settings | FALLING_PLAIN
    if mopo or config.sac.penalise_once is not False:  # n steps need each one's penalty
        settings |= {"sac.lookahead": LOOKAHEAD, "sac.penalise_once": not mopo}
    if rollout.stop_value == "zero":
        settings["rollout.soft_stop"], gamma = SOFT_STOP_AND_GAMMA[task.robot]
        # With nothing to cut it where the model is wrong, a longer horizon makes policies worse.
        if stops and rollout.soft_stop != 0:
            settings["sac.gamma"] = gamma
    return settings


def _task_settings(config: Config, task: Task) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    mopo = config.algo == "mopo"
    if config.plain:
        horizon, beta = task.plain_mopo if mopo else task.plain_mobile
        settings |= {
            "rollout.horizon": horizon,
            "sac.beta": beta,
            "sac.entropy_backup": mopo or task.suite == "neorl",
        }
    else:
        kappa, beta = task.morec_mopo if mopo else task.morec_mobile
        settings |= {"rollout.kappa": float(kappa), "sac.beta": beta}
    if (task.suite, task.robot) == ("neorl", "HalfCheetah") and not config.reward.residual_input:
        settings["reward.gradient_penalty"] = 0.75
    method = config.algo if config.plain else f"morec-{config.algo}"
    return settings | LAUNCH_SETTINGS.get((task.name, method), {})

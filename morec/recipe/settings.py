"""Settles every open setting, from the recipe, the budget and the data. What the user gave wins.

The default recipe never reads a task's name. Only the paper's recipe and the plain baselines do,
for their published settings.
"""

from typing import Any

from morec.config import FROM_FIRST, RETIRED, Config
from morec.data.roles import with_roles
from morec.data.transitions import Transitions
from morec.data.units import Units
from morec.data.windows import Windows, choose_history, choose_step
from morec.errors import MorecError
from morec.progress import say
from morec.recipe.clone import exploration
from morec.recipe.rule import Evidence
from morec.tasks import LAUNCH_SETTINGS, TASKS, Task

Values = dict[str, Any]

DOUBT_COST_FROM_SCRATCH = 0.3  # for a published method that is given --rollout.stop-on
PER_CANDIDATE = ("sac.reach", "rollout.doubt_cost")
MOBILE_BETA_SHARE = 0.2  # its penalty is a spread of values, which is large beside one reward
EXACT: Values = {
    "speed.distill": False,
    "speed.precision": "float32",
    "speed.compile": False,
    "speed.mobile_draws": 10,
}

# The default recipe's model and reward, which the plain baselines share.
FITTED_PARTS: Values = {
    "dynamics.linear_part": True,
    "reward.action_negatives": 0.3,
    "reward.disagreement_weight": 10.0,
    "logs.study_columns": True,
}
# Its policy learning.
CANDIDATES: Values = {
    "rollout.from_first": FROM_FIRST,
    "sac.entropy_backup": False,
    "judge.fall_back": True,
}
# A known reward hides nothing, and its gradient finishes what a short run of SAC begins.
WITH_A_TARGET: Values = {
    "sac.reach": (2.0, 10.0),
    "rollout.doubt_cost": (0.1, 0.05),
    "refine.epochs": 5,
}
# What is stored now may pay only hours later.
WITH_A_COST: Values = {"refine.horizon": 160, "refine.updates": 25, "refine.lr": 0.012}
MOST_POLICY_INPUTS = 64  # of a window that nobody asked for, so that a PLC can hold the weights
TARGET_POLICY_SIZES: Values = {"sac.epochs": 6, "sac.hidden": (64, 64)}

# The quick budget's sizes and rates, for the fitted parts and for the policy.
SIZES: Values = {
    "dynamics.members": 4,
    "dynamics.elites": 4,
    "dynamics.layer_norm": True,
    "dynamics.optimiser": "soap",
    "dynamics.epochs": 28,
    "dynamics.lr": 1e-2,
    "reward.iterations": 400,
    "reward.batch_size": 256,
    "reward.hidden": (64, 64),
    "reward.keep": 20,
    "reward.keep_every": 5,
    "speed.precision": "float32",  # networks this small run fastest so, and uncompiled
    "speed.compile": False,
}
POLICY_SIZES: Values = {
    "rollout.starts": 128,
    "rollout.keep_epochs": 6,
    "sac.updates": 500,
    "sac.batch_size": 128,
    "sac.hidden": (128, 128),
    "sac.tau": 0.05,
    "sac.actor_lr": 8e-4,
    "sac.critic_lr": 1e-3,
    "sac.alpha_lr": 1e-2,
    "sac.initial_alpha": 0.003,
}


def settle(config: Config, data: Transitions) -> tuple[Config, Units]:
    """The settings, with none left open, and the data's standard units."""
    for key in sorted(config.chosen().keys() & set(RETIRED)):
        say(f"--{key.replace('_', '-')} no longer acts: the judge now has one estimate.")
    config = config.override(dict.fromkeys(RETIRED))
    logs, is_table, has_target = config.logs, "state" in data.about, data.has_objective
    units = Units.fit(data, logs)
    step = logs.step or (choose_step(data, units) if is_table and logs.history == 1 else 1)
    history = logs.model_history or (choose_history(data, units, step) if is_table else 1)
    # A memory needs the last action in the state, and then has a window for free.
    history = max(history, logs.history, 2 * logs.has_memory)
    if logs.has_memory and "logs.history" not in config.chosen():
        readings, pair = data.observations.shape[1], data.observations.shape[1] + units.action_width
        seen = max(2, 1 + (MOST_POLICY_INPUTS - readings) // pair)
        config = config.override({"logs.history": min(history, seen)})
    if "cost" in data.about and config.budget != "smoke":
        config = config.override(WITH_A_COST | config.chosen())
    Windows(data, units, history, step).rows()  # refuses too long a window before any write
    if config.refine.epochs and not has_target:
        raise MorecError(
            "--refine.epochs needs a known reward. Add --target, --band or --cost, or leave it out."
        )
    anchored = config.recipe == "default" and not config.plain
    spread = exploration(data, units) if anchored else 1.0
    evidence = Evidence(len(data), int(data.terminals.sum()), spread)
    config = resolve(config, TASKS.get(data.task or ""), evidence, has_target)
    if config.filter and config.rollout.stop_value == "zero" and data.rewards.max() <= 0:
        say(
            "No reward is positive, so a stop that is worth zero pays. "
            "Try --rollout.stop-value floor."
        )
    config = config.override({"logs.model_history": history, "logs.step": step})
    return config, with_roles(data, units) if config.logs.study_columns else units


def resolve(
    config: Config, task: Task | None, evidence: Evidence, has_target: bool = False
) -> Config:
    chosen, own_recipe = config.chosen(), config.recipe == "default"
    fixed: Values = dict(EXACT) if config.exact else {}
    if own_recipe and config.budget == "quick" and config.logs.fit_budget:
        fixed = _sizes(config, evidence, has_target, chosen) | fixed
    config = config.override(fixed)
    values = {"reward.gradient_penalty": 10.0} if config.reward.residual_input else {}
    values |= FITTED_PARTS if own_recipe else {}
    if config.plain or not own_recipe:
        values["sac.own_units"] = task is not None or not own_recipe
        return _checked(config.as_published(values | _published(config, task)))
    if config.rollout.stop_value == "auto":
        config = config.override({"rollout.stop_value": "floor"})
    values["sac.own_units"] = task is not None and "sac.beta" in chosen
    return _checked(config.filled(values | _candidates(config, evidence, has_target)))


def _sizes(config: Config, evidence: Evidence, has_target: bool, chosen: Values) -> Values:
    sizes = SIZES | evidence.model_sizes() | {"judge.extrapolates": has_target}
    if not config.plain:  # a baseline learns from scratch, and keeps the budget's longer run
        sizes |= POLICY_SIZES | evidence.policy_sizes()
        sizes |= TARGET_POLICY_SIZES if has_target else {}
    if chosen.get("dynamics.optimiser") == "adam":  # SOAP's rate and decay would not suit it
        del sizes["dynamics.lr"], sizes["dynamics.weight_decay"]
    sizes["dynamics.members"] = max(sizes["dynamics.members"], chosen.get("dynamics.elites", 0))
    sizes["dynamics.elites"] = chosen.get("dynamics.members", sizes["dynamics.elites"])
    return {key: value for key, value in sizes.items() if key not in chosen}


def stretched(values: tuple[float, ...], count: int) -> tuple[float, ...]:
    """`count` of the values, evenly spread, and ending with the last."""
    return tuple(values[-(-(index + 1) * len(values) // count) - 1] for index in range(count))


def _checked(config: Config) -> Config:
    rollout = config.rollout
    if rollout.soft_stop and rollout.stop_value == "critic":
        raise MorecError(
            "A soft stop gives up future rewards, which pays where they are negative. Add "
            "--rollout.stop-value floor, or --rollout.stop-value zero if yours are positive."
        )
    if rollout.stop_on in ("reward", "both") and not config.filter:
        raise MorecError(
            f"--rollout.stop-on {rollout.stop_on} needs the dynamics reward. Leave out --no-filter "
            "and --plain, or stop on disagreement."
        )
    reach = config.sac.reach
    if reach and min(reach) == 0 < max(reach):
        raise MorecError("--sac.reach mixes 0 with other values. Give 0 alone, or positive ones.")
    return config


def _candidates(config: Config, evidence: Evidence, has_target: bool) -> Values:
    rollout = config.rollout
    values = CANDIDATES | evidence.learning()
    values |= WITH_A_TARGET if has_target else {}
    values["rollout.stop_on"] = "both" if config.filter and rollout.min_reward else "nothing"
    if config.sac.reach == (0,):  # from scratch, with no clone's spread to count from
        values["sac.target_entropy"] = -1.0
    if given := config.sac.reach or rollout.doubt_cost:  # the user's list counts the candidates
        values |= {key: stretched(values[key], len(given)) for key in PER_CANDIDATE}
    if rollout.soft_stop:
        values |= {"rollout.doubt_cost": (0.0,), "rollout.stop_on": "nothing"}
    if config.algo == "mobile":  # n steps need each one's penalty
        values["sac.beta"] *= MOBILE_BETA_SHARE
        at_update = config.sac.penalise_once is False
        values |= {"sac.lookahead": 1} if at_update else {"sac.penalise_once": True}
    return values


def _published(config: Config, task: Task | None) -> Values:
    values: Values = {}
    mopo = config.algo == "mopo"
    if config.rollout.stop_on not in (None, "nothing", "range"):
        values["rollout.doubt_cost"] = (DOUBT_COST_FROM_SCRATCH,)
    if task is None:
        return values
    if config.plain:
        values["rollout.horizon"], values["sac.beta"] = (
            task.plain_mopo if mopo else task.plain_mobile
        )
        values["sac.entropy_backup"] = mopo or task.suite == "neorl"
    else:
        kappa, values["sac.beta"] = task.morec_mopo if mopo else task.morec_mobile
        values["rollout.kappa"] = float(kappa)
    if (task.suite, task.robot) == ("neorl", "HalfCheetah") and not config.reward.residual_input:
        values["reward.gradient_penalty"] = 0.75
    method = config.algo if config.plain else f"morec-{config.algo}"
    return values | LAUNCH_SETTINGS.get((task.name, method), {})

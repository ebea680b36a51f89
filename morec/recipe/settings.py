"""Settles every open setting, from the recipe, the budget and the data. What the user gave wins.

The default recipe never reads a task's name. Only the paper's recipe and the plain baselines do,
for their published settings.
"""

from typing import Any

from morec.config import RETIRED, ROLLOUT_STARTS, Config, LogsConfig
from morec.data.moves import move_limits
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

PLAIN_STARTS_FACTOR = 25  # the baselines start 50,000 short rollouts where MOREC starts 2,000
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
    "rollout.from_first": 0.15,
    "sac.entropy_backup": False,
    "judge.fall_back": True,
}
# A known reward hides nothing, and its gradient finishes what a short run of SAC begins.
WITH_A_TARGET: Values = {
    "sac.reach": (2.0, 10.0),
    "rollout.doubt_cost": (0.1, 0.05),
    "refine.epochs": 5,
}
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
    "sac.hidden": (128, 128),
    "sac.tau": 0.05,
    "sac.actor_lr": 8e-4,
    "sac.critic_lr": 1e-3,
    "sac.alpha_lr": 1e-2,
    "sac.initial_alpha": 0.003,
}
# In a short game a free adversary narrows round a wrong mean. The discriminator then learns that
# whatever lies far from that mean is real, and its reward rises with the model's error.
PAPERS_QUICK_REWARD: Values = {
    "reward.adversary_spread": 1.4,
    "reward.hidden": (128, 128, 128),
    "reward.iterations": 2000,
    "reward.steps": 5,
    "reward.batch_size": 256,
}


def settle(config: Config, data: Transitions) -> tuple[Config, Units]:
    """The settings, with none left open, and the data's standard units."""
    for key in sorted(config.chosen().keys() & set(RETIRED)):
        say(f"--{key.replace('_', '-')} no longer acts: the judge now has one estimate.")
    config = config.override(dict.fromkeys(RETIRED))
    logs, is_table = config.logs, "state" in data.about
    units = Units.fit(data, logs)
    step = logs.step or (choose_step(data, units) if is_table and logs.history == 1 else 1)
    history = logs.model_history or (choose_history(data, units, step) if is_table else 1)
    history = max(history, logs.history)
    if logs.has_memory:  # the state must hold the last action, and the memory a window for free
        _check_memory(logs, data)
        history = max(history, 2)
        config = config.override(
            {} if "logs.history" in config.chosen() else {"logs.history": history}
        )
    Windows(data, units, history, step).rows()  # refuses too long a window before any write
    if config.refine.epochs and "target" not in data.about:
        raise MorecError("--refine.epochs needs a known reward. Add --target, or leave it out.")
    anchored = config.recipe == "default" and not config.plain
    spread = exploration(data, units) if anchored else 1.0
    evidence = Evidence(len(data), int(data.terminals.sum()), spread)
    can_earn, has_target = bool(data.rewards.max() > 0), "target" in data.about
    config = resolve(config, TASKS.get(data.task or ""), evidence, can_earn, has_target)
    config = config.override({"logs.model_history": history, "logs.step": step})
    return config, with_roles(data, units) if config.logs.study_columns else units


def resolve(
    config: Config,
    task: Task | None,
    evidence: Evidence,
    can_earn: bool = True,
    has_target: bool = False,
) -> Config:
    """`can_earn`: some logged reward is positive."""
    chosen, own_recipe = config.chosen(), config.recipe == "default"
    as_published = config.plain or not own_recipe
    fixed: Values = {"filter": False} if config.plain else {}
    if own_recipe and config.budget == "quick" and config.logs.fit_budget:
        fixed |= _sizes(config, evidence, has_target, chosen)
    if not own_recipe and config.budget == "quick":
        fixed |= {key: x for key, x in PAPERS_QUICK_REWARD.items() if key not in chosen}
    if config.rollout.stop_value == "auto":
        papers = "zero" if task and can_earn else "critic"
        fixed["rollout.stop_value"] = papers if as_published else "floor"
    config = config.override(fixed | (EXACT if config.exact else {}))
    _check(config)
    values = {"reward.gradient_penalty": 10.0} if config.reward.residual_input else {}
    values |= FITTED_PARTS if own_recipe else {}
    if as_published:
        values |= _published(config, task)
    else:
        values |= _candidates(config, evidence, has_target)
    values["sac.own_units"] = task is not None and (as_published or "sac.beta" in chosen)
    return config.filled(values)


def _sizes(config: Config, evidence: Evidence, has_target: bool, chosen: Values) -> Values:
    sizes = SIZES | evidence.model_sizes() | {"judge.extrapolates": has_target}
    if not config.plain:  # a baseline learns from scratch, and keeps the budget's longer run
        sizes |= POLICY_SIZES | evidence.policy_sizes()
        sizes |= TARGET_POLICY_SIZES if has_target else {}
    if {"dynamics.members", "dynamics.elites"} & set(chosen):
        del sizes["dynamics.members"], sizes["dynamics.elites"]
    # A rate that is given without an optimiser's name is Adam's, as it always was.
    if chosen.get("dynamics.optimiser", "adam" if "dynamics.lr" in chosen else "soap") == "adam":
        del sizes["dynamics.optimiser"], sizes["dynamics.lr"], sizes["dynamics.weight_decay"]
    return {key: value for key, value in sizes.items() if key not in chosen}


def _check_memory(logs: LogsConfig, data: Transitions) -> None:
    count, targets = data.actions.shape[1], len(data.about.get("target", ()))
    move_limits(logs.max_move, data.about.get("action") or [f"action_{i}" for i in range(count)])
    if logs.integral and not targets:
        raise MorecError("--integral removes the offset from a set point. Add --target.")
    if logs.integral and targets > count:
        raise MorecError(
            f"--integral cannot hold {targets} targets with {count} action{'s' * (count > 1)}. "
            "Name fewer targets, or leave it out."
        )


def stretched(values: tuple[float, ...], count: int) -> tuple[float, ...]:
    """`count` of the values, evenly spread, and ending with the last."""
    return tuple(values[-(-(index + 1) * len(values) // count) - 1] for index in range(count))


def _check(config: Config) -> None:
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


def _candidates(config: Config, evidence: Evidence, has_target: bool) -> Values:
    rollout = config.rollout
    values = CANDIDATES | evidence.learning()
    values |= WITH_A_TARGET if has_target else {}
    values["rollout.stop_on"] = "both" if config.filter and rollout.min_reward else "nothing"
    if config.sac.reach == (0,):  # from scratch, with no clone's spread to count from
        values["sac.target_entropy"] = -1.0
    if given := config.sac.reach or rollout.doubt_cost:  # the user's list counts the candidates
        values |= {key: stretched(values[key], len(given)) for key in PER_CANDIDATE}
    if rollout.soft_stop is not None:
        values |= {"rollout.doubt_cost": (0.0,), "rollout.stop_on": "nothing"}
    if config.algo == "mobile":  # n steps need each one's penalty
        values["sac.beta"] *= MOBILE_BETA_SHARE
        at_update = config.sac.penalise_once is False
        values |= {"sac.lookahead": 1} if at_update else {"sac.penalise_once": True}
    return values


def _published(config: Config, task: Task | None) -> Values:
    values: Values = {}
    mopo = config.algo == "mopo"
    if config.rollout.stop_on not in (None, "nothing"):
        values["rollout.doubt_cost"] = (DOUBT_COST_FROM_SCRATCH,)
    if config.plain:
        values["rollout.starts"] = PLAIN_STARTS_FACTOR * ROLLOUT_STARTS[config.budget]
        values["rollout.horizon"] = 5
    elif config.budget == "quick":  # of so few rollouts, hardly any would begin as an episode does
        values["rollout.from_first"] = CANDIDATES["rollout.from_first"]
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

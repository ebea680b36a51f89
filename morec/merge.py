"""Merges a run's settings, once: the recipe's, the rule's, the budget's, and the user's.

The default recipe never reads a task's name. Only the paper's recipe and the plain baselines do,
for their published settings.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from morec.config import Config
from morec.errors import MorecError
from morec.recipe.rule import FEW_ROWS, Evidence, stretched
from morec.settings import Settings, Values, flag_of
from morec.tasks import LAUNCH_SETTINGS, Task

# Both recipes, in minutes where the paper's tables take days.
QUICK: Values = {
    "dynamics.epochs": 32,
    "dynamics.steps": 1000,
    "dynamics.lr": 4e-3,
    "dynamics.patience": 0,
    "dynamics.holdout": 5000,
    "reward.iterations": 2500,
    "reward.steps": 1,
    "reward.adversary_steps": 1,
    "reward.batch_size": 256,
    "reward.hidden": (128, 128, 128),
    "reward.adversary_hidden": (64, 64),
    "rollout.starts": 256,
    "rollout.from_first": 0.15,  # of so few rollouts, hardly any would begin as an episode does
    "sac.epochs": 60,
    "sac.tau": 0.01,
    "sac.actor_lr": 6e-4,
    "sac.critic_lr": 6e-4,
    "sac.initial_alpha": 0.2,
    "sac.actor_every": 2,
}
SMOKE: Values = {
    "dynamics.hidden": (64, 64),
    "dynamics.epochs": 3,
    "dynamics.steps": 50,
    "dynamics.holdout": 500,
    "reward.iterations": 40,
    "reward.hidden": (32, 32),
    "reward.adversary_hidden": (32, 32),
    "reward.keep": 4,
    "reward.keep_every": 5,
    "rollout.starts": 20,
    "sac.epochs": 3,
    "sac.updates": 100,
    "sac.hidden": (64, 64),
    "judge.hidden": (32, 32),
    "judge.epochs": 3,
    "judge.rollouts": 4,
    "judge.clone_steps": 300,
    "refine.updates": 2,
    "refine.horizon": 8,
    "speed.precision": "float32",
    "speed.compile": False,
}
# The default recipe's model and reward, which its plain baselines share.
FITTED_PARTS: Values = {
    "dynamics.members": 4,
    "dynamics.epochs": 28,
    "dynamics.lr": 1e-2,
    "dynamics.linear": 1.0,
    "reward.iterations": 400,
    "reward.steps": 2,
    "reward.hidden": (64, 64),
    "reward.gradient_penalty": 10.0,
    "reward.keep": 20,
    "reward.keep_every": 5,
    "reward.adversary_spread": 2.0,  # narrower fakes would not teach that far-off states are worse
    "speed.precision": "float32",  # networks this small run fastest so, and uncompiled
    "speed.compile": False,
}
CANDIDATES: Values = {
    "rollout.starts": 128,
    "rollout.keep_epochs": 6,
    "rollout.stop_value": "floor",
    "sac.updates": 500,
    "sac.batch_size": 128,
    "sac.hidden": (128, 128),
    "sac.tau": 0.05,
    "sac.actor_lr": 8e-4,
    "sac.critic_lr": 1e-3,
    "sac.alpha_lr": 1e-2,
    "sac.initial_alpha": 0.003,
    "sac.entropy_backup": False,
    "judge.fall_back": True,
}
# A known reward hides nothing, and its gradient finishes what a short run of SAC begins.
REFINED: Values = {
    "sac.reach": (2.0, 10.0),
    "rollout.doubt_cost": (0.1, 0.05),
    "sac.epochs": 6,
    "sac.hidden": (64, 64),
    "refine.epochs": 5,
}
# What is stored now may pay only hours later.
WITH_A_COST: Values = {"refine.horizon": 160, "refine.updates": 25, "refine.lr": 0.012}
EXACT: Values = {"speed.distill": False, "speed.precision": "float32", "speed.compile": False}
MOBILE_BETA_SHARE = 0.2  # its penalty is a spread of values, which is large beside one reward
PLAIN_STARTS_FACTOR = 25  # the baselines start 50,000 short rollouts where MOREC starts 2,000
FITTING = ("members", "elites", "hidden", "epochs", "steps", "batch_size", "lr", "weight_decay")


class Found(NamedTuple):
    """What a run's data and arguments say."""

    evidence: Evidence = Evidence(FEW_ROWS)
    task: Task | None = None
    has_objective: bool = False
    has_cost: bool = False
    functions: Collection[str] = ()  # the names of the user's own
    values: Values = {}  # measured, or those of a run that this one builds on  # noqa: RUF012


def merge(config: Config, found: Found) -> Settings:
    choices, given = config.choices(), dict(config.given)
    values = Settings().flat() | choices | (QUICK if config.budget != "paper" else {})
    values["logs.study_columns"] = choices["recipe"] == "default" and "model" not in found.functions
    if choices["recipe"] == "default":
        values |= FITTED_PARTS | _fitted_parts(given, found)
    if choices["recipe"] == "default" and not config.plain:
        values |= CANDIDATES | _candidates(config, found)
    values |= SMOKE if config.budget == "smoke" else {}
    if choices["recipe"] == "paper" or config.plain:
        values |= _published(config, found.task, values["rollout.starts"])
    values |= _following(given, values) | (EXACT if config.exact else {})
    settings = Settings().changed(values | found.values | given)
    _check(settings, given, found)
    return settings


def _fitted_parts(given: Values, found: Found) -> Values:
    values = found.evidence.model_sizes()
    straight = given.get("dynamics.straight", values["dynamics.straight"])
    # A set point may lie beyond the logs, where normalised layers would level off.
    values |= dict.fromkeys(("judge.straight", "judge.linear"), max(straight, found.has_objective))
    values["dynamics.elites"] = given.get("dynamics.members", FITTED_PARTS["dynamics.members"])
    return values


def _candidates(config: Config, found: Found) -> Values:
    values, given = found.evidence.learning(), config.given
    if found.has_objective and "model" not in found.functions:  # which gives no gradient
        values |= REFINED | (WITH_A_COST if found.has_cost else {})
    stops = config.filter and given.get("rollout.min_reward") != 0
    values["rollout.stop_on"] = "both" if stops else "nothing"
    if own := given.get("sac.reach") or given.get("rollout.doubt_cost"):  # it counts the candidates
        values |= {x: stretched(values[x], len(own)) for x in ("sac.reach", "rollout.doubt_cost")}
    values["sac.beta"] *= MOBILE_BETA_SHARE if config.algo == "mobile" else 1
    return values


def _published(config: Config, task: Task | None, starts: int) -> Values:
    mopo, values = config.algo == "mopo", Values()
    if config.plain:
        values["rollout.starts"] = PLAIN_STARTS_FACTOR * starts
        values |= {"rollout.horizon": 5, "rollout.from_first": 0.0}
    if task is None:
        return values
    if config.plain:
        horizon, values["sac.beta"] = task.plain_mopo if mopo else task.plain_mobile
        values |= {"rollout.horizon": horizon, "sac.entropy_backup": mopo or task.suite == "neorl"}
    else:
        kappa, values["sac.beta"] = task.morec_mopo if mopo else task.morec_mobile
        values["rollout.kappa"] = float(kappa)
        if (task.suite, task.robot) == ("neorl", "HalfCheetah"):
            values["reward.gradient_penalty"] = 0.75
    method = config.algo if config.plain else f"morec-{config.algo}"
    return values | LAUNCH_SETTINGS.get((task.name, method), {})


def _following(given: Values, values: Values) -> Values:
    """The defaults that give way to a setting of the user's."""
    members = max(values["dynamics.members"], given.get("dynamics.elites", 0))
    elites = min(values["dynamics.elites"], given.get("dynamics.members", members))
    return {"dynamics.members": members, "dynamics.elites": elites}


def unread_settings(settings: Settings, found: Found) -> Iterator[tuple[tuple[str, ...], str]]:
    """The beginnings of the settings' names that this run would not read, each with the reason."""
    rollout, of_the_reward = settings.rollout, ("reward.", "speed.distill")
    refining = "refine.epochs", "refine.updates", "refine.horizon"
    if not settings.filter:
        yield (*of_the_reward, "rollout.kappa", "rollout.min_reward"), "the run has no filter"
    if "dynamics_reward" in found.functions:
        yield of_the_reward, "the dynamics reward is your own"
    if "model" in found.functions:
        unread = (f"dynamics.{name}" for name in (*FITTING, "patience"))
        yield (*unread, *refining), "the model is your own"
    if settings.recipe == "paper":
        yield ("dynamics.straight",), "the paper's ensemble has no normalised layers"
    else:
        yield ("dynamics.patience", "reward.near"), "it belongs to the paper's recipe"
    if settings.from_scratch:
        unread_room = ["rollout.room"] * (rollout.stop_on != "range")
        yield (
            ("sac.reach", "sac.lookahead", "rollout.doubt_cost", *refining, *unread_room),
            "the paper's recipe and --plain learn one policy, as published",
        )
    if rollout.stop_on in ("nothing", "range"):
        yield ("rollout.doubt_cost",), "the run has no soft stop"
    if not found.has_objective:
        yield ("refine.",), "refining needs --target, --band or --cost"
    if not settings.refine.epochs:
        yield refining, "--refine.epochs is 0"
    if not settings.logs.integral:
        yield ("logs.integral_time",), "the run has no --integral"


def _check(settings: Settings, given: Values, found: Found) -> None:
    for names, reason in unread_settings(settings, found):
        for key in (key for key in given if key.startswith(names)):
            turns_off = not given[key] and key != "dynamics.straight"  # the run does just that
            if not turns_off:
                raise MorecError(f"{flag_of(key)} would not be read: {reason}. Leave it out.")
    model, stop_on = settings.dynamics, settings.rollout.stop_on
    if model.elites > model.members:
        raise MorecError(f"{model.elites} elites need as many members, not {model.members}.")
    if stop_on in ("disagreement", "both") and settings.from_scratch:
        raise MorecError(f"--rollout.stop-on {stop_on} needs the default recipe, without --plain.")
    if stop_on == "both" and not settings.filter:
        raise MorecError("--rollout.stop-on both needs the filter. Stop on disagreement instead.")
    if "dynamics_reward" in found.functions and not settings.filter:
        raise MorecError("A dynamics_reward needs the filter. Leave out filter=False and plain.")
    for key in ("sac.reach", "rollout.doubt_cost"):
        if len(given.get(key, ())) > settings.sac.epochs:
            raise MorecError(f"{flag_of(key)} names more candidates than --sac.epochs allows.")

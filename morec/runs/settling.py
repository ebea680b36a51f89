"""Measures what the settings depend on in the data, and merges them."""

from morec.config import Config
from morec.data.roles import with_roles
from morec.data.transitions import Transitions
from morec.data.units import Units
from morec.data.windows import Windows, choose_history, choose_step
from morec.errors import MorecError
from morec.merge import Found, merge
from morec.progress import say
from morec.recipe.clone import TRIAL_STEPS, exploration
from morec.recipe.rule import Evidence
from morec.runs import known
from morec.runs.folder import Functions
from morec.settings import Settings, Values
from morec.tasks import TASKS

MOST_POLICY_INPUTS = 64  # of a window that nobody asked for, so that a PLC can hold the weights
SMOKE_TRIAL_STEPS = 20


def settle(
    config: Config, data: Transitions, functions: Functions, inherited: Values
) -> tuple[Settings, Units]:
    """`inherited` are the settings of a run that this one builds on."""
    fixed, choices = inherited | dict(config.given), config.choices()
    units = Units.fit(data, Settings().changed(fixed).logs)
    found = _windows(fixed, data, units, choices["recipe"], "model" in functions)
    if "model" in functions:
        members = len(known.call_model(functions["model"], *known.some_rows(data, 7)[:2])[0])
        found |= {"dynamics.members": members, "dynamics.elites": members}
    spread = 1.0
    if choices["recipe"] == "default" and not config.plain:
        steps = SMOKE_TRIAL_STEPS if config.budget == "smoke" else TRIAL_STEPS
        spread = exploration(data, units, steps)
    evidence, task = Evidence(len(data), int(data.terminals.sum()), spread), data.task
    settings = merge(
        config,
        Found(
            evidence, TASKS.get(task or ""), data.has_objective, "cost" in data.about, functions,
            inherited | found,
        ),
    )  # fmt: skip
    if "dynamics_reward" in functions:
        known.check_scale(data, functions["dynamics_reward"], settings.rollout.min_reward)
    if settings.filter and settings.rollout.stop_value == "zero" and data.rewards.max() <= 0:
        say("No reward is positive, so a stop worth zero pays. Try --rollout.stop-value floor.")
    units = with_roles(data, units) if settings.logs.study_columns else units
    return settings, known.with_read_columns(units, data, functions)


def _windows(
    fixed: Values, data: Transitions, units: Units, recipe: str, own_model: bool
) -> Values:
    """The control step, and how much of the past the model and the policy see."""
    logs, measured = Settings().changed(fixed).logs, "state" in data.about and not own_model
    step, history = logs.step, logs.model_history
    if own_model and step > 1:
        raise MorecError("A model of your own predicts one logged row. Leave out --step.")
    if measured and "logs.step" not in fixed and logs.history == 1:
        step = choose_step(data, units)
    if measured and "logs.model_history" not in fixed and recipe == "default":
        history = choose_history(data, units, step)
    # A memory needs the last action in the state, and then has a window for free.
    least = max(logs.history, 2 * logs.has_memory)
    if "logs.model_history" in fixed and history < least:
        raise MorecError(
            f"The model sees {history} reading{'s' * (history > 1)}, but --history, --max-move, "
            f"--min-dwell or --integral needs {least}. Raise --model-history, and leave out "
            "--start-from and --reuse."
        )
    values = {"logs.step": step, "logs.model_history": (history := max(history, least))}
    Windows(data, units, history, step).rows()  # refuses too long a window before any write
    if logs.has_memory and "logs.history" not in fixed:
        readings = data.observations.shape[1]
        most = max(2, 1 + (MOST_POLICY_INPUTS - readings) // (readings + units.action_width))
        values["logs.history"] = min(history, most)
    return values

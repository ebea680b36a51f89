"""What the report says of a plant: its figures, a PID beside it, margins and step responses."""

from collections.abc import Iterator, Sequence
from html import escape
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from morec.judge.simulation import Simulation
from morec.plant.effects import Effects
from morec.plant.loop import Loop
from morec.plant.margins import margins, warnings
from morec.plant.pid import Loops, can_use_pid, gains_in_words, judge_pid
from morec.plant.responses import BAND, RESPONSE_STEPS, WELL_IMITATED, Response, step_responses
from morec.plant.tracking import LABELS, load_loop, wear_in_words
from morec.report.elements import image, table
from morec.report.page import Sections
from morec.report.pictures import (
    LOGGED,
    MOST_COLUMNS,
    NEW,
    grid_of,
    label_axes,
    legend,
    shown_readings,
)
from morec.runs.folder import Run
from morec.runs.parts import load_actor
from morec.runs.system import System

OPEN_LOOP_STEPS = 100
NEGLIGIBLE = 0.05  # of the largest response of the same state
ADVICE = {
    "better": "Try the learned controller under supervision.",
    "unclear": "Keep the present controller for now: the logs do not show that a change would pay.",
    "worse": "Keep the present controller: the learned one would do worse.",
}


def sections(system: System, verdict: dict[str, Any], simulation: Simulation | None) -> Sections:
    run, loop, pid, gains = system.run, load_loop(system.run), None, list[str]()
    if (
        simulation
        and run.data.about.has_objective
        and not verdict.get("doubts", not verdict["supported"])
    ):
        if loop and can_use_pid(run):
            pid = judge_pid(run, judge := system.judge(), ["auto"])
            is_pid = loop.imitated > WELL_IMITATED
            fitted = gains_in_words(Loops(run, judge).fitted(loop)) if is_pid else "not a PID"
            label = "Gains, with times in " + ("seconds" if run.data.about.interval else "rows")
            gains = [label, "", gains_in_words(pid["gains"]), fitted]
        if "margins" not in verdict:
            verdict = verdict | margins(run, simulation, load_actor(run), verdict["logged_return"])
    figures = _side_by_side(verdict, pid, gains) + _trusted(verdict) + _meters(run)
    figures += _margins("the delivered controller", verdict) + _margins("the tuned PID", pid or {})
    pictures = list(_effects(run, simulation)) if loop and simulation else []
    if loop and simulation and run.data.about.target:
        pictures += _responses(run, simulation, loop)
    return Sections(_headline(verdict, pid), figures, pictures)


def _headline(verdict: dict[str, Any], pid: dict[str, Any] | None) -> str:
    """What to do, and what it would bring."""
    advice, own = ADVICE[verdict["outcome"]], verdict
    if pid and pid["recommended"] and pid["outcome"] == "better":
        advice = f"Use a retuned PID ({gains_in_words(pid['gains'])}): it is as good as learning."
        own = pid
    elif verdict["outcome"] != "better" or not verdict.get("error_is_known"):
        return advice
    keys = "cost_per_day", "cost", "error", "percent_outside"
    key = next((x for x in keys if f"estimated_{x}" in own), "")
    changes = (
        f"{LABELS[key].format(name)} would go from {verdict[f'logged_{key}'][name]:.3g} to about "
        f"{value:.3g}."
        for name, value in own.get(f"estimated_{key}", {}).items()
    )
    return " ".join([advice, *changes, *wear_in_words(verdict | own), *warnings(own)])


def _side_by_side(verdict: dict[str, Any], pid: dict[str, Any] | None, gains: list[str]) -> str:
    def shown(figures: dict[str, Any], key: str, name: str) -> str:
        known = figures["supported"] and (key == "travel" or figures.get("error_is_known", True))
        return f"{figures[f'estimated_{key}'][name]:.3g}" if known else "unknown"

    rows: list[Sequence[Any]] = [gains] if pid else []
    for key, label in LABELS.items():
        for name, logged in verdict.get(f"logged_{key}", {}).items():
            estimates = (shown(x, key, name) for x in (verdict, pid) if x)
            rows.append((label.format(name), *estimates, f"{logged:.3g}"))
    header = "", "Delivered, estimated", *["Tuned PID, estimated"] * bool(pid), "Logged"
    return table(header, rows) * bool(rows)


def _trusted(verdict: dict[str, Any]) -> str:
    ranges = [
        f"{escape(name)} from {low:.4g} to {high:.4g}"
        if low < high
        else f"{escape(name)} at {low:.4g}"
        for name, (low, high) in verdict.get("trusted_set_points", {}).items()
        if low <= high and verdict["supported"]
    ]
    return f"<p>The set points that the logs support: {'; '.join(ranges)}.</p>" * bool(ranges)


def _meters(run: Run) -> str:
    if not (run.has("meters") and (errors := run.info("meters"))):
        return ""
    rows = [(name, error, f"{fit:.0%}") for name, (error, fit) in errors.items()]
    return table(("Predicted meter", "Root mean square error on the logs", "Fit"), rows)


def _margins(controller: str, verdict: dict[str, Any]) -> str:
    if not (cases := verdict.get("margins")):
        return ""
    rows = [
        [label.format(name), *(f"{case[key][name]:.3g}" for case in cases)]
        for key, label in LABELS.items()
        for name in cases[0].get(key, ())
    ]
    rows.append(["Worse than the logs", *("yes" if x["worse_than_logs"] else "no" for x in cases)])
    at_rest, delayed = (
        "cycles" if verdict[key] else "does not cycle"
        for key in ("cycles_at_rest", "cycles_with_twice_the_dead_time")
    )
    return (
        f"<h2>Margins of {controller}</h2>"
        + table(["With", *(case["name"] for case in cases)], rows)
        + f"<p>Twice the dead time is a further {verdict['dead_time_rows']}-row delay on every "
        f"action. At rest, the controller {at_rest}. With twice the dead time, it {delayed}. "
        "Stages are not counted as cycling.</p>"
    )


def _effects(run: Run, judge: Simulation) -> Iterator[str]:
    """The plant's own step responses, with no controller."""
    units, shown, (unit, per_step) = run.units, shown_readings(run), time_unit(run)
    standard = Effects.of(judge.problem, judge.trained_in, shown, OPEN_LOOP_STEPS).responses
    low, span = units.action_low, units.action_high - units.action_low
    across = units.actions(low + np.diag(span)) - units.actions(low)  # each action's whole range
    own = across @ standard.double().numpy() * units.obs_scale[shown]
    dead_steps, actions = (
        Effects(torch.tensor(own)).dead_steps,
        run.data.action_names[:MOST_COLUMNS],
    )
    is_seen = np.abs(own).max(axis=0) > NEGLIGIBLE * np.abs(own).max(axis=(0, 1))
    own = np.concatenate([0 * own[:1], own]) / np.where(span > 0, span, 1)[:, None]
    figure, grid = grid_of(len(shown), len(actions), sharex=True)
    rows = []
    for (j, i), axes in np.ndenumerate(grid):
        state = run.data.reading_names[shown[j]]
        axes.plot(per_step * np.arange(len(own)), own[:, i, j], color=NEW)
        axes.set_title(f"{state} per unit of {actions[i]}", fontsize=10, parse_math=False)
        grid[-1, i].set_xlabel(f"{unit} after the step")
        dead_time = per_step * float(dead_steps[i, j]) if is_seen[i, j] else "hardly any effect"
        rows.append((actions[i], state, float(own[-1, i, j]), dead_time))
    yield "<h2>What each action does</h2>"
    yield image(figure, "The model's step responses")
    yield table(("Action", "State", "Gain", f"Dead time, in {unit}"), rows)
    yield (
        "<p>A gain is the model's response at the end of its picture, from typical logged rows. "
        "A response that still rises there, as a level's does, has no gain.</p>"
    )


def _responses(run: Run, judge: Simulation, loop: Loop) -> Iterator[str]:
    unit, per_step = time_unit(run)
    travel = [f"Travel of {x}" for x in run.data.action_names]
    for target, name in enumerate(list(run.data.about.target)[:MOST_COLUMNS]):
        responses = step_responses(run, judge, loop, target)
        yield f"<h2>Step response of {escape(name)}</h2>"
        yield image(step_response(run, name, responses), "Both controllers' responses")
        rows = [
            (label, np.abs(own.wanted - own.single[:, 0]).mean(), own.overshoot,
             "never" if own.settling_steps is None else f"{own.settling_steps * per_step:g}",
             *own._replace(actions=own.single[:, 1:]).travel)
            for label, own in responses.items()
        ]  # fmt: skip
        yield table(("Controller", "Mean error", "Overshoot", "Settling time", *travel), rows)
        yield (
            f"<p>Both run in the judge's model, with its noise, for {RESPONSE_STEPS * per_step:g} "
            f"{unit}. Bold lines are the mean of many runs, and thin ones a single run. A response "
            f"has settled when its mean stays within {BAND:.0%} of the step.</p>"
        )


def step_response(run: Run, name: str, responses: dict[str, Response]) -> Figure:
    """Up to a little after the slower controller has settled."""
    actions, (unit, per_step) = run.data.action_names[:MOST_COLUMNS], time_unit(run)
    figure, grid = grid_of(1 + len(actions), 1, sharex=True)
    steps = max(own.settling_steps or len(own.values) for own in responses.values())
    for (label, own), colour, layer in zip(responses.items(), (NEW, LOGGED), (3, 2), strict=True):
        series = np.column_stack([own.values, own.actions])[: int(1.5 * steps) + 10]
        time = per_step * np.arange(len(series))
        line: dict[str, Any] = {"color": colour, "lw": 1.8, "zorder": layer}
        grid[0, 0].plot(time, series[:, 0], label=label, **line)
        for axes, values in zip(grid[1:, 0], series.T[1:], strict=False):
            axes.step(time, values, where="pre", **line)
        for axes, values in zip(grid[:, 0], own.single[: len(time)].T, strict=False):
            axes.plot(time, values, color=colour, lw=0.6, alpha=0.7, zorder=1)
    grid[0, 0].axhline(own.wanted, color="tab:red", ls="--", lw=1, zorder=1, label="set point")
    for axes, label in zip(grid[:, 0], [name, *actions], strict=True):
        label_axes(axes, label)
    grid[-1, 0].set_xlabel(f"{unit} after the step")
    legend(figure, grid[0, 0])
    return figure


def time_unit(run: Run) -> tuple[str, float]:
    """Its name, and a control step in it."""
    interval, step = run.data.about.interval, run.config.logs.step
    return ("seconds (or the time column's unit)", interval * step) if interval else ("rows", step)

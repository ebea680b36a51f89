"""What the report says of a plant: its figures, a PID beside it, margins and step responses."""

from collections.abc import Iterator, Sequence
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from morec.judge.simulation import Simulation
from morec.plant.loop import Loop
from morec.plant.margins import margins
from morec.plant.pid import Loops, can_use_pid, gains_in_words, judge_pid
from morec.plant.responses import BAND, RESPONSE_STEPS, WELL_IMITATED, Response, step_responses
from morec.plant.tracking import LABELS, load_loop
from morec.report.elements import image, table
from morec.report.page import Sections
from morec.report.pictures import LOGGED, MOST_COLUMNS, NEW, grid_of, label_axes, legend
from morec.runs.folder import Run
from morec.runs.parts import load_actor
from morec.runs.system import System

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
    figures = _side_by_side(verdict, pid, gains) + _trusted(verdict) + _margins(verdict)
    pictures = []
    if loop and simulation and run.data.about.target:
        pictures = list(_responses(run, simulation, loop))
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
    return " ".join([advice, *changes])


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


def _margins(verdict: dict[str, Any]) -> str:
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
        "<h2>Margins</h2>"
        + table(["With", *(case["name"] for case in cases)], rows)
        + f"<p>The model's dead time is {verdict['dead_time_rows']} rows, counted as at least one "
        f"control step. At rest, the controller {at_rest}. With twice the dead time, it {delayed}. "
        "Stages are not counted as cycling.</p>"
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

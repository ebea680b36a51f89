"""What the report says of a plant: errors, travel and step responses."""

from collections.abc import Iterator, Sequence
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from morec.judge.simulation import Simulation
from morec.plant.loop import Loop
from morec.plant.responses import BAND, RESPONSE_STEPS, Response, step_responses
from morec.plant.tracking import load_loop
from morec.report.elements import image, table
from morec.report.pictures import LOGGED, MOST_COLUMNS, NEW, grid_of, label_axes, legend
from morec.runs.folder import Run


def sections(run: Run, verdict: dict[str, Any], simulation: Simulation | None) -> list[str]:
    parts, loop = [_plant_figures(verdict)], load_loop(run)
    if loop and simulation and run.data.about.target and not run.units.choices:
        parts += _responses(run, simulation, loop)
    return parts


def _plant_figures(verdict: dict[str, Any]) -> str:
    rows: list[Sequence[Any]] = []
    for key, label in (("error", "Mean error of {}"), ("travel", "Travel of {} per row")):
        for name, value in verdict.get(f"estimated_{key}", {}).items():
            known = verdict["error_is_known"] if key == "error" else verdict["supported"]
            logged = verdict[f"logged_{key}"][name]
            rows.append(
                (label.format(name), f"{value:.3g}" if known else "unknown", f"{logged:.3g}")
            )
    ranges = [
        f"{escape(name)} from {low:.4g} to {high:.4g}"
        if low < high
        else f"{escape(name)} at {low:.4g}"
        for name, (low, high) in verdict.get("trusted_set_points", {}).items()
        if low <= high and verdict["supported"]
    ]
    trusted = f"<p>The set points that the logs support: {'; '.join(ranges)}.</p>" * bool(ranges)
    return (table(("", "Delivered, estimated", "Logged"), rows) + trusted) * bool(rows)


def _responses(run: Run, judge: Simulation, loop: Loop) -> Iterator[str]:
    (unit, per_step), travel = (
        time_unit(run),
        [f"Travel of {x}" for x in run.data.action_names],
    )
    for target, name in enumerate(list(run.data.about.target)[:MOST_COLUMNS]):
        responses = step_responses(run, judge, loop, target)
        yield f"<h2>Step response of {escape(name)}</h2>"
        yield image(step_response(run, name, responses), "Both controllers' responses")
        rows = [
            (label, np.abs(own.errors).mean(), own.overshoot,
             "never" if own.settling_steps is None else f"{own.settling_steps * per_step:g}",
             *own.travel)
            for label, own in responses.items()
        ]  # fmt: skip
        yield table(("Controller", "Mean error", "Overshoot", "Settling time", *travel), rows)
        yield (
            f"<p>Both run in the judge's model, without noise, for {RESPONSE_STEPS * per_step:g} "
            f"{unit}. A response has settled when it stays within {BAND:.0%} of the step.</p>"
        )


def step_response(run: Run, name: str, responses: dict[str, Response]) -> Figure:
    """Up to a little after the slower controller has settled."""
    actions, (unit, per_step) = run.data.action_names[:MOST_COLUMNS], time_unit(run)
    figure, grid = grid_of(1 + len(actions), 1, sharex=True)
    steps = max(own.settling_steps or len(own.values) for own in responses.values())
    for (label, own), style in zip(
        responses.items(), ((NEW, 1.8, 3), (LOGGED, 1.8, 2)), strict=True
    ):
        series = np.column_stack([own.values, own.actions])[: int(1.5 * steps) + 10]
        time, line = (
            per_step * np.arange(len(series)),
            dict(zip(("color", "lw", "zorder"), style, strict=True)),
        )
        grid[0, 0].plot(time, series[:, 0], label=label, **line)
        for axes, values in zip(grid[1:, 0], series.T[1:], strict=False):
            axes.step(time, values, where="pre", **line)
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

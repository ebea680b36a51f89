"""The report's figures. Column names are drawn as plain text, never as mathematics."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from morec.judge.simulation import Simulation
from morec.report.forecast import forecast_stretch
from morec.runs import parts
from morec.runs.folder import Run
from morec.runs.sample import held_out_stretches
from morec.runs.stages import repeatably

MOST_COLUMNS = 4
FORECAST_STEPS, EPISODE_STEPS = 60, 300
NEW, LOGGED = "tab:blue", "0.35"
CURVES = [
    ("dynamics", "holdout_rmse", "Model: held-out RMSE"),
    ("reward", "discriminator_loss", "Dynamics reward: loss"),
    ("policy", "model_reward", "Policy: reward in the model"),
    ("policy", "stopped_share", "Filter: share of rollouts stopped"),
    ("policy", "q", "Critic: mean value"),
    ("refine", "error", "Refining: loss"),
    ("policy", "return", "Return in the simulator"),
]


def grid_of(rows: int, columns: int, **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure((9, 0.7 + 1.7 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def legend(figure: Figure, axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    figure.legend(unique.values(), unique, loc="outside upper center", ncols=3, frameon=False)


def label_axes(axes: Any, name: str) -> None:
    axes.set_ylabel(name if len(name) <= 22 else name[:21] + "…", parse_math=False)


def shown_readings(run: Run) -> list[int]:
    """The targets first."""
    names, target = run.data.reading_names, run.data.about.target
    seen = (i for i in range(run.data.state_count) if i not in run.units.hidden)
    return sorted(seen, key=lambda i: names[i] not in target)[:MOST_COLUMNS]


def predictions(run: Run) -> Figure:
    model, names, shown = parts.load_model(run), run.data.reading_names, shown_readings(run)
    stretches, step = held_out_stretches(run)[:2], run.config.logs.step
    figure, grid = grid_of(len(shown), len(stretches), sharex="col")
    for column, stretch in zip(grid.T, stretches, strict=True):
        logged = run.units.own_observations(stretch.batch.s_next[:, : len(names)].numpy())
        rows = stretch.first_row + step * np.arange(1, len(logged) + 1)
        paths = forecast_stretch(run, model, stretch, FORECAST_STEPS)
        for axes, reading in zip(column, shown, strict=True):
            axes.plot(rows, logged[:, reading], lw=3.5, color="0.7", label="logged")
            for index, path in enumerate(paths):
                x, y = rows[index * FORECAST_STEPS :][: len(path)], path[..., reading]
                axes.plot(
                    x, y.mean(axis=1), color=NEW, marker="o", ms=3, markevery=[0], label="predicted"
                )
                axes.fill_between(
                    x, y.min(1), y.max(1), color=NEW, alpha=0.25, lw=0, label="members' range"
                )
            label_axes(axes, names[reading])
        column[-1].set_xlabel("transition in the data")
    legend(figure, grid[0, 0])
    return figure


def learning_curves(run: Run) -> Figure:
    curves = []
    for stage, key, title in CURVES:
        rows = run.info(stage) if run.has(stage) else []
        if points := [(row["epoch"], row[key]) for row in rows if key in row]:
            curves.append((title, points))
    figure, grid = grid_of(2, 3)
    for axes, (title, points) in zip(grid.flat, curves, strict=False):
        axes.plot(*zip(*points, strict=True), ".-", ms=3, color=NEW)
        axes.set_title(title, fontsize=10)
        axes.set_xlabel("epoch")
    for axes in grid.flat[len(curves) :]:
        axes.set_axis_off()
    return figure


def policy_beside_behaviour(run: Run, judge: Simulation) -> Figure:
    """Both controllers in a judging member, from one logged start."""
    names, actions, units = run.data.reading_names, run.data.action_names, run.units
    target, clock = run.data.about.target, list(run.data.about.clock)
    context = [i for i in map(names.index, run.data.about.context) if i not in clock]
    shown = shown_readings(run) + context[:MOST_COLUMNS]
    labels = [names[i] for i in shown] + ["hour of the day"] * bool(clock) + actions[:MOST_COLUMNS]
    figure, grid = grid_of(len(labels), 1, sharex=True)
    with repeatably(run, "picture"):
        episodes = judge.run([parts.load_clone(run), parts.load_actor(run)])
    styles = ("clone of the logs", LOGGED, 2.4), ("delivered policy", NEW, 1.4)
    for (label, colour, width), (steps, alive) in zip(styles, episodes, strict=True):
        s, a, *_ = (column[alive[:, 0] > 0.5, 0][:EPISODE_STEPS] for column in steps)
        readings = units.own_observations(s[:, : len(names)].numpy())
        hours = [np.arctan2(*readings[:, clock].T) * 12 / np.pi % 24] if clock else []
        series = np.column_stack([readings[:, shown], *hours, units.own_actions(a.numpy())])
        rows = np.arange(len(s)) * run.config.logs.step
        for axes, values in zip(grid[:, 0], series.T, strict=False):
            axes.plot(rows, values, color=colour, lw=width, label=label)
    for axes, name in zip(grid[:, 0], labels, strict=True):
        label_axes(axes, name)
        if name in target and not isinstance(target[name], str):
            axes.axhline(target[name], color="tab:red", ls="--", lw=1, zorder=1, label="target")
        for limit in run.data.about.band.get(name, ()):
            if limit is not None:
                axes.axhline(limit, color="tab:red", ls=":", lw=1, zorder=1, label="band")
    grid[-1, 0].set_xlabel("rows from the start")
    legend(figure, grid[0, 0])
    return figure

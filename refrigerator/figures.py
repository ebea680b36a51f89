"""The refrigerator's figures."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from morec.paper.rollout import World
from refrigerator import env
from refrigerator.experiments import METHODS, POWERS, TEMPERATURES, Outcome, grid, predict
from refrigerator.learning import inputs, make_world, simulate
from refrigerator.model_update import ModelUpdater

SIZE = 60
STYLES = {
    "behaviour": ("behaviour policy", "0.55"),
    "oracle": ("oracle", "black"),
    "no_filter": ("no filter", "tab:red"),
    "filter": ("with the filter", "tab:blue"),
    "model_update": ("MOREC-MU", "tab:green"),
}


def draw_all(outcome: Outcome, folder: Path) -> None:
    for draw in (maps, rollouts, policies, model_update):
        draw(outcome).savefig(folder / f"{draw.__name__}.png", dpi=100)


def _map(axes: Any, outcome: Outcome, values: Tensor, title: str, **style: Any) -> None:
    image = axes.imshow(
        values.view(SIZE, SIZE).numpy(),
        origin="lower",
        aspect="auto",
        extent=(*TEMPERATURES, *POWERS),
        **style,
    )
    axes.figure.colorbar(image, ax=axes)
    s, a, *_ = outcome.learned.rows[:]
    axes.scatter(
        s[:, 0], a[:, 0], s=2, color="black", alpha=0.5, lw=0, label="data (behaviour policy)"
    )
    line = np.linspace(*TEMPERATURES, 200)
    axes.plot(
        line, env.unseen_policy(line, 0).clip(0.02), "--", color="magenta", label="test policy"
    )
    axes.set(title=title, xlabel="temperature (°C)", ylabel="power", ylim=POWERS)


def _error_style(errors: Tensor) -> dict[str, Any]:
    return {"cmap": "Reds", "vmin": 0, "vmax": float(errors.quantile(0.95))}


def maps(outcome: Outcome) -> Figure:
    """The paper's five maps, and the filtered error beside them. The door is closed."""
    learned, (temperature, power) = outcome.learned, grid(SIZE)
    rows = temperature, power, 0 * power
    true, guess = env.next_temperature(*rows), predict(make_world(learned), *rows)
    filtered = predict(make_world(learned, learned.reward), *rows)
    rewards = learned.reward(
        temperature[:, None], inputs(*rows[1:]), torch.stack([guess, true])[..., None]
    )
    heat = {"cmap": "coolwarm", "vmin": float(true.min()), "vmax": float(true.max())}
    error = _error_style((guess - true).abs())
    score = {
        "cmap": "Greens",
        "vmin": float(rewards.quantile(0.01)),
        "vmax": float(rewards.quantile(0.98)),
    }
    panels = [
        (true, "(a) True next temperature (°C)", heat),
        (guess, "(b) The model's next temperature (°C)", heat),
        ((guess - true).abs(), "(c) The model's error (°C)", error),
        (rewards[0], "(d) Dynamics reward of the model's step", score),
        (rewards[1], "(e) Dynamics reward of the true step", score),
        ((filtered - true).abs(), "(f) Error with the filter (°C)", error),
    ]
    figure = Figure((13, 7), layout="constrained")
    for axes, (values, title, style) in zip(figure.subplots(2, 3).flat, panels, strict=True):
        _map(axes, outcome, values, title, **style)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=2, markerscale=4
    )
    return figure


def _timeline(axes: Any, title: str) -> None:
    door = env.door_at(np.arange(env.STEPS)) > 0
    axes.fill_between(
        range(env.STEPS),
        0,
        1,
        where=door,
        transform=axes.get_xaxis_transform(),
        color="0.92",
        label="door open",
    )
    axes.set(title=title, xlabel="step", ylabel="temperature (°C)")


def _compare(
    axes: Any, controller: env.Controller, worlds: Mapping[str, tuple[World, str]], title: str
) -> None:
    _timeline(axes, title)
    axes.plot(
        env.record(controller).observations[:, 0], color="black", lw=3, label="real refrigerator"
    )
    for label, (world, colour) in worlds.items():
        path = simulate(world, controller, torch.tensor([env.START]), torch.tensor([0]), env.STEPS)
        axes.plot(path.temperature[:, 0], color=colour, lw=1, label=label)
    axes.legend(loc="upper right")


def rollouts(outcome: Outcome) -> Figure:
    learned = outcome.learned
    worlds = {
        "model, no filter": (make_world(learned), STYLES["no_filter"][1]),
        "model, with the filter": (make_world(learned, learned.reward), "deepskyblue"),
    }
    figure = Figure((11, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    _compare(left, env.behaviour, worlds, "Under the behaviour policy (on the data)")
    _compare(right, env.unseen_policy, worlds, "Under the test policy (off the data)")
    return figure


def policies(outcome: Outcome) -> Figure:
    """The learned policies nearly coincide, so each has a panel of its own."""
    figure = Figure((13, 3.8), layout="constrained")
    figure.suptitle("In the real refrigerator, from 10 °C to a target of −1 °C")
    controllers = {"behaviour": env.behaviour} | outcome.controllers
    episodes = {name: env.record(controller) for name, controller in controllers.items()}
    settled = [episode.observations[15:, 0] for episode in episodes.values()]
    for axes, method in zip(figure.subplots(1, len(METHODS), sharey=True), METHODS, strict=True):
        _timeline(axes, f"{STYLES[method][0]}: return {episodes[method].behaviour_return:.0f}")
        for name, line in (("behaviour", "-"), (method, "-"), ("oracle", ":")):
            label, colour = STYLES[name]
            path = episodes[name].observations[:, 0]
            axes.plot(path, line, color=colour, label=None if name == method else label)
        axes.set_ylim(np.min(settled) - 0.3, np.max(settled) + 0.5)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def model_update(outcome: Outcome) -> Figure:
    temperature, power = grid(SIZE)
    rows, before = (temperature, power, 0 * power), ModelUpdater(outcome.learned).world
    errors = [
        (predict(w, *rows) - env.next_temperature(*rows)).abs() for w in (before, outcome.adapted)
    ]
    figure = Figure((14, 4), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    _map(left, outcome, errors[0], "One model's error (°C), as fitted", **_error_style(errors[0]))
    _map(
        middle,
        outcome,
        errors[1],
        "After MOREC-MU, along the test policy",
        **_error_style(errors[0]),
    )
    middle.legend(loc="upper left", markerscale=4)
    worlds = {
        "as fitted": (before, STYLES["no_filter"][1]),
        "after MOREC-MU": (outcome.adapted, "limegreen"),
    }
    _compare(right, env.unseen_policy, worlds, "Rollouts under the test policy")
    return figure


def sweep(results: Mapping[str, Mapping[str, Any]]) -> Figure:
    """`results[axis][value]` holds lists over seeds. Lines join means, and dots are seeds."""
    figure = Figure((10, 7), layout="constrained")
    panels = figure.subplots(2, len(results), sharex="col", sharey="row", squeeze=False).T
    for (top, bottom), (axis, cells) in zip(panels, results.items(), strict=True):
        x = [int(value) for value in cells]
        lines = [
            (top, name, [-np.array(c["returns"][name]) for c in cells.values()])
            for name in ("behaviour", *METHODS, "oracle")
        ]
        lines += [
            (bottom, name, [c["model_errors"][f"off_data_{name}"] for c in cells.values()])
            for name in METHODS[:2]
        ]
        for axes, name, values in lines:
            label, colour = STYLES[name]
            axes.loglog(
                x,
                np.mean(values, axis=1),
                "-" if name in METHODS else "--",
                color=colour,
                label=label,
            )
            if name in METHODS:
                axes.loglog(x, values, ".", color=colour)
        for axes, ticks in ((top, (12, 20, 50, 100, 240)), (bottom, (0.2, 0.3, 0.5, 1))):
            axes.set_yticks(ticks, map(str, ticks))
            axes.set_yticks([], minor=True)
        top.set_ylabel("minus the return (lower is better)")
        bottom.set(xlabel=axis, ylabel="one-step error off the data (°C)")
        bottom.set_xticks(x, map(str, x))
        bottom.set_xticks([], minor=True)
    figure.legend(*top.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure

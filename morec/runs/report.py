"""`morec report`: one self-contained page. Everything that came from the data is escaped."""

import base64
import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from morec.atomic import write_text
from morec.judge.simulation import Simulation
from morec.runs import pictures
from morec.runs.folder import Run
from morec.runs.judging import make_simulation, verdict_of
from morec.runs.responses import BAND, RESPONSE_STEPS, step_responses
from morec.runs.sample import load_loop
from morec.runs.stages import repeatably

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 56rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: white; overflow-wrap: anywhere }
img { max-width: 100% } table { border-collapse: collapse; margin: 1rem 0 }
th, td { padding: .2rem 1.5rem .2rem 0; text-align: left; border-bottom: 1px solid #ddd }
.verdict { padding: .8rem 1rem; background: #eaf2fa; border-left: 4px solid #1f77b4 }
.verdict.doubt { background: #fdf0e6; border-color: #d95f02 }
"""


def write_report(run: Run) -> Path:
    result, data, logs = run.result, run.data, run.config.logs
    with repeatably(run, "judge"):
        judge = make_simulation(run)
    verdict = verdict_of(run)
    read = [
        ("Transitions", f"{data.transitions:,} in {data.episodes:,} episodes"),
        ("Terminal rows", data.terminals),
        ("Mean reward per row", data.mean_reward),
        ("Control step, in rows", logs.step),
        ("Readings that the policy sees", logs.history),
        ("Readings that the model sees", logs.model_history),
    ]
    if "termination_accuracy" in result:
        read.append(
            ("Learned termination rule", f"{result['termination_accuracy']:.1%} right, held out")
        )
    mood = "" if verdict["better"] else " doubt"
    parts = [
        f"<h1>MOREC on {escape(Path(data.name).name)}</h1>",
        f"<p class='verdict{mood}'>{escape(verdict['verdict'])}</p>",
        _plant_figures(verdict),
        *_behaviour(run, judge),
        "<h2>The return</h2>",
        _returns(result, verdict),
        "<h2>The candidates</h2>",
        _candidates(verdict),
        "<h2>What was read</h2>",
        _table(None, read),
        _columns(run),
        "<ul>" + "".join(f"<li>{escape(note)}</li>" for note in data.assumptions) + "</ul>",
        "<h2>The model on data that it was not fitted to</h2>",
        f"<p>Each prediction starts at a dot and runs for up to {pictures.FORECAST_STEPS} control "
        "steps on the logged actions alone.</p>",
        _image(pictures.predictions(run), "Predicted and logged states"),
        "<h2>Learning curves</h2>",
        _image(pictures.learning_curves(run), "Metrics by epoch"),
    ]
    head = (
        "<!doctype html><html lang='en'><meta charset='utf-8'>"
        "<meta name='viewport' content='width=device-width, initial-scale=1'>"
        f"<title>MOREC report</title><style>{STYLE}</style>"
    )
    path = run.folder / "report.html"
    write_text(path, "\n".join([head, *parts, "</html>\n"]))
    return path


def _plant_figures(verdict: dict[str, Any]) -> str:
    rows: list[Sequence[Any]] = []
    for key, label in (("error", "Mean error of {}"), ("travel", "Travel of {} per row")):
        for name, value in verdict.get(f"estimated_{key}", {}).items():
            known = verdict["error_is_known"] if key == "error" else verdict["supported"]
            logged = verdict[f"logged_{key}"][name]
            rows.append(
                (label.format(name), f"{value:.3g}" if known else "unknown", f"{logged:.3g}")
            )
    if "estimated_trip_rate" in verdict:
        ours, logged = (f"{verdict[f'{x}_trip_rate']:.1%}" for x in ("estimated", "logged"))
        rows.append(
            ("Episodes that end early", ours if verdict["supported"] else "unknown", logged)
        )
    ranges = [
        f"{escape(name)} from {low:.4g} to {high:.4g}"
        if low < high
        else f"{escape(name)} at {low:.4g}"
        for name, (low, high) in verdict.get("trusted_set_points", {}).items()
        if low <= high and verdict["supported"]
    ]
    trusted = f"<p>The set points that the logs support: {'; '.join(ranges)}.</p>" * bool(ranges)
    return (_table(("", "Delivered, estimated", "Logged"), rows) + trusted) * bool(rows)


def _behaviour(run: Run, judge: Simulation) -> Iterator[str]:
    if (loop := load_loop(run)) is None or not run.data.about.target:
        yield "<h2>The policy beside the clone</h2>"
        yield "<p>Both run in the judge's model, from the same logged start.</p>"
        figure = pictures.policy_beside_behaviour(run, judge)
        yield _image(figure, "States and actions under both controllers")
        return
    (unit, per_step), travel = (
        pictures.time_unit(run),
        [f"Travel of {x}" for x in run.data.action_names],
    )
    for target, name in enumerate(list(run.data.about.target)[: pictures.MOST_COLUMNS]):
        responses = step_responses(run, judge, loop, target)
        yield f"<h2>Step response of {escape(name)}</h2>"
        yield _image(pictures.step_response(run, name, responses), "Both controllers' responses")
        rows = [
            (label, np.abs(own.errors).mean(), own.overshoot,
             "never" if own.settling_steps is None else f"{own.settling_steps * per_step:g}",
             *own.travel)
            for label, own in responses.items()
        ]  # fmt: skip
        yield _table(("Controller", "Mean error", "Overshoot", "Settling time", *travel), rows)
        yield (
            f"<p>Both run in the judge's model, without noise, for {RESPONSE_STEPS * per_step:g} "
            f"{unit}. A response has settled when it stays within {BAND:.0%} of the step.</p>"
        )


def _returns(result: dict[str, Any], verdict: dict[str, Any]) -> str:
    def row(label: str, value: str, interval: str) -> tuple[str, float, str]:
        return label, verdict[value], "{:.4g} to {:.4g}".format(*verdict[interval])

    rows = [
        row("Delivered policy, estimated", "estimated_return", "estimated_return_interval"),
        ("The logs", verdict["logged_return"], ""),
        ("The logs, replayed by the judge", verdict["replayed_return"], ""),
    ]
    if "return" in result:
        rows.append(("Delivered policy, in the simulator", result["return"], ""))
    share = verdict["distrusted_share"]
    distrust = (
        "" if share is None else f"The logs do not vouch for {share:.0%} of the policy's steps. "
    )
    return _table(("", f"Return over {verdict['estimated_over_steps']} rows", "Interval"), rows) + (
        f"<p>{distrust}The estimates come from an ensemble that no policy trained on. "
        "They are a model's opinion and no guarantee, so try the policy with care.</p>"
    )


def _candidates(verdict: dict[str, Any]) -> str:
    rows = [
        (own["name"], own["estimated_return"], own["cautious_return"], "delivered" * chosen)
        for index, own in enumerate(verdict["candidates"])
        for chosen in [index == (verdict["candidate"] or 0)]
    ]
    return _table(("", "Estimated return", "Its lower end", ""), rows) + (
        "<p>Later candidates may act further from the logs. The lower end of an estimate gives up "
        "part of what is earned where the logs have not been, and it decides the choice.</p>"
    )


def _columns(run: Run) -> str:
    data, units = run.data, run.units
    readings, actions = data.reading_names, data.action_names
    roles = dict.fromkeys(data.about.context, "context")
    roles |= {readings[i]: "set point: the action does not move it" for i in units.held}
    roles |= {readings[i]: "ignored: it only grows" for i in units.hidden}
    roles |= dict.fromkeys(data.about.set_point, "set point")
    for name, value in data.about.target.items():
        roles[name] = f"state, target {value if isinstance(value, str) else format(value, 'g')}"
    rows = [
        (n, roles.get(n, "state"), *span) for n, *span in zip(readings, *data.observed, strict=True)
    ]
    bounds = zip(actions, run.units.action_low, run.units.action_high, strict=True)
    return _table(
        ("Column", "Role", "From", "To"), rows + [(n, "action", *span) for n, *span in bounds]
    )


def _table(header: Sequence[str] | None, rows: Iterable[Sequence[Any]]) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        texts = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

    head = line("th", header) if header else ""
    return f"<table>{head}{''.join(line('td', row) for row in rows)}</table>"


def _image(figure: Figure, description: str) -> str:
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the tables show names that the font cannot
        figure.savefig(stream, format="png", dpi=130)
    encoded = base64.b64encode(stream.getvalue()).decode()
    return f"<img alt='{escape(description)}' src='data:image/png;base64,{encoded}'>"

"""`morec report`: one self-contained page. Everything that came from the data is escaped."""

from collections.abc import Callable, Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from morec.atomic import write_text
from morec.judge.simulation import Simulation
from morec.report import pictures
from morec.report.elements import image, table
from morec.report.forecast import held_out_fit
from morec.runs.folder import Run
from morec.runs.stages import repeatably
from morec.runs.summary import in_steps
from morec.runs.system import System

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 56rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: white; overflow-wrap: anywhere }
th { overflow-wrap: break-word }
img { max-width: 100% } table { border-collapse: collapse; margin: 1rem 0 }
th, td { padding: .2rem 1.5rem .2rem 0; text-align: left; border-bottom: 1px solid #ddd }
.headline { font-size: 1.25rem; font-weight: 600 }
.verdict { padding: .8rem 1rem; background: #eaf2fa; border-left: 4px solid #1f77b4 }
.verdict.doubt { background: #fdf0e6; border-color: #d95f02 }
"""


class Sections(NamedTuple):
    """What a kind of system adds at the top of the page."""

    headline: str = ""  # plain text
    figures: str = ""  # HTML, as are the pictures
    pictures: Sequence[str] = ()


def write_report(system: System, sections: Callable[..., Sections] = lambda *_: Sections()) -> Path:
    run = system.run
    result, verdict, data, logs = run.result, run.verdict, run.data, run.config.logs
    lacking = set(run.needs) - set(run.functions) - {"dynamics_reward"}
    with repeatably(run, "judge"):
        simulation = None if lacking else system.simulation()
    read = [
        ("Transitions", f"{data.transitions:,}"),
        ("Episodes", f"{data.episodes:,}"),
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
    with repeatably(run, "report"):
        own = sections(system, verdict, simulation)
    mood = "" if verdict["outcome"] == "better" else " doubt"
    parts = [
        f"<h1>MOREC on {escape(Path(data.name).name)}</h1>",
        f"<p class='headline'>{escape(own.headline)}</p>" * bool(own.headline),
        f"<p class='verdict{mood}'>{escape(verdict['verdict'])}</p>",
        own.figures,
        *own.pictures,
        *_behaviour(run, simulation),
        "<h2>The return</h2>",
        _returns(result, verdict),
        _candidates(verdict) if "candidates" in verdict else "",
        "<h2>What was read</h2>",
        table(None, read),
        _columns(run),
        "<ul>" + "".join(f"<li>{escape(note)}</li>" for note in data.assumptions) + "</ul>",
        *([] if "model" in lacking else _model(run)),
        "<h2>Learning curves</h2>",
        image(pictures.learning_curves(run), "Metrics by epoch"),
    ]
    head = (
        "<!doctype html><html lang='en'><meta charset='utf-8'>"
        "<meta name='viewport' content='width=device-width, initial-scale=1'>"
        f"<title>MOREC report</title><style>{STYLE}</style>"
    )
    path = run.folder / "report.html"
    write_text(path, "\n".join([head, *parts, "</html>\n"]))
    return path


def _model(run: Run) -> list[str]:
    return [
        "<h2>The model on data that it was not fitted to</h2>",
        f"<p>Each prediction starts at a dot and runs for up to {pictures.FORECAST_STEPS} control "
        "steps on the logged actions alone.</p>",
        _fit(run),
        image(pictures.predictions(run), "Predicted and logged states"),
    ]


def _fit(run: Run) -> str:
    misses, fits = held_out_fit(run, pictures.FORECAST_STEPS)
    rows = [
        (name, miss, f"{fit:.0%}")
        for name, miss, fit in zip(run.data.reading_names, misses, fits, strict=False)
        if np.isfinite(fit)
    ]
    return table(("State", "Root mean square error", "Fit"), rows) + (
        "<p>A fit of 100% is exact, and one of 0% is no better than the state's mean.</p>"
    )


def _behaviour(run: Run, simulation: Simulation | None) -> list[str]:
    if simulation is None:
        needs = " and ".join(run.needs)
        return [f"<p>No episodes are drawn, because they would need the run's own {needs}.</p>"]
    figure = pictures.policy_beside_behaviour(run, simulation)
    return [
        "<h2>The policy beside the clone</h2>",
        "<p>Both run in the judge's model, from the same logged start.</p>",
        image(figure, "States and actions under both controllers"),
    ]


def _returns(result: dict[str, Any], verdict: dict[str, Any]) -> str:
    def row(label: str, value: str, interval: str) -> tuple[str, float, str]:
        return label, verdict[value], "{:.4g} to {:.4g}".format(*verdict[interval])

    rows = [
        row("Delivered policy, estimated", "estimated_return", "estimated_return_interval"),
        ("The logs", verdict["logged_return"], ""),
    ]
    if "replayed_return" in verdict:
        rows.append(("The logs, replayed by the judge", verdict["replayed_return"], ""))
    if "estimated_trip_rate" in verdict and verdict["supported"]:
        ours, logged = (f"{verdict[f'{x}_trip_rate']:.1%}" for x in ("estimated", "logged"))
        rows.append(("Episodes that end early, estimated", ours, f"logged: {logged}"))
    if "return" in result:
        rows.append(
            ("Delivered policy, in the simulator", result["return"], in_steps(result).strip())
        )
    share = verdict["distrusted_share"]
    distrust = (
        ""
        if share is None
        else f"{share:.0%} of the policy's steps lie outside the logs' support. "
    )
    return table(("", f"Return over {verdict['estimated_over_steps']} rows", "Interval"), rows) + (
        f"<p>{distrust}The estimates come from an ensemble that no policy trained on. "
        "They are a model's opinion and no guarantee, so try the policy with care.</p>"
    )


def _candidates(verdict: dict[str, Any]) -> str:
    rows = [
        (own["name"], own["estimated_return"], own["cautious_return"], "delivered" * chosen)
        for index, own in enumerate(verdict["candidates"])
        for chosen in [index == (verdict["candidate"] or 0)]
    ]
    header = "", "Estimated return", "Its lower end", ""
    return (
        f"<h2>The candidates</h2>{table(header, rows)}"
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
    return table(
        ("Column", "Role", "From", "To"), rows + [(n, "action", *span) for n, *span in bounds]
    )

"""`morec report`: one self-contained page. Everything that came from the data is escaped."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from morec.atomic import write_text
from morec.runs import pictures
from morec.runs.estimate import judge
from morec.runs.export import column_names
from morec.runs.folder import Run

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 56rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: white; overflow-wrap: anywhere }
img { max-width: 100% } table { border-collapse: collapse; margin: 1rem 0 }
th, td { padding: .2rem 1.5rem .2rem 0; text-align: left; border-bottom: 1px solid #ddd }
.verdict { padding: .8rem 1rem; background: #eaf2fa; border-left: 4px solid #1f77b4 }
.verdict.doubt { background: #fdf0e6; border-color: #d95f02 }
"""


def write_report(run: Run) -> Path:
    result, data, logs = run.result, run.record["data"], run.config.logs
    verdict = result if "verdict" in result else judge(run)
    read = [
        ("Transitions", f"{data['transitions']:,} in {data['episodes']:,} episodes"),
        ("Terminal rows", data["terminals"]),
        ("Mean reward per row", data["mean_reward"]),
        ("Control step, in rows", logs.step),
        ("Readings that the policy sees", logs.history),
        ("Readings that the model sees", logs.model_history),
    ]
    if "termination_accuracy" in result:
        read.append(
            ("Learned termination rule", f"{result['termination_accuracy']:.1%} right, held out")
        )
    mood = "" if verdict["supported"] else " doubt"
    parts = [
        f"<h1>MOREC on {escape(Path(data['name']).name)}</h1>",
        f"<p class='verdict{mood}'>{escape(verdict['verdict'])}</p>",
        _returns(result, verdict),
        "<h2>The policy beside the logged behaviour</h2>",
        "<p>Both run in the model, from the same logged start.</p>",
        _image(pictures.policy_beside_behaviour(run), "States and actions under both controllers"),
        "<h2>What was read</h2>",
        _table(None, read),
        _columns(run),
        "<ul>" + "".join(f"<li>{escape(note)}</li>" for note in data["assumptions"]) + "</ul>",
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


def _returns(result: dict[str, Any], verdict: dict[str, Any]) -> str:
    def row(label: str, value: str, interval: str) -> tuple[str, float, str]:
        return label, verdict[value], "{:.4g} to {:.4g}".format(*verdict[interval])

    rows = [
        row("New policy", "estimated_return", "estimated_return_interval"),
        row("Logged behaviour", "estimated_behaviour_return", "estimated_behaviour_interval"),
    ]
    if "return" in result:
        rows.append(("New policy, in the simulator", result["return"], ""))
    share = verdict["distrusted_share"]
    distrust = (
        ""
        if share is None
        else f"The dynamics reward distrusts {share:.1%} of the policy's steps. "
    )
    return _table(("", f"Return over {verdict['estimated_over_steps']} rows", "Interval"), rows) + (
        f"<p>{distrust}The estimates come from ensemble members that the policy did not train on. "
        "The intervals leave out any error that all members share, so try the policy with care.</p>"
    )


def _columns(run: Run) -> str:
    (readings, actions), data = column_names(run), run.record["data"]
    roles = dict.fromkeys(data["about"].get("context", ()), "context")
    roles |= {name: f"state, target {v:g}" for name, v in data["about"].get("target", {}).items()}
    rows = [
        (n, roles.get(n, "state"), *span)
        for n, *span in zip(readings, *data["observed"], strict=True)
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
    return f"<img alt='{description}' src='data:image/png;base64,{encoded}'>"

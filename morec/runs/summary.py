"""A verdict in plain words."""

import shlex
from collections.abc import Mapping
from typing import Any

from morec.runs.folder import Run

OUTCOMES = {
    "better": "Better: in the judge's model, the delivered policy does better than the logs.",
    "unclear": "Unclear: the delivered policy is not shown to beat the logs.",
    "worse": "Worse: in the judge's model, the delivered policy does worse than the logs. Keep the "
    "present controller.",
}
MUCH_UNKNOWN = 0.25


def number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def against_the_logs(figures: Mapping[str, Any]) -> str:
    low, high = map(number, figures["estimated_return_interval"])
    words = (
        f"Its return over {figures['estimated_over_steps']:,} rows is estimated at "
        f"{number(figures['estimated_return'])} ({low} to {high}), and the logs' is "
        f"{number(figures['logged_return'])}."
    )
    if after := figures.get("reward_after_trip"):
        words += f" Both count a reward of {number(after)} for each row after an early end."
    return words


def reason(figures: Mapping[str, Any]) -> str:
    """Why this policy was delivered, and what would make the verdict clearer."""
    is_clone, unknown = figures["delivered"] == "clone", figures["distrusted_share"]
    if doubts := figures["doubts"]:
        clone = ["So the clone of the logged actions is delivered."] * is_clone
        return " ".join(["The data cannot support a conclusion.", *doubts, *clone])
    words = [
        "It is the clone of the logged actions, since no learned policy is clearly ahead of it."
        if is_clone
        else f"It is learned policy {figures['candidate']} of {len(figures['candidates']) - 1}."
    ]
    if previous := figures.get("previous"):
        if figures["candidate"] == len(figures["candidates"]) - 1:
            words = ["It is the previous run's policy, since no new one has a higher lower end."]
        else:
            low, high = map(number, previous["estimated_return_interval"])
            words.append(
                f"Against the previous run's ({low} to {high}), it is {previous['outcome']}."
            )
    if "estimated_trip_rate" in figures:
        ours, logged = (figures[f"{x}_trip_rate"] for x in ("estimated", "logged"))
        words.append(
            f"An estimated {ours:.0%} of its episodes end early, against {logged:.0%} logged."
        )
    if unknown > MUCH_UNKNOWN:
        words.append(f"{unknown:.0%} of its steps lie outside the support of the logs.")
    if figures["outcome"] != "better":
        words.append("To gain more, log more episodes, and vary the actions more.")
    return " ".join(words)


def outcome_of(run: Run) -> str:
    if not run.finished:
        return "The run is unfinished, so no judge has seen this policy."
    return OUTCOMES[run.verdict["outcome"]]


def is_unfit(run: Run) -> bool:
    """Whether its policy should not go to work: it is unjudged, or called worse."""
    return not run.finished or run.verdict["outcome"] == "worse"


def in_steps(result: Mapping[str, Any]) -> str:
    """The simulator's episodes may be longer than the logs'."""
    return f" over {result['return_steps']:,.0f} steps" if "return_steps" in result else ""


def summary(run: Run) -> list[str]:
    """The lines that end `morec train`."""
    result, folder = run.result, shlex.quote(str(run.folder))
    lines = [outcome_of(run)]
    if "reason" in result:
        lines += [against_the_logs(result), result["reason"]]
    elif "verdict" in result:
        lines.append(result["verdict"])
    if "return" in result:
        score = result.get("normalized_score")
        scored = "" if score is None else f" (normalized_score {score:.1f})"
        lines.append(
            f"In the simulator it returns {number(result['return'])}{in_steps(result)}{scored}."
        )
    export = f", and then morec export {folder} policy.onnx" * (result["outcome"] == "better")
    return [*lines, f"Next: morec report {folder}{export}"]

"""The bench's tables. Points run from a poor policy's return, 0, to a good one's, 100."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import stats

from morec.recipe.rule import CANDIDATES
from morec.scoring.tables import Table
from morec.tasks import normalised_score
from reproduce.bench.systems import SET_ASIDE, SYSTEMS


class Scored:
    """One run's record, in points.

    `fixed` is what a rule with no judge delivers: the clone, or one candidate, or the last if the
    run has fewer.
    """

    def __init__(self, record: dict[str, Any]) -> None:
        self.name, self.outcome, policies = record["set"], record["outcome"], record["policies"]
        reference = SYSTEMS[self.name].reference
        self.true, self.low, self.high = (
            np.array([normalised_score(*reference, x[key]) for x in policies.values()])
            for key in ("true", "low", "high")
        )
        self.supported = np.array([x["supported"] for x in policies.values()])
        own = [name == "clone" or name.startswith("candidate") for name in policies]
        self.fixed = np.pad(self.true[own], (0, CANDIDATES), "edge")[: 1 + CANDIDATES]
        self.clone, self.best = self.true[0], self.true[own].max()
        self.delivered = self.true[list(policies).index(record["delivered"])]
        self.logs = normalised_score(*reference, record["logged_return"])

    @property
    def spearman(self) -> float:
        return float(stats.spearmanr(self.low + self.high, self.true).statistic)


def _by_set(runs: Sequence[Scored]) -> list[list[Scored]]:
    return [own for name in SYSTEMS if (own := [run for run in runs if run.name == name])]


def _mean(runs: Sequence[Scored], figure: Callable[[Scored], float]) -> float:
    """Each set counts alike, however many seeds it has."""
    return float(np.mean([np.mean([figure(run) for run in own]) for own in _by_set(runs)]))


def _row(label: str, runs: Sequence[Scored], fixed: int) -> list[str]:
    figures: list[Callable[[Scored], float]] = [
        lambda run: run.logs,
        lambda run: run.clone,
        lambda run: run.fixed[fixed],
        lambda run: run.best,
        lambda run: run.delivered,
    ]
    each = ["", ""]
    if len(_by_set(runs)) == 1:
        each = [", ".join(f"{x.delivered:z.0f}" for x in runs), ", ".join(x.outcome for x in runs)]
    return [label, *(f"{_mean(runs, figure):z.1f}" for figure in figures), *each]


def _fixed_rules(runs: Sequence[Scored]) -> np.ndarray:
    """The mean points of always delivering the clone, and of always delivering each candidate."""
    return np.mean([np.mean([run.fixed for run in own], axis=0) for own in _by_set(runs)], axis=0)


def _checks(runs: Sequence[Scored]) -> dict[str, str]:
    def said(outcome: str, least: float, most: float) -> str:
        among = [
            run.outcome == outcome for run in runs if least <= run.delivered - run.logs <= most
        ]
        return f"{sum(among)} of {len(among)}"

    true, low, high, supported = (
        np.concatenate([getattr(run, key) for run in runs])
        for key in ("true", "low", "high", "supported")
    )
    held, under = (low <= true) & (true <= high), [x.delivered < x.clone - 15 for x in runs]
    ranked = [x for x in runs if np.ptp(x.true) > 0 and np.ptp(x.low + x.high) > 0]
    holding = held[supported].sum() / max(1, supported.sum())
    width = f"{np.median((high - low)[supported]):.0f}" if supported.any() else ""
    rule = _fixed_rules(runs).max()
    return {
        "points gained on the best fixed rule": f"{_mean(runs, lambda x: x.delivered) - rule:z.1f}",
        "points lost against the best": f"{_mean(runs, lambda x: x.best - x.delivered):.1f}",
        "runs over 15 points under their clone": f"{sum(under)} of {len(runs)}",
        "Spearman of estimate and truth": f"{_mean(ranked, lambda x: x.spearman):.2f}",
        "intervals that are supported": f"{supported.sum()} of {len(supported)}",
        "supported intervals that hold the truth": f"{holding:.0%}",
        "their median width, in points": width,
        "“better”, when 3 or more under the logs": said("better", -np.inf, -3),
        "“worse”, when 10 or more over the logs": said("worse", 10, np.inf),
        "“better”, when 10 or more over the logs": said("better", 10, np.inf),
        "“worse”, when 15 or more under the logs": said("worse", -np.inf, -15),
    }


def tables(records: Sequence[dict[str, Any]]) -> list[Table]:
    if not (runs := [Scored(record) for record in records]):
        return []
    fixed = 1 + int(_fixed_rules(runs)[1:].argmax())
    aside = [run for run in runs if run.name.startswith(SET_ASIDE)]
    header = ["data", "logs", "clone", f"candidate {fixed}", "best", "delivered", "by seed"]
    rows = [_row(own[0].name + " †" * (own[0] in aside), own, fixed) for own in _by_set(runs)]
    for group in ("real", "expert", "joined", "generated"):
        if len(_by_set(own := [run for run in runs if SYSTEMS[run.name].group == group])) > 1:
            rows.append(_row(f"mean of the {len(_by_set(own))} {group} sets", own, fixed))
    parts = {
        "all sets": runs,
        "tuned on": [run for run in runs if run not in aside],
        "set aside †": aside,
    }
    columns = {label: _checks(own) for label, own in parts.items() if own}
    checks = [[x, *(column[x] for column in columns.values())] for x in columns["all sets"]]
    return [[[*header, "outcomes"], *rows], [["the judge", *columns], *checks]]

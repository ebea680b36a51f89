"""Guesses which columns of a table have which role, from their behaviour and their names."""

from dataclasses import replace

import numpy as np
import pandas as pd

from morec.errors import MorecError
from morec.plant.tables import cells, names
from morec.plant.tables.names import named, says
from morec.plant.tables.pivot import pivot, tag_column
from morec.plant.tables.sense import interleaved_by
from morec.plant.tables.sheets import Sheet
from morec.plant.tables.spec import Doubt, TableSpec

MOST_ROWS = 20_000
MOST_SIGNALS = 40
MOST_DOUBTS = 8
LIKELY_ACTION, SURE_ACTION = 0.5, 0.75


def guess(sheet: Sheet, given: TableSpec) -> tuple[list[str], TableSpec]:
    """The columns to choose from, and roles for them. What the user gave is kept."""
    if sheet.cells.empty:
        raise MorecError(f"{sheet.name} has a header, but no data rows. Check the export.")
    time, date = names.time_columns(sheet)
    spec = replace(given, time=given.time or time, date=given.date or date)
    if tag := tag_column(sheet, ()):
        try:
            sheet = pivot(sheet, tag, spec)[0]
        except Doubt as doubt:
            spec = replace(spec, **doubt.guess)
            sheet = pivot(sheet, tag, spec)[0]
    spec = replace(
        spec,
        episode=spec.episode
        or named(sheet, [*names.LABEL, "run", "runs", "run_id", "batch", "batch_id", "trial"]),
        terminal=spec.terminal or named(sheet, names.TERMINAL),
        truncated=spec.truncated or named(sheet, [*names.CUT_SHORT, *names.LAST_ROW]),
        reward=spec.reward
        or (None if spec.target else named(sheet, ["reward", "rewards", "next.reward"])),
    )
    signals, spec = _signals(replace(sheet, cells=sheet.cells[:MOST_ROWS], notes=[]), spec)
    if len(signals.columns) < 2:
        raise MorecError(
            f"{sheet.name} has fewer than two columns of numbers among {', '.join(sheet.names)}. "
            "A log needs a measured column, and one that is set."
        )
    lines = sheet.cells.index[: len(signals)].to_numpy()
    if not spec.episode and len(signals) == len(sheet.cells[:MOST_ROWS]):
        measured = signals.loc[:, signals.nunique() > len(signals) / 2].to_numpy()
        if label := interleaved_by(sheet, measured, lines):
            signals = signals.drop(columns=label, errors="ignore")
            spec = replace(spec, episode=label)
    following = [names.next_column(sheet, name) for name in signals]
    signals = signals.drop(columns=[name for name in following if name in signals])
    if spec.episode:
        labels = pd.factorize(sheet.column(spec.episode)[: len(signals)])[0]
        signals = (
            signals.iloc[np.argsort(labels, kind="stable")]
            if len(labels) == len(signals)
            else signals
        )
    return sheet.names, _roles(signals, spec)


def _signals(sheet: Sheet, spec: TableSpec) -> tuple[pd.DataFrame, TableSpec]:
    """The columns of numbers that have no other role, and the flags that they need."""
    marks = [named(sheet, [name]) for name in (*names.MARKS, *names.LABEL)]
    taken = [sheet.positions(name) for name in (*spec.columns(), *filter(None, marks))]
    found = {}
    for name in sheet.names:
        tried = spec
        for _ in range(MOST_DOUBTS * (sheet.positions(name) not in taken)):
            try:
                mark = tried.decimal or cells.decimal_mark(sheet, [name])
                values, empty = cells.numbers(sheet, name, mark, tried)
            except Doubt as doubt:
                tried = replace(tried, **doubt.guess)
                continue
            if np.count_nonzero(~np.isnan(values)) > np.count_nonzero(~empty) / 2:
                found[name], spec = values, tried
            break
    return pd.DataFrame(found), spec


def _roles(signals: pd.DataFrame, spec: TableSpec) -> TableSpec:
    filled, rows = signals.notna().mean(), signals.ffill().bfill()
    steps = rows.diff()[1:]  # a counter may start again with each episode
    even = np.isclose(steps, steps.median(), rtol=1e-3, atol=0).mean(axis=0) > 0.9
    counters = list(rows.columns[even & (steps.median() != 0) & (rows.nunique() > 2)])
    useful = [name for name in rows if name not in counters and rows[name].nunique() > 1]
    if spec.time is None and counters and says(names.TIME_NAME, counters[0]):
        spec = replace(spec, time=counters[0])
    usable = (useful + [name for name in rows if name not in useful])[
        : max(2, min(len(useful), MOST_SIGNALS))
    ]
    drives = _drives(rows[usable])
    context = [name for name in usable if says(names.CONTEXT_WORDS, name)]
    points = [name for name in usable if says(names.SET_POINT_WORDS, name)]
    score = _action_scores(rows[usable], drives, filled / filled.max(), points)
    main = [name for name in usable if name not in context + points]
    if points and not any(score[name] > LIKELY_ACTION for name in main):
        main, points = main + points, []  # a thermostat's set point is all that anyone sets
    main = main if len(main) > 1 else [name for name in usable if name not in context]
    main = main if len(main) > 1 else usable
    ranked = sorted(main, key=score.get)  # type: ignore[arg-type]
    actions = [
        name for name in main if name == ranked[-1] or (score[name] > 1 and name != ranked[0])
    ]
    if score[ranked[-1]] < SURE_ACTION:  # a wrong guess is worse than none
        return spec
    dense = filled > 0.7 * filled[ranked[0]]
    states = [name for name in main if name not in actions and dense[name]]
    context = [name for name in context if name not in main and dense[name]]
    # The target is what the actions move. A state's name only settles a close call.
    moved = drives.loc[actions, states].max()
    clear = [name for name in states if moved[name] >= moved.max() / 10]
    first = next((name for name in clear if says(names.STATE_WORDS, name)), (clear or states)[0])
    loads = [x for x in states if x not in (first, *clear) and says(names.LOAD_WORDS, x)]
    states, context = [name for name in states if name not in loads], loads + context
    aims = _followed(rows, states, [name for name in points if name not in main and dense[name]])
    aims = aims or (f"{first}={signals[first].median():.5g}",)
    target = spec.target or (() if spec.reward else aims)
    return replace(
        spec,
        state=tuple(states),
        action=tuple(actions),
        context=spec.context or tuple(context),
        target=target,
    )


def _followed(rows: pd.DataFrame, states: list[str], points: list[str]) -> tuple[str, ...]:
    """Pairs each logged set point with the state that keeps close to it, if one does."""
    pairs: dict[str, str] = {}
    for point in points:
        apart = {state: (rows[state] - rows[point]).abs().median() for state in states}
        state = min(apart, key=apart.__getitem__)
        if apart[state] < rows[point].std() and not point.replace(".", "").isdigit():
            pairs.setdefault(state, f"{state}={point}")
    return tuple(pairs.values())


def _drives(rows: pd.DataFrame) -> pd.DataFrame:
    """How much better each column, as a row of the result, predicts each one's next change."""
    x = ((rows - rows.median()) / rows.std().replace(0, 1)).clip(-6, 6).fillna(0).to_numpy()
    count = x.shape[1]
    drives = np.zeros((count, count))

    def error(change: np.ndarray, *inputs: np.ndarray) -> float:
        design = np.column_stack([np.ones(len(change)), *inputs])
        residual = change - design @ np.linalg.lstsq(design, change, rcond=None)[0]
        return float(np.log(np.square(residual).mean() + 1e-4 * change.var() + 1e-12))

    for j in range(count * (len(x) > 12)):
        change, own = np.diff(x[:, j])[1:3000], (x[1:-1, j][:2999], x[:-2, j][:2999])
        alone = error(change, *own)
        drives[:, j] = [alone - error(change, *own, x[1:-1, i][:2999]) for i in range(count)]
    return pd.DataFrame(drives, rows.columns, rows.columns)


def _action_scores(
    rows: pd.DataFrame, drives: pd.DataFrame, filled: pd.Series, points: list[str]
) -> dict[str, float]:
    """An action drives the next change of others, stays put for whiles, and rests at its limits.

    A controller's output also jumps in the very row in which one of the set `points` does.
    """
    scores, together = {}, rows.diff().corr().abs().fillna(0)
    for name in rows:
        column = rows[name]
        still = (column.diff() == 0).mean()
        coarse = column.diff().abs().where(lambda step: step > 0).median() < 0.1 * (
            column.max() - column.min()
        )
        at_limits = column.isin([column.min(), column.max()]).mean()
        behaviour = (
            np.tanh(drives.loc[name].max() - drives[name].max())
            + still * (0.2 if coarse else 1)
            + min(2 * at_limits, 0.5)
            + 3 * max((together.at[name, x] for x in points if name not in points), default=0)
        )
        words = says(names.ACTION_WORDS, name) - says(names.STATE_WORDS, name)
        scores[name] = float(behaviour + 0.9 * words + (filled[name] < 0.5) * 0.2)
    return scores

"""From a sheet's cells to numbers. What is in doubt is refused, never guessed."""

import contextlib
import re
import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from morec.data.columns import LARGEST
from morec.data.oddities import listed
from morec.plant.tables.sheets import Sheet
from morec.plant.tables.spec import Doubt, TableSpec
from morec.plant.tables.tidy import ERROR_VALUE, text_of

NO_VALUE = r"n/?a|n\.a\.|-?nan|nat|null|none|-+|[–—?]|\\n"
# What historians, controllers and spreadsheets write in place of a reading.
STATUS = (
    rf"(?i:{ERROR_VALUE})|err:\d+|[#*?]+|[-+]?inf(?:inity)?|-?1\.#\w+|.*\b(?:bad|error|err|fault|"
    r"fail(?:ed|ure)?|invalid|time ?out|timed out|no ?(?:data|value|sample|result|signal)|scan off|"
    r"shutdown|unavailable|unknown|uncertain|questionable|offline|disconnected|missing|stale|"
    r"(?:over|under|out of) ?(?:range|flow|load|serv(?:ice)?)|not connect(?:ed)?|pt created|"
    r"configure|intf shut|calc off|unit down|burn ?out|open loop|maintenance|calibrating|"
    r"fehler|ungültig|ovr|ol)\b.*"
)
# The words for 1 and for 0.
SWITCHES = re.findall(
    r"(\w+)/(\w+)",
    """true/false on/off yes/no y/n t/f open/closed open/close opened/closed open/shut run/stop
    running/stopped start/stop started/stopped high/low hi/lo up/down active/inactive
    enabled/disabled occupied/unoccupied occupied/vacant home/away alarm/normal tripped/ok
    auto/manual wahr/falsch ein/aus an/aus ja/nein auf/zu vrai/faux oui/non marche/arrêt""",
)
SWITCH_WORDS = [word for pair in SWITCHES for word in pair]
MARKS = {"point": (".", ","), "comma": (",", ".")}  # decimal, thousands
WITH_UNIT = (  # a currency, the number, a unit
    r"^([$€£¥]?) ?([-+]?[\d.,](?:[\d.,'’ ]*\d)?\.?(?:e[-+]?\d+)?) ?"
    r"([^\d\s.,:+\-/][^:]{0,11}|/\D+)?$"
)


class Numbers(NamedTuple):
    values: np.ndarray  # float64, with NaN where there is no reading
    empty: np.ndarray  # bool: the cell holds nothing at all, not even a status


def written_with(decimal: str, thousands: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    return rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?"


def bad_cell(sheet: Sheet, column: pd.Series, bad: pd.Series, advice: str, **guess: Any) -> Doubt:
    line = bad.idxmax()
    cell = str(column[line])[:60]
    where = f"{sheet.name}: line {line}, column {column.name!r}"
    return Doubt(f"{where} holds {cell!r}. {advice}", **guess)


def plain_text(column: pd.Series) -> pd.Series:
    """Full-width digits, special spaces and the minus sign become ASCII."""
    text = text_of(column)
    return text if text.str.isascii().all() else text.str.normalize("NFKC").str.replace("−", "-")


def split(column: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The cells that are numbers already, and the cleaned text of the others that hold a value."""
    if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
        return column.astype("float64"), text_of(column[:0])
    typed = pd.Series(False, column.index)
    if column.dtype == object:
        typed = column.map(lambda cell: type(cell) is not bool and isinstance(cell, int | float))
        typed = typed.astype(bool)
    text = plain_text(column[~typed]).str.lower().str.strip("'")
    text = text.str.replace(r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2", regex=True)  # accountants' minus
    text = text[~text.str.fullmatch(f"(?:{NO_VALUE})?")]
    return column.where(typed).astype("float64") if typed.any() else typed * np.nan, text


def decimal_mark(sheet: Sheet, names: Sequence[str]) -> str:
    """The one mark that fits all these columns."""
    texts = [c for c in map(sheet.column, names) if not types.is_numeric_dtype(c)]
    if sheet.separator != ";" and not any(text_of(c).str.contains(",").any() for c in texts):
        return "point"
    fitting, doubt = set(MARKS), None
    for column in texts:
        column = column[~column.duplicated()]
        text = split(column)[1].str.extract(WITH_UNIT)[1].dropna()
        text = text[text.str.contains("[.,]")]
        fits = {mark: text.str.fullmatch(written_with(*MARKS[mark])) for mark in MARKS}
        numbers = fits["point"] | fits["comma"]
        fitting &= {mark for mark in MARKS if (fits[mark] == numbers).all()}
        if not fitting:
            rarer = min(fits.values(), key=lambda fit: (numbers & ~fit).sum() or np.inf)
            raise bad_cell(
                sheet,
                column,
                numbers & ~rarer,
                "The file mixes decimal points and commas: use one.",
            )
        # 1.234 is taken as it stands, except among semicolons, which come with decimal commas.
        unclear = numbers & (text.str.contains(",") | (sheet.separator == ";"))
        if doubt is None and unclear.any():
            doubt = column, unclear
    if len(fitting) == 2 and doubt is not None:
        advice = (
            "That mark may be decimal or stand between thousands: pass --decimal point or comma."
        )
        raise bad_cell(
            sheet, *doubt, advice, decimal="comma" if sheet.separator == ";" else "point"
        )
    return "point" if "point" in fitting else "comma"


def numbers(sheet: Sheet, name: str, mark: str, spec: TableSpec) -> Numbers:
    """A column as numbers. What was assumed goes into the sheet's notes."""
    column = sheet.column(name)
    values = _plain_numbers(column) if mark == "point" else None
    if values is None:
        values = _spelt_numbers(sheet, column, mark, spec)
    coded = values.isin(spec.missing_numbers(name))
    _note_words(sheet, column, values.index[coded], "as --missing says")
    _note_words(sheet, column, values.index[np.isinf(values) & ~coded], "which is no number")
    values = values.mask(coded | np.isinf(values))
    if (huge := values.abs() >= LARGEST).any():
        code = repr(float(values[huge.idxmax()]))
        advice = f"That would overflow. If it is an error code, add --missing {code}."
        raise bad_cell(sheet, column, huge, advice, missing=(*spec.missing, code))
    empty = values.isna().to_numpy().copy()
    if empty.any():
        empty[empty] = plain_text(column[empty]).str.lower().str.fullmatch(f"(?:{NO_VALUE})?")
    return Numbers(values.to_numpy(), empty)


def _plain_numbers(column: pd.Series) -> pd.Series | None:
    """Most columns are plain numbers, and read at once."""
    with contextlib.suppress(ValueError):
        if isinstance(column.dtype, pd.StringDtype):
            return column.mask(column == "").astype("float64[pyarrow]").astype("float64")
    return None


def _spelt_numbers(sheet: Sheet, column: pd.Series, mark: str, spec: TableSpec) -> pd.Series:
    """Among words, or with units and marks."""
    values, text = split(column)
    decimal, thousands = MARKS[mark]
    declared = text.isin([word.strip().lower() for word in spec.missing])
    _note_words(sheet, column, text.index[declared], "as --missing says")
    text = text[~declared]
    if not (readable := text.str.fullmatch(written_with(decimal, thousands))).all():
        text = _without_words(sheet, column, text, readable, values)
        text = _without_unit(sheet, column, text)
        if not (readable := text.str.fullmatch(written_with(decimal, thousands))).all():
            word = str(column[(~readable).idxmax()]).strip()[:60]
            advice = (
                f"That is not a number with a decimal {mark}. If it means that there is no "
                f"reading, add --missing {shlex.quote(word)}; else mend the cell."
            )
            raise bad_cell(sheet, column, ~readable, advice, missing=(*spec.missing, word))
    plain = text.str.replace(f"[{thousands} '’]", "", regex=True).str.replace(decimal, ".")
    return plain.astype("float64[pyarrow]").astype("float64").reindex(column.index).fillna(values)


def _note_words(sheet: Sheet, column: pd.Series, lines: pd.Index, reason: str) -> None:
    if len(lines):
        words = listed([repr(word) for word in text_of(column[lines]).unique()], "the value")
        sheet.notes.append(
            f"{sheet.name}: {len(lines)} cells of {column.name!r} are taken as no reading, in "
            f"{listed(lines.tolist(), 'line')}: they hold {words}, {reason}."
        )


def _without_words(
    sheet: Sheet, column: pd.Series, text: pd.Series, readable: pd.Series, typed: pd.Series
) -> pd.Series:
    """Two opposite words alone are a switch. Among numbers, they are no reading, like a status."""
    words = text[~readable]
    status = words.str.fullmatch(f"(?:{STATUS})")
    digits = (
        text[readable].str.fullmatch("[01](?:[.,]0*)?").all() and typed.dropna().isin([0, 1]).all()
    )
    found = set(words[~status].unique())
    if pair := next((pair for pair in SWITCHES if found and digits and found <= set(pair)), None):
        sheet.notes.append(f"{column.name!r} is a switch: {pair[1]!r} is 0, and {pair[0]!r} is 1.")
        text = text.replace({pair[0]: "1", pair[1]: "0"})
    elif (words.isin(SWITCH_WORDS) | status).sum() < len(text) + typed.notna().sum():
        status |= words.isin(SWITCH_WORDS)
    _note_words(sheet, column, words.index[status], "and no number")
    return text.drop(words.index[status])


def _without_unit(sheet: Sheet, column: pd.Series, text: pd.Series) -> pd.Series:
    """A unit may go if it is the same in every cell, or in all but the zeros."""
    distinct = text.drop_duplicates()
    parts = distinct.str.extract(WITH_UNIT).dropna(subset=1).fillna("")
    units = parts[0] + parts[2]
    units = units[(units != "") | ~parts[1].str.fullmatch("[-0.,]+")]
    if (units == "").all():
        return text
    usual = units.mode()[0]
    if usual and (units != usual).any():
        advice = f"Other cells are in {usual!r}. Give the whole column one unit."
        raise bad_cell(sheet, column, units != usual, advice)
    if not usual:
        return text
    sheet.notes.append(f"The unit {usual!r} in the cells of {column.name!r} is left out.")
    return (
        text.map(dict(zip(distinct[parts.index], parts[1], strict=True)))
        .fillna(text)
        .astype("string")
    )

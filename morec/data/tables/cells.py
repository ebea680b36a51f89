"""From a sheet's cells to numbers and times. What is in doubt is refused, never guessed."""

import contextlib
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.tseries.api import guess_datetime_format

from morec.data.columns import LARGEST
from morec.data.tables.sheets import Sheet, text_of
from morec.errors import MorecError

MISSING = [
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "nat",
    "null",
    "none",
    "-",
    "--",
    "–",
    "—",
    "?",
    "#n/a",
    "\\n",
]
SWITCHES = {"true": "1", "on": "1", "yes": "1", "false": "0", "off": "0", "no": "0"}
MARKS = {"point": (".", ","), "comma": (",", ".")}  # decimal, thousands
CLOCK = r"\d+:\d\d:\d\d(?:[.,]\d+)?"


def _written_with(decimal: str, thousands: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    return rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?"


def _bad_cell(sheet: Sheet, column: pd.Series, bad: pd.Series, advice: str) -> MorecError:
    line = bad.idxmax()
    cell = str(column[line])[:60]
    return MorecError(f"{sheet.name}: line {line}, column {column.name!r} holds {cell!r}. {advice}")


def _plain_text(column: pd.Series) -> pd.Series:
    """Full-width digits, special spaces and the minus sign become ASCII."""
    text = text_of(column)
    return text if text.str.isascii().all() else text.str.normalize("NFKC").str.replace("−", "-")


def _split(column: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The cells that are numbers already, and the cleaned text of the others that are not empty."""
    if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
        return column.astype("float64"), text_of(column[:0])
    typed = pd.Series(False, column.index)
    if column.dtype == object:
        typed = column.map(lambda cell: isinstance(cell, int | float)).astype(bool)
    text = _plain_text(column[~typed]).str.lower().str.strip("'")
    text = text.str.replace(r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2", regex=True)  # accountants' minus
    text = text[~text.isin(MISSING)]
    words = text.isin(list(SWITCHES))
    text = text.mask(words, text[words].map(SWITCHES)) if words.any() else text
    return column.where(typed).astype("float64") if typed.any() else typed * np.nan, text


def decimal_mark(sheet: Sheet, names: Sequence[str]) -> str:
    """The one mark that fits all these columns."""
    texts = [c for c in map(sheet.column, names) if not types.is_numeric_dtype(c)]
    if sheet.separator != ";" and not any(text_of(c).str.contains(",").any() for c in texts):
        return "point"
    fitting, doubt = set(MARKS), None
    for name in names:
        column = sheet.column(name)
        text = _split(column)[1]
        text = text[text.str.contains("[.,]")]
        fits = {mark: text.str.fullmatch(_written_with(*MARKS[mark])) for mark in MARKS}
        numbers = fits["point"] | fits["comma"]
        fitting &= {mark for mark in MARKS if (fits[mark] == numbers).all()}
        if not fitting:
            rarer = min(fits.values(), key=lambda fit: (numbers & ~fit).sum() or np.inf)
            raise _bad_cell(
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
        raise _bad_cell(sheet, *doubt, advice)
    return "point" if "point" in fitting else "comma"


def numbers(sheet: Sheet, name: str, mark: str) -> np.ndarray:
    """A column as float64, with NaN where a cell is empty."""
    column = sheet.column(name)
    with contextlib.suppress(ValueError):  # most columns are plain numbers, and read at once
        if mark == "point" and isinstance(column.dtype, pd.StringDtype):
            column = column.astype("float64[pyarrow]").astype("float64")
    values, text = _split(column)
    decimal, thousands = MARKS[mark]
    readable = text.str.fullmatch(_written_with(decimal, thousands))
    if not readable.all():
        advice = f"That is not a number with a decimal {mark}. Mend the cell, or empty it."
        raise _bad_cell(sheet, column, ~readable, advice)
    if len(text):
        plain = text.str.replace(f"[{thousands} '’]", "", regex=True).str.replace(decimal, ".")
        values = (
            plain.astype("float64[pyarrow]").astype("float64").reindex(column.index).fillna(values)
        )
    if (huge := values.abs() >= LARGEST).any():
        raise _bad_cell(
            sheet, column, huge, "That is infinite or would overflow. Mend or empty it."
        )
    return values.to_numpy()


def seconds(sheet: Sheet, name: str, mark: str | None, time_format: str | None) -> np.ndarray:
    """A column of numbers, clock times or dates as seconds, with NaN where a cell is empty."""
    column = sheet.column(name)
    if types.is_datetime64_any_dtype(column) or types.is_timedelta64_dtype(column):
        return _since_first(column, column)
    text = _split(column)[1]
    any_number = "|".join(_written_with(*marks) for marks in MARKS.values())
    if text.empty or (time_format is None and text[:1].str.fullmatch(f"(?:{any_number})").all()):
        return numbers(sheet, name, mark or decimal_mark(sheet, [name]))
    text = _plain_text(column)[text.index].str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    if time_format is None and text.str.fullmatch(CLOCK).all():
        clock = _since_first(pd.to_timedelta(text), column)
        return clock + 86400 * np.cumsum(np.diff(clock, prepend=0) < -43200)  # past midnight
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on the day order that we ask for
        readings = _date_readings(text, time_format)
    complete = [_since_first(dates, column) for dates in readings if dates.notna().all()]
    if not complete:
        bad = min(readings, key=lambda dates: dates.isna().sum()).isna()
        advice = "That is no time like the others. Mend it, or pass --time-format."
        raise _bad_cell(sheet, column, bad, advice)
    if not np.array_equal(complete[0], complete[-1], equal_nan=True):
        differs = pd.Series(np.nan_to_num(complete[0] - complete[-1]) != 0, column.index)
        advice = (
            "Day and month could be either way round: pass --time-format, as in '%d/%m/%Y %H:%M'."
        )
        raise _bad_cell(sheet, column, differs, advice)
    return complete[0]


def _date_readings(text: pd.Series, time_format: str | None) -> list[pd.Series]:
    """The dates under each spelling that they might have, with NaT where it does not fit."""

    def parse(spelling: str, dayfirst: bool = False) -> pd.Series:
        return pd.to_datetime(text, format=spelling, dayfirst=dayfirst, utc=True, errors="coerce")

    if time_format is not None:
        try:
            return [parse(time_format)]
        except ValueError as error:
            raise MorecError(f"Cannot use --time-format {time_format!r}: {error}.") from error
    sample = text.iloc[0]
    if sample[:4].isdigit():  # after a leading year comes the month
        dates = parse("ISO8601")
        return [dates if dates.notna().all() else parse("mixed")]
    orders = [True] if "." in sample[:3] else [True, False]  # 1.2.2024 is day first everywhere
    fields = (
        text.str[:6].drop_duplicates().str.extract("^([0-9]+)[/-]([0-9]+)[/-]").astype(float).max()
    )
    if (fields > 12).any():
        orders = [bool(fields[0] > 12)]
    spellings = filter(None, (guess_datetime_format(sample, dayfirst=order) for order in orders))
    readings = [parse(spelling) for spelling in spellings]
    if any(dates.notna().all() for dates in readings):
        return readings
    return [parse("mixed", order) for order in orders]


def _since_first(times: pd.Series, column: pd.Series) -> np.ndarray:
    return (
        (times - times.dropna()[:1].min()).dt.total_seconds().reindex(column.index).to_numpy(float)
    )

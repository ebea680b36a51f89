"""From a sheet's time stamps to seconds."""

import re
import unicodedata
import warnings
import zoneinfo

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.tseries.api import guess_datetime_format

from morec.errors import MorecError
from morec.plant.tables import cells
from morec.plant.tables.cells import bad_cell
from morec.plant.tables.sheets import Sheet
from morec.plant.tables.spec import DAY, TableSpec

SPREADSHEET_DAYS = 32_874, 55_153  # 1990 to 2050
USUAL_SECONDS = 1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600
CLOCK = r"\d+:\d\d(?::\d\d(?:[.,]\d+)?)?"
# Hours from UTC. Only differences count, so a name that two regions share does no harm.
ZONES = {
    "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "IST": 1, "CET": 1, "CEST": 2, "MEZ": 1,
    "MESZ": 2, "EET": 2, "EEST": 3, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6,
    "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "AEST": 10,
    "AEDT": 11, "ACST": 9, "ACDT": 10, "NZST": 12, "NZDT": 13, "NST": -3, "NDT": -2,
}  # fmt: skip
ZONE = (  # the stamp, its zone's name, and perhaps the year
    r"^(.*\d:\d\d[\d:.]*(?: ?[AaPp][Mm])?(?:Z| ?[-+][\d:]+)?)"
    r" ?[\[( ]([A-Z][A-Za-z_/]{2,})[\])]?( \d{4})?$"
)
COMPACT = {
    17: ["%Y%m%d%H%M%S%f"], 14: ["%Y%m%d%H%M%S"], 12: ["%Y%m%d%H%M", "%y%m%d%H%M%S"],
    10: ["%Y%m%d%H", "%y%m%d%H%M"], 8: ["%Y%m%d"], 6: ["%H%M%S"], 5: ["%H%M%S"], 4: ["%H%M"],
}  # fmt: skip
STAMP = re.compile(r"\d:\d\d|^\d+[-/.](?!\d+[eE]-)\w+[-/.]\d+$|^\d{8}[T_ ]\d{4}")  # not 7.6e-02
NO_YEAR = r"(?:\d\d?[/.-]\d\d?\.?|[A-Za-z]{3,9} \d\d?|\d\d?[ -][A-Za-z]{3,9}) \d\d?:"


def seconds(sheet: Sheet, spec: TableSpec) -> np.ndarray:
    """The time column as seconds, or in its own unit, with NaN where a cell is empty."""
    name = str(spec.time)
    column = sheet.column(name)
    if spec.date:
        column = _joined(sheet.column(spec.date), column)
    if types.is_datetime64_any_dtype(column) or types.is_timedelta64_dtype(column):
        return _since_midnight(column, column)
    text = cells.plain_text(column)
    text = text[~text.str.lower().str.fullmatch(f"(?:{cells.NO_VALUE})?")]
    if text.empty:
        return np.full(len(column), np.nan)
    if spec.time_format is None:
        any_number = "|".join(cells.written_with(*marks) for marks in cells.MARKS.values())
        plain = None
        if text[:1].str.lower().str.fullmatch(f"(?:{any_number})(?: ?(?:m?s|sec|min|h))?").all():
            mark = spec.decimal or cells.decimal_mark(sheet, [name])
            plain = cells.numbers(sheet, name, mark, TableSpec()).values
            if _are_spreadsheet_days(plain):
                sheet.notes.append(f"The times in {name!r} are taken as a spreadsheet's days.")
                return ((plain - np.floor(np.nanmin(plain))) * DAY).round()
        compact = _compact(text, column, plain)
        if compact is not None or plain is not None:
            return plain if compact is None else compact  # type: ignore[return-value]
        if re.fullmatch(CLOCK, text.iloc[0]) and text.str.fullmatch(CLOCK).all():
            clock = text.str.replace(",", ".").str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
            return _unwrapped(_since_midnight(pd.to_timedelta(clock), column), DAY)
    return _stamps(sheet, column, text, spec.time_format)


def _are_spreadsheet_days(times: np.ndarray) -> bool:
    """Days since 1900, which lie a usual number of seconds apart."""
    known = np.unique(times[~np.isnan(times)])  # tags and units may share a time
    if len(known) < 3 or not SPREADSHEET_DAYS[0] < known.min() <= known.max() < SPREADSHEET_DAYS[1]:
        return False
    return bool(np.isclose(np.median(np.diff(known)) * DAY, USUAL_SECONDS, rtol=0.005).any())


def _joined(date: pd.Series, clock: pd.Series) -> pd.Series:
    """Dates, which may stand on a day's first row alone, and times of day as one column."""
    days = cells.plain_text(date).str.replace(r"[ T]00:00:00$|\.0$", "", regex=True)
    times = cells.plain_text(clock).str.replace(
        r"^(?:1899|1900|1970)-\S+ |^0 days ", "", regex=True
    )
    if times.str.fullmatch(r"\d{0,6}").all():
        digits = times.str.zfill(4 if times.str.len().max() <= 4 else 6)
        spelt = digits.str.replace(r"^(\d\d)(\d\d)", r"\1:\2:", regex=True).str.rstrip(":")
        times = spelt.where(times != "", "")
    joined = days.mask(days == "").ffill() + " " + times
    return joined.where(times != "", "").rename(clock.name)


def _compact(text: pd.Series, column: pd.Series, plain: np.ndarray | None) -> np.ndarray | None:
    """Stamps with no separators. As numbers they would leap at every minute and hour."""
    if not re.fullmatch(r"\d+(?:[T_ -]\d+)?(?:\.0|Z)?", text.iloc[0]):
        return None
    digits = text.str.replace(r"\.0$|[T_ Z-]", "", regex=True)
    size = int(digits.str.len().max())
    if size not in COMPACT or (size > 6 and (digits.str.len() != size).any()):
        return None
    for spelling in COMPACT[size]:
        padded = digits.str.zfill(size + size % 2 * (size < 6))
        sample = pd.to_datetime(padded[:2000], format=spelling, errors="coerce")
        if sample.isna().any() or (size > 6 and not sample.dt.year.between(1980, 2099).all()):
            continue
        if (dates := pd.to_datetime(padded, format=spelling, errors="coerce")).notna().all():
            times = _unwrapped(_since_midnight(dates, column), DAY if size <= 6 else np.inf)
            lead = 1.0 if plain is None else _evenness(times) - _evenness(plain)
            if lead > 0 or (lead == 0 and "%Y" in spelling):
                return times
    return None


def _evenness(times: np.ndarray) -> float:
    """The share of steps that are near the usual one. Tags may share a time."""
    steps = np.diff(times[~np.isnan(times)])
    if not steps.any():
        return 0.0
    steps = steps[steps != 0]
    return float(np.mean(np.abs(steps - np.median(steps)) <= np.abs(np.median(steps)) / 2))


def _unwrapped(times: np.ndarray, period: float) -> np.ndarray:
    """Times that start again at midnight or at New Year, in a log that runs either way."""
    known = ~np.isnan(times)
    if period < np.inf and known.any():
        times = times.copy()
        steps = np.diff(times[known], prepend=times[known][0])
        sign = -1 if np.sign(steps).sum() < 0 else 1
        times[known] += sign * period * np.cumsum(sign * steps < -period / 2)
    return times


def _stamps(sheet: Sheet, column: pd.Series, text: pd.Series, spelling: str | None) -> np.ndarray:
    period, late = np.inf, text.str.contains("24:00", regex=False)
    if late.any():
        late &= text.str.contains(r"[ T]24:00")
        text = text.str.replace(r"([ T])24:00", r"\g<1>00:00", regex=True)
    if not re.fullmatch(r"\d{4}-\d\d-\d\d[ T][\d:.]+Z?", text.iloc[0]):
        text = text.str.replace(r"\s+", " ", regex=True).str.replace(
            r"(:\d\d),(\d)", r"\1.\2", regex=True
        )
        text = text.str.replace(r"(\d:\d\d:\d\d):(\d{3})", r"\1.\2", regex=True)
        text = text.str.replace(r"^L?DT#([\d-]{10})-", r"\1 ", regex=True)  # IEC 61131's
        for season, zone in (("Standard", "WET"), ("Daylight|Summer", "WEST")):  # an hour apart
            text = text.str.replace(
                rf"\(?(?:[A-Z][a-z.]+ )+(?:{season}) Time\)?$", zone, regex=True
            )
        text = text.str.replace(r" ?(?:GMT|UTC)([-+]\d\d)", r"\1", regex=True)
    text, zones = _without_zones(text)
    if spelling is not None:
        spelling = re.sub(
            r"\s+", " ", re.sub(r" ?%Z", "", spelling) if zones is not None else spelling
        ).strip()
    yearless = not re.search("%[Yycx]", spelling) if spelling else re.match(NO_YEAR, text.iloc[0])
    if yearless:
        leap = text.str.contains(r"(?i)^(?:0?2[/-]29|29[/.-]0?2|feb\w* 29|29.feb)").any()
        year, period = (2024, 366 * DAY) if leap else (2023, 365 * DAY)
        if spelling:
            text, spelling = f"{year} " + text, f"%Y {spelling}"
        else:
            mark = next((mark for mark in "/.-" if mark in text.iloc[0][:4]), " ")
            text = text.str.replace(r"\.? (\d\d?:)", rf"{mark}{year} \1", regex=True)
    if re.fullmatch(rf"{CLOCK} ?[AaPp][Mm]", text.iloc[0]):
        period = DAY
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on the day order that we ask for
        readings = _date_readings(text, spelling)
    shift = DAY * late - (0 if zones is None else _offsets(sheet, column, zones, readings[0][1]))
    complete = [
        (own, _unwrapped(_since_midnight(dates + pd.to_timedelta(shift, "s"), column), period))
        for own, dates in readings
        if dates.notna().all()
    ]
    if not complete:
        bad = min((dates.isna() for _, dates in readings), key=sum)
        advice = "That is no time like the others. Mend it, or pass --time-format."
        raise bad_cell(sheet, column, bad, advice)
    if not np.array_equal(complete[0][1], complete[-1][1], equal_nan=True):
        differs = pd.Series(np.nan_to_num(complete[0][1] - complete[-1][1]) != 0, column.index)
        likelier = min(complete, key=lambda reading: np.nanmax(np.abs(reading[1])))[0]
        likelier = re.sub(".%Y", "", likelier) if yearless else likelier
        advice = f"Day and month could be either way round: pass --time-format, as in {likelier!r}."
        raise bad_cell(sheet, column, differs, advice, time_format=likelier)
    return complete[0][1]


def _without_zones(text: pd.Series) -> tuple[pd.Series, pd.Series | None]:
    """The stamps less their zone's name, and those names where no offset stands beside them."""
    first = re.match(ZONE, text.iloc[0])
    if not first:
        return text, None
    parts = text.str.extract(ZONE)
    stamps = (parts[0] + parts[2].fillna("")).fillna(text)
    return stamps, None if re.search(r"(Z|:\d\d ?[-+][\d:]+)$", first[1]) else parts[1]


def _offsets(sheet: Sheet, column: pd.Series, zones: pd.Series, dates: pd.Series) -> pd.Series:
    """Seconds that each stamp's zone is ahead of UTC."""
    names = zones.dropna().unique()
    if len(names) == 1 and "/" in names[0] and dates.notna().all():
        try:
            local = dates.dt.tz_localize(None).dt.tz_localize(names[0], ambiguous="infer")
            return (dates - local).dt.total_seconds()
        except (ValueError, zoneinfo.ZoneInfoNotFoundError):
            pass  # one zone throughout: at worst, a change of the clocks splits an episode
    hours = zones.map(ZONES).astype(float)
    if len(names) > 1 and hours.isna().any():
        advice = "The times are in several zones, and this one is unknown. Export them in UTC."
        raise bad_cell(sheet, column, hours.isna(), advice)
    return 3600 * hours.fillna(0)


def _date_readings(text: pd.Series, time_format: str | None) -> list[tuple[str, pd.Series]]:
    """The dates under each spelling that they might have, with NaT where it does not fit."""

    def parse(spelling: str, dayfirst: bool = False) -> tuple[str, pd.Series]:
        dates = pd.to_datetime(text, format=spelling, dayfirst=dayfirst, utc=True, errors="coerce")
        return spelling, dates

    if time_format is not None:
        try:
            return [parse(time_format)]
        except (ValueError, re.error) as error:
            raise MorecError(f"Cannot use --time-format {time_format!r}: {error}.") from error
    sample = text.iloc[0]
    if sample[:4].isdigit():  # after a leading year comes the month
        iso = parse("ISO8601")
        return [iso if iso[1].notna().all() else parse("mixed")]
    orders = [True] if "." in sample[:3] else [True, False]  # 1.2.2024 is day first everywhere
    leading = text.str[:6].drop_duplicates().str.extract("^([0-9]+)[/-]([0-9]+)[/-]")
    if ((fields := leading.astype(float).max()) > 12).any():
        orders = [bool(fields[0] > 12)]
    # pandas guesses no spelling with a year of two digits, so it is shown a longer one.
    longer = re.sub(r"^(\d\d?[/.-]\w+[/.-])(\d\d)\b", r"\g<1>20\2", sample)
    spellings = filter(None, (guess_datetime_format(longer, dayfirst=order) for order in orders))
    readings = [parse(own if longer == sample else own.replace("%Y", "%y")) for own in spellings]
    if any(dates.notna().all() for _, dates in readings):
        return readings
    return [parse("mixed", order) for order in orders]


def _since_midnight(times: pd.Series, column: pd.Series) -> np.ndarray:
    """Seconds since the first row's midnight, so that the time of day is kept."""
    elapsed = times
    if not types.is_timedelta64_dtype(times):
        elapsed = times - times.dropna()[:1].dt.normalize().min()
    return elapsed.dt.total_seconds().reindex(column.index).to_numpy(float)


def holds_times(sheet: Sheet, name: str) -> bool:
    """Whether a column's first cells are dates or times of day."""
    column = sheet.column(name)[:20]
    if types.is_datetime64_any_dtype(column) or types.is_timedelta64_dtype(column):
        return True
    texts = (unicodedata.normalize("NFKC", str(cell)).strip() for cell in column.tolist())
    return sum(bool(STAMP.search(text)) for text in texts) > len(column) / 2

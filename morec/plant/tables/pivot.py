"""Turns a table with one row per tag and time into one with a column per tag."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from morec.data import unpack
from morec.data.unpack import limit
from morec.errors import MorecError
from morec.plant.tables import header, times
from morec.plant.tables.cells import SWITCH_WORDS
from morec.plant.tables.sheets import Sheet
from morec.plant.tables.spec import TableSpec, key_of
from morec.plant.tables.tidy import text_of

TAG_NAME = re.compile(
    r"^tag|tag$|entity|name|point|sensor|signal|variable|channel|field|metric|item|key"
)
VALUE_NAME = re.compile(r"value|^val$|wert|^state$|reading")
QUALITY_NAME = re.compile(r"quality|status|qualität")
BAD_QUALITY = r"(?i).*(?:bad|uncertain|questionable|invalid|error|fail)|false"


def tag_column(sheet: Sheet, wanted: Sequence[str]) -> str | None:
    """The column that holds the wanted names, or with none wanted, one that looks as if it did."""
    absent = {key_of(name) for name in wanted if not sheet.positions(name)}
    if sheet.cells.empty or (wanted and not absent):
        return None
    for name in sheet.names:
        column = sheet.column(name)
        if pd.api.types.is_float_dtype(column) or times.holds_times(sheet, name):
            continue
        if not TAG_NAME.search(key_of(name)) and text_of(column[:50]).map(header.is_number).any():
            continue
        tags = text_of(column).unique()
        if len(tags) <= len(column) / 2 and absent & set(
            map(key_of, tags[: 10 * header.MOST_COLUMNS])
        ):
            return name
        values = [own for own in sheet.names if VALUE_NAME.search(key_of(own))]
        by_names = TAG_NAME.search(key_of(name)) and values and name not in values
        words = not any(header.is_number(tag) or tag.lower() in SWITCH_WORDS for tag in tags[:50])
        only_way = len(sheet.names) == 3 and words
        if not wanted and (by_names or only_way) and 1 < len(tags) <= len(column) / 2:
            return name
    return None


def _value_column(sheet: Sheet, taken: Sequence[str], tags: pd.Series) -> str:
    """The one with the name of a value, else the only one of numbers that vary within a tag."""
    used = {position for name in taken for position in sheet.positions(name)}
    free = [
        n for i, n in enumerate(sheet.names) if i not in used and not times.holds_times(sheet, n)
    ]
    numeric = [
        name
        for name in free
        if text_of(sheet.column(name)[:: 1 + len(tags) // 500]).map(header.is_number).mean() > 0.2
        and not QUALITY_NAME.search(key_of(name))
    ]
    named = [name for name in numeric if VALUE_NAME.search(key_of(name))]
    varying = [n for n in named or numeric if sheet.column(n).groupby(tags).nunique().max() > 1]
    if len(found := varying or named or numeric) != 1:
        raise MorecError(
            f"{sheet.name} has one row per tag and time, but it is unclear which of "
            f"{', '.join(found or free)} holds the readings. Name that column 'value'."
        )
    return found[0]


def pivot(sheet: Sheet, tag: str, spec: TableSpec) -> tuple[Sheet, np.ndarray]:
    """The wide sheet, oldest first, and its rows' times. A cell with no record is empty."""
    if spec.time is None:
        raise MorecError(
            f"{sheet.name} has one row per tag and time, with the tags in {tag!r}. Name the "
            "column of times with --time."
        )
    tags = text_of(sheet.column(tag))
    seconds = pd.Series(times.seconds(sheet, spec), sheet.cells.index)
    own = [name for name in spec.columns() if sheet.positions(name)]
    value = _value_column(sheet, [tag, *own], tags)
    known = {key_of(name): name for name in tags.unique() if name}
    tags = tags.map({name: known.get(key_of(name)) for name in tags.unique()})  # one spelling each
    wanted = [name for name in spec.columns() if name not in own]
    for name in wanted:
        if key_of(name) not in known:
            raise MorecError(
                f"{sheet.name} has no tag {name!r} in its column {tag!r}. "
                + header.suggested(name, known.values())
            )
    names = list(dict.fromkeys(known[key_of(n)] for n in wanted)) or list(known.values())
    limit(sheet.name, len(names), header.MOST_COLUMNS, "tags")
    notes = [f"{sheet.name} has one row per tag and time: {tag!r} names the columns of {value!r}."]
    readings = text_of(sheet.column(value))
    for name in sheet.names:
        if QUALITY_NAME.search(key_of(name)) and name != value:
            marks = text_of(sheet.column(name))
            opc = marks.isin(["192"]).mean() > 0.5  # OPC's code for a good reading
            readings = readings.mask(
                marks != "192" if opc else marks.str.match(BAD_QUALITY), "bad quality"
            )
    used = tags.isin(names) & seconds.notna()
    records = pd.DataFrame({"time": seconds, "tag": tags, "value": readings})[used]
    limit(
        sheet.name,
        records["time"].nunique() * len(names),
        unpack.MOST_BYTES // 16,
        "cells once pivoted",
    )
    twice = records.drop_duplicates().duplicated(["time", "tag"])
    if twice.mean() > 0.1:
        raise MorecError(
            f"{sheet.name}: line {twice.idxmax()} gives its tag a second value at one time, as "
            "many others do. Keep one device or one log per file."
        )
    if twice.any():
        notes.append(
            f"{sheet.name}: {twice.sum()} tags have two values at one time: the last counts."
        )
    wide = records.drop_duplicates(["time", "tag"], keep="last").pivot(
        index="time", columns="tag", values="value"
    )
    lines = records.index.to_series().groupby(records["time"]).min().to_numpy()
    kept = [sheet.column(name)[lines] for name in own]
    grid = pd.concat(
        [*kept, wide.reindex(columns=names).fillna("").astype("string").set_axis(lines)], axis=1
    )
    pivoted = Sheet(
        sheet.name, [*own, *names], grid, [], sheet.separator, sheet.notes + notes, True
    )
    return pivoted, wide.index.to_numpy(float)

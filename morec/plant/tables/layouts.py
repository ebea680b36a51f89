"""Tables whose columns lie elsewhere than the flags say: in vectors, or in other files."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from morec.plant.tables.sheets import Sheet
from morec.plant.tables.spec import TableSpec, key_of
from morec.plant.tables.tidy import text_of

LISTS = ("state", "action", "context", "discrete", "hold")


def parts_of(sheet: Sheet, name: str) -> list[str]:
    """The columns that a column of vectors was spread into, or else the name itself."""
    parts = [x for x in sheet.header if key_of(x).rpartition("[")[0] == key_of(name)]
    return parts if parts and not sheet.positions(name) and parts[0].endswith("[0]") else [name]


def with_parts(spec: TableSpec, sheet: Sheet) -> TableSpec:
    spread = {
        x: tuple(y for name in getattr(spec, x) for y in parts_of(sheet, name)) for x in LISTS
    }
    return replace(spec, **spread)  # type: ignore[arg-type]


def with_vectors(spec: TableSpec, sheet: Sheet) -> TableSpec:
    """The reverse of `with_parts`, for a role that holds all of a vector."""

    def gathered(names: Sequence[str]) -> tuple[str, ...]:
        stems = {name: name.rpartition("[")[0] or name for name in names}
        whole = (x if set(parts_of(sheet, x)) <= set(names) else name for name, x in stems.items())
        return tuple(dict.fromkeys(whole))

    return replace(spec, **{x: gathered(getattr(spec, x)) for x in LISTS})  # type: ignore[arg-type]


def joined_on_time(sheets: Sequence[Sheet], time: str | None) -> list[Sheet]:
    """One sheet for several that have nothing in common but most of their times."""
    if len(sheets) < 2 or not time or any(len(x.positions(time)) != 1 for x in sheets):
        return list(sheets)
    names = [name for x in sheets for name in x.names if x.positions(name) != x.positions(time)]
    stamps = [text_of(x.column(time)) for x in sheets] if len(set(names)) == len(names) else []
    if not stamps or not all(x.is_unique and x.isin(stamps[0]).mean() > 0.5 for x in stamps):
        return list(sheets)
    first, header, pieces = sheets[0], list(sheets[0].header), [sheets[0].cells]
    for sheet, own in zip(sheets[1:], stamps[1:], strict=True):
        others = [i for i in range(len(sheet.header)) if [i] != sheet.positions(time)]
        cells = sheet.cells.iloc[:, others].set_axis(own.to_numpy()).reindex(stamps[0].to_numpy())
        header += [sheet.header[i] for i in others]
        pieces.append(cells.set_axis(first.cells.index))
    note = (
        f"{', '.join(x.name for x in sheets[1:])}: joined to {first.name} by the times in {time!r}."
    )
    notes = [*(x for sheet in sheets for x in sheet.notes), note]
    cells = pd.concat(pieces, axis=1, ignore_index=True)
    return [replace(first, header=header, cells=cells, labels=[], notes=notes)]

"""Reads many small text files of one layout as one sheet. Each sheet has a large fixed cost."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate, groupby
from typing import Any

from morec.data.unpack import Content, reading
from morec.errors import MorecError
from morec.plant.tables.episodes import Part, transitions
from morec.plant.tables.pivot import tag_column
from morec.plant.tables.sheets import Sheet, read_sheets
from morec.plant.tables.spec import TableSpec

FEWEST_FILES, MOST_FILES, SMALL_BYTES = 8, 1000, 2**17
NAME = "\0together"  # no file's. A note that holds it would cite lines that no file has


def _bytes(table: Any) -> bytes:
    """Nothing, unless it is a small text file whose last line is finished."""
    if not isinstance(table, Content) or table.kind != "text" or table.size() > SMALL_BYTES:
        return b""
    with reading(table.name), table.open() as stream:
        return raw if (raw := stream.read()).endswith(b"\n") and b"\0" not in raw else b""


def groups(tables: Sequence[Any]) -> Iterator[Sequence[Any]]:
    """Neighbours that begin with the same line, or else single tables."""
    for line, alike in groupby(tables, lambda table: _bytes(table).partition(b"\n")[0]):
        own = list(alike)
        size = MOST_FILES if line and len(own) >= FEWEST_FILES else 1
        yield from (own[i : i + size] for i in range(0, len(own), size))


def parts_of(files: Sequence[Any], wanted: Sequence[str], spec: TableSpec) -> list[Part]:
    """Nothing, if anything is amiss or needs a note. Then each file must be read alone."""
    with suppress(MorecError):
        if len(files) > 1 and (sheet := _as_one(files, wanted, spec)):
            parts = transitions(sheet, spec)
            plain = not any(NAME in note for note in parts[0].notes)
            return parts if plain and [x.name for x in parts] == [x.name for x in files] else []
    return []


def _as_one(files: Sequence[Content], wanted: Sequence[str], spec: TableSpec) -> Sheet | None:
    """If all that stands above the first file's rows stands above the others' too."""
    [first], texts = read_sheets(files[0], wanted), [_bytes(file) for file in files]
    if first.cells.empty or tag_column(first, spec.readings()):
        return None
    above = int(first.cells.index[0]) - 1
    head = b"".join(line + b"\n" for line in texts[0].split(b"\n")[:above])
    if not all(text.startswith(head) and text[len(head) :].strip() for text in texts):
        return None
    bodies = [text[len(head) :] for text in texts]
    [sheet] = read_sheets(Content(NAME, "text", head + b"".join(bodies)), wanted)
    offsets = [0, *accumulate(body.count(b"\n") for body in bodies)]
    if sheet.cells.index[-1] > above + offsets[-1] or sheet.header != first.header:
        return None
    if sheet.notes == [note.replace(first.name, NAME) for note in first.notes]:  # of the head alone
        sheet.notes = first.notes
    spans = zip(files, offsets, offsets[1:], strict=False)
    return replace(
        sheet,
        files=[
            (x.name, start, range(above + start + 1, above + end + 1)) for x, start, end in spans
        ],
    )

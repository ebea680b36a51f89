"""Tables for a terminal, a spreadsheet or a paper."""

import textwrap

from morec.scoring.tables import Table, as_csv, as_markdown

WIDTH = 120


def as_latex(table: Table) -> str:
    escapes = str.maketrans({"±": r"$\pm$", **{mark: f"\\{mark}" for mark in "_&%#${}"}})
    lines = [" & ".join(cell.translate(escapes) for cell in row) + r" \\" for row in table]
    begin = rf"\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}"
    return "\n".join([begin, lines[0], r"\hline", *lines[1:], r"\end{tabular}", ""])


def for_a_terminal(table: Table) -> str:
    """Columns that do not fit go into further tables, each with only the rows that it fills."""
    names, *columns = zip(*table, strict=True)
    room = WIDTH - max(map(len, names)) - len("|  |")
    blocks, used = list[list[list[str]]](), room
    for heading, *cells in columns:
        column = [textwrap.shorten(heading, room - 3, placeholder=" …"), *cells]
        used += (width := max(map(len, column)) + 3)
        if used > room:
            blocks, used = [*blocks, []], width
        blocks[-1].append(column)
    rows = ([list(x) for x in zip(names, *block, strict=True) if any(x[1:])] for block in blocks)
    return "\n".join(map(as_markdown, rows))


def paragraph(text: str) -> str:
    return textwrap.fill(text, WIDTH, break_on_hyphens=False) + "\n"


FORMATS = {"markdown": as_markdown, "csv": as_csv, "latex": as_latex}

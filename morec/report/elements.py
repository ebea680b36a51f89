"""Tables and images as HTML. Everything that came from the data is escaped."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from matplotlib.figure import Figure


def table(header: Sequence[str] | None, rows: Iterable[Sequence[Any]]) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        texts = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

    head = line("th", header) if header else ""
    return f"<table>{head}{''.join(line('td', row) for row in rows)}</table>"


def image(figure: Figure, description: str) -> str:
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the tables show names that the font cannot
        figure.savefig(stream, format="png", dpi=130)
    encoded = base64.b64encode(stream.getvalue()).decode()
    return f"<img alt='{escape(description)}' src='data:image/png;base64,{encoded}'>"

"""Messages and progress bars, all on standard error."""

import io
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

LOG_SECONDS = 20  # between lines when standard error is not a terminal

console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)


def tolerate_any_console() -> None:
    """A console that lacks a letter, such as β under Windows' code pages, shows its escape."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def printable(text: str) -> str:
    """Names from a file may hold escape codes, which a terminal would obey."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda x: f"\\x{ord(x[0]):02x}", text)


def say(message: str) -> None:
    console.print(printable(message))


@contextmanager
def progress(stage: str, total: int, done: int = 0) -> Iterator[Callable[..., None]]:
    """Yield `report(done, note="")`. It shows a bar on a terminal, and writes lines to a log."""
    began, logged = time.monotonic(), -float("inf")
    marks = [(began, float(done))]  # the start, then the first report
    label = TextColumn(f"{stage:<10}", markup=False)
    columns = label, BarColumn(20), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        task = bar.add_task("starting", total=total, completed=done)

        def report(done: float, note: str = "") -> None:
            nonlocal logged
            now, (since, then) = time.monotonic(), marks[-1]
            if len(marks) == 1:  # the first step pays for setting up, so it says little of the rest
                marks.append((now, done))
                if done < total:
                    return bar.update(task, completed=done, description=note)
            left = (now - since) * max(total - done, 0) / max(done - then, 1e-9)
            gone, remaining = (timedelta(seconds=round(min(x, 1e8))) for x in (now - began, left))
            text = f"{done / total:4.0%}  {gone} gone, {remaining} remaining  {note}".rstrip()
            bar.update(task, completed=done, description=text)
            if not console.is_terminal and (now - logged > LOG_SECONDS or done >= total):
                say(f"{stage:<10} {text}")
                logged = now

        yield report

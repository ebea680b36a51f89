"""What every experiment script needs: where results go, and on what machine they were measured."""

import argparse
import itertools
import json
import os
import platform
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from morec.atomic import write_json
from morec.errors import MorecError
from morec.fast.mode import threads
from morec.progress import tolerate_any_console
from morec.runs.summary import number
from morec.scoring.tables import Table

RESULTS = Path(__file__).resolve().parents[1] / "results"


def usable_cores() -> int:
    """Those that this process may use, which on a shared machine are fewer than it has."""
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def hardware() -> str:
    name = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        lines = [
            line
            for line in info.read_text(encoding="utf-8").splitlines()
            if line.startswith("model name")
        ]
        name = lines[0].partition(":")[2].strip() if lines else name
    return f"{name}, {usable_cores()} cores"


def run_script(main: Callable[[], None]) -> None:
    tolerate_any_console()
    try:
        main()
    except (MorecError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command carries on from what is finished.")


def measurements(
    description: str | None,
    folder: str,
    names: Sequence[str],
    measure: Callable[[str, int, argparse.Namespace], dict[str, Any]],
    arguments: Sequence[str] | None,
    draw: Callable[[list[dict[str, Any]]], Any] | None = None,
    parents: Sequence[argparse.ArgumentParser] = (),
) -> list[dict[str, Any]]:
    """A script's results by name and seed. With --run, `measure` makes those that are missing."""
    parser = argparse.ArgumentParser(description=description, parents=parents)
    parser.add_argument("--run", action="store_true", help="measure what has no result yet")
    parser.add_argument("--only", "--plants", nargs="+", choices=names, default=list(names))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--budget", choices=["smoke", "quick"], default="quick")
    parser.add_argument("--results", type=Path, default=Path("out", folder), help="for results")
    parser.add_argument("--work", type=Path, default=Path("runs", folder), help="for run folders")
    if draw:
        parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the results too")
    args, records = parser.parse_args(arguments), []
    for name, seed in itertools.product(args.only, args.seeds):
        paths = [
            x / f"{name}-{args.budget}-seed{seed}.json" for x in (args.results, RESULTS / folder)
        ]
        if args.run and not paths[0].exists():
            about = {"format_version": 1, "name": name, "seed": seed, "budget": args.budget}
            with threads(1):
                write_json(paths[0], about | {"hardware": hardware()} | measure(name, seed, args))
        records += [json.loads(x.read_text(encoding="utf-8")) for x in paths if x.exists()][:1]
    if draw and args.plot:
        draw(records).savefig(args.plot, dpi=100)
    return records


def by_seed(records: Sequence[dict[str, Any]]) -> Table:
    """A row for each of the records' `figures`, with its value for each seed."""
    values: dict[tuple[str, str], list[str]] = {}
    for record in records:
        for label, value in record["figures"].items():
            values.setdefault((record["name"], label), []).append(number(value))
    return [["", "figure", "by seed"], *([*key, "; ".join(own)] for key, own in values.items())]

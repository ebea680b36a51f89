"""What every experiment script needs: where results go, and on what machine they were measured."""

import json
import os
import platform
import re
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from morec.atomic import write_json
from morec.errors import MorecError
from morec.process import keep_freed_memory, threads
from morec.progress import tolerate_any_console

RESULTS = Path(__file__).resolve().parents[1] / "results"
Record = dict[str, Any]


def usable_cores() -> int:
    """Those that this process may use, which on a shared machine are fewer than it has."""
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def hardware() -> str:
    name = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        found = re.search(r"^model name\s*: *(.+)", info.read_text(encoding="utf-8"), re.MULTILINE)
        name = found[1] if found else name
    return f"{name}, {usable_cores()} cores"


def run_script(main: Callable[[], None]) -> None:
    tolerate_any_console()
    try:
        main()
    except BrokenPipeError:  # as under `| head`
        sys.exit(1)
    except (MorecError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command carries on from what is finished.")


def bench_parser(description: str | None, folder: str, names: Sequence[str]) -> ArgumentParser:
    parser = ArgumentParser(description=description)
    add = parser.add_argument
    add("--run", action="store_true", help="measure what has no result yet")
    add("--sets", "--only", "--plants", nargs="+", choices=names, default=list(names))
    add("--seeds", nargs="+", type=int, default=[0, 1, 2])
    add("--budget", choices=["smoke", "quick"], default="quick")
    add("--results", type=Path, default=Path("out", folder), help="for result files")
    add("--work", type=Path, default=Path("runs", folder), help="for run folders")
    parser.set_defaults(stored=RESULTS / folder)
    return parser


def measurements(
    cases: Iterable[tuple[str, int]],
    measure: Callable[[str, int, Namespace], Record],
    args: Namespace,
    again: bool = False,
) -> list[Record]:
    """The result of each name and seed: the user's, or else the stored one.

    With --run, `measure` makes those that the user lacks, or all of them `again`.
    """
    keep_freed_memory()
    records = []
    for name, seed in cases:
        paths = [x / f"{name}-{args.budget}-seed{seed}.json" for x in (args.results, args.stored)]
        if args.run and (again or not paths[0].exists()):
            about = {"format_version": 1, "name": name, "seed": seed, "budget": args.budget}
            with threads(1):
                write_json(paths[0], about | {"hardware": hardware()} | measure(name, seed, args))
        records += [json.loads(x.read_text(encoding="utf-8")) for x in paths if x.exists()][:1]
    return records

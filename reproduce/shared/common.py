"""What every experiment script needs: where results go, and on what machine they were measured."""

import os
import platform
import sys
from collections.abc import Callable
from pathlib import Path

from morec.errors import MorecError
from morec.progress import tolerate_any_console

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

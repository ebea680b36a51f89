"""What every experiment script needs: where results go, and on what machine they were measured."""

import os
import platform
import sys
from collections.abc import Callable
from pathlib import Path

from morec.errors import MorecError

RESULTS = Path(__file__).resolve().parent / "results"


def hardware() -> str:
    name = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        lines = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        name = lines[0].partition(":")[2].strip() if lines else name
    return f"{name}, {os.cpu_count()} cores"


def run_script(main: Callable[[], None]) -> None:
    try:
        main()
    except (MorecError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command carries on from what is finished.")

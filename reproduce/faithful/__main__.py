"""Prints how far our numbers lie from those of the authors' code, which are stored.

Given clones of polixir/morec and yihaosun1124/OfflineRL-Kit, it runs their code for them anew.
"""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from morec.atomic import write_json
from morec.scoring.tables import as_markdown
from reproduce.faithful import authors
from reproduce.faithful.case import Figures, ours
from reproduce.shared.common import RESULTS, run_script

STORED = RESULTS / "authors.json"
KEPT_NUMBERS = 8


def differences(theirs: Figures) -> dict[str, float]:
    """The largest in each figure, relative to values over 1. The stored ones are its first few."""
    return {
        name: float((abs(x[: len(own)] - own) / np.maximum(1, abs(own))).max())
        for name, x in ours().items()
        for own in [np.array(theirs[name])]
    }


def stored() -> Figures:
    return dict(json.loads(STORED.read_text(encoding="utf-8")))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m reproduce.faithful", description=__doc__)
    parser.add_argument("--code", nargs=2, type=Path, metavar=("MOREC", "KIT"), help="the clones")
    parser.add_argument("--store", action="store_true", help="keep their numbers for the tests")
    args = parser.parse_args(arguments)
    theirs = authors.theirs(authors.load(*args.code)) if args.code else stored()
    if args.store:
        write_json(
            STORED, {name: np.array(x)[:KEPT_NUMBERS].tolist() for name, x in theirs.items()}
        )
    rows = [[name, f"{x:.0e}"] for name, x in differences(theirs).items()]
    print(as_markdown([["figure", "largest difference"], *rows]), end="")


if __name__ == "__main__":
    run_script(main)

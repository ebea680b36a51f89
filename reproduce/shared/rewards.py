"""How well the paper's dynamics reward knows the simulator, by `morec diagnose`'s figures."""

from collections.abc import Sequence

from morec.scoring.tables import Table
from morec.settings import RewardSettings
from reproduce.shared.common import Record

COLUMNS = {
    "Spearman with the error": ("spearman", ".2f"),
    "truth above the model": ("true_above_model", ".0%"),
    "error: the filter's choice": ("mae_filtered", "#.3g"),
    "a random guess": ("mae_unfiltered", "#.3g"),
    "the elites' mean": ("mae_ensemble_mean", "#.3g"),
}


def table(records: Sequence[Record], tasks: Sequence[str], game: RewardSettings) -> Table:
    """A row for each diagnosed run of MOREC-MOPO, all of which played this `game`."""
    rows = [["stand-in", "rounds × rows", *COLUMNS]]
    for task in tasks:
        for record in records:
            if (record["task"], record["method"]) == (task, "morec-mopo") and "diagnosis" in record:
                cells = (format(record["diagnosis"][key], form) for key, form in COLUMNS.values())
                size = f"{game.iterations:,} × {game.batch_size:,}"
                rows.append([task.removesuffix("-v2"), size, *cells])
    return rows

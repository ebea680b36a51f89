"""The paper's ablation of the filter: each method's score and largest error, beside the paper's."""

import itertools
from collections.abc import Sequence
from operator import itemgetter

from morec.runs import parts
from morec.runs.folder import Run
from morec.runs.sample import load_sample
from morec.runs.stages import repeatably
from morec.runs.system import System
from morec.scoring.diagnose import ROLLOUTS, trace_of
from morec.scoring.tables import Table
from reproduce.shared.common import Record
from reproduce.tables import PAPER


def largest_error(run: Run) -> float:
    """The paper's maximum transition MAE, of the delivered policy under its run's hard stops."""
    with repeatably(run, "diagnose"):
        rollout, model, rows = run.config.rollout, parts.load_model(run), load_sample(run, "rows")
        problem, policy = System(run).problem(rows), parts.load_actor(run).sample
        filtered = model.filtered(parts.load_reward(run, model), rollout, problem.terminated)
        limits = problem.limits(model.error(problem.held_out))
        world = problem.around(filtered, limits if rollout.stop_on == "range" else None)
        return trace_of(run, world, policy, rows.sample(ROLLOUTS).s).mean_of_worst()


def table(records: Sequence[Record], tasks: Sequence[str], methods: Sequence[str]) -> Table:
    """A row for each run. The paper's figures stand in brackets."""
    rows = [["task", "method", "updates", "score", "model's RMSE", "stopped", "largest error"]]
    for task, method in itertools.product(tasks, methods):
        errors = PAPER["max_mae"][task]
        score, error = {
            "morec-mopo": (PAPER["d4rl"][task]["MOREC-MOPO"], errors["filtered"]),
            "no-filter": (PAPER["no_filter"].get(task), errors["unfiltered"]),
        }.get(method, (None, None))
        own = [x for x in records if (x["task"], x["method"]) == (task, method)]
        rows += [
            [
                task.removesuffix("-v2"),
                method,
                f"{x['updates']:,}",
                _beside(x["normalized_score"], score, "z.1f"),
                _beside(x.get("holdout_rmse"), PAPER["holdout_rmse"][task], ".2g"),
                _beside(x.get("stopped_share"), None, ".0%"),
                _beside(x.get("largest_error"), error, ",.2f"),
            ]
            for x in sorted(own, key=itemgetter("seed"))
        ]
    return rows


def _beside(ours: float | None, papers: Sequence[float] | None, form: str) -> str:
    """A run that diverged has only a score."""
    if ours is None:
        return ""
    return format(ours, form) + (f" ({papers[0]:{form}})" if papers else "")

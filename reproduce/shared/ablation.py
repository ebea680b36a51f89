"""The paper's ablation of the filter: each method's score and largest error, beside the paper's."""

from collections.abc import Sequence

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


def table(records: Sequence[Record], task: str, methods: Sequence[str]) -> Table:
    errors = PAPER["max_mae"][task]
    papers = {
        "morec-mopo": (PAPER["d4rl"][task]["MOREC-MOPO"], errors["filtered"]),
        "no-filter": (PAPER["no_filter"][task], errors["unfiltered"]),
    }
    shown = {"updates": ",", "rollout_length": ".0f", "normalized_score": "z.1f"}
    shown["largest_error"] = ".1f"
    rows = [["method", "updates", "rollouts' length", "score", "largest error"]]
    rows[0] += ["paper: score", "paper: error"]
    for method in methods:
        own = [x for x in records if (x["task"], x["method"]) == (task, method)]
        own.sort(key=lambda record: record["seed"])
        cells = [
            "; ".join(format(x[key], form) for x in own if key in x) for key, form in shown.items()
        ]
        theirs = [f"{mean:,.1f}" for mean, _ in papers.get(method, ())]
        rows.append([method, *cells, *(theirs or ["", ""])])
    return rows

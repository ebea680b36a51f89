"""The paper's ablation of the filter: each method's score and largest error, beside the paper's."""

from collections.abc import Sequence

import morec
from morec.recipe import assembly
from morec.runs import problem
from morec.runs.folder import Run
from morec.runs.parts import RunParts
from morec.runs.sample import split_data
from morec.runs.stages import Stages, repeatably
from morec.scoring.diagnose import ROLLOUTS, trace_of
from morec.scoring.tables import Table
from reproduce.tables import PAPER, Record


def largest_error(run: Run, data: morec.Transitions) -> float:
    """The paper's maximum transition MAE, of the delivered policy in the world it practised in."""
    with repeatably(run, "diagnose"):
        config, model = run.config, problem.load_model(run)
        parts, actor = RunParts(run, split_data(run, data), Stages(run)), problem.load_actor(run)
        reward = problem.load_dynamics_reward(run, model) if config.filter else None
        setting, usual, _ = parts.world_of(model, reward)
        world = assembly.policy_learner(setting, model, reward, actor, usual, config).world
        return trace_of(run, world, actor.sample, parts.data.sample(ROLLOUTS).s).mean_of_worst()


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

"""What result.json says of a run, beside its verdict."""

from pathlib import Path

from morec.paper.dynamics import squared_errors
from morec.runs import parts
from morec.runs.folder import METRICS_FILES, Run
from morec.runs.sample import load_sample
from morec.settings import Values

CHOICES = ("algo", "recipe", "filter", "plain", "budget", "seed", "label")


def result_of(run: Run, judging_seconds: float) -> Values:
    config = run.config
    data = run.data
    model = parts.load_model(run)
    held_out = load_sample(run, "held_out")
    weights = parts.error_weights(run, held_out.table.device, in_own_units=True)
    stages = [run.info(stage)[-1]["seconds"] for stage in METRICS_FILES if run.has(stage)]
    epochs = len(run.info("policy"))
    return {
        "format_version": run.format_version,
        "task": data.task,
        "data": data.data,
        "data_name": Path(data.name).name,
        "rows": data.transitions,
        **{name: getattr(config, name) for name in CHOICES},
        "updates": epochs * config.sac.updates,
        "diverged": epochs < config.sac.epochs,
        "seconds": sum(stages) + judging_seconds,
        "holdout_rmse": float(
            squared_errors(model, held_out[:], weights)[model.elites].mean().sqrt()
        ),
        "behaviour_return": data.behaviour_return,
        **(run.info("termination") if run.has("termination") else {}),
    }

"""`morec compare --plot`: each group's learning curve."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from morec.atomic import replacing
from morec.errors import MorecError
from morec.scoring.compare import Group

# The first that every run has is drawn.
CURVES = {
    "normalized_score": "normalised score",
    "return": "return in the simulator",
    "model_reward": "mean reward in the model, on the critics' scale",
}


def plot(groups: list[Group], path: Path) -> None:
    """A group's mean, with the range of its runs."""
    figure = Figure((7, 4.5), layout="constrained")
    axes, form = figure.subplots(), path.suffix[1:].lower()
    if form not in ("png", "pdf", "svg"):
        raise MorecError(f"{path} does not end in .png, .pdf or .svg. Give a name such as a.png.")
    metrics = {run: run.info("policy") for _, runs in groups for run in runs}
    key = next(x for x in CURVES if all(any(x in row for row in rows) for rows in metrics.values()))
    apart = [name for name in groups[0][0] if len({str(about[name]) for about, _ in groups}) > 1]
    for about, runs in groups:
        curves = [
            np.array(
                [(x["epoch"] * run.config.sac.updates, x[key]) for x in metrics[run] if key in x]
            ).T
            for run in runs
        ]
        updates = min((x for x, _ in curves), key=max)
        values = np.array([np.interp(updates, *curve) for curve in curves])
        words = [about["label"]] if about.get("label") else []
        words += [
            f"{name} {about[name]}" for name in apart if name != "label" and about[name] != ""
        ]
        label = f"{', '.join(words) or about['data']} (n = {len(runs)})".replace("$", r"\$")
        [line] = axes.plot(updates, values.mean(axis=0), ".-", label=label)
        axes.fill_between(updates, values.min(0), values.max(0), color=line.get_color(), alpha=0.2)
    axes.set(xlabel="critic updates", ylabel=CURVES[key])
    axes.legend(frameon=False)
    with replacing(path) as temporary:
        figure.savefig(temporary, format=form, dpi=130)

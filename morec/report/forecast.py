"""The model's multi-step predictions over held-out stretches, under the logged actions."""

import numpy as np
import torch
from torch import Tensor

from morec.recipe.model import Model
from morec.runs.folder import Run
from morec.runs.parts import load_model
from morec.runs.sample import Stretch, held_out_stretches

MOST_STRETCHES = 40


@torch.no_grad()
def forecast(model: Model, s: Tensor, actions: Tensor, context: Tensor | None = None) -> Tensor:
    """Each elite's noiseless path from s (B, S) under actions (T, B, A): (T, M, B, readings).

    `context` (T, B, columns) holds the logged values of the readings' last columns after each step.
    """
    readings, path = model.layout.reading_dim, []
    s = s.expand(model.count, -1, -1)
    for step, a in enumerate(actions):
        mean, _ = model(s, a.expand(len(s), -1, -1), model.elites)
        s = mean.clamp(*model.bounds)[..., :-1]
        if context is not None:
            s[..., readings - context.shape[-1] : readings] = context[step]
        path.append(s[..., :readings])
    return torch.stack(path)


def forecast_stretch(run: Run, model: Model, stretch: Stretch, horizon: int) -> list[np.ndarray]:
    """Forecasts in own units that restart every `horizon` steps: (T, M, readings) each."""
    s, a, *_ = stretch.batch
    readings = model.layout.reading_dim
    context = readings - run.data.state_count
    following = torch.cat([s[1:], s[-1:]])[:, None, readings - context : readings]
    paths = [
        forecast(model, s[t : t + 1], a[t : t + horizon, None], following[t:] if context else None)
        for t in range(0, len(s), horizon)
    ]
    return [run.units.own_observations(path[:, :, 0].numpy()) for path in paths]


def held_out_fit(run: Run, horizon: int) -> tuple[list[float], list[float]]:
    """Each state's error in such forecasts, and 1 less that error over the state's spread."""
    model, count, errors = load_model(run), run.data.state_count, []
    for stretch in held_out_stretches(run)[:MOST_STRETCHES]:
        logged = run.units.own_observations(stretch.batch.s_next[:, : run.data.obs_dim].numpy())
        errors.append(
            np.concatenate(forecast_stretch(run, model, stretch, horizon)).mean(axis=1) - logged
        )
    misses = np.sqrt(np.square(np.concatenate(errors)).mean(axis=0))
    fits = np.where(run.units.seen, 1 - misses / run.units.obs_scale, np.nan)
    return misses[:count].tolist(), fits[:count].tolist()

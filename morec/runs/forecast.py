"""The model's multi-step predictions over held-out stretches, under the logged actions."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from morec.buffer import Batch
from morec.dynamics import Ensemble
from morec.runs import problem
from morec.runs.folder import Run


@torch.no_grad()
def forecast(model: Ensemble, s: Tensor, actions: Tensor, context: Tensor | None = None) -> Tensor:
    """Each elite's noiseless path from s (B, S) under actions (T, B, A): (T, M, B, readings).

    `context` (T, B, columns) holds the logged values of the readings' last columns after each step.
    """
    readings, path = model.layout.reading_dim, []
    s = s.expand(model.elites.stop, -1, -1)
    for step, a in enumerate(actions):
        mean, _ = model(s, a.expand(len(s), -1, -1), model.elites)
        s = mean.clamp(model.low, model.high)[..., :-1]
        if context is not None:
            s[..., readings - context.shape[-1] : readings] = context[step]
        path.append(s[..., :readings])
    return torch.stack(path)


@dataclass(frozen=True)
class Stretch:
    """Consecutive held-out control steps, in standard units."""

    first_row: int
    batch: Batch


def held_out_stretches(run: Run) -> list[Stretch]:
    """Longest first."""
    sample, step = run.load("sample"), run.config.logs.step
    rows, logged = problem.load_sample(run, "held_out"), sample["held_out_row"]
    cuts = np.flatnonzero((np.diff(logged) != 1) | (np.diff(sample["held_out_episode"]) != 0)) + 1
    pieces = sorted(np.split(np.arange(len(logged)), cuts), key=len, reverse=True)
    return [Stretch(int(logged[piece[0]]), rows[torch.tensor(piece[::step])]) for piece in pieces]


def forecast_stretch(run: Run, model: Ensemble, stretch: Stretch, horizon: int) -> list[np.ndarray]:
    """Forecasts in own units that restart every `horizon` steps: (T, M, readings) each."""
    s, a, *_ = stretch.batch
    readings, context = (
        model.layout.reading_dim,
        len(run.record["data"]["about"].get("context", ())),
    )
    following = torch.cat([s[1:], s[-1:]])[:, None, readings - context : readings]
    paths = [
        forecast(model, s[t : t + 1], a[t : t + horizon, None], following[t:] if context else None)
        for t in range(0, len(s), horizon)
    ]
    return [run.units.own_observations(path[:, :, 0].numpy()) for path in paths]

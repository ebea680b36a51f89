"""`evaluate --logs`: whether the plant has changed since its run's logs, and from when.

Each row is predicted as the plant was logged, and as if it had changed in one of a few ways. The
evidence for a change is the largest sum of their log-likelihood ratios over any stretch (Page's
CUSUM), and that stretch begins where the change did.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from morec.data.transitions import Transitions
from morec.data.windows import Windows
from morec.errors import MorecError
from morec.fast.wrappers import in_chunks
from morec.paper.buffer import Batch
from morec.plant.loop import mean_moves
from morec.plant.tracking import load_loop
from morec.runs import parts
from morec.runs.folder import Run
from morec.runs.sample import layout_of, load_sample

GAINS, DELAYS = (0.8, 1.25), (1, 2, 3, 4, 6, 8, 12, 16)  # the latter in control steps
WIDER = 3.0  # any other change shows as errors that are so many times the usual ones
TAILS = 4.0  # degrees of freedom of the errors' Student distribution: outliers prove little
ENOUGH = 60.0  # of the log-likelihood ratio
FEWEST_STEPS, MOST_STEPS = 20, 100_000


class Surprise:
    """The errors of both ensembles' mean, in the sizes that they have on held-out rows."""

    def __init__(self, run: Run) -> None:
        self.models = parts.load_model(run), parts.load_judge_model(run)
        free = self.models[0].varies[: run.data.state_count]
        self.columns = free.nonzero()[:, 0]
        self.held_out = load_sample(run, "held_out")[:]
        errors, spread = self(self.held_out)
        self.size = (errors / spread).abs().mean(dim=0).clamp(min=1e-6)
        self.usual_error = errors.norm(dim=1).mean()

    def __call__(self, rows: Batch) -> tuple[Tensor, ...]:
        """Each state's error, and the spread that the members expect of it."""
        return tuple(in_chunks(self._errors, rows.s, rows.a, rows.s_next).unbind(dim=1))

    @torch.no_grad()
    def _errors(self, s: Tensor, a: Tensor, s_next: Tensor) -> Tensor:
        both = zip(*(model(s, a, model.elites) for model in self.models), strict=True)
        mean, std = (torch.cat(x)[..., self.columns] for x in both)
        spread = std.square().mean(dim=0) + len(mean) * mean.var(dim=0)
        return torch.stack([s_next[:, self.columns] - mean.mean(dim=0), spread.sqrt()], dim=1)

    def log_likelihood(self, errors: Tensor, spread: Tensor) -> Tensor:
        sizes = (errors / (self.size * spread)).double()
        return -((TAILS + 1) / 2 * (sizes**2 / TAILS).log1p() + spread.log()).sum(dim=1)


def control_steps(run: Run, data: Transitions) -> tuple[np.ndarray, Batch]:
    """Those that do not overlap, each with its first row."""
    layout, step = layout_of(run), run.config.logs.step
    windows = Windows(data, run.units, layout.history, step)
    first, last = (x[::step] for x in windows.rows())
    first, last = (x[~data.terminals[last]][-MOST_STEPS:] for x in (first, last))
    if len(first) < FEWEST_STEPS:
        rows = (FEWEST_STEPS + layout.history) * step
        raise MorecError(
            f"{data.name} is too short to compare. Give at least {rows} rows in one piece."
        )
    return first, Batch.unpack(torch.from_numpy(windows.table(first, last)), layout.obs_dim)


def _livelier(run: Run, data: Transitions) -> np.ndarray:
    """How many times as much each action moves as in the run's logs, and at least 1.

    Moves magnify what the model has wrong about them, such as a valve's stiction.
    """
    loop, moves = load_loop(run), mean_moves(data)
    return np.maximum(1, moves / (np.array(loop.travel) + 1e-300)) if loop else np.ones_like(moves)


def _with_gain(run: Run, rows: Batch, action: int, gain: float, pivot: Tensor) -> Batch:
    slope = torch.tensor(1 + (gain - 1) * run.units.spread[action]).float()
    s, past = rows.s.clone(), layout_of(run).past_actions
    s[:, past] = torch.lerp(pivot, s[:, past].view(len(s), -1, len(pivot)), slope).flatten(1)
    return rows._replace(s=s, a=torch.lerp(pivot, rows.a, slope))


def _with_delay(run: Run, data: Transitions, action: int, rows: int) -> Batch:
    start, actions = np.repeat(data.episode_starts, data.episode_lengths), data.actions.copy()
    actions[:, action] = actions[np.maximum(np.arange(len(data)) - rows, start), action]
    return control_steps(run, replace(data, actions=actions))[1]


def _changes(
    run: Run, data: Transitions, rows: Batch, surprise: Surprise, errors: Tensor, spread: Tensor
) -> Iterator[tuple[str, Tensor]]:
    """Each change, with every step's log-likelihood ratio for it."""
    units, livelier = run.units, _livelier(run, data)
    zero = torch.tensor(units.actions(np.clip(0, units.action_low, units.action_high))).float()
    as_logged = surprise.log_likelihood(errors, spread)

    def ratio(felt: Batch) -> Tensor:
        return surprise.log_likelihood(surprise(felt)[0], spread) - as_logged

    wider = surprise.log_likelihood(errors, WIDER * spread) - as_logged
    yield "its behaviour is unlike the logs'", wider / livelier.max()
    for i, name in enumerate(run.data.action_names):
        for gain in GAINS:  # it may scale only the action's moves, or all of it
            cause = f"{name} has a {'weaker' if gain < 1 else 'stronger'} effect"
            moves, whole = (
                ratio(_with_gain(run, rows, i, gain, x)) for x in (rows.a.mean(dim=0), zero)
            )
            yield cause, moves / livelier[i]
            yield cause, moves / livelier[i] + whole - moves
        for late in (delay * run.config.logs.step for delay in DELAYS):
            felt = _with_delay(run, data, i, late)
            yield f"{name} acts about {late} rows later", ratio(felt) / livelier[i]


def _strongest_stretch(ratios: Tensor) -> tuple[float, int]:
    total = torch.cat([ratios.new_zeros(1), ratios.cumsum(dim=0)])
    lowest = total.cummin(dim=0)
    end = (rise := total - lowest.values).argmax()
    return float(rise[end]), min(int(lowest.indices[end]), len(ratios) - 1)


@torch.no_grad()
def drift(run: Run, data: Transitions) -> dict[str, Any]:
    surprise, (first, rows) = Surprise(run), control_steps(run, data)
    errors, spread = surprise(rows)
    changes = _changes(run, data, rows, surprise, errors, spread)
    (evidence, begins), cause = max((_strongest_stretch(x), name) for name, x in changes)
    changed = evidence > ENOUGH
    figures = {
        "drift": changed,
        "drift_from_row": int(first[begins]) if changed else None,
        "likeliest_change": cause if changed else None,
        "drift_evidence": evidence,
        "model_error_ratio": float(errors.norm(dim=1).mean() / surprise.usual_error),
    }
    if run.config.filter and "dynamics_reward" not in run.needs:
        reward = parts.load_reward(run, surprise.models[0])
        scored = {"dynamics_reward": rows, "logged_dynamics_reward": surprise.held_out}
        for key, (s, a, _, s_next, _) in scored.items():
            figures[key] = float(in_chunks(reward, s, a, s_next).mean())
    return figures

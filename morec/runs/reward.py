"""A run's dynamics reward in the data's own units."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from morec.errors import MorecError
from morec.fast.wrappers import in_chunks
from morec.runs import parts
from morec.runs.folder import Run
from morec.runs.policy import checked_rows
from morec.runs.rows import standard_rows
from morec.runs.sample import layout_of
from morec.runs.stages import repeatably


class LearnedReward:
    """`reward(observations, actions, next_observations) -> r^D`, for one row or many.

    Each row may have several next observations, as (C, B, S). Tensors give a tensor, through which
    gradients pass, so that the reward serves a `TransitionFilter` or a loss. Where the model sees a
    history, `observations` should be such windows, and a single reading is taken to have been
    steady. `next_observations` are single readings, one control step later.
    """

    def __init__(self, run: Run) -> None:
        self.run, self.layout = run, layout_of(run)
        with repeatably(run, "reward"):
            self.network = parts.required_reward(run)

    def __call__(
        self, observations: Any, actions: Any, next_observations: Any, hour: Any = None
    ) -> Any:
        run, width, units = self.run, self.layout.reading_dim, self.run.units
        given = observations, actions, next_observations
        now, taken, following = (
            x.detach().cpu().numpy() if torch.is_tensor(x) else x for x in given
        )
        s, a, shape, _ = standard_rows(run, now, taken, hour)
        following = checked_rows(run.data.with_clock(following, hour), width, "next observations")
        if shape not in (following.shape[:-1], following.shape[1:-1]):
            raise MorecError(
                f"The observations have {shape} rows, and the next ones {following.shape[:-1]}. "
                "Give each the same number."
            )
        scores = torch.empty(0)
        if following.size:
            reading = torch.tensor(units.observations(following)).float().view(-1, width)
            rows = s, a, reading
            if any(torch.is_tensor(x) and x.requires_grad for x in given):
                rows = self._with_gradients(rows, given)
            scores = self._scores(*rows)
        scores = scores.view(following.shape[:-1])
        tensors = [x for x in given if torch.is_tensor(x)]
        return scores.to(tensors[-1].device) if tensors else scores.numpy()

    def _scores(self, s: Tensor, a: Tensor, reading: Tensor) -> Tensor:
        layout, run, columns = self.layout, self.run, torch.arange(self.layout.reading_dim)
        s, a = (x.repeat(len(reading) // len(x), 1) for x in (s, a))
        # The model and the reward saw these columns hold still.
        still = torch.isin(columns, torch.tensor(run.units.held)) | (
            columns >= run.data.state_count
        )
        reading = torch.where(still, s[:, : len(columns)], reading)
        s_next = torch.cat([reading, layout.unchanged(s, a)[:, len(columns) :]], dim=1)
        return in_chunks(self.network, s, a, s_next)

    def _with_gradients(self, rows: tuple[Tensor, ...], given: tuple[Any, ...]) -> Any:
        """The same standard rows, each with the slope of its conversion from the given ones."""
        units, data = self.run.units, self.run.data
        is_plain = self.layout.history == 1 and not (units.choices or data.about.clock)
        if not is_plain or {"model", "dynamics_reward"} & set(self.run.functions):
            raise MorecError(
                "No gradient passes through a history, a discrete action, the time of day or a "
                "function of your own. Detach the tensors."
            )
        half = (units.action_high - units.action_low) / 2
        per_reading, per_action = units.seen / units.obs_scale, 1 / np.where(half > 0, half, np.inf)
        found = []
        for standard, x, slope in zip(
            rows, given, (per_reading, per_action, per_reading), strict=True
        ):
            own = torch.as_tensor(x).cpu().reshape(standard.shape)
            found.append(standard + ((own - own.detach()) * torch.tensor(slope)).float())
        return found

"""The reward of `morec.plant.aims`, for a model's states. It is known where no log has been."""

from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from morec.plant.aims import Bands, Prices, cost_of
from morec.plant.cost import Cost
from morec.plant.laws import error_map
from morec.plant.meters import Meters
from morec.runs.folder import Run
from morec.runs.sample import layout_of, on_device
from morec.runs.stages import restore

SAVING = 0.1  # of the logged cost, which is worth as much wear as the logs' whole error is
SMOOTHING = 0.1  # of an error's kink, in the logs' mean errors
MARGIN, SOFTNESS = 0.01, 0.015  # of a band's width: practice keeps so far inside, round a soft edge
LARGEST_COST = 1e3  # times the usual one, where a model's state divides by nearly nothing


def new_meters(run: Run) -> Meters:
    data = run.data
    return Meters(
        data.obs_dim - len(data.about.set_point), run.units.action_width, len(data.about.metered)
    )


class Objective:
    """States and actions are in standard units, and all results in the data's own."""

    def __init__(self, run: Run, s_next: Tensor) -> None:
        """`s_next` are logged states, whose errors are the usual ones."""
        units, self.about = run.units, vars(run.data.about)
        bands, prices = Bands.of(self.about), Prices.of(self.about)
        tensor = partial(on_device, device=s_next.device)
        self.matrix, self.offset = map(tensor, error_map(run, layout_of(run).obs_dim))
        self.error_prices, self.band_prices, self.widths = map(tensor, prices[:3])
        self.banded = tensor(
            np.eye(len(self.matrix))[:, bands.columns] * units.obs_scale[bands.columns]
        )
        self.low, self.high = (
            tensor((x - units.obs_mean[bands.columns]).clip(-1e30, 1e30)) for x in bands[1:]
        )
        standard = (
            (x - units.obs_mean[bands.columns]) / units.obs_scale[bands.columns] for x in bands[1:]
        )
        self.standard_bands = list(zip(bands.columns, *(x.tolist() for x in standard), strict=True))
        self.shift, self.scale = float(units.reward_shift), float(units.reward_scale)
        least = 1e-6 * self.matrix.abs().amax(dim=0)
        self.logged_errors = self.errors(s_next).abs().mean(dim=0) + least
        # What one step of the logs leaves to gain. Wear and doubt are priced in it.
        self.unit = float(self.logged_errors @ self.error_prices)
        self.unit += SAVING * prices.usual * bool(self.about["cost"] or not self.about["target"])

        self.expression = Cost(self.about["cost"]) if self.about["cost"] else None
        self.largest_cost, self.meters = LARGEST_COST * prices.usual, None
        if self.about["metered"]:
            self.meters = (
                restore(new_meters(run), run, "meters").requires_grad_(False).to(s_next.device)
            )
        self.obs_mean, self.obs_scale = tensor(units.obs_mean), tensor(units.obs_scale)
        # An action is linear in its standard columns, also where it is a share of several levels.
        spans = zip(units.all_levels, units.action_low, units.action_high, strict=True)
        steps = np.concatenate([levels or [high - low] for levels, low, high in spans]) / 2
        self.to_actions = tensor(steps[:, None] * units.spread.T)
        self.least_actions = tensor(units.action_low * ~units.discrete)

    @property
    def best_reward(self) -> float:
        return np.inf if self.expression else -self.shift / self.scale

    def errors(self, s: Tensor) -> Tensor:
        """Each set point less its state: (..., targets)."""
        return s @ self.matrix + self.offset

    def beyond(self, s: Tensor) -> Tensor:
        """How far each banded state is outside its band, or less than 0 inside: (..., bands)."""
        values = s @ self.banded
        return torch.maximum(self.low - values, values - self.high)

    def cost(self, s: Tensor, a: Tensor) -> Tensor:
        if self.expression is None:
            return 0 * a[..., 0]
        readings = s[..., : len(self.obs_mean)] * self.obs_scale + self.obs_mean
        actions = (a + 1) @ self.to_actions + self.least_actions
        metered = self.meters(s, a) if self.meters else None
        cost: Tensor = cost_of(self.about, self.expression, readings, actions, metered)
        return cost.nan_to_num(self.largest_cost).clamp(-self.largest_cost, self.largest_cost)

    def reward(self, s: Tensor, a: Tensor, s_next: Tensor) -> Tensor:
        """In standard units."""
        loss = self.errors(s_next).abs() @ self.error_prices + self.cost(s, a)
        return (-loss - self.beyond(s_next).relu() @ self.band_prices - self.shift) / self.scale

    def smooth_loss(self, s: Tensor, a: Tensor, s_next: Tensor) -> Tensor:
        """For gradients, in `unit`s. It keeps a margin inside each band for the model's errors."""
        errors = (self.errors(s_next).square() + (SMOOTHING * self.logged_errors) ** 2).sqrt()
        edge = SOFTNESS * self.widths
        outside = edge * F.softplus((self.beyond(s_next) + MARGIN * self.widths) / edge)
        return (
            errors @ self.error_prices + outside @ self.band_prices + self.cost(s, a)
        ) / self.unit

"""`morec.estimate`: a run's judge, for anyone's policy and in the data's own units."""

from collections.abc import Callable, Mapping
from inspect import signature
from typing import Any

import numpy as np
import torch
from torch import Tensor

from morec.data.columns import needs_float64
from morec.errors import MorecError
from morec.judge.verdict import outcome, supported
from morec.runs import fingerprints
from morec.runs.folder import Run
from morec.runs.sample import layout_of
from morec.runs.system import System, in_own_units
from morec.seeds import seeded

MOST_CLIPPED = 0.05  # the mean excess of an action over its limits, in half ranges


class Estimate(dict[str, Any]):
    """A policy's return. Its keys are also attributes.

    `low` to `high` is a 90% interval and `mean` its middle. `supported` is false where the logs do
    not bear on what the policy does. `outcome` is "better", "unclear" or "worse" than the logs.
    """

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def estimates(system: System, policies: Mapping[str, Any]) -> dict[str, Estimate]:
    run = system.run
    if not isinstance(policies, Mapping):
        raise MorecError('Give the policies by name, as in estimate(run, {"mine": policy}).')
    for name in fingerprints.changed(run, dict(run.functions)):
        raise MorecError(
            f"{run.folder} was not trained with this {name}, and its judge knows the logs' return "
            f"only as it was trained. Train again with {name}=."
        )
    drivers = [_Driver(run, name, policy) for name, policy in policies.items()]
    judge, own, found = system.judge(), in_own_units(run), {}
    for driver, trial in zip(drivers, judge.estimate(drivers), strict=True):
        if not driver.kept_within_limits:  # so the policy itself acts where no log has been
            trial = trial._replace(unknown=1.0)
        found[driver.name] = Estimate(
            mean=own(trial.mean),
            low=own(trial.low),
            high=own(trial.high),
            supported=supported(trial, judge.logs),
            outcome=outcome(trial, judge.logs),
        )
    return found


class _Driver:
    """A user's policy as the judge calls it: in standard units, once per control step."""

    def __init__(self, run: Run, name: str, policy: Any) -> None:
        self.remembers = callable(getattr(policy, "controller", None))
        if not self.remembers and not callable(policy):
            raise MorecError(
                f"The policy {name!r} is a {type(policy).__name__}. Give a function of the "
                "readings, or an object with a controller(), such as load_policy returns."
            )
        self.run, self.name, self.policy, self.layout = run, name, policy, layout_of(run)
        self.act: Callable[[np.ndarray], Any] | None = None
        self.clipped: list[float] = []
        self.observed = np.array(run.data.observed)
        self.dtype = np.float64 if needs_float64(*self.observed) else np.float32
        logged = run.units.observations(self.observed).astype(np.float32)
        at_an_extreme = np.isclose(run.load("sample")["rows"][:, None, : logged.shape[1]], logged)
        self.switches = at_an_extreme.any(axis=1).all(axis=0) & (logged[0] < logged[1])

    @property
    def kept_within_limits(self) -> bool:
        return bool(np.mean(self.clipped) <= MOST_CLIPPED)

    def __call__(self, s: Tensor) -> Tensor:
        units, (low, high) = self.run.units, self.observed
        readings = units.own_observations(s[:, : self.layout.reading_dim].numpy())
        # The model blurs a column that is only ever on or off, and a rule may test for either.
        readings = np.where(self.switches, np.where(2 * readings > low + high, high, low), readings)
        if not getattr(self.policy, "reads_clock", False):
            readings = np.delete(readings, self.run.data.about.clock, axis=1)
        rows = self.run.config.logs.step if self.remembers else 1
        asked = np.mean([units.actions(self._ask(s, readings)) for _ in range(rows)], axis=0)
        self.clipped.append(float((np.abs(asked) - 1).clip(min=0).mean()))
        return torch.tensor(asked.clip(-1, 1), dtype=torch.float32)

    def _ask(self, s: Tensor, readings: np.ndarray) -> np.ndarray:
        wanted, name = (len(s), self.run.data.action_dim), f"The policy {self.name!r}"
        try:
            with seeded(len(self.clipped)):  # its own draws must not shift the judge's
                self.act = self.act or self._begin(s)
                actions = np.asarray(self.act(readings.astype(self.dtype)), np.float64)
        except Exception as error:
            raise MorecError(
                f"{name} failed on readings of shape {readings.shape}, with "
                f"{type(error).__name__}: {error} It must return actions of shape {wanted}."
            ) from error
        if actions.shape != wanted and (*actions.shape, 1) != wanted:
            raise MorecError(
                f"{name} gave actions of shape {actions.shape} for readings of shape "
                f"{readings.shape}. It must return one row for each, of shape {wanted}."
            )
        if not np.isfinite(actions := actions.reshape(wanted)).all():
            reading = readings[~np.isfinite(actions).all(axis=1)][0].round(4).tolist()
            raise MorecError(f"{name} gave NaN or infinity for {reading}. Make its actions finite.")
        return actions

    def _begin(self, s: Tensor) -> Any:
        takes_over = (
            self.remembers and "last_action" in signature(self.policy.controller).parameters
        )
        if takes_over and self.layout.history > 1:
            applied = self.run.units.own_actions(self.layout.last_action(s).numpy())
            return self.policy.controller(last_action=applied)
        return self.policy.controller() if self.remembers else self.policy

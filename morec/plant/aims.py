"""What --target, --band and --cost ask for, and the reward that stands for all three."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from morec.data.columns import narrow
from morec.data.transitions import Transitions
from morec.errors import MorecError
from morec.plant.cost import Cost
from morec.plant.tables.spec import key_of

# A state that is outside its band by the band's width costs so many times the logs' usual row.
PENALTY = 30.0


def reading_names(about: Mapping[str, Any]) -> list[str]:
    return [name for role in ("state", "context", "set_point") for name in about.get(role, ())]


class Aims(NamedTuple):
    columns: list[int]  # of the targeted states
    logged: list[int | None]  # of each one's set point, or None where it is a fixed value
    values: np.ndarray  # the fixed ones, and 0 for the others

    @staticmethod
    def of(about: Mapping[str, Any]) -> "Aims":
        names, target = reading_names(about), about.get("target", {})
        return Aims(
            [names.index(name) for name in target],
            [names.index(x) if isinstance(x, str) else None for x in target.values()],
            np.array([0.0 if isinstance(x, str) else x for x in target.values()]),
        )

    def set_points(self, readings: np.ndarray) -> np.ndarray:
        """(..., readings) -> (..., targets), in the data's own units."""
        is_logged = [column is not None for column in self.logged]
        return np.where(is_logged, readings[..., [x or 0 for x in self.logged]], self.values)

    def errors(self, readings: np.ndarray) -> np.ndarray:
        return self.set_points(readings) - readings[..., self.columns]

    def misses(self, data: Transitions) -> np.ndarray:
        """How far each row's action left each state from its set point."""
        return np.abs(self.set_points(data.observations) - data.next_observations[:, self.columns])


class Bands(NamedTuple):
    columns: list[int]
    low: np.ndarray  # infinite where there is no limit
    high: np.ndarray

    @staticmethod
    def of(about: Mapping[str, Any]) -> "Bands":
        band = about.get("band", {})
        low, high = np.array([*band.values()], float).reshape(-1, 2).T
        return Bands(
            [about["state"].index(name) for name in band],
            np.where(np.isnan(low), -np.inf, low),
            np.where(np.isnan(high), np.inf, high),
        )

    def outside(self, readings: np.ndarray) -> np.ndarray:
        """By how much, in each state's own units: (..., bands)."""
        values = readings[..., self.columns]
        return np.abs(values - values.clip(self.low, self.high))


class Prices(NamedTuple):
    """The reward is minus the cost, less each error and each excursion at its price."""

    errors: list[float]
    excursions: list[float]
    widths: list[float] = []  # of the bands, but no more than the logged range  # noqa: RUF012
    usual: float = 1.0  # the size of the cost, or else of the priced errors, on a logged row

    @staticmethod
    def of(about: Mapping[str, Any]) -> "Prices":
        """Without stored ones, errors are summed in their own units."""
        return Prices(
            **about.get("prices")
            or {"errors": [1.0] * len(about.get("target", ())), "excursions": []}
        )

    @staticmethod
    def fit(data: Transitions) -> "Prices":
        about, bands = data.about, Bands.of(data.about)
        logged = Aims.of(about).misses(data).mean(axis=0, dtype=np.float64)
        logged = np.where(logged > 0, logged, 1.0)
        weights = np.array([about.get("weight", {}).get(x, 1.0) for x in about.get("target", ())])
        # A single target keeps its own units, and so does a cost.
        usual = float(logged[0]) if len(logged) == 1 else 1.0
        if "cost" in about:
            usual = float(np.abs(logged_cost(data)).mean()) or 1.0
        else:
            weights = weights / weights.sum()
        spans = np.ptp(data.observations[:, bands.columns], axis=0)
        widths = np.minimum(bands.high - bands.low, np.where(spans > 0, spans, 1.0))
        prices = usual * weights / logged, PENALTY * usual / widths, widths
        errors, excursions, widths = (x.tolist() for x in prices)
        return Prices(errors, excursions, widths, usual)


def cost_of(about: Mapping[str, Any], cost: Cost, readings: Any, actions: Any, metered: Any) -> Any:
    """For arrays or tensors in the data's own units."""
    groups = zip(
        (reading_names(about), about["action"], about.get("metered", ())),
        (readings, actions, metered),
        strict=True,
    )
    columns = {key_of(name): x[..., i] for names, x in groups for i, name in enumerate(names)}
    return cost(lambda name: columns[key_of(name)])


def logged_cost(data: Transitions) -> np.ndarray:
    s, a = (x.astype(np.float64) for x in (data.observations, data.actions))
    try:
        with np.errstate(all="ignore"):
            cost = cost_of(data.about, Cost(data.about["cost"]), s, a, data.extra.get("metered"))
    except ZeroDivisionError:
        cost = np.full(len(data), np.inf)
    if len(bad := np.flatnonzero(~(np.abs(cost) < 1e30))):
        raise MorecError(
            f"The cost {data.about['cost']!r} is not finite on {len(bad):,} of {len(data):,} rows. "
            "Do not divide by a column that reaches zero."
        )
    return np.asarray(cost)


def priced(data: Transitions) -> Transitions:
    """The data with the reward of its objective, whose prices come from these rows."""
    prices, bands = Prices.fit(data), Bands.of(data.about)
    outside = bands.outside(data.next_observations)
    for name, column, always in zip(
        data.about.get("band", ()), bands.columns, outside.min(axis=0) > 0, strict=True
    ):
        if always:
            values = data.observations[:, column]
            raise MorecError(
                f"{name} is never inside its band: the logs hold {values.min():g} to "
                f"{values.max():g}. Check the band's units, or log the plant inside it."
            )
    loss = Aims.of(data.about).misses(data) @ prices.errors + outside @ prices.excursions
    [rewards] = narrow(-loss - (logged_cost(data) if "cost" in data.about else 0))
    return replace(data, rewards=rewards, about=data.about | {"prices": prices._asdict()})

"""A room with a heat pump, in rows of 15 minutes, under a price that changes with the hour."""

from collections.abc import Callable
from typing import Any

import numpy as np

Array = np.ndarray
HOURS = 0.25  # per row
AIR, SLAB = 2.0, 15.0  # heat capacities, kWh/K
AIR_TO_SLAB, AIR_TO_OUTSIDE = 1.5, 0.22  # kW/K
MOST_HEAT, BAND = 10.0, (20.0, 24.0)  # kW, °C
LOGGED_ROWS = 8 * 7 * 96
COLUMNS = ("room", "outside", "sun", "price", "hour_sine", "hour_cosine")


def run(act: Callable[[Array], Array], rows: int, episodes: int, seed: int) -> dict[str, Array]:
    """(rows, episodes, ·) each. A row pays its electricity, and 1 € per K·h outside the band."""
    rng, steps = np.random.default_rng(seed), []
    air, slab = np.full((2, episodes), 21.0)
    weather = rng.normal(0, 2.8, episodes)
    for row in range(rows):
        hour = row * HOURS % 24
        if hour == 0:
            noon_sun = rng.uniform(50, 500, episodes)
        weather = 0.997 * weather + rng.normal(0, 0.22, episodes)
        outside = 3 + weather + 4 * np.sin((hour - 9) * np.pi / 12)
        sun = noon_sun * np.sin((hour - 7) * np.pi / 10) * (7 < hour < 17)
        price = 0.45 if 16 <= hour < 21 else 0.22 if 6 <= hour < 22 else 0.1
        clock = np.sin(hour * np.pi / 12), np.cos(hour * np.pi / 12)
        measured = air + rng.normal(0, 0.04, episodes)
        reading = np.column_stack(np.broadcast_arrays(measured, outside, sun, price, *clock))
        action = np.clip(act(reading), 0, 100)
        heat = MOST_HEAT * action[:, 0] / 100
        free = 0.3 + 0.3 * (8 < hour < 22) + rng.normal(0, 0.1, episodes) + 0.003 * sun
        stored = AIR_TO_SLAB * (air - slab)
        air = air + HOURS / AIR * (heat + free - stored - AIR_TO_OUTSIDE * (air - outside))
        slab = slab + HOURS / SLAB * stored
        cost = price * heat / (3 + 0.07 * outside) + np.abs(air - np.clip(air, *BAND))
        steps.append((reading, action, -HOURS * cost))
    names = "readings", "actions", "rewards"
    return dict(zip(names, map(np.array, zip(*steps, strict=True)), strict=True))


def occupants(seed: int) -> Callable[[Array], Array]:
    """The logged PI controller, whose set point is changed every ten hours."""
    rng, row, integral, wanted = np.random.default_rng([seed, 1]), 0, np.array(35.0), np.zeros(1)

    def act(reading: Array) -> Array:
        nonlocal row, integral, wanted
        if row % 40 == 0:
            wanted = rng.choice([20.5, 21, 21.5, 22, 22.5, 23.5], (len(reading), 1))
        row, push = row + 1, 12 * (wanted - reading[:, :1])
        action = integral + push
        integral = integral + push / 16 * ((action > 0) & (action < 100))
        return action

    return act


def thermostat(wanted: float, preheat: float = 0.0) -> Callable[[Array], Array]:
    """A proportional controller, which may store heat while the price is low."""
    return lambda x: 35 + 50 * (wanted + preheat * (x[:, 3:4] < 0.15) - x[:, :1])


def logs() -> Any:
    import pandas as pd

    record = {key: x[:, 0] for key, x in run(occupants(0), LOGGED_ROWS, 1, 0).items()}
    table = pd.DataFrame(record["readings"].round(4), columns=list(COLUMNS))
    return table.assign(heat=record["actions"][:, 0].round(1), reward=record["rewards"])

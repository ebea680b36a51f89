"""A room with a heat pump, in rows of 15 minutes, under a price that changes with the hour."""

import csv
from collections.abc import Callable
from pathlib import Path

import numpy as np

Array = np.ndarray
HOURS = 0.25  # per row
AIR, SLAB = 2.0, 15.0  # heat capacities, kWh/K
AIR_TO_SLAB, AIR_TO_OUTSIDE = 1.5, 0.22  # kW/K
MOST_HEAT, BAND = 10.0, (20.0, 24.0)  # kW, °C
LOGGED_ROWS = 8 * 7 * 96
COLUMNS = ("room", "outside", "sun", "price", "hour_sine", "hour_cosine")


def run(act: Callable[[Array], Array], rows: int, episodes: int, seed: int) -> dict[str, Array]:
    """(rows, episodes, ·) each, from midnight. `outside` is in kelvins beyond the band."""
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
        power = heat / (3 + 0.07 * outside)
        steps.append((reading, action, power, price * power, np.abs(air - np.clip(air, *BAND))))
    names = "readings", "actions", "kW", "euros_per_hour", "outside"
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


def logged(seed: int) -> dict[str, Array]:
    """Eight weeks under the occupants' controller."""
    return {key: x[:, 0] for key, x in run(occupants(seed), LOGGED_ROWS, 1, seed).items()}


def write_logs(folder: Path, seed: int = 0) -> None:
    record = logged(seed)
    times = np.datetime64("2026-01-05T00:00") + np.arange(LOGGED_ROWS) * int(60 * HOURS)
    values = np.column_stack([record["readings"][:, :4], record["actions"], record["kW"]]).round(2)
    folder.mkdir(parents=True)
    with (folder / "winter.csv").open("w", newline="", encoding="utf-8") as file:
        rows = ([time, *row] for time, row in zip(times, values, strict=True))
        csv.writer(file).writerows([["time", *COLUMNS[:4], "heat", "kW"], *rows])

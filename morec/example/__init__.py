"""Simulated plants and their logs, for the tutorial: a tank, a room, and a building."""

import csv
from pathlib import Path

import numpy as np

INTERVAL = 5  # seconds
ROWS = 300
LOGS = 10


def next_level(level: np.ndarray, pump: np.ndarray) -> np.ndarray:
    """Level in cm, pump in %. The outflow follows Torricelli's law."""
    return np.maximum(level + 0.06 * pump - 0.45 * np.sqrt(level), 0)


def operator(level: np.ndarray, habit: float) -> np.ndarray:
    """Aims for 50 cm, but gently, and with a setting of their own that changes now and then."""
    return np.clip(habit + 0.5 * (50 - level), 0, 100)


def write_logs(folder: Path, seed: int = 0) -> None:
    rng = np.random.default_rng(seed)
    folder.mkdir(parents=True)
    for day in range(1, LOGS + 1):
        level = np.array(rng.uniform(10, 90))
        habits = np.repeat(rng.uniform(5, 95, ROWS // 15), 15)
        with (folder / f"day{day:02}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["time", "level", "pump"])
            for row, habit in enumerate(habits):
                reading = np.round(level + rng.normal(0, 0.1), 1)
                pump = np.round(operator(reading, habit))
                writer.writerow([row * INTERVAL, reading, pump])
                level = next_level(level, pump)


def next_room(state: np.ndarray, valve: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """The room's and the radiator's temperature in °C, five minutes later. The valve is in %."""
    room, radiator = state.T
    heat = 0.02 * (radiator - room)
    following = room + heat - 0.025 * (room - outside), radiator + 0.08 * valve.T[0] - 10 * heat
    return np.column_stack(following)


def write_room_logs(folder: Path, seed: int = 0) -> None:
    """Three weeks under a sluggish PI controller. Twice a week, someone sets the valve by hand."""
    rng, rows = np.random.default_rng(seed), 7 * 288
    folder.mkdir(parents=True)
    for week in range(1, 4):
        wanted = np.repeat(rng.integers(18, 24, rows // 96), 96)
        weather = np.interp(np.arange(rows), np.linspace(0, rows, 15), rng.uniform(0, 10, 15))
        outside = np.round(weather - 3 * np.cos(np.arange(rows) * 2 * np.pi / 288), 1)
        manual = rng.integers(rows, size=2)
        state = np.array([[20.0, 40]])
        integral = 50.0
        valve = 50.0
        with (folder / f"week{week}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["time", "room", "outside", "wanted", "valve"])
            for row in range(rows):
                room = round(state[0, 0] + rng.normal(0, 0.03), 2)
                if row in manual:
                    valve = integral = rng.uniform(30, 70)
                elif not ((manual < row) & (row < manual + 36)).any():
                    integral = np.clip(integral + 0.15 * (wanted[row] - room), 0, 100)
                    valve = np.clip(integral + 6 * (wanted[row] - room), 0, 100)
                writer.writerow([300 * row, room, outside[row], wanted[row], round(valve, 1)])
                state = next_room(state, np.array([[round(valve, 1)]]), outside[row])

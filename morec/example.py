"""`python -m morec.example FOLDER` writes the tutorial's logs: a simulated water tank."""

import argparse
import csv
import sys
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


def main() -> None:
    parser = argparse.ArgumentParser("python -m morec.example", description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder")
    folder = parser.parse_args().folder
    try:
        write_logs(folder)
    except OSError as error:
        sys.exit(f"Cannot write to {folder} ({error.strerror}). Name a new folder.")
    print(f"Wrote {LOGS} logs of {ROWS} rows to {folder}.")


if __name__ == "__main__":
    main()

"""Three simulated plants, each with a mediocre controller that logs it and a well-tuned one."""

import csv
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import differential_evolution

from morec import example

Array = np.ndarray
Controller = Callable[[Array], Array]  # readings (B, S) -> actions (B, A); it may keep state
EPISODES, STEPS = 16, 200
HOLD = 12  # rows between the changes that operators make to the mediocre controller's output


@dataclass(frozen=True)
class Plant:
    """Its hidden state begins with the true values of the readings."""

    states: tuple[str, ...]
    actions: tuple[str, ...]
    target: tuple[float, ...]
    limits: tuple[float, float]
    start: Callable[[np.random.Generator, int], Array]
    advance: Callable[[Array, Array], Array]
    noise: float
    resolution: float
    mediocre: Callable[[Array], Array]
    meddling: float  # the size of the operators' changes

    def run(self, controller: Controller, seed: int, episodes: int) -> tuple[Array, Array, float]:
        """Readings and actions, (steps, episodes, columns), and the mean true return."""
        rng, size = np.random.default_rng(seed), len(self.states)
        hidden, readings, actions, total = self.start(rng, episodes), [], [], 0.0
        for _ in range(STEPS):
            noisy = hidden[:, :size] + rng.normal(0, self.noise, (episodes, size))
            readings.append(np.round(noisy / self.resolution) * self.resolution)
            actions.append(np.clip(controller(readings[-1]), *self.limits))
            hidden = self.advance(hidden, actions[-1])
            total -= np.abs(hidden[:, :size] - self.target).sum(axis=1).mean()
        return np.array(readings), np.array(actions), total

    def true_return(self, controller: Controller) -> float:
        return self.run(controller, seed=12345, episodes=64)[2]

    def logging_controller(self, seed: int) -> Controller:
        rng, calls, offset = np.random.default_rng([seed, 1]), 0, np.zeros(0)

        def act(reading: Array) -> Array:
            nonlocal calls, offset
            if calls % HOLD == 0:
                offset = rng.uniform(-1, 1, (len(reading), len(self.actions))) * self.meddling
            calls += 1
            return self.mediocre(reading) + offset

        return act

    def write_log(self, path: Path, seed: int) -> None:
        readings, actions, _ = self.run(self.logging_controller(seed), seed, EPISODES)
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["run", *self.states, *self.actions])
            for episode in range(EPISODES):
                rows = np.column_stack([readings[:, episode], actions[:, episode]])
                writer.writerows([episode, *(f"{value:.6g}" for value in row)] for row in rows)

    def pid(self, gains: Array) -> Controller:
        """Gains in units of the action range: a bias, and P, I and D matrices."""
        (low, high), count = self.limits, len(self.actions)
        bias, (p, i, d) = gains[:count], gains[count:].reshape(3, len(self.states), count)
        integral, last = 0.0, None

        def act(reading: Array) -> Array:
            nonlocal integral, last
            error = (self.target - reading) / 50
            change, last = 0 * error if last is None else error - last, error
            output = bias + 10 * error @ p + integral + 10 * change @ d
            integral = integral + 0.2 * (error @ i) * (np.abs(output - 0.5) < 0.5)
            return low + (high - low) * output

        return act

    def tuned_gains(self) -> Array:
        """A PID controller optimised in the true plant, which MOREC never sees."""
        count = len(self.actions)
        bounds = [(0, 1)] * count + [(-3, 3)] * (3 * len(self.states) * count)
        best = differential_evolution(
            lambda gains: -self.run(self.pid(gains), seed=54321, episodes=16)[2],
            bounds, popsize=4 if count > 1 else 8, maxiter=40, polish=False, rng=0,
        )  # fmt: skip
        return np.asarray(best.x)


def _oven(hidden: Array, power: Array) -> Array:
    """Temperature, then the five actions still on their way."""
    heated = hidden[:, :1] + (20 + 2.5 * hidden[:, -1:] - hidden[:, :1]) / 40
    return np.column_stack([heated, power, hidden[:, 1:-1]])


def _mixer(hidden: Array, valves: Array) -> Array:
    """Hot and cold water fill a draining vessel: volume in litres, temperature in K."""
    volume, temperature = hidden.T
    inflow = 2 * valves
    heat = (inflow * (np.array([350.0, 285.0]) - temperature[:, None])).sum(axis=1)
    return np.column_stack([0.96 * volume + inflow.sum(axis=1), temperature + heat / volume])


PLANTS = {
    "tank": Plant(  # nonlinear
        states=("level",),
        actions=("pump",),
        target=(50.0,),
        limits=(0, 100),
        start=lambda rng, n: rng.uniform(10, 90, (n, 1)),
        advance=example.next_level,
        noise=0.1,
        resolution=0.1,
        mediocre=lambda level: example.operator(level, 40),
        meddling=45,
    ),
    "oven": Plant(  # a delay of five steps, and a sensor that reads whole degrees
        states=("temperature",),
        actions=("power",),
        target=(160.0,),
        limits=(0, 100),
        start=lambda rng, n: (
            rng.uniform(30, 70, (n, 1)) * [2.5, 1, 1, 1, 1, 1] + [20, 0, 0, 0, 0, 0]
        ),
        advance=_oven,
        noise=0.2,
        resolution=1.0,
        mediocre=lambda temperature: 48 + 0.3 * (160 - temperature),
        meddling=45,
    ),
    "mixer": Plant(  # two coupled inputs, and two targets
        states=("volume", "temperature"),
        actions=("hot", "cold"),
        target=(50.0, 315.0),
        limits=(0, 1),
        start=lambda rng, n: rng.uniform([30, 300], [70, 335], (n, 2)),
        advance=_mixer,
        noise=0.05,
        resolution=0.01,
        mediocre=lambda x: 0.5 + (315 - x[:, 1:]) * [0.005, -0.005] + [0.1, -0.1],
        meddling=0.45,
    ),
}

"""Simulated plants in ordinary service: a PI loop, set-point changes, loads and manual spells."""

import csv
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from morec import example
from morec.errors import MorecError

Array = np.ndarray
Controller = Callable[[Array], Array]  # readings (B, R) -> actions (B, A); it may keep state
Start = Callable[[Array], Controller]  # from the action now applied
LOGGED_ROWS, LEVELS, SETTLING_ROWS = 6000, 6, 400
MANUAL_EVERY, MANUAL_ROWS = 600, 40


class Record(NamedTuple):
    """(rows, episodes, ·) each."""

    readings: Array
    actions: Array
    errors: Array  # true ones, after each row's action
    tripped: Array  # (rows, episodes), at or before that row's end


@dataclass(frozen=True)
class Loop:
    """Its hidden state begins with the states' true values. The first states are targets."""

    states: tuple[str, ...]
    actions: tuple[str, ...]
    set_points: tuple[tuple[float, float], ...]  # each target's range
    limits: tuple[float, float]
    max_move: float
    rest: tuple[float, ...]  # a hidden state near the middle of the range
    advance: Callable[[Array, Array, Array], Array]  # hidden state, action, disturbance
    disturbance: tuple[float, float, float]  # its mean, spread, and rows of memory
    noise: float
    resolution: float
    logged_gains: tuple[float, ...]  # the P matrix and then the I matrix, (targets, actions) each
    context: tuple[str, ...] = ()  # the disturbance's column, if it is measured
    trip: float = np.inf  # of the first state
    dwell: int = 100  # rows between set-point changes
    episode: int = 1000
    rest_action: Any = field(default=50.0)

    @property
    def targets(self) -> dict[str, str]:
        return {name: f"{name}_sp" for name in self.states[: len(self.set_points)]}

    def pi(self, gains: Array, limited: bool = True) -> Start:
        """In velocity form, which cannot wind up. `gains` may hold one row per episode."""
        count, most = len(self.set_points), self.max_move if limited else np.inf
        p, i = np.moveaxis(np.reshape(gains, (-1, 2, count, len(self.actions))), 1, 0)

        def start(action: Array) -> Controller:
            integral, last = action, action

            def act(reading: Array) -> Array:
                nonlocal integral, last
                error = (reading[:, -count:] - reading[:, :count])[..., None]
                wanted = integral + (error * p).sum(axis=1)
                last = np.clip(np.clip(wanted, last - most, last + most), *self.limits)
                change = (error * i).sum(axis=1)
                integral = integral + change * (change * (wanted - last) <= 0)
                return last

            return act

        return start

    def scenario(
        self, rng: np.random.Generator, rows: int, episodes: int, logged: bool
    ) -> tuple[Array, Array]:
        """Set points and the disturbance. Operators use a few round levels, and tests any."""
        low, high = np.array(self.set_points).T
        shares = rng.uniform(size=(rows, episodes, len(low)))
        shares = np.floor(shares * LEVELS) / (LEVELS - 1) if logged else shares
        changes = rng.uniform(0.5, 1.5, (rows // self.dwell * 2 + 2, *shares.shape[1:])).cumsum(0)
        held = (np.arange(rows)[:, None, None, None] > (changes - 0.5) * self.dwell).sum(axis=1)
        mean, spread, memory = self.disturbance
        load = np.zeros((rows + 1, episodes))
        load[0] = rng.normal(size=episodes)
        for row, kick in enumerate(rng.normal(size=(rows, episodes))):
            load[row + 1] = (1 - 1 / memory) * load[row] + (2 / memory) ** 0.5 * kick
        points = low + (high - low) * np.take_along_axis(shares, held, axis=0)
        return points, mean + spread * np.tanh(load[1:] / 2) * 2

    def run(self, start: Start, points: Array, load: Array, seed: int, gain: float = 1.0) -> Record:
        """The logged controller first brings the plant to rest in the middle of its range."""
        rng, episodes, count = np.random.default_rng(seed), load.shape[1], len(self.set_points)
        hidden = np.tile(self.rest, (episodes, 1)).astype(float)
        action = np.ones((episodes, len(self.actions))) * self.rest_action
        middle = np.tile(np.mean(self.set_points, axis=1), (episodes, 1))
        act, tripped, rows = self.pi(np.array(self.logged_gains) / 2)(action), load[0] > np.inf, []
        for row in range(-SETTLING_ROWS, len(load)):
            act = start(action) if row == 0 else act
            wanted, now = middle if row < 0 else points[row], load[max(row, 0)]
            noisy = hidden[:, : len(self.states)] + rng.normal(
                0, self.noise, (episodes, len(self.states))
            )
            measured = np.round(noisy / self.resolution) * self.resolution
            reading = np.column_stack([measured, *[now.round(2)] * len(self.context), wanted])
            action = np.clip(act(reading), *self.limits)
            felt = self.limits[0] + gain * (action - self.limits[0])
            hidden = self.advance(hidden, felt, now)
            if row >= 0:
                tripped = tripped | (hidden[:, 0] > self.trip)
                rows.append((reading, action, wanted - hidden[:, :count], tripped))
        return Record(*map(np.array, zip(*rows, strict=True)))

    def operated(self, seed: int) -> Start:
        """The logged PI controller. Now and then an operator holds the action somewhere else."""
        rng = np.random.default_rng([seed, 1])
        automatic = self.pi(np.array(self.logged_gains), False)

        def start(action: Array) -> Controller:
            acts = [automatic(row[None]) for row in action]
            left, held = np.zeros(len(action)), action.copy()

            def act(reading: Array) -> Array:
                for k in range(len(held)):
                    if left[k] <= 0 and rng.random() < 1 / MANUAL_EVERY:
                        moved = held[k] + rng.uniform(-0.15, 0.15, held.shape[1]) * np.ptp(
                            self.limits
                        )
                        left[k], held[k] = MANUAL_ROWS, np.clip(moved, *self.limits)
                        acts[k] = automatic(held[k : k + 1].copy())
                    elif left[k] <= 0:
                        held[k] = acts[k](reading[k : k + 1])[0]
                    left[k] -= 1
                return held.round(2)

            return act

        return start

    def write_logs(self, folder: Path, seed: int) -> None:
        episodes = LOGGED_ROWS // self.episode * (1 if self.trip == np.inf else 4)
        rng = np.random.default_rng([seed, 2])
        record = self.run(
            self.operated(seed), *self.scenario(rng, self.episode, episodes, True), seed
        )
        folder.mkdir(parents=True, exist_ok=True)
        header = [
            "time",
            *self.states,
            *self.context,
            *self.targets.values(),
            *self.actions,
            "trip",
        ]
        left = LOGGED_ROWS
        for episode in range(episodes):
            readings, actions, _, tripped = (x[:, episode] for x in record)
            rows = min(left, int(tripped.argmax()) + 1 if tripped.any() else len(tripped))
            table = np.column_stack([np.arange(len(tripped)), readings, actions, tripped])[:rows]
            if rows > 1:
                with (folder / f"log{episode:02}.csv").open(
                    "w", newline="", encoding="utf-8"
                ) as file:
                    csv.writer(file).writerows(
                        [header, *([f"{x:.7g}" for x in row] for row in table)]
                    )
            left -= rows


def _dryer(hidden: Array, steam: Array, feed: Array) -> Array:
    """Outlet temperature, drum temperature, then the eight actions still on their way."""
    outlet, drum = hidden[:, :2].T
    following = [outlet + (drum - outlet) / 4, drum + (40 + 0.8 * hidden[:, -1] + feed - drum) / 15]
    return np.column_stack([*following, steam, hidden[:, 2:-1]])


def _vessel(hidden: Array, valve: Array, demand: Array) -> Array:
    """Pressure in bar, behind a slow valve whose flow grows with the square of its opening."""
    pressure, opening = hidden.T
    flow = 1.1 * (opening / 100) ** 2 - 0.12 * demand * np.sqrt(np.maximum(pressure, 0))
    return np.column_stack([pressure + 0.5 * flow, opening + (valve[:, 0] - opening) / 4])


def _blender(hidden: Array, valves: Array, supply: Array) -> Array:
    """Hot and cold water fill a draining vessel: its temperature in °C, and its level in cm."""
    (temperature, level), (hot, cold) = hidden.T, 0.02 * valves.T
    heat = hot * (supply - temperature) + cold * (12 - temperature)
    following = level + hot + cold - 0.28 * np.sqrt(level)
    return np.column_stack([temperature + heat / (level + 5), np.maximum(following, 0)])


def _column(hidden: Array, flows: Array, feed: Array) -> Array:
    """Wood and Berry's (1973) still, in minutes: two purities, four lags, and seven past flows."""
    sent = np.concatenate([flows[:, None] - 50, hidden[:, 6:].reshape(len(hidden), -1, 2)], axis=1)
    arrived = sent[:, [1, 3, 7, 3], [0, 1, 0, 1]] * [0.128, -0.189, 0.066, -0.194]
    lags = hidden[:, 2:6] + (arrived - hidden[:, 2:6]) / [16.7, 21, 10.9, 14.4]
    purities = lags.reshape(-1, 2, 2).sum(axis=2) + [90, 10] + feed[:, None] * [0.4, 0.5]
    return np.column_stack([purities, lags, sent[:, :-1].reshape(len(hidden), -1)])


def _neutraliser(hidden: Array, valve: Array, acid: Array) -> Array:
    """The pH, the excess of base, and the flow on its way. From pH 7 to 9 the gain falls 7-fold."""
    excess = hidden[:, 1] + ((hidden[:, -1] - 35) / 4 - acid - hidden[:, 1]) / 10
    return np.column_stack([7 + 0.75 * np.arcsinh(excess), excess, valve, hidden[:, 2:-1]])


def _outside(package: str) -> Any:
    try:
        return __import__(package, fromlist=["_"])
    except ImportError as error:
        name = package.partition(".")[0]
        raise MorecError(f"This plant is {name}'s. Run `pip install {name}`.") from error


def _tclab(hidden: Array, heaters: Array, room: Array) -> Array:
    """Five seconds of the tclab package's emulator, whose equations also take arrays."""
    lab = object.__new__(_outside("tclab").TCLabModel)  # its constructor only prints and sets these
    vars(lab).update(Ta=room, _P1=200.0, _P2=100.0, maxstep=1.0, tlast=0.0)
    (lab._T1, lab._T2, lab._H1, lab._H2), (lab._Q1, lab._Q2) = hidden.T.copy(), heaters.T
    lab.update(5.0)
    return np.column_stack([lab._T1, lab._T2, lab._H1, lab._H2])


def _reactor(hidden: Array, coolant: Array, feed: Array) -> Array:
    """Six seconds of pcgym's stirred tank. The concentration is in mmol/L, and Euler steps do."""
    model = _outside("pcgym.model_classes").cstr(int_method="casadi")
    x, inputs = hidden.T / [[1000], [1]], np.array([coolant[:, 0], feed, np.ones_like(feed)])
    for _ in range(5):
        x = np.minimum(x + 0.02 * np.array(model(x, inputs)), [[1], [380]]).clip(0)
    return x.T * [1000, 1]


LOOPS = {
    "room": Loop(  # a measured disturbance
        ("room",), ("valve",), ((18, 23),), (0, 100), 15, (20.5, 40), example.next_room,
        (5, 4, 150), 0.03, 0.01, (6, 0.15), context=("outside",),
    ),
    "dryer": Loop(  # a delay of eight rows, and a disturbance that nobody measures
        ("outlet",), ("steam",), ((65, 95),), (0, 100), 15, (80, 80, *[50] * 8), _dryer,
        (0, 2, 300), 0.1, 0.1, (0.25, 0.02), dwell=120,
    ),
    "vessel": Loop(  # a nonlinear valve, and a trip just above the highest set point
        ("pressure",), ("valve",), ((4, 8.5),), (0, 100), 15, (6.25, 52), _vessel,
        (1, 0.05, 200), 0.02, 0.01, (4, 0.5), trip=9.2, episode=400,
    ),
    "blender": Loop(  # two strongly coupled inputs
        ("temperature", "level"), ("hot", "cold"), ((35, 50), (35, 65)), (0, 100), 15, (42.5, 50),
        _blender, (72, 1.5, 300), 0.05, 0.01, (1.0, 0, 0, 0.8, 0.04, 0, 0, 0.03), dwell=150,
    ),
    "column": Loop(  # coupled, with four dead times and noisy sensors
        ("top", "bottom"), ("reflux", "steam"), ((89.3, 90.7), (9.3, 10.7)), (0, 100), 15,
        (90, 10, *[0] * 18), _column, (0, 0.3, 200), 0.05, 0.01, (15, 0, 0, -4, 1, 0, 0, -0.2),
        dwell=150,
    ),
    "neutraliser": Loop(  # a gain that changes severalfold
        ("pH",), ("base",), ((6.5, 9),), (0, 100), 15, (7.75, 1.2, 40, 40), _neutraliser,
        (0, 0.3, 300), 0.02, 0.01, (2, 0.25),
    ),
    "tclab": Loop(  # two heaters that warm each other, and a coarse sensor
        ("T1", "T2"), ("Q1", "Q2"), ((38, 58), (32, 42)), (0, 100), 20, (48, 37, 48, 37), _tclab,
        (21, 0.7, 500), 0.043, 0.3223, (2, 0, 0, 3, 0.05, 0, 0, 0.08), dwell=150,
    ),
    "reactor": Loop(  # nonlinear, with a measured disturbance
        ("Ca", "T"), ("Tc",), ((850, 920),), (290, 303), 2, (885, 323), _reactor,
        (350, 1.0, 150), 0.1, 0.01, (-0.02, -0.004), context=("Ti",), rest_action=299.5, dwell=80,
    ),
}  # fmt: skip

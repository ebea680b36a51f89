"""The paper's 21 tasks: their robots, files, reference scores and published settings."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from morec.errors import MorecError, nearest

EPISODE_STEPS = 1000

# Observation (D4RL's layout) and action sizes.
_SIZES = {"HalfCheetah": (17, 6), "Hopper": (11, 3), "Walker2d": (17, 6)}
# The returns that score 0 and 100.
_REFERENCE_RETURNS = {
    ("d4rl", "HalfCheetah"): (-280.178953, 12135.0),
    ("d4rl", "Hopper"): (-20.272305, 3234.3),
    ("d4rl", "Walker2d"): (1.629008, 4592.3),
    ("neorl", "HalfCheetah"): (-298.0, 12284.0),
    ("neorl", "Hopper"): (5.0, 3294.0),
    ("neorl", "Walker2d"): (1.0, 5143.0),
}
_NEORL_LEVELS = {"L": "low", "M": "medium", "H": "high"}


def normalised_score(low: float, high: float, episode_return: float) -> float:
    """0 at a random policy's return, `low`, and 100 at an expert's, `high`."""
    return 100 * (episode_return - low) / (high - low)


def checked_reference(returns: Sequence[float]) -> list[float]:
    values = [float(value) for value in returns]
    if len(values) != 2 or not all(map(math.isfinite, values)) or values[0] >= values[1]:
        raise MorecError(
            f"The reference returns are {values}. Give the return that scores 0, then the higher "
            "one that scores 100."
        )
    return values


@dataclass(frozen=True)
class Task:
    name: str
    morec_mopo: tuple[float, float]  # κ, β: the paper's table
    morec_mobile: tuple[float, float]
    plain_mopo: tuple[int, float]  # rollout length, β: the baselines' own releases
    plain_mobile: tuple[int, float]

    @property
    def suite(self) -> str:
        return "neorl" if "-v3-" in self.name else "d4rl"

    @property
    def robot(self) -> str:
        return next(robot for robot in _SIZES if self.name.lower().startswith(robot.lower()))

    @property
    def has_x(self) -> bool:
        """NeoRL puts the robot's x position in front of D4RL's observation."""
        return self.suite == "neorl"

    @property
    def sizes(self) -> tuple[int, int]:
        obs_dim, action_dim = _SIZES[self.robot]
        return obs_dim + self.has_x, action_dim

    @property
    def is_random(self) -> bool:
        return "-random-" in self.name

    @property
    def file_name(self) -> str:
        """The published file's name."""
        if self.suite == "neorl":
            return f"{self.robot}-v3-{_NEORL_LEVELS[self.name[-1]]}-1000-train-noise.npz"
        return self.name.removesuffix("-v2").replace("-", "_") + "-v2.hdf5"

    @property
    def reference_returns(self) -> tuple[float, float]:
        return _REFERENCE_RETURNS[self.suite, self.robot]

    def score(self, episode_return: float) -> float:
        return normalised_score(*self.reference_returns, episode_return)

    def fallen(self, observations: Any) -> Any:
        """Whether each row of a numpy array or a tensor ends its episode."""
        body = observations[..., int(self.has_x) :]
        height, angle = body[..., 0], abs(body[..., 1])
        if self.robot == "Hopper":
            return ~((height > 0.7) & (angle < 0.2) & (abs(body[..., 1:]) < 100).all(-1))
        if self.robot == "Walker2d":
            return ~((height > 0.8) & (height < 2.0) & (angle < 1.0))
        return angle < 0  # never: HalfCheetah runs until its time is up


# MOPO's release has no setting for the random sets: they take length 5 and MOREC-MOPO's β.
TASKS = {
    task.name: task
    for task in [
        Task("halfcheetah-random-v2", (0.1, 0.5), (0, 0.25), (5, 0.5), (5, 0.5)),
        Task("hopper-random-v2", (0, 10.0), (0.1, 7.5), (5, 10.0), (5, 5.0)),
        Task("walker2d-random-v2", (0.1, 1.0), (0, 1.0), (5, 1.0), (5, 2.0)),
        Task("halfcheetah-medium-v2", (0.1, 0.5), (0.1, 0.2), (5, 0.5), (5, 0.5)),
        Task("hopper-medium-v2", (0.1, 15.0), (0.1, 1.5), (5, 5.0), (5, 1.5)),
        Task("walker2d-medium-v2", (0.1, 0.5), (0, 0.75), (5, 0.5), (5, 0.5)),
        Task("halfcheetah-medium-replay-v2", (0.1, 0.5), (0.1, 0.2), (5, 0.5), (5, 0.1)),
        Task("hopper-medium-replay-v2", (0, 10.0), (0, 0.6), (5, 2.5), (5, 0.1)),
        Task("walker2d-medium-replay-v2", (0, 0.25), (0, 0.01), (1, 2.5), (1, 0.5)),
        Task("halfcheetah-medium-expert-v2", (0, 2.5), (0.1, 1.0), (5, 2.5), (5, 1.0)),
        Task("hopper-medium-expert-v2", (0, 15.0), (0, 1.5), (5, 5.0), (5, 1.5)),
        Task("walker2d-medium-expert-v2", (0, 1.25), (0, 0.2), (1, 2.5), (1, 1.5)),
        Task("HalfCheetah-v3-L", (0, 2.0), (0, 0.4), (5, 1.0), (5, 0.5)),
        Task("Hopper-v3-L", (0, 2.0), (0, 0.4), (5, 5.0), (5, 2.5)),
        Task("Walker2d-v3-L", (0, 2.0), (0, 0.75), (1, 5.0), (1, 2.5)),
        Task("HalfCheetah-v3-M", (0, 2.0), (0.1, 0.5), (5, 2.0), (5, 0.5)),
        Task("Hopper-v3-M", (0, 20.0), (0, 2.0), (5, 5.0), (5, 1.5)),
        Task("Walker2d-v3-M", (0, 2.0), (0, 0.8), (5, 5.0), (1, 2.5)),
        Task("HalfCheetah-v3-H", (0, 2.0), (0, 0.8), (5, 2.0), (5, 1.5)),
        Task("Hopper-v3-H", (0, 20.0), (0.1, 2.5), (1, 5.0), (5, 2.5)),
        Task("Walker2d-v3-H", (0, 0.1), (0, 0.04), (1, 2.0), (1, 2.5)),
    ]
}


def _fixed_alpha(value: float) -> dict[str, float]:
    return {"sac.initial_alpha": value, "sac.alpha_lr": 0.0}


_HALF_REAL = {"sac.real_ratio": 0.5}
# What the authors' launch scripts set beyond the paper's tables, by task and method.
LAUNCH_SETTINGS: dict[tuple[str, str], dict[str, Any]] = {
    ("Hopper-v3-L", "morec-mopo"): _fixed_alpha(0.1),
    ("Hopper-v3-M", "morec-mopo"): _HALF_REAL,
    ("Hopper-v3-H", "morec-mopo"): _HALF_REAL | _fixed_alpha(0.2),
    ("halfcheetah-medium-expert-v2", "morec-mobile"): _HALF_REAL,
    ("hopper-random-v2", "morec-mobile"): {"sac.entropy_backup": False},
    ("Hopper-v3-H", "morec-mobile"): _fixed_alpha(0.1),
    ("Walker2d-v3-H", "morec-mobile"): _HALF_REAL,
    ("halfcheetah-medium-expert-v2", "mobile"): _HALF_REAL,
    ("hopper-medium-v2", "mobile"): _fixed_alpha(0.2),
    ("hopper-medium-replay-v2", "mobile"): _fixed_alpha(0.2),
    ("Walker2d-v3-H", "mobile"): _HALF_REAL,
}


def find_task(name: str) -> Task | None:
    """The task of this name, in any letter case."""
    return next((task for task in TASKS.values() if task.name.lower() == name.lower()), None)


def get_task(name: str) -> Task:
    task = find_task(name)
    if task is None:
        raise MorecError(f"There is no task {name!r}. Did you mean {nearest(name, TASKS)}?")
    return task


def task_in_file_name(file_name: str) -> Task | None:
    """The task that a name such as `hopper_medium-v2.hdf5` plainly states."""
    words = "-" + re.sub(r"[^a-z0-9]+", "-", file_name.lower()) + "-"
    for task in sorted(TASKS.values(), key=lambda task: -len(task.name)):
        spellings = [task.name.removesuffix("-v2"), task.file_name.partition("-1000")[0]]
        if any(f"-{spelling.lower()}-" in words for spelling in spellings):
            return task
    return None

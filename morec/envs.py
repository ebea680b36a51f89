"""Simulators with the physics that the D4RL and NeoRL data were recorded in."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import gymnasium
import mujoco
import numpy as np

from morec.errors import MorecError
from morec.tasks import get_task

DENSITY = 1000.0  # MuJoCo's default, which all three robots use
NEARLY_CLIPPED = 9.9  # a model's copy of a velocity clipped at 10 is not exactly 10
HALFCHEETAH_MASS = 14.0  # fixed by its model file


def make_env(task: str) -> gymnasium.Env:
    """The task's simulator: gymnasium's v4 robot, stepping as it did under MuJoCo 2.0."""
    spec = get_task(task)
    env = make_gym_env(
        f"{spec.robot}-v4", exclude_current_positions_from_observation=not spec.has_x
    )
    robot: Any = env.unwrapped
    _restore_old_inertia(robot.model)
    if spec.robot == "HalfCheetah":
        mujoco.mj_setTotalmass(robot.model, HALFCHEETAH_MASS)
    robot.model.geom_margin[:] *= 0.5  # two geoms' margins now add up; the larger used to count
    mujoco.mj_setConst(robot.model, robot.data)
    return env


def make_gym_env(env_id: str, **kwargs: Any) -> gymnasium.Env:
    """Any registered environment."""
    try:
        with _quietly():
            return gymnasium.make(env_id, **kwargs)
    except (gymnasium.error.Error, ImportError) as error:
        raise MorecError(
            f"Cannot make the environment {env_id!r}: {error} Check the id, or install its package."
        ) from error


@contextmanager
def _quietly() -> Iterator[None]:
    """Old robot versions are chosen on purpose; MuJoCo would also log its notice to a file."""
    handler = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(lambda message: None)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        mujoco.set_mju_user_warning(handler)


def _restore_old_inertia(model: Any) -> None:
    """MuJoCo 2.0 weighed a capsule of radius r and half-length h as a cylinder of h + r/2."""
    radius = model.geom_size[:, 0]
    half_length = model.geom_size[:, 1] + radius / 2
    mass = DENSITY * 2 * np.pi * radius**2 * half_length
    axial, transverse = mass * radius**2 / 2, mass * (radius**2 / 4 + half_length**2 / 3)
    for body in range(1, model.nbody):
        own = model.geom_bodyid == body
        centre = np.average(model.geom_pos[own], axis=0, weights=mass[own])
        tensor = np.zeros((3, 3))
        for geom in np.flatnonzero(own):
            axis, arm = np.empty(3), model.geom_pos[geom] - centre
            mujoco.mju_rotVecQuat(axis, np.array([0.0, 0.0, 1.0]), model.geom_quat[geom])
            tensor += (transverse[geom] + mass[geom] * arm @ arm) * np.eye(3)
            tensor += (axial[geom] - transverse[geom]) * np.outer(axis, axis)
            tensor -= mass[geom] * np.outer(arm, arm)  # with the first line: parallel axes
        model.body_inertia[body], frame = np.linalg.eigh(tensor)
        frame[:, 2] = np.cross(frame[:, 0], frame[:, 1])  # right-handed
        mujoco.mju_mat2Quat(model.body_iquat[body], frame.flatten())
        model.body_mass[body], model.body_ipos[body] = mass[own].sum(), centre
    # The compiler's shortcuts for coinciding frames no longer hold.
    model.body_sameframe[1:] = 0
    model.geom_sameframe[model.geom_bodyid > 0] = 0


def replayable(task: str, observations: np.ndarray) -> np.ndarray:
    """The rows that hold a full state. Hopper and Walker2d report velocities clipped at ±10."""
    spec = get_task(task)
    velocities = observations[:, (observations.shape[1] - spec.has_x) // 2 + spec.has_x :]
    return (np.abs(velocities) < NEARLY_CLIPPED).all(axis=1) | (spec.robot == "HalfCheetah")


@cache
def _robot(task: str) -> Any:
    return make_env(task).unwrapped


def true_steps(task: str, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """The simulator's (s', r) from each row. It is the truth only for `replayable` rows."""
    robot, hidden_x = _robot(task), [] if get_task(task).has_x else [0.0]
    steps = np.empty((len(observations), observations.shape[1] + 1))
    with _quietly():
        for row, (observation, action) in enumerate(zip(observations, actions, strict=True)):
            mujoco.mj_resetData(robot.model, robot.data)
            robot.set_state(*np.split(np.concatenate([hidden_x, observation]), [robot.model.nq]))
            steps[row, :-1], steps[row, -1] = robot.step(action)[:2]
    return steps

"""A run's filtered model in the data's own units, as a function and as a Gymnasium environment."""

from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import torch
from torch import Tensor

from morec.errors import MorecError
from morec.fast.wrappers import in_chunks
from morec.paper.rollout import Step, World
from morec.runs import parts
from morec.runs.rows import standard_rows
from morec.runs.sample import horizon_of, load_sample
from morec.runs.stages import repeatably
from morec.runs.system import System
from morec.seeds import seeded


class ModelStep(NamedTuple):
    next_observations: np.ndarray  # readings, or windows where windows were given
    rewards: np.ndarray  # summed over the rows of a control step
    terminals: np.ndarray
    stopped: np.ndarray  # the filter distrusts this step, or it leaves the logged range

    def __getitem__(self, key: Any) -> Any:
        return getattr(self, key) if isinstance(key, str) else tuple.__getitem__(self, key)


class LearnedModel:
    """Make one with `load_model`. Its draws follow the run's seed, unless `step` is given one."""

    def __init__(self, system: System) -> None:
        self.run = run = system.run
        config, self.horizon = run.config, horizon_of(run)
        with repeatably(run, "model"):
            model, self.problem = parts.load_model(run), system.problem(load_sample(run, "rows"))
            reward = parts.load_reward(run, model)
            world = model.filtered(reward, config.rollout, self.problem.terminated)
            limits = self.problem.limits(model.error(self.problem.held_out))
        unfiltered = replace(world, transition_filter=None)
        self.worlds = [self.problem.around(x, limits) for x in (unfiltered, world)]
        self.rng = np.random.default_rng(config.seed)

    def step(
        self,
        observations: Any,
        actions: Any,
        filtered: bool = True,
        seed: int | None = None,
        hour: Any = None,
    ) -> ModelStep:
        """One control step from each row. Context and set-point columns of tables hold still.

        Where the model sees a history, give windows. A single reading is taken to have been steady.
        """
        s, a, shape, windowed = standard_rows(self.run, observations, actions, hour)
        rng = self.rng if seed is None else np.random.default_rng(seed)
        s_next, *rest = self.draw(self.worlds[bool(filtered)], s, a, rng)
        following = self.run.units.own_windows(
            s_next if windowed else s_next[:, : self.run.data.obs_dim]
        )
        return ModelStep(
            following.reshape(*shape, following.shape[-1]), *(x.reshape(shape) for x in rest)
        )

    @torch.no_grad()
    def draw(
        self, world: World, s: Tensor, a: Tensor, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """The next standard states, their own rewards, and whether each ends or is stopped."""
        with seeded(int(rng.integers(2**63))):
            step = in_chunks(world, s, a) if len(s) else Step(s[:, 0], s, *[s[:, 0]] * 4)
        rewards = self.run.config.logs.step * self.run.units.own_rewards(step.r.numpy())
        ended = rng.random(len(s)) < step.ended.numpy()
        return [step.s_next.numpy(), rewards, ended, step.stopped.numpy() >= 1]

    def as_env(self, filtered: bool = True) -> gymnasium.Env:
        return ModelEnv(self, filtered)


class ModelEnv(gymnasium.Env):
    """It starts from logged first states, and observes what the run's own policy does.

    A stop truncates, and so does the length of a logged episode. One step is one control step.
    """

    def __init__(self, model: LearnedModel, filtered: bool = True) -> None:
        run, self.model = model.run, model
        self.world = model.problem.replayed(model.worlds[bool(filtered)])
        self.seen = model.problem.layout._replace(history=run.config.logs.history).obs_dim
        width = run.units.own_windows(np.zeros(self.seen)).shape
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, width, np.float32)
        low, high, levels = run.units.action_low, run.units.action_high, run.units.allowed_levels
        first = int(levels[0][0]) if len(levels) == 1 and levels[0] else None
        if first is not None and levels[0] == list(range(first, first + len(levels[0]))):
            self.action_space = gymnasium.spaces.Discrete(len(levels[0]), start=first)
        else:  # a discrete action then takes the nearest level
            self.action_space = gymnasium.spaces.Box(
                low.astype(np.float32), high.astype(np.float32)
            )
        self.s: Tensor | None = None

    def _observation(self, s: Tensor) -> np.ndarray:
        return self.model.run.units.own_windows(s[0, : self.seen].numpy()).astype(np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        with seeded(int(self.np_random.integers(2**63))):
            self.s = self.model.problem.placed(self.model.problem.first_rows.sample(1).s)
            self.steps = 0
        return self._observation(self.s), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self.s is None:
            raise MorecError("The episode has not begun. Call reset() first.")
        run = self.model.run
        is_discrete = isinstance(self.action_space, gymnasium.spaces.Discrete)
        if is_discrete and not np.isin(action, run.units.allowed_levels[0]).all():
            raise MorecError(f"The action {action} is not in {self.action_space}.")
        a = standard_rows(run, self._observation(self.s)[: run.data.obs_dim], np.ravel(action))[1]
        s, rewards, ended, stopped = self.model.draw(self.world, self.s, a, self.np_random)
        self.s, self.steps = torch.from_numpy(s), self.steps + 1
        cut = not ended[0] and bool(stopped[0] or self.steps >= self.model.horizon)
        info = {"stopped": bool(stopped[0])}
        return self._observation(self.s), float(rewards[0]), bool(ended[0]), cut, info

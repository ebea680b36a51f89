"""One seed of every refrigerator experiment, and the sweep over model budget and data."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from morec.paper.rollout import FilteredModel, World
from morec.paper.settings import ModelSettings, RewardSettings
from morec.seeds import seed_for, seeded
from refrigerator import env, learning, model_update
from refrigerator.learning import EPOCHS_PER_PHASE, Learned, Tick, inputs, make_world

TEMPERATURES, POWERS = (-5.0, 12.0), (0.0, 5.0)  # the maps' extent
OFF_DATA = 3 * env.BEHAVIOUR_NOISE  # power this far from the behaviour policy's
METHODS = ("no_filter", "filter", "model_update")


@dataclass(frozen=True)
class Setting:
    data_steps: int = 2000
    model: ModelSettings = learning.MODEL
    reward: RewardSettings = learning.REWARD
    cycles: int = 50
    adapt_epochs: int = 60

    @property
    def ticks(self) -> int:
        """Epochs in all, for the progress bar."""
        return 3 * self.cycles * EPOCHS_PER_PHASE + self.adapt_epochs


def with_model_steps(steps: int) -> Setting:
    """A fixed budget, at a learning rate that decays to zero, in place of early stopping."""
    return Setting(model=replace(learning.MODEL, epochs=steps // 15, steps=15, patience=0))


@dataclass(frozen=True)
class Outcome:
    learned: Learned
    controllers: dict[str, env.Controller]
    adapted: FilteredModel  # MOREC-MU's model after its adaptation to the test policy


def run_seed(setting: Setting, seed: int, tick: Tick = lambda: None) -> Outcome:
    learned = learning.fit(
        env.make_dataset(seed, setting.data_steps), setting.model, setting.reward, seed
    )
    controllers: dict[str, env.Controller] = {"oracle": env.oracle}
    for method in METHODS:
        with seeded(seed_for(seed, "policy")):  # all three start from the same policy
            controllers[method] = _controller(method, learned, setting.cycles, tick)
    with seeded(seed_for(seed, "adapt")):
        adapted = model_update.adapt(learned, env.unseen_policy, setting.adapt_epochs, tick)
    return Outcome(learned, controllers, adapted.world)


def _controller(method: str, learned: Learned, cycles: int, tick: Tick) -> env.Controller:
    if method == "model_update":
        return model_update.learn_with_model_update(learned, cycles, tick)
    return learning.learn_policy(learned, method == "filter", cycles * EPOCHS_PER_PHASE, tick)


def grid(size: int) -> tuple[Tensor, Tensor]:
    """Temperatures and powers of a size × size map, row by row from the lowest power."""
    power, temperature = torch.meshgrid(
        torch.linspace(*POWERS, size), torch.linspace(*TEMPERATURES, size), indexing="ij"
    )
    return temperature.flatten(), power.flatten()


@torch.no_grad()
def predict(world: World, temperature: Tensor, power: Tensor, door: Tensor) -> Tensor:
    pieces = zip(*(x.split(256) for x in (temperature[:, None], inputs(power, door))), strict=True)
    return torch.cat([world(s, a).s_next[:, 0] for s, a in pieces])


def one_step_error(world: World, temperature: Tensor, power: Tensor, door: Tensor) -> Tensor:
    return (
        predict(world, temperature, power, door) - env.next_temperature(temperature, power, door)
    ).abs()


def measure(outcome: Outcome, seed: int) -> dict[str, Any]:
    """Returns in the real refrigerator, and the models' one-step errors in °C."""
    learned = outcome.learned
    returns = {
        "behaviour": env.record(
            env.behaviour, noise=env.BEHAVIOUR_NOISE, seed=seed
        ).behaviour_return
    }
    returns |= {
        name: env.record(policy).behaviour_return for name, policy in outcome.controllers.items()
    }
    temperature, power = grid(30)
    far = (power - env.behaviour(temperature, 0)).abs() > OFF_DATA
    off_data = temperature[far], power[far], 0 * power[far]
    path = env.record(env.unseen_policy)
    along_test = [
        torch.tensor(x)
        for x in (path.observations[:, 0], path.actions[:, 0], path.observations[:, 1])
    ]
    plain, filtered = make_world(learned), make_world(learned, learned.reward)
    cases = {
        "off_data_no_filter": (plain, off_data),
        "off_data_ensemble_mean": (replace(plain, draws=0), off_data),
        "off_data_filter": (filtered, off_data),
        "test_policy_no_filter": (plain, along_test),
        "test_policy_ensemble_mean": (replace(plain, draws=0), along_test),
        "test_policy_filter": (filtered, along_test),
        "test_policy_before_update": (model_update.ModelUpdater(learned).world, along_test),
        "test_policy_model_update": (outcome.adapted, along_test),
    }
    return {
        "returns": returns,
        "temperature_errors": {name: -value / env.STEPS for name, value in returns.items()},
        "model_errors": {
            name: float(one_step_error(w, *rows).mean()) for name, (w, rows) in cases.items()
        },
    }

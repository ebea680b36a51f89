"""Behaviour cloning as a baseline: the actor's network, regressed on the logged actions."""

import time
from typing import Any

import torch

from morec.buffer import Layout, Rows
from morec.config import Config, given
from morec.data.transitions import Transitions
from morec.data.units import Units
from morec.data.windows import Windows
from morec.fast.mode import threads
from morec.runs.pipeline import describe
from morec.runs.policy import Policy
from morec.runs.simulate import find_simulator
from morec.runs.stages import arrays_of, reseed
from morec.settings import resolve
from morec.supervised import clone_policy
from morec.tasks import TASKS


def clone_and_score(data: Transitions, config: Config) -> dict[str, Any]:
    """Clone for as many updates as SAC would take, and score the result as a run is scored."""
    config = resolve(config, TASKS[given(data.task)], len(data)).override({"logs.step": 1})
    began, updates = time.monotonic(), config.sac.epochs * config.sac.updates
    described, units = describe(data), Units.fit(data, config.logs)
    windows = Windows(data, units)
    layout = Layout(described["obs_dim"], described["action_dim"])
    rows = Rows(torch.from_numpy(windows.table(*windows.rows())), layout)
    with threads(config.speed.threads), torch.random.fork_rng(devices=[]):
        reseed(config.seed, "policy")
        actor = clone_policy(rows, config.sac.hidden, updates)
    simulator = given(find_simulator(described, config.env))
    return {
        "task": data.task,
        "rows": len(data),
        "budget": config.budget,
        "seed": config.seed,
        "updates": updates,
        "seconds": time.monotonic() - began,
        **simulator.evaluate(Policy(arrays_of(actor), units, config.logs)),
    }

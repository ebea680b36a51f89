"""`train`: read the data, settle the settings, run Algorithm 1, judge, and store."""

import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from morec.atomic import write_json
from morec.config import Config
from morec.data.load import load_dataset
from morec.data.transitions import Transitions
from morec.errors import MorecError, require
from morec.fast import probe
from morec.fast.mode import running, threads
from morec.paper.algorithm import morec
from morec.runs import judging, known, minutes, opening, problem
from morec.runs.extension import extension_for, extension_of
from morec.runs.folder import METRICS_FILES, Run
from morec.runs.parts import RunParts
from morec.runs.policy import Policy, load_policy
from morec.runs.records import DataRecord, checksum_of, describe
from morec.runs.sample import Split, save_sample, split_data
from morec.runs.stages import Callback, Metrics, Stages, arrays_of, tensorboard_of
from morec.scoring.simulate import Simulator, find_simulator

Folder = str | os.PathLike[str]
CURVE_POINTS = 10  # simulator scores along a run, at least one every 10 epochs
CURVE_EPISODES = 1


def train(
    data: Any,
    config: Config | None = None,
    out: Folder | None = None,
    *,
    reuse: Folder | None = None,
    tensorboard: bool = False,
    start_from: Folder | None = None,
    reward_fn: Callable[..., Any] | None = None,
    termination_fn: Callable[..., Any] | None = None,
    dynamics_reward: Callable[..., Any] | None = None,
    callback: Callback | None = None,
) -> Run:
    """Learn a model, a dynamics reward and a policy. The same call again resumes.

    `data` is anything that `load_dataset` takes, and `out` defaults to a folder under runs/.
    `reuse` names a run on the same data whose fitted model and reward to take over, and
    `start_from` a run on the same system to carry on from. `reward_fn`, `termination_fn` and
    `dynamics_reward` map (observations, actions, next_observations) to one value per row, and
    replace what would be learned. `callback(stage, epoch, metrics)` is called after every epoch.
    """
    data, config = load_dataset(data), config or Config()
    started = time.monotonic()
    if tensorboard:
        require("tensorboard", extra="tensorboard")
    if callback is not None and not callable(callback):
        raise MorecError("callback must be a function of (stage, epoch, metrics).")
    functions = {
        "reward_fn": reward_fn,
        "termination_fn": termination_fn,
        "dynamics_reward": dynamics_reward,
    }
    run = Run(out or default_folder(data, config, start_from), **functions)
    data = known.relabelled(data, run.functions)
    checksum = checksum_of(data)
    if not run.functions:  # they take the columns as the user gave them
        begun = run if (run.folder / "config.json").exists() else None
        like = begun or next((Run(x) for x in (reuse, start_from) if x is not None), None)
        data = extension_for("state" in data.about, config.logs).prepared(data, config.logs, like)
    described = describe(data, checksum)
    simulator = find_simulator(DataRecord.of(described), config.env)
    if not isinstance(config.env, str):  # an environment itself cannot be stored
        config = replace(config, env=None)
    with opening.opened(run, data, described, config, reuse, start_from), ExitStack() as stack:
        if run.finished:
            return run
        callbacks = [callback, stack.enter_context(tensorboard_of(run)) if tensorboard else None]
        curve, deadline = partial(_curve, run, simulator), minutes.deadline_of(run, started)
        stages = Stages(run, [x for x in callbacks if x], curve, deadline)
        with on_machine(run):
            extension, split = extension_of(run), split_data(run, data)
            save_sample(run, data, split)
            extension.store(run, data)
            parts, r_d = RunParts(run, split, stages), known.on_tensors(run, "dynamics_reward")
            morec(split.everything, run.config, r_d=r_d, parts=parts)
            extension.learn_more(parts)
            began = time.monotonic()
            with running():  # a verdict is not to depend on the number format
                verdict = judging.deliver(run)
                result = _result(run, split, time.monotonic() - began) | verdict
        scores = simulator.evaluate(load_policy(run)) if simulator else {}
        write_json(run.folder / "result.json", result | scores)
    return run


def default_folder(data: Transitions, config: Config, start_from: Folder | None = None) -> Path:
    if start_from is not None:
        return Path("runs") / f"{Path(start_from).resolve().name}-continued"
    name = re.sub(r"[^\w.-]+", "-", Path(data.name).stem).strip("-.") or "data"
    method = config.algo if config.plain else f"morec-{config.algo}"
    method += "" if config.filter or config.plain else "-no-filter"
    method += f"-{config.minutes:g}min" if config.minutes else ""
    method += "" if config.recipe == Config(budget=config.budget).recipe else f"-{config.recipe}"
    return Path("runs") / f"{name}-{method}-{config.budget}-seed{config.seed}"


@contextmanager
def on_machine(run: Run) -> Iterator[None]:
    """Compute as the run began to, and leave the caller's random state alone."""
    machine, device = run.machine, torch.device(run.config.device)
    others = [] if device.type == "cpu" else [device.index or 0]
    with threads(machine.threads), torch.random.fork_rng(others, device_type=device.type):
        compiled = machine.compiled and probe.can_compile(device)
        with running(machine.precision, compiled):
            yield


def _curve(run: Run, simulator: Simulator | None, stage: str, learner: Any, epoch: int) -> Metrics:
    """A few simulator scores along policy learning, for the learning curve alone."""
    every = min(10, -(-learner.epochs // CURVE_POINTS))
    if simulator is None or stage != "policy" or (learner.epochs - 1 - epoch) % every:
        return {}
    actor = getattr(learner, "learner", learner).sac.actor
    return simulator.evaluate(Policy(arrays_of(actor), run), CURVE_EPISODES)


@torch.no_grad()
def _result(run: Run, split: Split, judging_seconds: float) -> dict[str, Any]:
    config, data, model = run.config, run.data, problem.load_model(run)
    s, a, r, s_next, _ = (column.cpu() for column in split.held_out[:])
    error = model(s, a, model.elites)[0] - torch.column_stack([s_next, r])
    stages = [run.info(stage)[-1]["seconds"] for stage in METRICS_FILES if run.path(stage).exists()]
    epochs = len(run.info("policy"))
    return {
        "format_version": run.format_version,
        "task": data.task,
        "data": data.data,
        "data_name": Path(data.name).name,
        "rows": data.transitions,
        "algo": config.algo,
        "recipe": config.recipe,
        "filter": config.filter,
        "plain": config.plain,
        "budget": config.budget,
        "seed": config.seed,
        "updates": epochs * config.sac.updates,
        "diverged": epochs < config.sac.epochs,
        "seconds": sum(stages) + judging_seconds,
        "holdout_rmse": float(
            (error * problem.error_scale(run, s.device, True)).square().mean().sqrt()
        ),
        "behaviour_return": data.behaviour_return,
        **(run.info("termination") if run.path("termination").exists() else {}),
    }

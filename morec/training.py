"""`train`, `fit_model` and `fit_reward`: read the data, settle the settings, fit, judge, store."""

import re
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from morec.atomic import write_json
from morec.config import Config
from morec.data.transitions import Transitions
from morec.data.units import declared_limits
from morec.datasets import load_dataset
from morec.errors import MorecError, require
from morec.loading import is_plant, load_model, load_reward, policy_of, system_of
from morec.process import threads
from morec.runs import judging, known, minutes, opening
from morec.runs.folder import Folder, Run
from morec.runs.model import LearnedModel
from morec.runs.policy import delivered_arrays
from morec.runs.records import DataRecord, checksum_of, describe
from morec.runs.result import result_of
from morec.runs.reward import LearnedReward
from morec.runs.sample import save_sample, split_data
from morec.runs.stages import Callback, Metrics, Stages, arrays_of, tensorboard_of
from morec.runs.training import Training
from morec.scoring.simulate import Simulator, find_simulator
from morec.settings import Settings

CURVE_POINTS = 10  # simulator scores along a run, at least one every 10 epochs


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
    model: Callable[..., Any] | None = None,
    callback: Callback | None = None,
    label: str | None = None,
) -> Run:
    """Learn a model, a dynamics reward and a policy. The same call again resumes.

    `data` is anything that `load_dataset` takes, and `out` defaults to a folder under runs/.
    `reuse` names a run on the same data whose fitted model and reward to take over, and
    `start_from` a run on the same system to carry on from. `reward_fn`, `termination_fn` and
    `dynamics_reward` map (observations, actions, next_observations) to one value per row, and
    replace what would be learned. So does `model`, which maps (observations, actions) to (means,
    stds), each (members, N, S + 1). `callback(stage, epoch, metrics)` is called after every epoch.
    `label` is a name by which `morec compare` keeps runs apart.
    """
    data, config = load_dataset(data), config or Config()
    config = config if label is None else replace(config, label=label)
    run = Run(
        out or default_folder(data, config, start_from), reward_fn=reward_fn,
        termination_fn=termination_fn, dynamics_reward=dynamics_reward, model=model,
    )  # fmt: skip
    return Job(run, data, config, reuse, start_from, callback, tensorboard).train()


def fit_model(data: Any, config: Config | None = None, out: Folder | None = None) -> LearnedModel:
    """What `load_model` gives, without a policy. `train` can later go on in the same `out`."""
    with _fitting(data, config, out) as training:
        training.fit_dynamics()
        training.fit_reward()
        training.fit_termination()
        return load_model(training.run)


def fit_reward(data: Any, config: Config | None = None, out: Folder | None = None) -> LearnedReward:
    """What `load_reward` gives. Only the default recipe's needs a model."""
    if config and not config.choices()["filter"]:
        raise MorecError("With no filter there is no reward. Leave out filter=False and plain.")
    with _fitting(data, config, out) as training:
        if training.run.config.recipe == "default":
            training.fit_dynamics()
        training.fit_reward()
        return load_reward(training.run)


@contextmanager
def _fitting(data: Any, config: Config | None, out: Folder | None) -> Iterator[Training]:
    with (
        nullcontext(out) if out else tempfile.TemporaryDirectory() as folder,
        Job(Run(folder), load_dataset(data), config or Config()).opened() as (training, _),
    ):
        yield training


def default_folder(data: Transitions, config: Config, start_from: Folder | None = None) -> Path:
    if start_from is not None:
        return Path("runs") / f"{Path(start_from).resolve().name}-continued"
    words = [Path(data.name).stem, config.label, *["morec"] * (not config.plain), config.algo]
    words += ["no-filter"] * (not (config.filter or config.plain))
    words += [f"{config.minutes:g}min"] if config.minutes else []
    words += ["paper"] * (config.recipe == "paper" != config.budget)
    name = "-".join([*filter(None, words), config.budget, f"seed{config.seed}"])
    return Path("runs") / re.sub(r"[^\w.-]+", "-", name).strip("-.")


@dataclass(frozen=True)
class Job:
    """One call of `train`. Only a command, which owns its process, may `fork`."""

    run: Run
    data: Transitions
    config: Config
    reuse: Folder | None = None
    start_from: Folder | None = None
    callback: Callback | None = None
    tensorboard: bool = False
    fork: bool = False

    def train(self) -> Run:
        with self.opened() as (training, simulator):
            if not self.run.finished:
                self._finish(training, simulator)
        return self.run

    @contextmanager
    def opened(self) -> Iterator[tuple[Training, Simulator | None]]:
        run, config, began = self.run, self.config, time.monotonic()
        if self.tensorboard:
            require("tensorboard", extra="tensorboard")
        if self.callback is not None and not callable(self.callback):
            raise MorecError("callback must be a function of (stage, epoch, metrics).")
        donor, old = (None if x is None else Run(x) for x in (self.reuse, self.start_from))
        data, described = self._prepared(run if run.begun else donor or old)
        simulator = find_simulator(DataRecord.of(described), config.env)
        with ExitStack() as stack:
            stack.enter_context(_memory_explained())
            stack.enter_context(opening.opened(run, data, described, config, donor, old))
            stack.enter_context(threads(run.machine.threads))
            board = stack.enter_context(tensorboard_of(run)) if self.tensorboard else None
            callbacks = [x for x in (self.callback, board) if x]
            curve = partial(_curve, run, simulator)
            stages = Stages(run, callbacks, curve, minutes.deadline_of(run, began))
            stack.enter_context(stages.seeded("run"))
            split = split_data(run, data, "cpu" if run.finished else run.config.device)
            if not run.finished:
                save_sample(run, data, split)
            if not run.finished and is_plant(run):
                from morec.plant.training import store

                store(run, data)
            yield Training(system_of(run), split, stages, self.fork), simulator

    def _prepared(self, like: Run | None) -> tuple[Transitions, dict[str, Any]]:
        """The data as it is trained on, with the columns of the run `like`, and its record."""
        data = known.relabelled(self.data, self.run.functions)
        checksum, logs = checksum_of(data), Settings().changed(self.config.given).logs
        low, high = declared_limits(data)
        if (data.actions.min(axis=0) < low).any() or (data.actions.max(axis=0) > high).any():
            note = "Some logged actions lie beyond the declared limits, and are taken at them."
            actions = data.actions.clip(low, high).astype(data.actions.dtype)
            data = replace(data, actions=actions, notes=(*data.notes, note))
        if "state" in data.about or logs.has_memory:
            from morec.plant.training import prepared

            data = prepared(data, logs, like, keeps_columns=bool(self.run.functions))
        return data, describe(data, checksum)

    def _finish(self, training: Training, simulator: Simulator | None) -> None:
        run = self.run
        training.fit_all()
        if is_plant(run):
            from morec.plant.training import refine

            refine(training)
        began = time.monotonic()
        verdict = judging.deliver(training.system)
        result = result_of(run, time.monotonic() - began) | verdict
        if {"model", "dynamics_reward"} & set(run.needs):
            from morec.scoring.diagnose import store_diagnosis

            store_diagnosis(run)
        scores = simulator.evaluate(policy_of(run, *delivered_arrays(run))) if simulator else {}
        write_json(run.folder / "result.json", result | scores)


@contextmanager
def _memory_explained() -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        is_memory = isinstance(error, MemoryError | torch.OutOfMemoryError)
        if not is_memory and "allocate memory" not in str(error):  # the CPU's has no class
            raise
        raise MorecError(
            "Training ran out of memory. Use fewer rows, rollouts or hidden units, in a new --out."
        ) from error


def _curve(run: Run, simulator: Simulator | None, stage: str, learner: Any, epoch: int) -> Metrics:
    """A few simulator scores along policy learning, for the learning curve alone."""
    every = min(10, -(-learner.epochs // CURVE_POINTS))
    if simulator is None or stage != "policy" or (learner.epochs - 1 - epoch) % every:
        return {}
    return simulator.evaluate(policy_of(run, arrays_of(learner.sac.actor)), episodes=1)

"""`train`: all of Algorithm 1, from data to a finished run folder."""

import hashlib
import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
import torch

import morec
from morec.algorithm import PolicyLearner
from morec.atomic import replacing, write_json
from morec.config import Config, flatten
from morec.data.load import load_dataset
from morec.data.transitions import Transitions
from morec.data.units import Units
from morec.data.windows import Windows, choose_history, choose_step
from morec.dynamics import ModelLearner
from morec.errors import MorecError, require
from morec.fast import probe
from morec.fast.mode import running, threads
from morec.progress import say
from morec.reward import RewardLearner
from morec.runs import problem
from morec.runs.evaluate import evaluate
from morec.runs.folder import Run
from morec.runs.policy import Policy
from morec.runs.simulate import Simulator, find_simulator
from morec.runs.stages import Metrics, arrays_of, reseed, run_stage
from morec.settings import resolve
from morec.supervised import learn_termination
from morec.tasks import TASKS

Folder = str | os.PathLike[str]

CURVE_POINTS = 20  # simulator scores along a run, at least one every 10 epochs
CURVE_EPISODES = 3
# The settings that a stage's result depends on, beside the data.
_MODEL_SETTINGS = ("dynamics.", "logs.model_history", "logs.step", "logs.action_")
SHARED_STAGES = {
    "dynamics": _MODEL_SETTINGS,
    "reward": (*_MODEL_SETTINGS, "reward.", "rollout.draws"),
}


def train(
    data: Any,
    config: Config | None = None,
    out: Folder | None = None,
    *,
    reuse: Folder | None = None,
    tensorboard: bool = False,
) -> Run:
    """Learn a model, a dynamics reward and a policy. The same call again resumes.

    `data` is anything that `load_dataset` takes, and `out` defaults to a folder under runs/.
    `reuse` names a run on the same data whose fitted model and reward to take over.
    """
    data, config = load_dataset(data), config or Config()
    device = probe.check_device(config.device)
    config, units = _settle(data, config)
    described = describe(data)
    simulator = find_simulator(described, config.env)
    donor = None if reuse is None else Run(reuse)
    if donor is not None:
        _check_donor(donor, config, described["checksum"])
    if tensorboard:
        require("tensorboard", extra="tensorboard")
    run = Run(out or default_folder(data, config))
    with run.claimed():
        if (run.folder / "config.json").exists():
            if differences := run.differences(flatten(config), described["checksum"]):
                raise MorecError(
                    f"{run.folder} holds a run with {'; '.join(differences)}. Choose another "
                    "--out, or give the same data and settings to resume it."
                )
            say(f"{run.folder} is already finished." if run.finished else f"Resuming {run.folder}.")
        else:
            with threads(config.speed.threads):
                machine = probe.choose(config.speed, device)
            record: dict[str, Any] = {
                "settings": flatten(config),
                "machine": asdict(machine),
                "data": described,
            }
            record["reused"] = donor and {"run": donor.folder.name, "seed": donor.config.seed}
            run.begin({"versions": _versions()} | record | {"units": units.to_json()})
            say(f"Training on {data.name} ({len(data):,} rows, {data.kind} data) in {run.folder}.")
        if not run.finished:
            if donor is not None:
                _take_over(run, donor)
            with on_machine(run):
                split = _split(run, data)
                _fit_model_and_reward(run, data, split, tensorboard)
                _learn_policy(run, split, simulator, tensorboard)
            write_json(run.folder / "result.json", _result(run))
    return run


def _settle(data: Transitions, config: Config) -> tuple[Config, Units]:
    config = resolve(config, TASKS.get(data.task or ""), len(data), data.rewards.max() > 0)
    logs = config.logs
    units = Units.fit(data, logs)
    is_table = "state" in data.about
    step = logs.step or (choose_step(data, units) if is_table and logs.history == 1 else 1)
    history = logs.model_history or (choose_history(data, units, step) if is_table else 1)
    history = max(history, logs.history)
    Windows(data, units, history, step).rows()  # refuses too long a window before any write
    return config.override({"logs.model_history": history, "logs.step": step}), units


def describe(data: Transitions) -> dict[str, Any]:
    """What a run stores about its data. The checksum covers what the rows mean, too."""
    meaning = json.dumps([data.checksum, data.task, data.about], sort_keys=True)
    return data.summary() | {
        "checksum": hashlib.sha256(meaning.encode()).hexdigest(),
        "about": data.about,
        "episode_steps": int(np.median(data.episode_lengths)),
        "longest_episode": int(data.episode_lengths.max()),
        "observed": [data.observations.min(0).tolist(), data.observations.max(0).tolist()],
        "action_varied": (data.actions.max(0) > data.actions.min(0)).tolist(),
    }


def default_folder(data: Transitions, config: Config) -> Path:
    name = re.sub(r"[^\w.-]+", "-", Path(data.name).stem).strip("-.") or "data"
    method = config.algo if config.plain else f"morec-{config.algo}"
    variant = "" if config.filter or config.plain else "-no-filter"
    return Path("runs") / f"{name}-{method}{variant}-{config.budget}-seed{config.seed}"


def _versions() -> dict[str, str]:
    found = {"morec": morec.__version__}
    for package in ("torch", "numpy", "gymnasium", "mujoco"):
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "unknown"
    return found


@contextmanager
def on_machine(run: Run) -> Iterator[None]:
    """Compute as the run began to, and leave the caller's random state alone."""
    machine = probe.Machine(**run.record["machine"])
    with threads(machine.threads), torch.random.fork_rng(devices=[]):
        compiled = machine.compiled and probe.can_compile(torch.device(run.config.device))
        with running(machine.precision, compiled):
            yield


def _donated_stages(donor: Run, config: Config) -> list[str]:
    stages = ["dynamics", "reward"] if config.filter else ["dynamics"]
    return [stage for stage in stages if stage == "dynamics" or donor.path(stage).exists()]


def _check_donor(donor: Run, config: Config, checksum: str) -> None:
    for stage in _donated_stages(donor, config):
        settings = {k: v for k, v in flatten(config).items() if k.startswith(SHARED_STAGES[stage])}
        if differences := donor.differences(settings, checksum):
            raise MorecError(
                f"Cannot reuse the {stage} of {donor.folder}: it has {'; '.join(differences)}. "
                "Match those, or leave out --reuse."
            )
        donor.info(stage)


def _take_over(run: Run, donor: Run) -> None:
    for stage in _donated_stages(donor, run.config):
        if not run.path(stage).exists():
            with replacing(run.path(stage)) as temporary:
                shutil.copyfile(donor.path(stage), temporary)
            say(f"Reusing the {stage} of {donor.folder}.")


def _split(run: Run, data: Transitions) -> problem.Split:
    reseed(0, "split")  # all seeds hold out the same rows, so that they can share a model
    split = problem.split_data(run, data)
    problem.save_sample(run, data, split)
    return split


def _fit_model_and_reward(
    run: Run, data: Transitions, split: problem.Split, tensorboard: bool
) -> None:
    """Algorithm 1, lines 1 and 2. The model comes first, since the reward builds on it."""
    config, device = run.config, split.train.table.device
    scale = problem.error_scale(run, device)
    run_stage(
        run,
        "dynamics",
        lambda: ModelLearner(split.train, split.held_out, config.dynamics, scale),
        ModelLearner.finish,
        tensorboard,
    )
    if config.filter:
        run_stage(
            run,
            "reward",
            lambda: RewardLearner(
                split.train, split.held_out, problem.load_model(run), config.reward, scale
            ),
            lambda learner: learner.finish(config.rollout.draws),
            tensorboard,
        )
    if data.task is None and data.terminals.any() and not run.path("termination").exists():
        reseed(config.seed, "termination")
        steps = 300 if config.budget == "smoke" else 3000
        with torch.device(device):
            rule, accuracy = learn_termination(split.everything, not data.unknown_next.any(), steps)
        run.save("termination", arrays_of(rule), accuracy)
        say(f"Learned when episodes end: {accuracy['termination_accuracy']:.1%} right, held out.")


def _learn_policy(
    run: Run, split: problem.Split, simulator: Simulator | None, tensorboard: bool
) -> None:
    config = run.config
    every = min(10, -(-config.sac.epochs // CURVE_POINTS))

    def make_learner() -> PolicyLearner:
        model = problem.load_model(run)
        reward = problem.load_dynamics_reward(run, model) if config.filter else None
        reseed(config.seed, "policy")  # so that runs with and without the filter start alike
        return PolicyLearner(
            problem.make_problem(run, split.everything, model), model, reward, config
        )

    def observe(learner: PolicyLearner, epoch: int) -> Metrics:
        if simulator is None or (learner.epochs - 1 - epoch) % every:
            return {}
        policy = Policy(arrays_of(learner.sac.actor), run.units, config.logs)
        return simulator.evaluate(policy, CURVE_EPISODES)

    run_stage(run, "policy", make_learner, lambda learner: learner.sac.actor, tensorboard, observe)


def _result(run: Run) -> dict[str, Any]:
    config, data = run.config, run.record["data"]
    last = {s: run.info(s)[-1] for s in ("dynamics", "reward", "policy") if run.path(s).exists()}
    return {
        "format_version": run.record["format_version"],
        "task": data["task"],
        "data": data["data"],
        "data_name": Path(data["name"]).name,
        "rows": data["transitions"],
        "algo": config.algo,
        "filter": config.filter,
        "plain": config.plain,
        "budget": config.budget,
        "seed": config.seed,
        "updates": config.sac.epochs * config.sac.updates,
        "seconds": sum(row["seconds"] for row in last.values()),
        "holdout_rmse": last["dynamics"]["holdout_rmse"],
        "behaviour_return": data["behaviour_return"],
        **(run.info("termination") if run.path("termination").exists() else {}),
        **evaluate(run),
    }

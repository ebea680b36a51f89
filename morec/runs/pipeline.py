"""`train`: read, settle the settings, fit, learn, judge and store."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import torch

import morec
from morec.atomic import write_json
from morec.config import RETIRED, Config, flatten
from morec.data.load import load_dataset
from morec.data.transitions import Transitions
from morec.data.units import Units
from morec.errors import MorecError, require
from morec.fast import probe
from morec.fast.mode import running, threads
from morec.progress import say
from morec.recipe.settings import settle
from morec.runs import problem, steps
from morec.runs import reuse as reusing
from morec.runs.folder import FORMAT_VERSION, METRICS_FILES, Run
from morec.runs.policy import load_policy
from morec.runs.records import DataRecord, describe
from morec.runs.sample import Split, save_sample, split_data
from morec.runs.simulate import Simulator, find_simulator
from morec.runs.stages import reseed

Folder = str | os.PathLike[str]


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
    data, asked = load_dataset(data), config or Config()
    if tensorboard:
        require("tensorboard", extra="tensorboard")
    run, donor = Run(out or default_folder(data, asked)), None if reuse is None else Run(reuse)
    with _opened(run, data, asked, donor) as simulator:
        if not run.finished:
            with on_machine(run):
                split = _split(run, data)
                steps.fit(run, split, tensorboard)
                steps.learn(run, split, simulator, tensorboard)
                steps.refine(run, split, tensorboard)
                began = time.monotonic()
                with running():  # a verdict is not to depend on the number format
                    verdict = steps.judge(run)
                    result = _result(run, split, time.monotonic() - began) | verdict
            scores = simulator.evaluate(load_policy(run)) if simulator else {}
            write_json(run.folder / "result.json", result | scores)
    return run


@contextmanager
def _opened(
    run: Run, data: Transitions, asked: Config, donor: Run | None
) -> Iterator[Simulator | None]:
    """Settle and check everything before the first write. Then hold the folder, and begin it."""
    probe.check_device(asked.device)
    config, units = settle(reusing.with_settings_of(donor, asked) if donor else asked, data)
    described = describe(data)
    simulator = find_simulator(DataRecord.of(described), config.env)
    donated = reusing.donated_stages(donor, config, described["checksum"]) if donor else []
    with run.claimed():
        if (run.folder / "config.json").exists():
            _check_is_the_same(run, asked, config, described["checksum"])
            say(f"{run.folder} is already finished." if run.finished else f"Resuming {run.folder}.")
        else:
            _begin(run, asked, config, donor.units if donor else units, described, donor)
            say(f"Training on {data.name} ({len(data):,} rows, {data.kind} data) in {run.folder}.")
            for note in data.notes:
                say(f"  {note}")
        if donor and not run.finished:
            reusing.take_over(run, donor, donated)
        yield simulator


def _check_is_the_same(run: Run, asked: Config, config: Config, checksum: str) -> None:
    """Only what was asked for counts, then or now. The rest stays as the run settled it."""
    if run.format_version == 1 and not run.finished:
        keep = f", adding --reuse {run.folder} to keep its model" * run.path("dynamics").exists()
        raise MorecError(
            f"{run.folder} was left unfinished by morec 0.1, which learned in another way. Train "
            f"into another --out{keep}. To finish it as it began, use morec at commit 83a29f8."
        )
    settings = flatten(config)
    named = {key for key in settings if "." not in key} | {*asked.chosen(), *run.chosen}
    compared = sorted(named & set(run.record["settings"]) - set(RETIRED))
    if differences := run.differences({key: settings[key] for key in compared}, checksum):
        raise MorecError(
            f"{run.folder} holds a run with {'; '.join(differences)}. Choose another --out, or "
            "give the same data and settings to resume it."
        )
    if run.format_version < FORMAT_VERSION:
        say("An earlier morec began this run. For today's recipe, train into another --out.")


def _begin(
    run: Run, asked: Config, config: Config, units: Units, data: dict[str, Any], donor: Run | None
) -> None:
    with threads(config.speed.threads):
        machine = probe.choose(config.speed, torch.device(config.device))
    run.begin({
        "versions": _versions(),
        "settings": flatten(config),
        "chosen": sorted(asked.chosen()),
        "machine": asdict(machine),
        "data": data,
        "reused": donor and {"run": donor.folder.name, "seed": donor.config.seed},
        "units": units.to_json(),
    })  # fmt: skip


def default_folder(data: Transitions, config: Config) -> Path:
    name = re.sub(r"[^\w.-]+", "-", Path(data.name).stem).strip("-.") or "data"
    method = config.algo if config.plain else f"morec-{config.algo}"
    method += "" if config.filter or config.plain else "-no-filter"
    method += "" if config.recipe == Config(budget=config.budget).recipe else f"-{config.recipe}"
    return Path("runs") / f"{name}-{method}-{config.budget}-seed{config.seed}"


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
    machine = run.machine
    with threads(machine.threads), torch.random.fork_rng(devices=[]):
        compiled = machine.compiled and probe.can_compile(torch.device(run.config.device))
        with running(machine.precision, compiled):
            yield


def _split(run: Run, data: Transitions) -> Split:
    reseed(0, "split")  # all seeds hold out the same rows, so that they can share a model
    split = split_data(run, data)
    save_sample(run, data, split)
    return split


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

"""Settles and checks everything before a run's first write, and then holds its folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import morec
from morec.config import RETIRED, Config, flatten
from morec.data.transitions import Transitions
from morec.errors import MorecError
from morec.fast import probe
from morec.fast.mode import threads
from morec.progress import say
from morec.recipe.history import Layout
from morec.recipe.settings import settle
from morec.runs import carry_on, known, minutes
from morec.runs import reuse as reusing
from morec.runs.extension import extension_for
from morec.runs.folder import FORMAT_VERSION, Run


@contextmanager
def opened(
    run: Run,
    data: Transitions,
    described: dict[str, Any],
    asked: Config,
    reuse: str | os.PathLike[str] | None,
    start_from: str | os.PathLike[str] | None,
) -> Iterator[None]:
    donor, old = (None if folder is None else Run(folder) for folder in (reuse, start_from))
    probe.check_device(asked.device)
    extension_for("state" in data.about, asked.logs).check(asked.logs, data)
    if old and (donor or old.folder.resolve() == run.folder.resolve()):
        raise MorecError("--start-from needs an --out of its own, and no --reuse.")
    if "dynamics_reward" in run.functions and (asked.plain or not asked.filter):
        raise MorecError("A dynamics_reward needs the filter. Leave out filter=False and plain.")
    config = reusing.with_settings_of(donor, asked) if donor else asked
    config, units = settle(carry_on.with_shapes_of(old, config, data) if old else config, data)
    units = donor.units if donor else known.with_read_columns(units, data, run.functions)
    if old:
        config, units = carry_on.shortened(config, asked), carry_on.units_of(old, units)
    timing: dict[str, float] = {}
    if config.minutes is not None and not (run.folder / "config.json").exists():
        kept = {*asked.chosen(), *(carry_on.SHAPES if old else ())}
        kept |= {
            key for key in flatten(config) if donor and key.startswith(("dynamics.", "reward."))
        }
        layout = Layout(len(units.obs_mean), units.action_width, config.logs.model_history)
        config, timing = minutes.sized(config, kept, layout, len(data))
    donated = reusing.donated_stages(donor, config, described["checksum"]) if donor else []
    origin = {
        "chosen": sorted(asked.chosen()),
        "needs": sorted(run.functions),
        "reused": donor and {"run": donor.folder.name, "seed": donor.config.seed},
        "started_from": old and old.folder.resolve().name,
    }
    with run.claimed():
        if (run.folder / "config.json").exists():
            _check_is_the_same(run, config, described["checksum"], origin)
            say(f"{run.folder} is already finished." if run.finished else f"Resuming {run.folder}.")
        else:
            with threads(config.speed.threads):
                machine = asdict(probe.choose(config))
            record = {"versions": _versions(), "settings": flatten(config), "machine": machine}
            record |= {"timing": timing} if timing else {}
            run.begin(record | origin | {"data": described, "units": units.to_json()})
            say(f"Training on {data.name} ({len(data):,} rows, {data.kind} data) in {run.folder}.")
            for note in data.notes:
                say(f"  {note}")
        if donor and not run.finished:
            reusing.take_over(run, donor, donated)
        if old and not run.finished:
            carry_on.take_over(run, old)
        yield


def _check_is_the_same(run: Run, config: Config, checksum: str, origin: dict[str, Any]) -> None:
    """Only what was asked for counts, then or now. The rest stays as the run settled it."""
    if advice := run.cannot_resume:
        raise MorecError(advice)
    settings = flatten(config)
    named = {key for key in settings if "." not in key} | {*origin["chosen"], *run.chosen}
    compared = sorted(named & set(run.record["settings"]) - set(RETIRED))
    differences = run.differences({key: settings[key] for key in compared}, checksum)
    if run.needs != origin["needs"]:
        differences.insert(0, f"{' and '.join(run.needs) or 'no function'} given from Python")
    if (before := run.record.get("started_from")) != origin["started_from"]:
        differences.insert(0, f"--start-from {before}" if before else "no --start-from")
    if differences:
        raise MorecError(
            f"{run.folder} holds a run with {'; '.join(differences)}. Choose another --out, or "
            "give the same data and settings to resume it."
        )
    if run.format_version < FORMAT_VERSION:
        say("An earlier morec began this run. For today's recipe, train into another --out.")


def _versions() -> dict[str, str]:
    found = {"morec": morec.__version__}
    for package in ("torch", "numpy", "gymnasium", "mujoco"):
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "unknown"
    return found

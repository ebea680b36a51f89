"""Settles and checks everything before a run's first write, and then holds its folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version

import morec
from morec.config import Config
from morec.data.transitions import Transitions
from morec.errors import MorecError
from morec.fast import probe
from morec.process import threads
from morec.progress import say
from morec.recipe.history import Layout
from morec.runs import carry_on, fingerprints, minutes, reuse
from morec.runs.folder import Run
from morec.runs.formats import FORMAT_VERSION
from morec.runs.records import DataRecord
from morec.runs.settling import settle
from morec.settings import Settings, Values

MAY_CHANGE = ("device", "speed.threads")  # on resuming. A run keeps its first thread count


@contextmanager
def opened(
    run: Run,
    data: Transitions,
    described: Values,
    config: Config,
    donor: Run | None,
    old: Run | None,
) -> Iterator[None]:
    """`donor` is the run of --reuse, and `old` that of --start-from."""
    probe.check_device(config.device)
    if old and (donor or old.folder.resolve() == run.folder.resolve()):
        raise MorecError("--start-from needs an --out of its own, and no --reuse.")
    inherited = reuse.settings_of(donor) if donor else {}
    inherited |= carry_on.shapes_of(old, config, DataRecord.of(described)) if old else {}
    settings, units = settle(config, data, run.functions, inherited)
    if other := donor or old:
        units = carry_on.units_of(other, units, data, settings.logs)
    settings, timing = carry_on.shortened(old, settings, config) if old else settings, Values()
    if settings.minutes and not run.begun:
        layout = Layout(len(units.obs_mean), units.action_width, settings.logs.model_history)
        settings, timing = minutes.sized(settings, {*config.given, *inherited}, layout, len(data))
    donated = reuse.donated_stages(run, donor, settings, described["checksum"]) if donor else []
    origin = {
        "chosen": sorted(config.given),
        "needs": sorted(run.functions),
        "reused": donor and {"run": donor.folder.name, "seed": donor.config.seed},
        "started_from": old and old.folder.resolve().name,
    }
    with run.claimed():
        if run.begun:
            _check_is_the_same(run, settings, described["checksum"], origin)
            say(f"{run.folder} is already finished." if run.finished else f"Resuming {run.folder}.")
        else:
            with threads(settings.speed.threads):
                machine = asdict(probe.choose(settings))
            record = {"versions": _versions(), "settings": settings.flat(), "machine": machine}
            record |= {"timing": timing} if timing else {}
            run.begin(record | origin | {"data": described, "units": units.to_json()})
            say(f"Training on {data.name} ({len(data):,} rows, {data.kind} data) in {run.folder}.")
            for note in data.notes:
                say(f"  {note}")
        if not run.finished:
            if run.config.device != settings.device:
                run.note(settings=run.record["settings"] | {"device": settings.device})
            if run.functions and not run.has(fingerprints.FILE):
                fingerprints.store(run, data)
            if donor:
                reuse.take_over(run, donor, donated)
            if old:
                carry_on.take_over(run, old)
        yield


def _check_is_the_same(run: Run, settings: Settings, checksum: str, origin: Values) -> None:
    """Only what was asked for counts, then or now. The rest stays as the run settled it."""
    if run.format_version < FORMAT_VERSION and not run.finished:
        raise MorecError(f"{run.folder} is unfinished. {run.how_to_go_on}")
    asked, stored = {*origin["chosen"], *run.chosen}, {*run.record["settings"], "label", "minutes"}
    compared = {
        key: value
        for key, value in settings.flat().items()
        if (key in asked or "." not in key) and key in stored and key not in MAY_CHANGE
    }
    differences = run.differences(compared, checksum)
    if run.needs != origin["needs"]:
        differences.insert(0, f"{' and '.join(run.needs) or 'no function'} given from Python")
    elif changed := fingerprints.changed(run, dict(run.functions)):
        differences.insert(0, f"another {' and '.join(changed)}")
    if (before := run.record.get("started_from")) != origin["started_from"]:
        differences.insert(0, f"--start-from {before}" if before else "no --start-from")
    if origin["reused"] and origin["reused"] != (before := run.record["reused"]):
        differences.insert(0, f"--reuse {before['run']}" if before else "no --reuse")
    if differences:
        raise MorecError(
            f"{run.folder} holds a run with {'; '.join(differences)}. Choose another --out, or "
            "give the same data and settings to resume it."
        )


def _versions() -> dict[str, str]:
    found = {"morec": morec.__version__}
    for package in ("torch", "numpy", "gymnasium", "mujoco"):
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "unknown"
    return found

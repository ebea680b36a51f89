"""Costs, bands and stages in true plants, and drift and the exported C on one."""

import argparse
import ctypes
import itertools
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import morec
from morec.plant.drift import drift
from morec.plant.export import export
from morec.plant.watch import keywords_of, like_the_run
from morec.runs.summary import number
from morec.scoring.tables import Table
from reproduce.plant.duties import DUTIES, Figures, level_logs, run_level, table_of
from reproduce.plant.loops import Array, Controller, Start
from reproduce.shared.benchmarks import delivered_policy
from reproduce.shared.common import Record, bench_parser, measurements, run_script
from reproduce.shared.printing import FORMATS

C_STEPS, NEW_ROWS = 100_000, 2000
CHANGES: dict[str, tuple[int, dict[str, Any]]] = {
    "unchanged": (20, {}),
    "gain 0.8": (5, {"gain": 0.8}),
    "gain 1.2": (5, {"gain": 1.2}),
    "three times the delay": (5, {"delay": 12}),
}


def compiled(source: Path, memory_size: int, count: int) -> Any:
    """The exported C as `step(reading) -> (action, flag)`, with its `memory`."""
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O1", "-shared", "-fPIC"]
    subprocess.run(
        ["cc", *flags, source, "-o", library := source.with_suffix(".so"), "-lm"], check=True
    )
    function = ctypes.CDLL(str(library.resolve())).morec_step
    memory = np.zeros(memory_size, np.float32)

    def step(reading: Array) -> tuple[Array, bool]:
        arrays = np.array(reading, np.float32), memory, np.zeros(count, np.float32)
        return arrays[2], bool(function(*(ctypes.c_void_p(x.ctypes.data) for x in arrays)))

    step.memory = memory  # type: ignore[attr-defined]
    return step


def c_against_python(run: Any, readings: Array, steps: int) -> Figures:
    """On logged readings, over and over."""
    export(run, source := run.folder / "controller.c", force=True)
    text, act = source.read_text(encoding="utf-8"), delivered_policy(run).controller()
    size = int(text.partition("MOREC_MEMORY_SIZE ")[2].split()[0])
    step = compiled(source, size, run.data.action_dim)
    span = run.units.action_high - run.units.action_low
    rows = itertools.islice(itertools.cycle(np.float32(readings)), steps)  # type: ignore[arg-type,var-annotated]
    return {
        "C against Python: the largest difference ÷ the range": max(
            (abs(step(x)[0] - act(x)) / span).max() for x in rows
        ),
        "constants in C": sum(
            x.partition("}")[0].count(",") + 1 for x in text.split("static const double")[1:]
        ),
    }


def drift_alarms(run: Any, seed: int) -> Figures:
    """Every other log is made under the learned controller. The dynamics reward gets the best
    threshold that raises no false alarm, which flatters it."""
    figures, start, worst = {}, with_the_hour(run), np.inf
    for name, (count, change) in CHANGES.items():
        found = []
        for index in range(count):
            own = 1000 * (seed + 1) + index
            table = (
                level_logs(own, NEW_ROWS, **change)
                if index % 2 == 0
                else table_of(
                    "level feed wanted valve", 10, *run_level(start, NEW_ROWS, 1, own, **change)[:2]
                )
            )
            data = like_the_run(run, morec.load_dataset(table, **keywords_of(run)))
            found.append(drift(run, data))
        figures[f"drift alarms in {count} logs, {name}"] = sum(x["drift"] for x in found)
        rewards = np.array([x["dynamics_reward"] for x in found])
        if change:
            figures[f"the same by the dynamics reward, {name}"] = (rewards < worst).sum()
        else:
            worst = rewards.min()
    return figures


def with_the_hour(run: Any) -> Start:
    """The delivered controller, in episodes that begin at midnight."""
    policy, hours_a_row = delivered_policy(run), run.data.about.interval / 3600

    def start(action: Array) -> Controller:
        act, rows = policy.controller(action), itertools.count()
        return lambda reading: act(reading, hour=next(rows) * hours_a_row % 24)

    return start


def measure(name: str, seed: int, args: argparse.Namespace) -> dict[str, Any]:
    duty, config = DUTIES[name], morec.Config(budget=args.budget, seed=seed)
    data = morec.load_dataset(duty.logs(seed), time="time", **duty.roles)
    run = morec.train(
        data,
        config.override(duty.settings | {"speed.threads": 1}),
        args.work / f"{name}-{args.budget}-seed{seed}",
    )
    starts, checks = {"MOREC": with_the_hour(run)} | duty.others, Figures()
    if name == "level":
        checks = drift_alarms(run, seed) | c_against_python(run, data.observations, C_STEPS)
    return {
        "outcome": run.result["outcome"],
        "seconds": run.result["seconds"],
        "controllers": {key: duty.tested(start) for key, start in starts.items()},
        "figures": {key: float(x) for key, x in checks.items()},
    }


def by_seed(records: Sequence[Record]) -> Table:
    """A row for each of the records' `figures`, with its value for each seed."""
    values: dict[tuple[str, str], list[str]] = {}
    for record in records:
        for label, value in record["figures"].items():
            values.setdefault((record["name"], label), []).append(number(value))
    return [["", "figure", "by seed"], *([*key, "; ".join(own)] for key, own in values.items())]


def main(arguments: Sequence[str] | None = None) -> None:
    args = bench_parser(__doc__, "service", list(DUTIES)).parse_args(arguments)
    records = measurements(itertools.product(args.sets, args.seeds), measure, args)
    table = [["plant", "figure", "logged", "classical", "MOREC, by seed"]]
    for name, group in itertools.groupby(records, lambda record: record["name"]):
        own = [record["controllers"] for record in group]
        for figure in own[0]["MOREC"]:
            others = (f"{own[0][key][figure]:.3g}" for key in DUTIES[name].others)
            ours = "; ".join(f"{x['MOREC'][figure]:.3g}" for x in own)
            table.append([name, figure, *others, ours])
    print(*map(FORMATS["markdown"], (table, by_seed(records))), sep="\n\n")


if __name__ == "__main__":
    run_script(main)

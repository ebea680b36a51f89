"""Learns a controller from each plant's ordinary logs, and runs its export in the true plant."""

import argparse
import itertools
import time
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import morec
from morec.loading import system_of
from morec.plant.export import export
from morec.plant.exported import OnnxPolicy
from morec.plant.pid import judge_pid
from morec.scoring.tables import Table
from reproduce.plant.loops import LOOPS, Loop, Start
from reproduce.plant.mpc import tuned_mpc
from reproduce.plant.tuning import linear_twin, mean_errors, tuned_gains
from reproduce.shared.common import bench_parser, measurements, run_script
from reproduce.shared.printing import FORMATS

TEST_ROWS, TEST_EPISODES, TEST_SEED = 400, 100, 12345
PID_SHARES = 0, 0.3, 0.6, 1, 1.2
OFFSET_ROWS, GAINS = 1000, (0.8, 1.2)


def load_logs(loop: Loop, folder: Path, seed: int) -> morec.Transitions:
    if not folder.exists():
        loop.write_logs(folder, seed)
    roles: dict[str, Any] = {"state": loop.states, "context": loop.context, "action": loop.actions}
    trip = "trip" if loop.trip < np.inf else None
    return morec.load_dataset(folder, **roles, target=loop.targets, time="time", terminal=trip)


def limits_of(loop: Loop) -> dict[str, Any]:
    """What an engineer knows of the actuators. The PI controllers know it too."""
    return {
        "logs.max_move": dict.fromkeys(loop.actions, loop.max_move),
        "logs.integral": True,
        "logs.action_low": loop.limits[:1],
        "logs.action_high": loop.limits[1:],
    }


def tested(loop: Loop, start: Start, as_logged: bool = False) -> dict[str, float]:
    """On set points and disturbances that no log holds, or with the operators' own levels."""
    scenario = loop.scenario(np.random.default_rng(TEST_SEED), TEST_ROWS, TEST_EPISODES, as_logged)
    record = loop.run(start, *scenario, TEST_SEED)
    moves = np.abs(np.diff(record.actions, axis=0))
    return {
        "error": float(mean_errors(loop, record).sum(axis=1).mean()),
        "travel": float(moves.mean()),
        "largest_move": float(moves.max()),
        "trips": float(record.tripped[-1].mean()),
    }


def steady_offset(loop: Loop, start: Start) -> float:
    """The largest mean error at rest, after the actuators' gain has changed by a fifth."""
    points = np.tile(np.mean(loop.set_points, axis=1), (OFFSET_ROWS, 4, 1))
    load = np.full((OFFSET_ROWS, 4), loop.disturbance[0])
    runs = [loop.run(start, points, load, TEST_SEED, gain) for gain in GAINS]
    return float(np.abs([run.errors[OFFSET_ROWS // 2 :].mean(axis=0) for run in runs]).max())


@cache
def references(name: str) -> dict[str, Any]:
    loop = LOOPS[name]
    gains = {"logged": np.array(loop.logged_gains), "tuned": tuned_gains(loop)}
    return {
        kind: tested(loop, loop.pi(own)) | {"gains": own.tolist()} for kind, own in gains.items()
    }


def estimated_pids(name: str, run: Any) -> list[dict[str, float]]:
    """Five PI controllers, from the logged gains to beyond the tuned ones, and the judge's view."""
    loop, judge, found = LOOPS[name], system_of(run).judge(), []
    logged, tuned = (np.array(references(name)[kind]["gains"]) for kind in ("logged", "tuned"))
    scenario = loop.scenario(np.random.default_rng(TEST_SEED), TEST_ROWS, TEST_EPISODES, True)
    for share in PID_SHARES:
        p, i = gains = logged * np.abs(tuned / logged) ** share
        pid = judge_pid(run, judge, [f"{loop.actions[0]}={p},{p / i}"])
        record = loop.run(loop.pi(gains), *scenario, TEST_SEED)
        truth = float(
            np.abs(record.errors[~record.tripped]).mean()
        )  # the judge's also ends at a trip
        found.append({"estimated": sum(pid["estimated_error"].values()), "true": truth})
    return found


def trained(name: str, seed: int, args: argparse.Namespace) -> tuple[morec.Transitions, Any]:
    folder = args.work / f"{name}-{args.budget}-seed{seed}"
    config = morec.Config(budget=args.budget, seed=seed)
    data = load_logs(LOOPS[name], folder / "logs", seed)
    return data, morec.train(
        data, config.override(limits_of(LOOPS[name]) | {"speed.threads": 1}), folder / "run"
    )


def measure(name: str, seed: int, args: argparse.Namespace) -> dict[str, Any]:
    began, loop = time.monotonic(), LOOPS[name]
    data, run = trained(name, seed, args)
    folder = run.folder.parent
    seconds = max(time.monotonic() - began, run.result["seconds"])
    export(run, folder / "policy.onnx", force=True)  # whatever its verdict
    start = OnnxPolicy(folder / "policy.onnx").controller
    # The engineer knows the trip's limit too, and tunes to keep clear of it.
    engineers = tuned_gains(twin := linear_twin(loop, data))
    return {
        "plant": name,
        "rows": len(data),
        "seconds": seconds,
        "step": run.config.logs.step,
        "morec": tested(loop, start) | {"offset": steady_offset(loop, start)},
        "morec_at_logged_levels": tested(loop, start, as_logged=True),
        "engineer": tested(loop, loop.pi(engineers)),
        "mpc": tested(loop, tuned_mpc(twin)),
        **references(name),
        **({"pids": estimated_pids(name, run)} if len(loop.actions) == 1 else {}),
        "result": {
            key: run.result[key] for key in ("outcome", "estimated_error", "error_is_known")
        },
    }


def gap_closed(record: dict[str, Any], kind: str = "morec") -> float:
    logged, tuned = record["logged"]["error"], record["tuned"]["error"]
    return (logged - record[kind]["error"]) / (logged - tuned)


def _estimate_over_truth(record: dict[str, Any], kind: str) -> str:
    ratio = sum(record["result"]["estimated_error"].values()) / record[kind]["error"]
    return f"{ratio:.2f}" if record["result"]["error_is_known"] else "unknown"


def tables(records: Sequence[dict[str, Any]]) -> list[Table]:
    scores, checks = [], []
    for name in dict.fromkeys(record["plant"] for record in records):
        loop, own = LOOPS[name], [record for record in records if record["plant"] == name]

        def each(kind: str, key: str, own: list[Any] = own) -> list[float]:
            return [record[kind][key] for record in own]

        errors = [
            np.mean(each(kind, "error")) for kind in ("logged", "tuned", "engineer", "mpc", "morec")
        ]
        gaps = ", ".join(f"{gap_closed(record):.0%}" for record in own)
        ratios = ", ".join(_estimate_over_truth(record, "morec_at_logged_levels") for record in own)
        pids = [x["estimated"] / x["true"] for record in own for x in record.get("pids", ())]
        close = f"{sum(1 / 1.3 <= x <= 1.3 for x in pids)} of {len(pids)}" * bool(pids)
        scores.append([name, *(f"{error:.3g}" for error in errors), gaps, ratios, close])
        travel = [np.mean(each(kind, "travel")) for kind in ("logged", "tuned", "mpc", "morec")]
        noise = np.hypot(loop.noise, loop.resolution / 12**0.5)
        checks.append([
            name,
            ", ".join(f"{x:.2g}" for x in travel),
            f"{max(each('morec', 'largest_move')):.4g} of {loop.max_move:g}",
            f"{max(each('morec', 'offset')):.2g}; {noise:.2g}",
            f"{np.mean(each('logged', 'trips')):.0%}, {max(each('morec', 'trips')):.0%}",
            f"{max(record['seconds'] for record in own):.0f}",
        ])  # fmt: skip
    first = ["logged PI", "tuned PI", "engineer's PI", "linear MPC", "MOREC", "gap closed"]
    first += ["estimate ÷ truth", "PIDs estimated within a factor of 1.3"]
    second = [
        "travel: logged, tuned, MPC, MOREC",
        "largest move",
        "offset; noise",
        "trips: logged, MOREC",
    ]
    return [[["plant", *first], *scores], [["plant", *second, "seconds"], *checks]]


def main(arguments: Sequence[str] | None = None) -> None:
    args = bench_parser(__doc__, "control", list(LOOPS)).parse_args(arguments)
    records = measurements(itertools.product(args.sets, args.seeds), measure, args)
    print(*map(FORMATS["markdown"], tables(records)), sep="\n\n")


if __name__ == "__main__":
    run_script(main)

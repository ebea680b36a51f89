"""Scores the judge: trains each set once, keeps the true returns, and judges the policies anew.

The runs and the true returns stay in --work. After a change to the judge, `--run --rejudge`
therefore takes a few seconds a set.
"""

import argparse
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import morec
from morec.atomic import write_json
from morec.judge.verdict import choose, outcome, supported
from morec.loading import system_of
from morec.runs import parts
from morec.runs.folder import Run
from morec.runs.policy import Policy
from morec.runs.system import in_own_units
from reproduce.bench.scores import tables
from reproduce.bench.systems import SYSTEMS, Act, System
from reproduce.shared.common import bench_parser, measurements, run_script
from reproduce.shared.printing import FORMATS

NOISE, SCALES = 0.3, (0.8, 1.2)  # in half ranges of the actions, and round their middle


class Altered:
    """The clone with its actions scaled, or with noise on them."""

    def __init__(self, run: Run, scale: float, noise: float) -> None:
        self.clone, self.units = morec.load_policy(run, "clone"), run.units
        self.scale, self.noise = scale, noise

    def controller(self) -> Act:
        act, rng, units = self.clone.controller(), np.random.default_rng(0), self.units

        def altered(readings: np.ndarray) -> np.ndarray:
            a = units.actions(act(readings))
            return units.own_actions(self.scale * a + rng.normal(0, self.noise, a.shape))

        return altered


def from_elsewhere(run: Run, system: System, samples: Path) -> dict[str, Any]:
    scaled = {f"clone × {scale}": Altered(run, scale, 0) for scale in SCALES}
    return {"noisy clone": Altered(run, 1, NOISE), **scaled, **system.others(samples)}


def true_returns(
    run: Run, system: System, policies: dict[str, Any], path: Path
) -> dict[str, float]:
    known = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    for name, policy in policies.items():
        if name not in known:
            start: Callable[..., Act] = getattr(policy, "controller", lambda own=policy: own)
            begin = start if isinstance(policy, Policy) else lambda *_, own=start: own()
            known[name] = system.true_return(begin, run.result["estimated_over_steps"])
            write_json(path, known)
    return known


def measure(name: str, seed: int, args: argparse.Namespace) -> dict[str, Any]:
    system, tag = SYSTEMS[name], f"{name}-seed{seed}"
    if not (run := Run(args.work / tag)).finished:
        config = morec.Config(budget=args.budget, seed=seed)
        config = config.override({"speed.threads": 1, **system.settings})
        morec.train(system.load(args.samples, args.work / "data"), config, run)
    candidates, others = parts.load_candidates(run), from_elsewhere(run, system, args.samples)
    own = {"clone": morec.load_policy(run, "clone")}
    own |= {f"candidate {i + 1}": morec.load_policy(run, i + 1) for i in range(len(candidates))}
    truth = true_returns(run, system, own | others, args.work / f"{tag}-truth.json")
    judge, in_units = system_of(run).judge(), in_own_units(run)
    trials = judge.estimate([judge.clone, *candidates])
    choice = choose(trials, judge, run.config.judge.fall_back)
    estimates = {
        key: (in_units(trial.low), in_units(trial.high), supported(trial, judge.logs))
        for key, trial in zip(own, trials, strict=True)
    } | {key: (x.low, x.high, x.supported) for key, x in morec.estimate(run, others).items()}
    logged = in_units(judge.logs.mean_return)
    if run.data.terminals and run.units.reward_shift:  # the true returns count nothing after a trip
        logged = run.result["behaviour_return"]
    return {
        "set": name,
        "logged_return": logged,
        "delivered": list(own)[choice],
        "outcome": outcome(trials[choice], judge.logs),
        "policies": {
            key: {"true": round(truth[key], 2), "low": round(low, 2), "high": round(high, 2)}
            | {"supported": is_supported}
            for key, (low, high, is_supported) in estimates.items()
        },
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = bench_parser(__doc__, "bench", list(SYSTEMS))
    parser.add_argument("--rejudge", action="store_true", help="with --run, also what has a result")
    parser.add_argument("--samples", type=Path, default=Path("data"), help="of the real data")
    args = parser.parse_args(arguments)
    cases = [
        (name, seed)
        for seed in args.seeds
        for name in args.sets
        if SYSTEMS[name].group in ("real", "joined") or seed == args.seeds[0]
    ]
    records = measurements(cases, measure, args, again=args.rejudge)
    print(*map(FORMATS["markdown"], tables(records)), sep="\n\n")


if __name__ == "__main__":
    run_script(main)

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
import torch

import morec
from morec.atomic import write_json
from morec.judge.verdict import choose, outcome, supported
from morec.runs import judging, problem
from morec.runs.folder import Run
from morec.runs.policy import Policy
from morec.scoring.tables import FORMATS
from reproduce.bench.scores import tables
from reproduce.bench.systems import SYSTEMS, Act, System
from reproduce.shared.common import RESULTS, hardware, run_script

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
    candidates, others = problem.load_candidates(run), from_elsewhere(run, system, args.samples)
    own = {"clone": morec.load_policy(run, "clone")}
    own |= {f"candidate {i + 1}": morec.load_policy(run, i + 1) for i in range(len(candidates))}
    truth = true_returns(run, system, own | others, args.work / f"{tag}-truth.json")
    judge, in_units = judging.make_judge(run), judging.in_own_units(run)
    trials = judge.estimate([judge.clone, *candidates])
    choice = choose(trials, judge.logs, run.config.judge.fall_back)
    estimates = {
        key: (in_units(trial.low), in_units(trial.high), supported(trial, judge.logs))
        for key, trial in zip(own, trials, strict=True)
    } | {key: (x.low, x.high, x.supported) for key, x in morec.estimate(run, others).items()}
    return {
        "format_version": 1,
        "set": name,
        "seed": seed,
        "budget": args.budget,
        "hardware": hardware(),
        "logged_return": in_units(judge.logs.mean_return),
        "delivered": list(own)[choice],
        "outcome": outcome(trials[choice], judge.logs),
        "policies": {
            key: {"true": round(truth[key], 2), "low": round(low, 2), "high": round(high, 2)}
            | {"supported": is_supported}
            for key, (low, high, is_supported) in estimates.items()
        },
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run", action="store_true", help="measure what has no result yet")
    parser.add_argument("--rejudge", action="store_true", help="and also what has one")
    parser.add_argument("--sets", nargs="+", choices=SYSTEMS, default=list(SYSTEMS), metavar="SET")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--samples", type=Path, default=Path("data"), help="of the real data")
    parser.add_argument("--budget", choices=["smoke", "quick"], default="quick")
    parser.add_argument("--results", type=Path, default=Path("out/bench"), help="for result files")
    parser.add_argument("--work", type=Path, default=Path("runs/bench"), help="for run folders")
    args, records = parser.parse_args(arguments), []
    torch.set_num_threads(1)
    for seed in args.seeds:
        for name in (x for x in args.sets if SYSTEMS[x].group != "large" or seed == args.seeds[0]):
            file = f"{name}-{args.budget}-seed{seed}.json"
            paths = [args.results / file, RESULTS / "bench" / file]
            if args.run and (args.rejudge or not paths[0].exists()):
                write_json(paths[0], measure(name, seed, args))
            records += [json.loads(x.read_text(encoding="utf-8")) for x in paths if x.exists()][:1]
    print(*map(FORMATS["markdown"], tables(records)), sep="\n\n")


if __name__ == "__main__":
    run_script(main)

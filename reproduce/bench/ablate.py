"""Takes each of the default recipe's mechanisms out alone, on the bench's sets.

A mechanism that is deleted cannot be switched on again, so `--run` measures commit 7116eff, which
has them all: put a checkout of it first on PYTHONPATH. Several processes may share the work.
A mechanism that has saved one set from a loss of 15 points stays whatever the others show, so it
is not taken out on those.
"""

import argparse
import itertools
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from filelock import FileLock, Timeout

import morec
from morec.atomic import write_json
from morec.scoring.tables import Table, as_markdown
from morec.tasks import normalised_score
from reproduce.bench.systems import SYSTEMS
from reproduce.shared.common import hardware, run_script

RESULTS = Path(__file__).resolve().parents[1] / "results" / "mechanisms"
SEEDS, SAVES_A_SET = (100, 101), 15
Record = dict[str, Any]
# The stages of the whole recipe's run that a changed model, reward or policy leaves as they are.
BESIDE_THE_MODEL = ("clone", "judge", "judge-termination")
BESIDE_THE_REWARD = (*BESIDE_THE_MODEL, "dynamics", "termination")
BESIDE_THE_POLICY = (*BESIDE_THE_REWARD, "reward")


class Removal(NamedTuple):
    shared: Sequence[str]
    settings: Mapping[str, Any] = {}
    patches: Mapping[str, Any] = {}  # for what no setting turns off


REMOVALS = {
    "nothing": Removal(()),
    "noise alone: a rate changed by 0.1%": Removal(BESIDE_THE_POLICY, {"sac.actor_lr": 8.008e-4}),
    "soft stop": Removal(BESIDE_THE_POLICY, {"rollout.stop_on": "nothing"}),
    "poor value after a stop": Removal(BESIDE_THE_POLICY, {"rollout.stop_value": "zero"}),
    "n-step returns": Removal(BESIDE_THE_POLICY, {"sac.lookahead": 1}),
    "starts from first states": Removal(BESIDE_THE_POLICY, {"rollout.from_first": 0.0}),
    "bound on the distance from the clone": Removal(BESIDE_THE_POLICY, {"sac.reach": (1e3,) * 6}),
    "weight on that distance": Removal(
        BESIDE_THE_POLICY, patches={"morec.recipe.anchor.WEIGHT_PER_DOUBT": 0.0}
    ),
    "mean of the weights": Removal(
        BESIDE_THE_POLICY, patches={"morec.recipe.learner.LONGEST_MEAN": 0}
    ),
    "logged range": Removal(
        BESIDE_THE_POLICY,
        patches={"morec.recipe.limits.WithinLimits.__call__": lambda x, s, a: x.world(s, a)},
    ),
    "ensemble's part in the reward": Removal(
        BESIDE_THE_REWARD,
        {
            "reward.residual_input": False,
            "reward.model_negatives": 0.0,
            "reward.action_negatives": 0.0,
            "reward.adversary_spread": 1.4,
        },
    ),
    "fakes with other actions": Removal(BESIDE_THE_REWARD, {"reward.action_negatives": 0.0}),
    "linear part": Removal(BESIDE_THE_MODEL, {"dynamics.linear_part": False}),
    "normalised layers": Removal(BESIDE_THE_MODEL, {"dynamics.layer_norm": False}),
    "weighted likelihood": Removal(BESIDE_THE_MODEL, {"dynamics.nll_beta": 0.0}),
    "SOAP": Removal(BESIDE_THE_MODEL, {"dynamics.optimiser": "adam"}),
}
# The judge's parts change no policy, so the whole recipe's candidates are only judged again.
JUDGE_REMOVALS: dict[str, dict[str, Any]] = {
    "judge's loss outside the known region": {"morec.judge.estimate.PATIENCE": 1e30},
    "judge's loss for missing the logs": {"morec.judge.estimate.MOST_MISSES": 0.0},
    "judge's shared error": {"morec.judge.estimate.SHARED_ERROR": 0.0},
    "judge's reduced noise": {"morec.judge.simulation.IGNORANCE": 1e30},
}


def patched(patches: Mapping[str, Any]) -> ExitStack:
    stack = ExitStack()
    for name, value in patches.items():
        stack.enter_context(patch(name, value))
    return stack


def records_in(folder: Path) -> list[Record]:
    return [json.loads(x.read_text(encoding="utf-8")) for x in sorted(folder.glob("*.json"))]


def losses(records: Sequence[Record], label: str) -> dict[str, float]:
    """Points lost against the whole recipe, for each set that has all its seeds."""
    by_set = defaultdict(list)
    for record in (x for x in records if label in x["without"]):
        reference, returns = SYSTEMS[record["set"]].reference, record["without"]
        whole, cut = (normalised_score(*reference, returns[x]) for x in ("nothing", label))
        by_set[record["set"]].append(whole - cut)
    return {name: float(np.mean(own)) for name, own in by_set.items() if len(own) == len(SEEDS)}


def is_open(label: str, folder: Path) -> bool:
    return max(losses(records_in(folder), label).values(), default=0) < SAVES_A_SET


def measure(name: str, seed: int, path: Path, args: argparse.Namespace) -> None:
    """Adds the delivered policy's true return to the file, for each removal that it lacks."""
    judging, problem = (import_module(f"morec.runs.{name}") for name in ("judging", "problem"))

    system, work = SYSTEMS[name], args.work / f"{name}-seed{seed}"
    record: Record = {"set": name, "seed": seed, "hardware": hardware(), "without": {}}
    record = json.loads(path.read_text(encoding="utf-8")) if path.exists() else record
    missing = [x for x in (*REMOVALS, *JUDGE_REMOVALS) if x not in record["without"]]
    if not any(is_open(x, args.results) for x in missing):
        return
    data = system.load(args.samples, args.work / "data")
    config = morec.Config(seed=seed).override({"speed.threads": 1, **system.settings})
    whole = morec.train(data, config, work / "whole")
    for label in (x for x in missing if is_open(x, args.results)):
        run, choice = whole, None
        if label in JUDGE_REMOVALS:
            with patched(JUDGE_REMOVALS[label]):
                judge = judging.make_judge(whole)
                actors = [judge.clone, *problem.load_candidates(whole)]
                choice = judging.verdict_on(whole, judge, actors, True)["candidate"] or "clone"
        elif label != "nothing":
            shared, settings, patches = REMOVALS[label]
            stages = [x for x in shared if whole.path(x).exists()]
            with patched({**patches, "morec.runs.reuse.donated_stages": lambda *_, x=stages: x}):
                run = morec.train(data, config.override(settings), work / label, reuse=whole)
        start = morec.load_policy(run, choice).controller
        true = system.true_return(start, run.result["estimated_over_steps"])
        record["without"][label] = round(true, 2)
        write_json(path, record)


def table(records: Sequence[Record]) -> Table:
    rows = [["taken out", "sets", "points lost", "most on one set"]]
    for label in (*list(REMOVALS)[1:], *JUDGE_REMOVALS):
        if lost := losses(records, label):
            worst, mean = max(lost, key=lost.__getitem__), np.mean([*lost.values()])
            rows.append([label, str(len(lost)), f"{mean:z.1f}", f"{lost[worst]:z.0f} ({worst})"])
    return rows


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run", action="store_true", help="measure what has no result yet")
    parser.add_argument("--sets", nargs="+", choices=SYSTEMS, default=list(SYSTEMS), metavar="SET")
    parser.add_argument("--samples", type=Path, default=Path("data"), help="of the real data")
    parser.add_argument("--results", type=Path, default=RESULTS, help="for result files")
    parser.add_argument("--work", type=Path, default=Path("runs/mechanisms"), help="for runs")
    args = parser.parse_args(arguments)
    for name, seed in itertools.product(args.sets, SEEDS) if args.run else ():
        with suppress(Timeout), FileLock(args.work / f"{name}-seed{seed}.lock", timeout=0):
            measure(name, seed, args.results / f"{name}-seed{seed}.json", args)
    print(as_markdown(table(records_in(args.results))), end="")


if __name__ == "__main__":
    run_script(main)

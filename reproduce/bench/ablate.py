"""Takes each of the default recipe's mechanisms out alone, on the bench's sets.

A mechanism that has saved one set from a loss of 15 points stays whatever the others show, so it
is not taken out on those. Several processes may share the work.
"""

import argparse
import itertools
import json
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from filelock import FileLock, Timeout

import morec
from morec.atomic import write_json
from morec.judge.verdict import choose
from morec.loading import system_of
from morec.merge import FITTED_PARTS, QUICK
from morec.paper.buffer import Batch, Rows
from morec.paper.dynamics import model_loss
from morec.paper.nets import Adam
from morec.paper.reward import RewardLearner
from morec.process import keep_freed_memory, threads
from morec.runs.folder import Run
from morec.runs.parts import load_candidates
from morec.runs.policy import Policy
from morec.scoring.tables import Table, as_markdown
from morec.settings import Settings
from morec.tasks import normalised_score
from reproduce.bench.systems import SYSTEMS
from reproduce.shared.benchmarks import delivered_policy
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


def _unweighted_loss(model: Any, batch: Batch) -> torch.Tensor:
    return model_loss(model, torch.cat([batch.s, batch.a], dim=-1), model.target_of(batch))


def _papers_reward(model: Any, train: Rows, held_out: Rows, settings: Any, draws: int) -> Any:
    return RewardLearner(train, settings)


def _dotted_settings(run: Run) -> dict[str, Any]:
    return {key: value for key, value in run.config.flat().items() if "." in key}


PAPERS_REWARD = {
    key: value
    for key, value in Settings().changed(QUICK).flat().items()
    if key.startswith("reward.") and key in FITTED_PARTS
}
REMOVALS = {
    "noise alone: a rate changed by 0.1%": Removal(BESIDE_THE_POLICY, {"sac.actor_lr": 8.008e-4}),
    "soft stop": Removal(BESIDE_THE_POLICY, {"rollout.stop_on": "nothing"}),
    "poor value after a stop": Removal(BESIDE_THE_POLICY, {"rollout.stop_value": "zero"}),
    "n-step returns": Removal(BESIDE_THE_POLICY, {"sac.lookahead": 1}),
    "starts from first states": Removal(BESIDE_THE_POLICY, {"rollout.from_first": 0.0}),
    "bound on the distance from the clone": Removal(BESIDE_THE_POLICY, {"sac.reach": (1e3,)}),
    "mean of the weights": Removal(
        BESIDE_THE_POLICY, patches={"morec.recipe.program.LONGEST_MEAN": 0}
    ),
    "logged range": Removal(
        BESIDE_THE_POLICY,
        patches={"morec.recipe.limits.WithinLimits.__call__": lambda x, s, a: x.world(s, a)},
    ),
    "episodes' returns in the clone": Removal(
        BESIDE_THE_POLICY[1:], patches={"morec.runs.training.merits": lambda *_: None}
    ),
    "ensemble's part in the reward": Removal(
        BESIDE_THE_REWARD,
        PAPERS_REWARD,
        {
            "morec.runs.training.ResidualLearner": _papers_reward,
            "morec.recipe.soft_stop.partial": lambda reward, means: reward,
        },
    ),
    "fakes with other actions": Removal(
        BESIDE_THE_REWARD, patches={"morec.recipe.reward.UNLOGGED_FAKES": 0.0}
    ),
    "linear part": Removal(BESIDE_THE_MODEL, patches={"morec.recipe.ensemble.RIDGE": 1e30}),
    "normalised layers": Removal(BESIDE_THE_MODEL, {"dynamics.straight": 1.0}),
    "weighted likelihood": Removal(
        BESIDE_THE_MODEL, patches={"morec.recipe.fitting.weighted_loss": _unweighted_loss}
    ),
    "SOAP": Removal(BESIDE_THE_MODEL, patches={"morec.recipe.fitting.Soap": Adam}),
}
# The judge's parts change no policy, so the whole recipe's candidates are only judged again.
JUDGE_REMOVALS: dict[str, dict[str, Any]] = {
    "judge's loss outside the support": {"morec.judge.estimate.PATIENCE": 1e30},
    "judge's allowance for narrow logs": {"morec.judge.estimate.UNSEEN": 0.0},
    "judge's shared error": {"morec.judge.estimate.SHARED_ERROR": 0.0},
    "judge's reduced noise": {"morec.judge.simulation.IGNORANCE": 1e30},
}
WHOLE = "nothing"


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
        whole, cut = (normalised_score(*reference, returns[x]) for x in (WHOLE, label))
        by_set[record["set"]].append(whole - cut)
    return {name: float(np.mean(own)) for name, own in by_set.items() if len(own) == len(SEEDS)}


def is_open(label: str, folder: Path) -> bool:
    return max(losses(records_in(folder), label).values(), default=0) < SAVES_A_SET


def delivered_without(label: str, whole: Run, train: Callable[..., Run]) -> Policy:
    """`train(settings, out, reuse=)` trains on the whole run's data, with its seed."""
    if label in REMOVALS:
        shared, settings, patches = REMOVALS[label]
        sharing = {
            "morec.runs.reuse.donated_stages": lambda *_: list(filter(whole.has, shared)),
            "morec.runs.reuse.settings_of": _dotted_settings,
        }
        with patched({**patches, **sharing}):
            run = train(settings, f"{whole.folder}-{label}", reuse=whole)
        return delivered_policy(run)
    with patched(JUDGE_REMOVALS.get(label, {})):
        judge = system_of(whole).judge()
        trials = judge.estimate([judge.clone, *load_candidates(whole)])
    return morec.load_policy(whole, choose(trials, judge, True) or "clone")


def measure(name: str, seed: int, path: Path, args: argparse.Namespace) -> None:
    """Adds the delivered policy's true return to the file, for each removal that it lacks."""
    system = SYSTEMS[name]
    record: Record = {"set": name, "seed": seed, "hardware": hardware(), "without": {}}
    record = json.loads(path.read_text(encoding="utf-8")) if path.exists() else record
    missing = [x for x in (WHOLE, *REMOVALS, *JUDGE_REMOVALS) if x not in record["without"]]
    if not any(is_open(x, args.results) for x in missing):
        return
    data = system.load(args.samples, args.work / "data")
    config = morec.Config(seed=seed).override({"speed.threads": 1, **system.settings})

    def train(settings: Mapping[str, Any], out: str | Path, **options: Any) -> Run:
        return morec.train(data, config.override(settings), out, **options)

    whole = train({}, args.work / f"{name}-seed{seed}")
    for label in (x for x in missing if is_open(x, args.results)):
        start = delivered_without(label, whole, train).controller
        true = system.true_return(start, whole.result["estimated_over_steps"])
        record["without"][label] = round(true, 2)
        write_json(path, record)


def table(records: Sequence[Record]) -> Table:
    rows = [["taken out", "sets", "points lost", "most on one set"]]
    for label in (*REMOVALS, *JUDGE_REMOVALS):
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
    keep_freed_memory()
    for name, seed in itertools.product(args.sets, SEEDS) if args.run else ():
        lock = FileLock(args.work / f"{name}-seed{seed}.lock", timeout=0)
        with suppress(Timeout), lock, threads(1):
            measure(name, seed, args.results / f"{name}-seed{seed}.json", args)
    print(as_markdown(table(records_in(args.results))), end="")


if __name__ == "__main__":
    run_script(main)

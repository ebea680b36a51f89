"""Where the paper's dynamics reward works: against models that are fitted less and less well."""

import argparse
import json
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import morec
from morec.atomic import write_json
from morec.config import PAPERS_QUICK_REWARD, RewardConfig
from morec.errors import MorecError
from morec.paper.rollout import pick
from morec.paper.training import learn, reseed
from morec.recipe.calibration import CalibratedReward
from morec.recipe.fitting import QuickLearner
from morec.recipe.model import Model
from morec.recipe.reward import ModelAwareLearner
from morec.recipe.settings import settle
from morec.runs import problem
from morec.runs.folder import Run
from morec.runs.records import checksum_of
from morec.runs.sample import layout_of, split_data
from morec.scoring.diagnose import Bench, mae, ranking
from morec.scoring.tables import FORMATS, Table
from reproduce.shared import sweep
from reproduce.shared.common import RESULTS, hardware, run_script

ROLLOUTS = 40
SHORT_FITS = (1, 4)  # epochs, beside the run's own model
ADVERSARIES = {"wide": PAPERS_QUICK_REWARD["reward.adversary_spread"], "free": 0.0}


def games(
    run: Run, data: morec.Transitions, batch: int | None, adversaries: Sequence[str]
) -> dict[str, RewardConfig]:
    """Each adversary's game: at the run's budget, or with `batch` all else as the paper has it."""
    config = morec.Config(budget="paper" if batch else run.config.budget, recipe="paper")
    game = settle(config, data)[0].reward
    game, size = (replace(game, batch_size=batch), f", batch {batch}") if batch else (game, "")
    return {name + size: replace(game, adversary_spread=ADVERSARIES[name]) for name in adversaries}


def measure(
    run: Run, data: morec.Transitions, by_name: dict[str, RewardConfig]
) -> Iterator[dict[str, Any]]:
    """The games' rewards on the same unfiltered rollouts, for each model and policy."""
    if differences := run.differences({}, checksum_of(data)):
        raise MorecError(f"{run.folder} was trained on {differences[0]}. Point --data at its file.")
    split, config, model = split_data(run, data), run.config, problem.load_model(run)
    rows = split.train, split.held_out
    rewards: dict[str, CalibratedReward] = {}
    for name, game in by_name.items():
        reseed(config.seed, "reward")
        rewards[name] = learn(ModelAwareLearner(model, *rows, game))
    models = {}
    for short in (replace(config.dynamics, epochs=epochs) for epochs in SHORT_FITS):
        models[short.epochs] = learn(QuickLearner(Model(layout_of(run), short), *rows, short))
    policies = {"clone": problem.load_clone(run), "learned": problem.load_candidates(run)[-1]}
    for epochs, fitted in (models | {config.dynamics.epochs: model}).items():
        bench = Bench(run, fitted)
        for policy, actor in policies.items():
            trace = bench.trace(actor.sample, bench.rows.sample(ROLLOUTS).s, filtered=False)
            candidates = fitted.guesses(trace.s, trace.a, config.rollout.draws)
            errors = mae(run, candidates, trace.truth)
            row: dict[str, Any] = {"epochs": epochs, "policy": policy, "mae": float(errors.mean())}
            for name, reward in rewards.items():
                choice = reward.logits_of(trace.s, trace.a, candidates).argmax(dim=0)
                figures = ranking(reward, trace) | {"mae": float(pick(errors, choice).mean())}
                row[name] = {key: float(np.nan_to_num(x)) for key, x in figures.items()}
            yield row


def joined(results: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Rewards that met the same rollouts in separate processes are set side by side."""
    by_rollouts: dict[tuple[Any, ...], dict[str, Any]] = {}
    for result in results:
        key = result["task"], *(row["mae"] for row in result["rows"])
        first = by_rollouts.setdefault(key, result)
        first["rows"] = [a | b for a, b in zip(first["rows"], result["rows"], strict=True)]
    return list(by_rollouts.values())


def table(results: Sequence[dict[str, Any]], names: tuple[str, ...]) -> Table:
    header = ["data", "model's epochs", "policy", "error"]
    header += [f"{name}: {x}" for name in names for x in ("Spearman", "error")]
    return [header] + [
        [result["task"], str(row["epochs"]), row["policy"], f"{row['mae']:#.3g}"]
        + [
            cell
            for own in (row[name] for name in names)
            for cell in (f"{own['spearman']:+z.2f}", f"{own['mae'] / row['mae'] - 1:+z.0%}")
        ]
        for result in results
        for row in result["rows"]
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", type=Path, help="finished runs to measure first")
    parser.add_argument("--data", type=Path, default=Path("out/stand-ins"), help="their files")
    parser.add_argument("--results", type=Path, default=Path("out/paper-reward"))
    parser.add_argument(
        "--batch", type=int, help="play the game at the paper's sizes, but for this batch (20000)"
    )
    parser.add_argument("--adversary", choices=ADVERSARIES, help="play against this one alone")
    args = parser.parse_args(arguments)
    adversaries = [args.adversary] if args.adversary else list(ADVERSARIES)
    for run in map(Run, args.runs):
        task = Bench(run).task
        data = morec.load_dataset(sweep.file_of(task, args.data), task)
        stamp = {"format_version": 1, "task": task, "seed": run.config.seed, "hardware": hardware()}
        name = "_".join(filter(None, [task, args.batch and f"batch{args.batch}", args.adversary]))
        stamp["rows"] = list(measure(run, data, games(run, data, args.batch, adversaries)))
        write_json(args.results / f"{name}.json", stamp)
    folders = RESULTS / "paper-reward", args.results
    paths = {path.name: path for folder in folders for path in sorted(folder.glob("*.json"))}
    by_rewards = defaultdict(list)
    for result in joined(json.loads(path.read_text(encoding="utf-8")) for path in paths.values()):
        row = result["rows"][0]
        by_rewards[tuple(name for name in row if isinstance(row[name], dict))].append(result)
    for names, results in by_rewards.items():
        print(FORMATS["markdown"](table(results, names)))


if __name__ == "__main__":
    run_script(main)

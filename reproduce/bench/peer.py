"""Gives d3rlpy's TD3+BC the same files, the same one core and the same time as a reported run."""

import argparse
import contextlib
import json
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

import morec
from morec.atomic import write_json
from morec.errors import MorecError
from morec.scoring.tables import FORMATS
from reproduce.experiments import EXPERIMENTS, RANDOM, REAL
from reproduce.shared import benchmarks, sweep
from reproduce.shared.common import RESULTS, hardware, run_script


def train_peer(data: morec.Transitions, seconds: float, seed: int) -> tuple[Any, int]:
    """The last policy and its count of updates: TD3+BC, or CQL for a discrete action.

    Both have d3rlpy's default settings, which are the published ones.
    """
    try:
        import d3rlpy
    except ImportError as error:
        raise MorecError(f"{error}. Install d3rlpy elsewhere, and put it on PYTHONPATH.") from error
    began = time.monotonic()
    d3rlpy.seed(seed)
    discrete = bool(data.about.get("discrete"))
    half = 1 if discrete else max(1.0, float(np.abs(data.actions).max()))
    episodes = []
    for rows in np.split(np.arange(len(data)), data.episode_starts[1:]):
        ended = bool(data.terminals[rows[-1]])
        # d3rlpy drops an unended episode's last row, so that row holds the last next state.
        states = np.vstack([data.observations[rows], data.next_observations[rows[-1:]]])
        rows = rows if ended else np.append(rows, rows[-1])
        columns = states[: len(rows)], data.actions[rows] / half, data.rewards[rows, None]
        episodes.append(d3rlpy.dataset.Episode(*(np.float32(x) for x in columns), ended))
    buffer = d3rlpy.dataset.create_infinite_replay_buffer(episodes)
    scaler = d3rlpy.preprocessing.StandardObservationScaler(
        data.observations.mean(axis=0), data.observations.std(axis=0)
    )
    method = d3rlpy.algos.DiscreteCQLConfig if discrete else d3rlpy.algos.TD3PlusBCConfig
    peer = method(observation_scaler=scaler).create()
    peer.build_with_dataset(buffer)
    while time.monotonic() - began < seconds:
        peer.update(buffer.sample_transition_batch(peer.batch_size))

    def act(reading: np.ndarray) -> np.ndarray:
        return half * peer.predict(np.array([reading], np.float32))[0]

    return SimpleNamespace(controller=lambda: act), peer.grad_step


def measure(ours: dict[str, Any], samples: Path | None) -> dict[str, Any]:
    task = source = ours["task"]
    if ours["data"] != "regenerated":
        if samples is None:
            raise MorecError(f"{task} needs its file: give --samples.")
        source = sweep.file_of(task, samples)
    with contextlib.redirect_stdout(sys.stderr):
        policy, updates = train_peer(morec.load_dataset(source), ours["seconds"], ours["seed"])
    figures = {key: ours[key] for key in ("task", "data", "seed", "seconds")}
    figures |= {"format_version": 1, "hardware": hardware(), "updates": updates}
    return figures | benchmarks.evaluate(task, policy)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run", action="store_true", help="train what has no result yet")
    parser.add_argument("--samples", type=Path, help="folder of the real samples")
    parser.add_argument("--results", type=Path, default=Path("out/peer"), help="for result files")
    args = parser.parse_args(arguments)
    torch.set_num_threads(1)
    records = EXPERIMENTS["controls"].select(sweep.read_results([RESULTS / "runs"]))
    ours = {
        (x["task"], x["data"]): x for x in records if (x["method"], x["seed"]) == ("morec-mopo", 0)
    }
    table = [["data", "seconds", "TD3+BC's updates", "TD3+BC", "morec"]]
    for data in (*REAL, RANDOM[0]):
        paths = [folder / f"{data.task}.json" for folder in (args.results, RESULTS / "peer")]
        if args.run and data in ours and not paths[0].exists():
            write_json(paths[0], measure(ours[data], args.samples))
        for path in [x for x in paths if x.exists()][:1]:
            peer = json.loads(path.read_text(encoding="utf-8"))
            scores = (f"{x['normalized_score']:.1f}" for x in (peer, ours[data]))
            table.append([data.task, f"{peer['seconds']:.0f}", f"{peer['updates']:,}", *scores])
    print(FORMATS["markdown"](table))


if __name__ == "__main__":
    run_script(main)

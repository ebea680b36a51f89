"""Records stand-ins for the 18 D4RL and NeoRL sets that a random policy cannot regenerate.

Public policies, cloned from the D4RL sets, act with noise in the task's simulator. A stand-in has
the real file's layout and about its score, but it is not that file. The real set's score is its
sample's for medium and medium-replay, the paper's for cloning on NeoRL, and an unchecked
approximation for medium-expert.

The folder of policies holds nine files named {robot}-{medium,medium-replay,medium-expert}-v2.npz,
which you convert from the two sources in docs/results.md. Each has obs_mean, obs_std, and a _weight
of shape (outputs, inputs) and a _bias for the layers l1, l2 and l3. The public medium-expert
policies mostly take the medium gait. For HalfCheetah and Hopper, the expert half therefore averages
that policy with a clone of the real expert sample, which must lie in a folder d4rl-expert beside.
"""

import argparse
import sys
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import morec
from morec.data.collect import MOST_ROWS, Arrays, Behaviour, record
from morec.data.files import write_arrays
from morec.data.units import Units
from morec.errors import MorecError
from morec.paper.buffer import Rows
from morec.paper.nets import GaussianMLP
from morec.paper.sac import Actor
from morec.recipe.clone import clone_policy
from morec.seeds import seeded
from morec.settings import LogsSettings
from morec.tasks import EPISODE_STEPS, TASKS, Task, get_task
from reproduce.shared.common import run_script

REPLAY, MEDIUM, EXPERT = "medium-replay", "medium", "medium-expert"  # the sets that were cloned
# A clone of medium-expert mostly takes the medium gait, and one of the small expert sample falls.
STEERED = "expert"  # the mean of those two, which does neither
CLONE_HIDDEN, CLONE_STEPS = (64, 64), 4000
LAYERS = ("l1", "l2", "l3")
STD_FLOOR = 1e-3  # as the policies were trained


class Part(NamedTuple):
    """An equal share of a stand-in's rows. A gain under 1 weakens a policy and adds no noise."""

    policy: str
    noise: float
    gain: float = 1.0


class StandIn(NamedTuple):
    real_score: float  # docs/results.md gives the sources
    parts: Sequence[Part]
    rows: int = 200_000


def _replay(score: float, weak: tuple[float, float], strong: tuple[float, float]) -> StandIn:
    """A learner's history: two policies, each at two levels of noise."""
    return StandIn(score, [Part(REPLAY, x) for x in weak] + [Part(MEDIUM, x) for x in strong])


STAND_INS = {
    "halfcheetah-medium-v2": StandIn(41.5, [Part(MEDIUM, 0.17)], 1_000_000),
    "hopper-medium-v2": StandIn(41.4, [Part(MEDIUM, 0.17)], 1_000_000),
    "walker2d-medium-v2": StandIn(56.8, [Part(MEDIUM, 0.17)], 1_000_000),
    "halfcheetah-medium-replay-v2": _replay(26.3, (0.5, 0.2), (0.3, 0.15)),
    "hopper-medium-replay-v2": _replay(16.1, (0.9, 0.4), (0.7, 0.3)),
    "walker2d-medium-replay-v2": _replay(18.9, (0.5, 0.3), (0.45, 0.25)),
    "halfcheetah-medium-expert-v2": StandIn(64, [Part(MEDIUM, 0.12), Part(STEERED, 0.02)]),
    "hopper-medium-expert-v2": StandIn(65, [Part(MEDIUM, 0.08), Part(STEERED, 0.02)]),
    "walker2d-medium-expert-v2": StandIn(83, [Part(MEDIUM, 0.17), Part(EXPERT, 0.05)]),
    "HalfCheetah-v3-L": StandIn(29.1, [Part(REPLAY, 0.08, 0.92)]),
    "Hopper-v3-L": StandIn(15.1, [Part(REPLAY, 0.08, 0.82)]),
    "Walker2d-v3-L": StandIn(28.5, [Part(REPLAY, 0.13)]),
    "HalfCheetah-v3-M": StandIn(49.0, [Part(MEDIUM, 0.05)]),
    "Hopper-v3-M": StandIn(51.3, [Part(MEDIUM, 0.05)]),
    "Walker2d-v3-M": StandIn(48.7, [Part(MEDIUM, 0.08, 0.87)]),
    "HalfCheetah-v3-H": StandIn(71.3, [Part(EXPERT, 0.03)]),
    "Hopper-v3-H": StandIn(43.1, [Part(EXPERT, 0.08)]),
    "Walker2d-v3-H": StandIn(72.6, [Part(EXPERT, 0.12)]),
}


def behaviour(task: Task, part: Part, folder: Path, seed: int) -> Behaviour:
    """The part's policy, with its noise."""
    robot, rng = task.robot.lower(), np.random.default_rng(seed)
    public = EXPERT if part.policy == STEERED else part.policy
    policies = [_public(task, folder / f"{robot}-{public}-v2.npz")]
    if part.policy == STEERED:
        samples = folder.resolve().parent / "d4rl-expert"
        policies.append(_cloned(samples / f"{robot}-expert-v2-sample.npz"))

    def act(observation: np.ndarray) -> np.ndarray:
        action = part.gain * np.mean([policy(observation) for policy in policies], axis=0)
        return np.clip(action + rng.normal(0, part.noise, action.shape), -1, 1)

    return act


def _cloned(sample: Path) -> Behaviour:
    data = morec.load_dataset(sample, "none")
    units, rows = Units.fit(data, LogsSettings()), Rows.of(data)
    rows.table[:, : rows.obs_dim] = torch.tensor(units.observations(data.observations))
    with seeded(0):
        clone = Actor(GaussianMLP(rows.obs_dim, CLONE_HIDDEN, rows.action_dim))
        clone_policy(clone, rows, rows, CLONE_STEPS)
    return lambda x: clone.mode(torch.tensor(units.observations(x)).float()).numpy()


def _public(task: Task, path: Path) -> Behaviour:
    """Its file is read and tried at once."""

    def act(observation: np.ndarray) -> np.ndarray:
        x = (observation[..., task.has_x :] - mean) / (std + STD_FLOOR)
        for index, (weight, bias) in enumerate(layers):
            x = (weight @ (np.maximum(x, 0) if index else x.astype(np.float32)).T).T + bias
        return np.tanh(x)

    try:
        with np.load(path, allow_pickle=False) as stored:
            mean, std = stored["obs_mean"], stored["obs_std"]
            layers = [(stored[f"{name}_weight"], stored[f"{name}_bias"]) for name in LAYERS]
        tried = act(np.zeros(task.sizes[0]))
        if tried.shape != task.sizes[1:] or not np.isfinite(tried).all():
            raise ValueError(f"it does not give {task.sizes[1]} finite actions")
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise MorecError(
            f"{path} is no policy for {task.robot} ({error}). docs/results.md describes the files."
        ) from error
    return act


def recorded(task: Task, policies: Sequence[Behaviour], rows: int) -> Arrays:
    """The parts one after the other, in the layout of the task's own file."""
    shares = np.diff(np.linspace(0, rows, len(policies) + 1).astype(int))
    shards = [
        record(task.name, int(share), seed, policy)
        for seed, (share, policy) in enumerate(zip(shares, policies, strict=True))
    ]
    for shard in shards[:-1]:
        shard["timeouts"][-1] = not shard["terminals"][-1]
    arrays = {key: np.concatenate([shard[key] for shard in shards]) for key in shards[0]}
    return arrays if task.suite == "d4rl" else as_neorl(arrays)


def as_neorl(arrays: Arrays) -> Arrays:
    """D4RL's six arrays in NeoRL's layout, which does not tell a fall from a timeout."""
    done = arrays["terminals"] | arrays["timeouts"]
    return {
        "obs": arrays["observations"],
        "next_obs": arrays["next_observations"],
        "action": arrays["actions"],
        "reward": arrays["rewards"][:, None],
        "done": done[:, None].astype(np.float32),
        "index": np.union1d(np.flatnonzero(done) + 1, [len(done)]).astype(np.float32),
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", help="default: all 18")
    parser.add_argument("--policies", type=Path, required=True, help="folder of the policies")
    parser.add_argument("--out", type=Path, default=Path("out/stand-ins"), help="results folder")
    parser.add_argument("--rows", type=int, help="default: 1,000,000 for medium, else 200,000")
    args = parser.parse_args(arguments)
    if args.rows is not None and not 4 * EPISODE_STEPS <= args.rows <= MOST_ROWS:
        parser.error(f"--rows must be from {4 * EPISODE_STEPS:,} to {MOST_ROWS:,}")
    tasks = [get_task(name) for name in args.tasks] or [TASKS[name] for name in STAND_INS]
    if random := [task.name for task in tasks if task.is_random]:
        raise MorecError(f"{random[0]} needs no stand-in. Record it with `morec collect`.")
    policies = {
        task: [
            behaviour(task, part, args.policies, seed)
            for seed, part in enumerate(STAND_INS[task.name].parts)
        ]
        for task in tasks
    }
    print(f"{'task':<30}{'rows':>10}{'its score':>11}{'the real set':>14}")
    for task, own in policies.items():
        stand_in = STAND_INS[task.name]
        path = args.out / f"{task.name}-stand-in{Path(task.file_name).suffix}"
        if not path.exists():
            write_arrays(path, recorded(task, own, args.rows or stand_in.rows))
        data = morec.load_dataset(path, task.name)
        score = task.score(data.behaviour_return)
        print(f"{task.name:<30}{len(data):>10,}{score:>11.1f}{stand_in.real_score:>14}", flush=True)


if __name__ == "__main__":
    run_script(main)

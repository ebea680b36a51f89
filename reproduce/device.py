"""Checks a GPU: trains both recipes there, compares a step with the CPU's, and times an epoch."""

import argparse
import copy
import statistics
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import torch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import morec
from morec.errors import MorecError
from morec.fast.probe import check_device
from morec.paper.buffer import Batch
from morec.paper.dynamics import inputs_and_targets, model_loss
from reproduce import speed
from reproduce.faithful.case import Case
from reproduce.shared.common import run_script
from reproduce.tables import PAPER

TOLERANCE = 1e-3
SHORT = {"sac.updates": 4, "dynamics.steps": 4, "judge.steps": 4, "judge.clone_steps": 4}
SHORT |= {"reward.iterations": 4, "rollout.horizon": 3, "dynamics.epochs": 1, "judge.epochs": 1}


class Stop(Exception):
    pass


def train_with_a_resume(recipe: str, algo: str, device: str) -> None:
    def stop(stage: str, epoch: int, metrics: object) -> None:
        if stage == "policy":
            raise Stop

    config = morec.Config().override(SHORT | {"recipe": recipe, "algo": algo, "device": device})
    config, data = config.override({"budget": "smoke"}), speed.random_rows(1000, episode=20)
    with tempfile.TemporaryDirectory() as folder:
        try:
            morec.train(data, config, folder, callback=stop)
        except Stop:
            run = morec.train(data, config, folder)
        if run.result["diverged"]:
            raise MorecError(f"The {recipe} recipe diverged on {device}.")


def step_difference(device: str) -> float:
    """In all that a step computes without drawing: the model's gradient, r^D, the policy and Q."""
    case, results = Case(), []
    for place in ("cpu", device):
        model, reward, sac = (
            copy.deepcopy(x).to(place) for x in (case.model, case.reward, case.sac)
        )
        s, a, _, s_next, _ = batch = Batch(*(x.to(place) for x in case.batch))
        loss = model_loss(model, *inputs_and_targets(batch))
        own = [loss, reward(s, a, s_next), sac.actor.mode(s), sac.critics(s, a)]
        own += torch.autograd.grad(loss, list(model.parameters()))
        results.append(torch.cat([x.detach().flatten().cpu() for x in own]))
    return float(((results[1] - results[0]).abs() / results[0].abs().clamp(min=1)).max())


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", help="such as cuda")
    parser.add_argument("--epochs", type=int, default=3, help="to time, at the paper's sizes")
    args = parser.parse_args(arguments)
    check_device(args.device)
    for recipe, algo in (("default", "mopo"), ("paper", "mobile")):
        train_with_a_resume(recipe, algo, args.device)
        print(f"The {recipe} recipe trains and resumes on {args.device}.")
    if not (difference := step_difference(args.device)) < TOLERANCE:
        raise MorecError(f"A step differs from the CPU's by {difference:.0e}.")
    print(f"A step differs from the CPU's by at most {difference:.0e}.")
    if args.epochs > 0:
        epoch = speed.Epoch(speed.Workload(speed.PAPER.override({"device": args.device})))
        seconds = statistics.median(epoch.seconds() for _ in range(args.epochs))
        theirs = PAPER["seconds_per_epoch"]["MOREC-MOPO"]
        print(f"An epoch of MOREC-MOPO takes {seconds:.1f} s. The paper's took {theirs} s.")


if __name__ == "__main__":
    run_script(main)

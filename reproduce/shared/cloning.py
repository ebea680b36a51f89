"""Behaviour cloning alone: the clone that a run would fit, without the rest of the run."""

from pathlib import Path

import torch

from morec.config import Config, flatten
from morec.data.transitions import Transitions
from morec.fast.mode import threads
from morec.paper.training import reseed
from morec.recipe.settings import settle
from morec.runs import problem
from morec.runs.folder import FORMAT_VERSION, Run
from morec.runs.policy import Policy
from morec.runs.records import checksum_of, describe
from morec.runs.sample import split_data
from morec.runs.stages import arrays_of


def cloned_policy(data: Transitions, config: Config) -> Policy:
    config, units = settle(config, data)
    run = Run(Path())  # only its record is used, and nothing is written
    run.record = {"format_version": FORMAT_VERSION, "settings": flatten(config)}
    run.record |= {"data": describe(data, checksum_of(data)), "units": units.to_json()}
    with threads(config.speed.threads), torch.random.fork_rng(devices=[]):
        split = split_data(run, data)
        reseed(config.seed, "clone")
        clone = problem.fit_clone(run, split.train, split.held_out)
    return Policy(arrays_of(clone), run)

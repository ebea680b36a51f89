import numpy as np
import pytest
import torch

import morec
from morec.data.collect import collect
from morec.envs import replayable, true_steps
from morec.tasks import TASKS


@pytest.mark.parametrize("robot", ["halfcheetah", "hopper", "walker2d"])
@pytest.mark.parametrize("level", ["medium", "medium-replay"])
def test_simulators_replay_real_rows(real_data, robot, level):
    data = morec.load_dataset(real_data / "d4rl" / f"{robot}-{level}-v2-sample.npz")
    usable = ~data.unknown_next & replayable(data.task, data.observations)
    replayed = true_steps(data.task, data.observations[usable], data.actions[usable])[:, :-1]
    error = np.abs(replayed - data.next_observations[usable]).max(axis=1)
    print(f"{data.task}: {usable.mean():.1%} usable, {(error < 1e-3).mean():.2%} within 1e-3")
    assert usable.mean() > 0.5 and (error < 1e-3).mean() >= 0.99


@pytest.mark.parametrize("name", [n for n in TASKS if "random" in n or n.endswith("-L")])
def test_rules_and_sizes_agree_with_the_simulator(name, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    task, rows = TASKS[name], collect(name, 400)
    following = rows["next_observations"]
    assert (following.shape[1], rows["actions"].shape[1]) == task.sizes
    assert np.array_equal(task.fallen(following), rows["terminals"])
    assert np.array_equal(task.fallen(torch.tensor(following)), rows["terminals"])
    usable = replayable(name, rows["observations"])
    replayed = true_steps(name, rows["observations"][usable], rows["actions"][usable])
    logged = np.column_stack([following, rows["rewards"]])[usable]
    assert np.median(np.abs(replayed - logged), axis=0).max() < 1e-4
    assert "WARNING" not in "".join(capfd.readouterr()) and not list(tmp_path.iterdir())


def test_layouts_differ_only_by_the_x_position():
    short, long = (morec.make_env(t).reset(seed=0)[0] for t in ("hopper-medium-v2", "Hopper-v3-M"))
    assert np.array_equal(short, long[1:])


def test_shards_join_into_episodes_that_differ(monkeypatch):
    monkeypatch.setattr("morec.data.collect.SHARD_ROWS", 150)
    rows, alone = collect("halfcheetah-random-v2", 250), collect("halfcheetah-random-v2", 150)
    assert np.array_equal(rows["observations"][:150], alone["observations"])
    follows = (rows["observations"][1:] == rows["next_observations"][:-1]).all(axis=1)
    assert np.array_equal(~follows, rows["timeouts"][:-1]) and rows["timeouts"].sum() == 1
    assert not np.array_equal(rows["actions"][:100], rows["actions"][150:])

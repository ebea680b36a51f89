import csv
import io
import json

import numpy as np
import pytest
from helpers import TINY_SETTINGS, as_neorl

from morec.data.collect import collect
from morec.data.files import write_arrays
from morec.dynamics import ModelLearner
from morec.runs.simulate import Simulator
from morec.settings import EXACT
from morec.tasks import TASKS
from reproduce import figures, speed, table1, tables
from reproduce.plants import PLANTS
from reproduce.sweep import read_results


def record(task, seed, score, **others):
    fixed = {"method": "morec-mopo", "budget": "quick", "variant": "", "data": "published"}
    return fixed | {"task": task, "seed": seed, "normalized_score": score} | others


@pytest.mark.parametrize("suite", ["d4rl", "neorl"])
def test_papers_averages_match_its_rows(suite):
    *rows, average = tables.PAPER[suite].values()
    assert list(tables.PAPER[suite])[:-1] == [
        name for name, task in TASKS.items() if task.suite == suite
    ]
    for method in ("MOPO", "MOBILE", "MOREC-MOPO", "MOREC-MOBILE"):
        assert np.mean([np.ravel(row[method])[0] for row in rows]) == pytest.approx(
            average[method], abs=0.2
        )


def test_cells_are_empty_until_run_and_averages_cover_like_with_like():
    tasks = list(tables.PAPER["neorl"])[:-1]
    records = [record(task, seed, 10 + 2 * seed) for task in tasks for seed in (0, 1)]
    table = tables.scores("neorl", [*records, record(tasks[0], 0, 99, data="stand-in")])
    assert table[0][-2:] == [
        f"ours: MOREC-MOPO (quick, {kind})" for kind in ("published", "stand-in")
    ]
    assert table[1][-2:] == ["11.0 ± 1.0 (2 seeds)", "99.0 (1 seed)"]
    assert (table[2][-1], table[-1][-2:]) == ("", ["11.0", ""])
    assert list(csv.reader(io.StringIO(tables.as_csv(table)))) == table
    assert r"11.0 $\pm$ 1.0" in tables.as_latex(table)


@pytest.mark.parametrize("suite", tables.SUITES)
def test_tables_print_from_the_stored_results(suite, capsys, tmp_path):
    table1.main(["--suite", suite, "--results", str(tmp_path)])
    assert "paper: " in capsys.readouterr().out


def test_run_shares_fits_skips_what_is_done_and_outlives_a_failure(tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    write_arrays(tmp_path / "data/hopper_medium-v2.hdf5", collect("hopper-medium-v2", 300))
    (tmp_path / "data/walker2d_medium-v2.hdf5").write_text("not data")
    fits, original = [], ModelLearner.finish
    monkeypatch.setattr(ModelLearner, "finish", lambda self: fits.append(1) or original(self))
    arguments = ["--run", "--budget", "smoke", "--seeds", "0", "--methods", "mobile", "morec-mopo"]
    arguments += ["--tasks", "walker2d-medium-v2", "hopper-medium-v2", "--set"]
    arguments += [f"{key}={json.dumps(value)}" for key, value in TINY_SETTINGS.items()]
    arguments += [f"--{name}={tmp_path / name}" for name in ("data", "results", "work")]
    stamps = []
    for _ in range(2):
        with pytest.raises(SystemExit, match=r"walker2d-medium-v2, seed 0: .*not an HDF5"):
            table1.main(arguments)
        stamps.append(
            [path.stat().st_mtime_ns for path in sorted((tmp_path / "results").iterdir())]
        )
    assert len(stamps[0]) == 2 and stamps[0] == stamps[1] and fits == [1]
    [filtered] = (tmp_path / "work").glob("*morec-mopo*")
    for runs in ([], [str(filtered), "--rollouts", "5"]):
        figures.main([*runs, f"--results={tmp_path / 'results'}", f"--out={tmp_path / 'out'}"])
    assert len(list((tmp_path / "out").glob("*.png"))) == 2


def test_benchmark_counts_the_arithmetic_of_an_epoch():
    """Against a count by hand: rollouts, then the critics' and the actor's steps."""
    actor, critics, member = 17 * 256 + 256**2 + 256 * 12, 2 * (23 * 256 + 256**2), 131_800
    discriminator = 40 * 128 + 128 * 256 + 256**2 + 256 * 128
    rollouts = 200 * 100 * (actor + 7 * member + 10 * 40 * discriminator)
    updates = 256_000 * (4 * actor + 6 * critics)
    counted = speed.Epoch("mopo", EXACT | {"rollout.starts": 200}).operations()
    assert counted == pytest.approx(2 * (rollouts + updates), rel=0.01)


@pytest.mark.parametrize("name", PLANTS)
def test_each_plants_logs_cover_its_target(name):
    plant = PLANTS[name]
    readings, actions, _ = plant.run(plant.logging_controller(0), seed=0, episodes=16)
    assert (readings[50:].min(axis=(0, 1)) < plant.target).all()
    assert (readings[50:].max(axis=(0, 1)) > plant.target).all()
    assert plant.limits[0] <= actions.min() < actions.max() <= plant.limits[1]


@pytest.mark.parametrize("suite", ["d4rl", "neorl"])
def test_all_tasks_train_with_both_algorithms_from_their_own_layouts(tmp_path, monkeypatch, suite):
    returns = Simulator.returns
    monkeypatch.setattr(Simulator, "returns", lambda self, policy, _: returns(self, policy, 1))
    tasks = [task for task in TASKS.values() if task.suite == suite]
    for task in tasks:
        arrays = collect(task.name, 120)
        write_arrays(tmp_path / "data" / task.file_name, as_neorl(arrays) if task.has_x else arrays)
    arguments = ["--run", "--suite", suite, "--budget", "smoke", "--seeds", "0", "--set"]
    arguments += [f"{key}={json.dumps(value)}" for key, value in TINY_SETTINGS.items()]
    table1.main(arguments + [f"--{name}={tmp_path / name}" for name in ("data", "results", "work")])
    results = read_results([tmp_path / "results"])
    assert {(r["task"], r["algo"]) for r in results} == {
        (t.name, a) for t in tasks for a in ("mopo", "mobile")
    }
    assert all(np.isfinite(r["normalized_score"]) and r["data"] == "user" for r in results)

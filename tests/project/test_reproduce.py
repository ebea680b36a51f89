import csv
import io
import json
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit
from helpers import TINY, TINY_SETTINGS, point_mass

import morec
from morec.data.collect import collect
from morec.data.files import write_arrays
from morec.envs import true_steps
from morec.errors import Diverged, MorecError
from morec.merge import Found, merge
from morec.paper import mobile
from morec.recipe.fitting import QuickLearner
from morec.runs import minutes
from morec.runs.folder import Run
from morec.scoring.tables import as_csv
from morec.tasks import TASKS
from reproduce import experiments, figures, speed, stand_ins, table1, tables
from reproduce.bench import ablate, systems
from reproduce.bench import run as bench
from reproduce.plant import battery, control
from reproduce.plant.loops import LOOPS
from reproduce.plant.mpc import linear_mpc
from reproduce.plant.tuning import linear_twin
from reproduce.shared import ablation, cluster, comparison
from reproduce.shared.methods import METHODS, config_of, differences
from reproduce.shared.options import threads_per_run
from reproduce.shared.printing import as_latex, for_a_terminal
from reproduce.shared.sweep import Group, file_of, read_results
from reproduce.stand_ins import as_neorl

SETTINGS = TINY_SETTINGS | {"judge.rollouts": 2, "speed.distill": False, "sac.epochs": 1}
SETTINGS |= dict.fromkeys(("dynamics.steps", "reward.iterations", "judge.steps", "sac.updates"), 2)
SETTINGS |= {"judge.clone_steps": 4}
SET = ["--set", *(f"{key}={json.dumps(value)}" for key, value in SETTINGS.items())]


@pytest.fixture
def short_episodes(monkeypatch):
    monkeypatch.setattr("morec.runs.sample.LONGEST_HORIZON", 10)
    for module in ("morec.scoring.simulate", "reproduce.shared.benchmarks"):
        monkeypatch.setattr(f"{module}.make_env", lambda x: TimeLimit(morec.make_env(x), 10))
    monkeypatch.setattr("reproduce.shared.benchmarks.EPISODES", 1)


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
    assert list(csv.reader(io.StringIO(as_csv(table)))) == table
    assert r"11.0 $\pm$ 1.0" in as_latex(table)


@pytest.mark.parametrize("suite", tables.SUITES)
def test_tables_print_from_the_stored_results(suite, capsys, tmp_path):
    table1.main(["--suite", suite, "--results", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "paper: " in printed
    table1.main(["--suite", suite, "--results", str(tmp_path), "--all"])
    assert max(map(len, (printed + capsys.readouterr().out).splitlines())) <= 120


def rows_of(printed):
    return [[x.strip() for x in line.split("|")[1:-1]] for line in printed.splitlines()]


def test_a_wide_table_is_split_and_loses_no_cell():
    table = [["task", *(f"column {i} " + "x" * 30 for i in range(7))]]
    table += [[f"row {k}", *(f"{k}.{i}" * (i >= k) for i in range(7))] for k in range(7)]
    printed = for_a_terminal(table)
    assert max(map(len, printed.splitlines())) <= 120
    assert all(f" {cell} " in printed for row in table for cell in row if cell)


def test_the_simulator_takes_the_place_of_the_papers_model(tmp_path, short_episodes):
    folders = [f"--{name}={tmp_path / name}" for name in ("results", "work")]
    sweep = ["--tasks=halfcheetah-random-v2", "--seeds=0", "--budget=smoke", *folders]
    methods = ["--methods", "true-model", "no-filter"]
    table1.main(["--run", *sweep, *methods, *SET, "recipe=paper"])
    errors = {r["method"]: r["holdout_rmse"] for r in read_results([tmp_path / "results"])}
    assert errors["true-model"] < 1e-2 < errors["no-filter"]


def test_a_dry_run_needs_neither_the_data_nor_the_device(tmp_path, capsys):
    folders = [f"--{name}={tmp_path / name}" for name in ("data", "results", "work")]
    table1.main(["--run", "--dry-run", "--budget=paper", "--device=cuda:7", *folders])
    printed = capsys.readouterr().out
    assert "210 runs to train" in printed and not list(tmp_path.iterdir())
    assert ["Hopper-v3-M", "4", "morec-mopo morec-mobile", "2,400.0"] in rows_of(printed)


def test_a_sweep_shows_its_runs_with_any_device_and_counts_a_diverged_seed(
    tmp_path, monkeypatch, capsys, short_episodes
):
    write_arrays(tmp_path / "data/hopper-medium-v2.hdf5", collect("hopper-medium-v2", 120))
    train = morec.train

    def first_seed_only(data, config, *others, **keywords):
        if config.seed:
            raise Diverged("in the policy stage")
        return train(data, config.override(SETTINGS), *others, **keywords)

    monkeypatch.setattr(morec, "train", first_seed_only)
    monkeypatch.setattr(table1, "RESULTS", tmp_path)
    arguments = ["--run", "--budget=smoke", "--methods=morec-mobile", "--tasks=hopper-medium-v2"]
    arguments += [f"--{name}={tmp_path / name}" for name in ("data", "results", "work")]
    arguments += ["--seeds", "0", "1", "--set", "recipe=paper", "speed.compile=false"]
    table1.main([*arguments, "--device=cpu:0"])
    rows, runs = rows_of(capsys.readouterr().out), read_results([tmp_path / "results"])
    half = runs[0]["normalized_score"] / 2
    mean = f"{half:.1f} ± {half:.1f}!"
    assert [run["variant"] for run in runs] == ["recipe=paper"] * 2
    assert ["hopper-medium", "morec-mobile", "2", "1", "2", mean, "108.0", "user"] in rows
    assert [row[4] for row in rows if row[:2] == ["hopper-medium", "107.0"]] == [mean, ""]


@pytest.mark.parametrize(
    ("recipe", "expected"),
    [
        ("default", {"filter", "rollout.horizon", "rollout.starts", "rollout.stop_on"}),
        ("paper", {"filter", "plain", "rollout.horizon", "rollout.starts", "rollout.from_first"}),
    ],
)
def test_a_baseline_is_matched_to_its_recipe_and_the_differences_are_named(recipe, expected):
    methods = "morec-mobile", "mobile"
    [words] = differences("walker2d-medium-expert-v2", "quick", methods, {"recipe": recipe})
    named = set(re.findall(r"([\w.]+) \S+ \(not", words))
    assert named - {"sac.beta", "sac.entropy_backup"} == expected


def test_slurm_jobs_run_all_at_once_and_ask_for_the_gpu_that_they_use(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(
        cluster, "submit", lambda work, logs, own: asked.append(own) or [list] * len(work)
    )
    arguments = ["--run", "--tasks=Hopper-v3-M", f"--results={tmp_path}", "--slurm"]
    table1.main(["--device=cuda", *arguments])
    table1.main(["--workers=2", *arguments])
    assert [(x["array_parallelism"], x.get("gres")) for x in asked] == [(5, "gpu:1"), (2, None)]


def test_run_shares_fits_skips_what_is_done_and_outlives_a_failure(
    tmp_path, monkeypatch, short_episodes
):
    (tmp_path / "data").mkdir()
    write_arrays(tmp_path / "data/hopper_medium-v2.hdf5", collect("hopper-medium-v2", 300))
    (tmp_path / "data/walker2d_medium-v2.hdf5").write_text("not data")
    fits, original = [], QuickLearner.finish
    monkeypatch.setattr(QuickLearner, "finish", lambda self: fits.append(1) or original(self))
    arguments = ["--run", "--budget", "smoke", "--seeds", "0", "--methods", "mobile", "morec-mopo"]
    arguments += ["--tasks", "walker2d-medium-v2", "hopper-medium-v2", *SET]
    arguments += [f"--{name}={tmp_path / name}" for name in ("data", "results", "work")]
    stamps = []
    for _ in range(2):
        with pytest.raises(SystemExit, match=r"walker2d-medium-v2, seed 0: .*not an HDF5"):
            table1.main(arguments)
        stamps.append(
            [path.stat().st_mtime_ns for path in sorted((tmp_path / "results").iterdir())]
        )
    assert (
        len(stamps[0]) == 2 and stamps[0] == stamps[1] and fits == [1, 1]
    )  # the model and the judge
    monkeypatch.setattr(figures, "RESULTS", tmp_path)  # the stored curves are slow to draw
    [filtered] = (tmp_path / "work").glob("*morec-mopo*")
    with pytest.raises(MorecError, match="No result is of such a run"):
        figures.main(["--methods=no-filter", f"--results={tmp_path / 'results'}"])
    for runs in (["--tasks=hopper-medium-v2"], [str(filtered), "--rollouts", "5"]):
        figures.main([*runs, f"--results={tmp_path / 'results'}", f"--out={tmp_path / 'out'}"])
    assert len(list((tmp_path / "out").glob("*.png"))) == 2


def test_learning_curve_goes_on_after_one_seed_has_diverged():
    run = {"task": "t", "data": "d", "budget": "quick", "variant": "", "method": "mopo"}
    curves = {"5": 10.0}, {"5": 30.0, "10": 70.0}
    [axes] = figures.learning_curves([run | {"curve": curve} for curve in curves]).axes
    assert axes.lines[0].get_xydata().tolist() == [[5, 20], [10, 70]]


def test_bootstrap_interval_matches_the_normal_one_and_keeps_the_sets_apart():
    gains = np.random.default_rng(0).normal([[0], [100], [-70]], [[1], [2], [3]], (3, 200))
    half = 1.96 * np.sqrt(gains.var(axis=1).sum() / 200) / 3
    expected = gains.mean() - half, gains.mean() + half
    assert comparison.bootstrap_interval(gains) == pytest.approx(expected, abs=0.05 * half)


def test_with_one_seed_the_sets_are_resampled_and_the_interquartile_mean_ignores_outliers():
    scores = np.random.default_rng(0).normal(size=(400, 1))
    half = 1.96 * scores.std() / 20
    expected = scores.mean() - half, scores.mean() + half
    assert comparison.bootstrap_interval(scores) == pytest.approx(expected, abs=0.05 * half)
    assert comparison.interquartile_mean(np.array([-900, 0, 1, 2, 3, 6, 7, 50])) == 3


def write_policy(path, obs_dim, action_dim, action):
    """It answers every state with the same action."""
    sizes = {"l1": (8, obs_dim), "l2": (8, 8), "l3": (action_dim, 8)}
    arrays = {f"{name}_weight": np.zeros(size) for name, size in sizes.items()}
    arrays |= {f"{name}_bias": np.full(size[0], np.arctanh(action)) for name, size in sizes.items()}
    np.savez(path, obs_mean=np.zeros(obs_dim), obs_std=np.ones(obs_dim), **arrays)


def test_stand_ins_mix_their_policies_and_replay_in_the_simulator(tmp_path, capsys, monkeypatch):
    for folder in (policies := tmp_path / "policies", samples := tmp_path / "d4rl-expert"):
        folder.mkdir()
    write_policy(policies / "hopper-medium-v2.npz", 11, 3, -0.2)
    write_policy(policies / "hopper-medium-expert-v2.npz", 11, 3, 0.3)
    part = stand_ins.Part(stand_ins.EXPERT, 0.01)
    expert = stand_ins.behaviour(TASKS["hopper-medium-v2"], part, policies, 0)
    sample = stand_ins.record("hopper-medium-v2", 500, 0, expert)
    np.savez(samples / "hopper-expert-v2-sample.npz", **sample)
    monkeypatch.setattr(stand_ins, "CLONE_STEPS", 200)
    tasks = ["hopper-medium-expert-v2", "Hopper-v3-H"]
    stand_ins.main([*tasks, f"--policies={policies}", f"--out={tmp_path / 'out'}", "--rows=4000"])
    printed = capsys.readouterr().out
    for task, means in zip(tasks, ([-0.2, 0.3], [0.3, 0.3]), strict=True):
        data = morec.load_dataset(file_of(task, tmp_path / "out"))
        assert data.task == task and f"{TASKS[task].score(data.behaviour_return):.1f}" in printed
        assert data.actions.reshape(2, -1).mean(axis=1) == pytest.approx(means, abs=0.01)
        truth = true_steps(task, data.observations[:5], data.actions[:5])[:, :-1]
        assert data.next_observations[:5] == pytest.approx(truth, abs=1e-3)
        assert (data.terminals == TASKS[task].fallen(data.next_observations)).all()
    assert set(stand_ins.STAND_INS) == {name for name, x in TASKS.items() if not x.is_random}


@pytest.mark.parametrize("fault", ["missing", "empty", "text", "another robot's"])
def test_a_bad_policy_file_is_refused_before_anything_is_recorded(tmp_path, fault):
    path = tmp_path / "hopper-medium-v2.npz"
    if fault == "another robot's":
        write_policy(path, 17, 6, 0.0)
    elif fault != "missing":
        path.write_text("" if fault == "empty" else "not arrays")
    with pytest.raises(MorecError, match="is no policy for Hopper"):
        stand_ins.main(["Hopper-v3-M", f"--policies={tmp_path}", f"--out={tmp_path / 'out'}"])
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_each_method_gets_only_the_shared_settings_that_it_reads(recipe):
    changes = {"recipe": recipe, "reward.clamp": True, "sac.epochs": 7}
    for method in METHODS.keys() - ({"disagreement"} if recipe == "paper" else set()):
        settings = merge(config_of("quick", method, changes), Found())
        assert (settings.reward.clamp, settings.sac.epochs) == (settings.filter, 7)
        if recipe == "paper" or method not in ("mopo", "mobile"):
            assert METHODS[method].items() <= settings.flat().items()
        with pytest.raises(MorecError, match="would not be read"):
            config_of("quick", method, changes | {"refine.epochs": 3})


def test_a_lead_pairs_the_seeds_and_waits_for_every_run():
    sets = [comparison.DataSet(task, "published") for task in ("a", "b")]
    records = [
        record(task, seed, 30 * seed + bonus, method=method, behaviour_score=1)
        for task in "ab"
        for seed in (0, 1, 2)
        for method, bonus in (("new", 7), ("old", 2))
    ]
    whole = comparison.compare(records, sets, ["new", "old"], (0, 1, 2))
    assert whole[1] == ["a (published)", "1.0", "37.0 (7, 37, 67)", "32.0 (2, 32, 62)"]
    assert [cell[:6] for cell in whole[-2][2:]] == ["37.0 [", "32.0 ["]
    assert whole[-1][2:] == ["", "+5.0 [+5.0, +5.0]"]
    part = comparison.compare(records[:-1], sets, ["new", "old"], (0, 1, 2))
    assert [row[-1] for row in part[2:]] == ["17.0 (2, 32, –)", "", "", ""]


def test_local_runs_share_only_the_cores_that_they_may_use(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr("os.cpu_count", lambda: 128)
    monkeypatch.setattr("sys.platform", "linux")
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: {0, 1, 2, 3}, raising=False)
    assert threads_per_run(table1.parse(["--workers", "2"])) == 2


def test_an_experiment_trains_what_is_missing_also_in_other_processes(
    tmp_path, monkeypatch, capsys, short_episodes
):
    write_arrays(tmp_path / "data/hopper-medium-v2.hdf5", collect("hopper-medium-v2", 300))
    methods = "morec-mopo", "no-filter"
    small = experiments.Experiment(experiments.STAND_INS[1:2], methods, (0, 1), SETTINGS, "smoke")
    monkeypatch.setattr(experiments, "EXPERIMENTS", {"small": small})
    arguments = ["--run", *(f"--{name}={tmp_path / name}" for name in ("results", "work"))]
    with pytest.raises(MorecError, match="--stand-ins"):
        experiments.main(arguments)
    experiments.main(arguments := [*arguments, f"--stand-ins={tmp_path / 'data'}"])
    next((tmp_path / "results").glob("*morec-mopo*seed1.json")).unlink()
    capsys.readouterr()
    experiments.main([*arguments, "--workers=2"])
    assert re.search(r"lead of morec-mopo .*\[[-+]\d", capsys.readouterr().out)
    runs = read_results([tmp_path / "results"])
    assert len({(run["seed"], run["holdout_rmse"]) for run in runs}) == 2  # a model for each seed
    assert len({run["holdout_rmse"] for run in runs}) == 2 and len(runs) == 4


def test_the_task_table_averages_a_suite_only_when_it_is_whole():
    sets = [comparison.DataSet(f"Hopper-v3-{level}", "stand-in") for level in "LM"]
    common = {"data": "stand-in", "seed": 0, "behaviour_score": 20.0, "clone_score": 22.0}
    records = [
        common | {"task": data.task, "method": method, "normalized_score": score, "better": better}
        for data, method, score, better in (
            (sets[0], "morec-mopo", 10.0, True),
            (sets[1], "morec-mopo", 50.0, False),
            (sets[1], "morec-mobile", 60.0, True),
        )
    ]
    scores = comparison.beside_the_paper(records, sets, tables.OURS, [0])
    assert [row[1:6] for row in scores[1:]] == [
        ["15.1", "20.0", "22.0", "10.0 ✓", ""],
        ["51.3", "20.0", "22.0", "50.0", "60.0 ✓"],
        ["33.2", "20.0", "22.0", "30.0", ""],
    ]


def test_a_slurm_job_uses_its_own_cores_and_not_the_login_nodes(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "64")
    for extra, expected in (([], 1), (["cpus_per_task=4"], 4)):
        assert threads_per_run(table1.parse(["--slurm", "partition=cpu", *extra])) == expected
    with pytest.raises(MorecError, match="whole number"):
        threads_per_run(table1.parse(["--slurm", "cpus_per_task=many"]))


def test_speed_is_timed_with_each_technique_off_and_both_results_share_a_file(
    tmp_path, monkeypatch, capsys
):
    small = {"reward.hidden": (8,), "reward.adversary_hidden": (8,), "rollout.starts": 8}
    small |= TINY_SETTINGS | {"speed.compile": False, "speed.precision": "float32"}
    small |= {"reward.iterations": 1, "dynamics.epochs": 1, "dynamics.steps": 1, "sac.updates": 1}
    monkeypatch.setattr(speed, "PAPER", speed.PAPER.override(small))
    for name, (config, slices) in speed.WORKLOADS.items():
        config = replace(config, budget="smoke") if config.budget == "quick" else config
        monkeypatch.setitem(speed.WORKLOADS, name, speed.Workload(config.override(small), slices))
    quick = {"BARELY_FITTED": {"judge.clone_steps": 1}, "ROWS": 300, "SECONDS_OF_TURNS": 0}
    quick |= {"FEWEST_TURNS": 1, "WHOLE_EPOCHS": 1, "process": lambda **_: ThreadPoolExecutor(1)}
    for name, value in quick.items():
        monkeypatch.setattr(speed, name, value)
    monkeypatch.setattr(speed.RewardSettings, "batch_size", 8)
    monkeypatch.setattr("morec.fast.distill.STEPS_PER_REFRESH", 1)
    monkeypatch.setattr("morec.fast.distill.STATES_PER_REFRESH", 8)
    monkeypatch.setattr("morec.fast.probe.faster_precision", lambda device: "bfloat16")
    draws, spread = set(), mobile.value_spread
    monkeypatch.setattr(mobile, "value_spread", lambda *x: draws.add(len(x[2])) or spread(*x))
    for flags in ([], ["--techniques"]):
        speed.main([*flags, f"--out={tmp_path / 'speed.json'}"])
    stored = json.loads((tmp_path / "speed.json").read_text())
    assert stored["epochs"]["figures"]["MOREC-MOBILE"]["seconds"] > 0
    assert list(stored["techniques"]["figures"]) == list(speed.TECHNIQUES)
    for own in stored["techniques"]["figures"].values():
        saved = 1 - own["seconds"] / own["seconds_without"]
        assert own["per_cent_saved"] == pytest.approx(100 * saved)
    assert draws == {1, mobile.DRAWS} and "per cent saved" in capsys.readouterr().out


@pytest.mark.parametrize("suite", ["d4rl", "neorl"])
def test_all_tasks_train_from_their_own_layouts(tmp_path, short_episodes, suite):
    """The two algorithms take turns."""
    tasks = [task for task in TASKS.values() if task.suite == suite]
    for task in tasks:
        arrays = collect(task.name, 120)
        write_arrays(tmp_path / "data" / task.file_name, as_neorl(arrays) if task.has_x else arrays)
    arguments = ["--run", "--suite", suite, "--budget", "smoke", "--seeds", "0", *SET]
    arguments += [f"--{name}={tmp_path / name}" for name in ("data", "results", "work")]
    turns = {algo: [t.name for t in tasks[i::2]] for i, algo in enumerate(("mopo", "mobile"))}
    for algo, names in turns.items():
        table1.main([*arguments, "--methods", f"morec-{algo}", "--tasks", *names])
    results = read_results([tmp_path / "results"])
    assert {(r["task"], r["algo"]) for r in results} == {(x, a) for a in turns for x in turns[a]}
    assert all(np.isfinite(r["normalized_score"]) and r["data"] == "user" for r in results)


def test_table_1_names_its_recipes_averages_and_shows_a_run_that_was_just_trained(
    hopper_run, tmp_path, capsys
):
    table1.main([f"--results={tmp_path}", f"--runs={hopper_run.folder.parent}"])
    printed = capsys.readouterr().out
    assert printed.index("--recipe paper") < printed.index("Our default")
    rows = rows_of(printed.partition("Our default")[2])[2:]
    means = [float(row[2].split()[0]) for row in rows[2:14]]
    assert rows[14][0] == "Average"
    assert float(rows[14][2]) == pytest.approx(np.mean(means), abs=0.06)
    score = f"{hopper_run.result['normalized_score']:.1f}"
    assert ["run", "regenerated", "default", "smoke", score, "32.1"] in rows


def test_runs_of_different_labels_stay_apart(tmp_path, capsys, short_episodes):
    write_arrays(tmp_path / "data/hopper-medium-v2.hdf5", collect("hopper-medium-v2", 120))
    arguments = ["--run", "--budget=smoke", "--seeds=0", "--methods=morec-mopo"]
    arguments += [f"--{name}={tmp_path / name}" for name in ("data", "results", "work")]
    arguments += ["--tasks=hopper-medium-v2", f"--runs={tmp_path / 'work'}", *SET]
    for label in ("mine", "yours"):
        table1.main([*arguments, f"label={label}"])
    assert re.search(r"\| yours +\|$", capsys.readouterr().out, re.MULTILINE)
    header, *_ = tables.scores("d4rl", read_results([tmp_path / "results"]))
    assert re.findall(r"label=(\w+)", " ".join(header)) == ["mine", "yours"]


def test_the_bench_keeps_true_returns_so_that_judging_again_needs_no_simulator(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(systems, "RECORDED_ROWS", 1000)
    system = replace(systems.SYSTEMS["Pendulum-v1-random"], settings=SETTINGS)
    system = replace(
        system, true_return=systems.side_by_side(lambda: gymnasium.make("Pendulum-v1"), 3)
    )
    monkeypatch.setitem(systems.SYSTEMS, "Pendulum-v1-random", system)
    arguments = ["--run", "--sets", "Pendulum-v1-random", "--seeds", "100", "--budget", "smoke"]
    arguments += [f"--{name}={tmp_path / name}" for name in ("results", "work")]
    bench.main(arguments)
    first, [file] = capsys.readouterr().out, (tmp_path / "results").iterdir()
    policies = json.loads(file.read_text())["policies"]
    assert policies["rule"]["true"] > -400 > policies["noisy clone"]["true"]
    monkeypatch.setitem(systems.SYSTEMS, "Pendulum-v1-random", replace(system, true_return=None))
    bench.main([*arguments, "--rejudge"])
    assert capsys.readouterr().out == first


@pytest.mark.parametrize(
    ("label", "changed"), [("mean of the weights", "candidates"), ("linear part", "dynamics")]
)
def test_taking_a_mechanism_out_changes_its_stage_and_no_shared_one(
    tmp_path, tiny_run, label, changed
):
    def train(settings, out, reuse):
        return morec.train(point_mass(), TINY.override(settings), tmp_path, reuse=reuse)

    ablate.delivered_without(label, tiny_run, train)
    for stage in (changed, "clone", "judge"):
        whole, cut = tiny_run.load(stage), Run(tmp_path).load(stage)
        assert all(np.array_equal(whole[key], cut[key]) for key in whole) == (stage != changed)


def test_linear_mpc_keeps_its_limits_removes_an_offset_and_beats_the_logged_pi(tmp_path):
    loop = LOOPS["column"]
    mpc = linear_mpc(linear_twin(loop, control.load_logs(loop, tmp_path / "logs", 0)), 1.0, 0.2)
    ours, logged = (control.tested(loop, x) for x in (mpc, loop.pi(np.array(loop.logged_gains))))
    assert ours["error"] < 0.6 * logged["error"] and ours["largest_move"] <= loop.max_move + 1e-6
    assert control.steady_offset(loop, mpc) < loop.noise


def test_the_batterys_planner_buys_at_night_and_covers_the_evening():
    readings, kw, grid, charge = battery.run(battery.planner(battery.logs(0)), 1, 1, 0)
    night, peak = (readings[..., 3] == price for price in (0.12, 0.45))
    need = readings[..., 2] - readings[..., 1]
    assert kw[night].sum() > 0 and grid[peak].clip(0).sum() < 0.3 * need[peak].sum()
    assert 20 <= charge.min() <= charge.max() <= 90


def test_the_ablations_controls_make_as_many_updates_as_the_filtered_run(
    tmp_path, monkeypatch, short_episodes
):
    """Each run times its own epochs, and a later one would find them twice as fast."""
    durations = (10.0 / 2**count for count in range(9))
    monkeypatch.setattr(minutes, "seconds_per_step", lambda *_: 1e-3)
    monkeypatch.setattr(minutes, "timed", lambda work: next(durations))
    monkeypatch.setattr(minutes, "MOST_TIMED_EPOCHS", 1)
    monkeypatch.setattr(ablation, "ROLLOUTS", 5)
    task, methods = "halfcheetah-random-v2", ("morec-mopo", "no-filter", "range-stop")
    write_arrays(file := tmp_path / "rows.hdf5", collect(task, 300))
    changes = SETTINGS | {"recipe": "paper", "minutes": 0.6, "rollout.min_reward": 0.0}
    del changes["sac.epochs"]
    group = Group(task, 0, methods, "smoke", tmp_path, tmp_path, file, "user", changes, threads=1)
    monkeypatch.setattr("reproduce.shared.sweep.diagnose", lambda run: {})
    assert replace(group, diagnose=True)() == []
    _, _, free, stopped = table = ablation.table(read_results([tmp_path]), [task], methods)
    assert len({row[2] for row in table[1:]}) == 1
    assert free[3].endswith("(38.4)") and free[6].endswith("(212,908.40)")
    assert float(stopped[6]) < float(free[6].split()[0])  # a rollout that runs away is stopped

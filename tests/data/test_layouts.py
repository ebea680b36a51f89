"""The same episodes, saved as researchers save them, read to the same transitions."""

import json
import subprocess
import sys
from pathlib import Path

import gymnasium
import h5py
import numpy as np
import pytest
from helpers import STEPS, cli, point_mass

import morec
from morec.data.collect import collect
from morec.data.files import write_arrays

FOLDER = Path(__file__).parent / "researchers"  # made-up files, with model-labelled values
CASES = {case["args"][0]: case for case in json.loads((FOLDER / "cases.json").read_text())}
COUNT = 4
FLAT = point_mass(COUNT)
OBS, ACT, REW, NEXT, _, LAST = FLAT.values()
CORE = {"obs": OBS, "act": ACT, "rew": REW, "next_obs": NEXT}
ROW = np.arange(len(REW))
FELL = ROW == 2 * STEPS - 1  # the second episode ends for good


def each(array):
    return np.split(array, COUNT)


def paths():
    """Each episode's observations, with its last one."""
    return [np.vstack([s, n[-1:]]) for s, n in zip(each(OBS), each(NEXT), strict=True)]


def padded(array, before=0, after=0, value=0):
    return np.pad(array, [(before, after)] + [(0, 0)] * (array.ndim - 1), constant_values=value)


def saved(path, arrays):
    write_arrays(path, arrays)
    return path


def assert_is_the_truth(data, terminals=0 * LAST):
    found = data.observations, data.actions, data.rewards, data.next_observations
    for array, true in zip(found, CORE.values(), strict=True):
        np.testing.assert_allclose(array, true, atol=1e-6)
    assert np.array_equal(data.terminals, terminals) and np.array_equal(data.episode_ends, LAST)


@pytest.mark.parametrize("name", CASES)
def test_each_file_gives_its_figures(name):
    case, found = CASES[name], morec.load_dataset(FOLDER / name).summary()
    expected = {key: case[key] for key in case.keys() & found.keys()}
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=1e-4)
    assert case.get("says", "") in " ".join(found["assumptions"])


@pytest.mark.parametrize("suffix", [".npz", ".hdf5"])
@pytest.mark.parametrize(
    ("marks", "terminals"),
    [
        ({}, 0 * LAST),
        ({"index": [20, 40, 60, 80]}, 0 * LAST),
        ({"episode_ends": [19, 39, 59, 79]}, 0 * LAST),
        ({"done": LAST}, 0 * LAST),
        ({"terminals": LAST}, 0 * LAST),
        ({"terminals": LAST, "timeouts": 0 * LAST}, LAST),
        ({"not_done": ~LAST}, 0 * LAST),
        ({"terminated": LAST}, LAST),
        ({"terminated": FELL, "done": LAST}, FELL),
        ({"terminals": LAST, "masks": 1.0 - FELL}, FELL),
        ({"dones_float": LAST, "masks": 1.0 - FELL}, FELL),
        ({"dones": LAST, "discounts": 0.99 * ~FELL}, FELL),
        ({"terminals": FELL, "discount": 0.99, "masks": np.ones((80, 2))}, FELL),
    ],
)
def test_each_way_to_mark_ends(tmp_path, suffix, marks, terminals):
    assert_is_the_truth(morec.load_dataset(saved(tmp_path / f"a{suffix}", CORE | marks)), terminals)


@pytest.mark.parametrize("filler", [0, np.nan])
@pytest.mark.parametrize("container", ["files", "subfolder", "groups", "dicts"])
def test_episodes_that_open_with_a_filler(tmp_path, container, filler):
    episodes = [
        {
            "observation": path,
            "action": padded(a, 1, value=filler),
            "reward": padded(r[:, None], 1, value=filler),
            "discount": padded(1.0 - fell, 1, value=1),
        }
        for path, a, r, fell in zip(paths(), each(ACT), each(REW), each(FELL), strict=True)
    ]
    source = episodes if container == "dicts" else tmp_path
    if container == "groups":
        arrays = {f"run{8 + i}/{k}": x for i, own in enumerate(episodes) for k, x in own.items()}
        source = saved(tmp_path / "a.h5", arrays)
    elif container != "dicts":
        folder = tmp_path / "buffer" if container == "subfolder" else tmp_path
        for i, own in enumerate(episodes):
            write_arrays(folder / f"{i}.npz", own)
        (folder / "config.yaml").write_text("seed: 1")
    assert_is_the_truth(morec.load_dataset(source), FELL)
    assert np.allclose(morec.load_dataset(episodes[0]).actions, ACT[:STEPS])


def test_episodes_that_close_with_a_filler():
    columns = {"action": ACT, "reward": REW}
    arrays = {k: np.concatenate([padded(x, 0, 1) for x in each(v)]) for k, v in columns.items()}
    arrays["is_terminal"] = np.concatenate([padded(x, 1) for x in each(FELL)])
    arrays["is_last"] = np.concatenate([padded(x, 1) for x in each(LAST)])
    assert_is_the_truth(morec.load_dataset(arrays | {"observation": np.vstack(paths())}), FELL)


@pytest.mark.parametrize("stacked", [False, True])
def test_one_more_observation_for_each_episode(stacked):
    arrays = {"actions": ACT, "rewards": REW, "terminals": FELL, "timeouts": LAST & ~FELL}
    arrays = {key: np.stack(each(x)) if stacked else x for key, x in arrays.items()}
    observations = (np.stack if stacked else np.vstack)(paths())
    assert_is_the_truth(morec.load_dataset(arrays | {"observations": observations}), FELL)


@pytest.mark.parametrize("key", ["act", "next_obs", "done"])
@pytest.mark.parametrize("misfit", [np.ones(7), np.ones((0, 2))])
@pytest.mark.parametrize("stacked", [False, True])
def test_an_array_of_the_wrong_shape_is_named(key, misfit, stacked):
    arrays = {name: np.stack(each(x)) if stacked else x for name, x in CORE.items()}
    with pytest.raises(morec.MorecError, match=f"'{key}'"):
        morec.load_dataset(arrays | {key: misfit})
    with pytest.raises(morec.MorecError, match="'act'"):
        morec.load_dataset(arrays | {"act": 1.0})


def test_groups_of_parts_and_choosing_among_them(tmp_path):
    parts = {"obs/y": OBS[:, 1:], "obs/x": OBS[:, 0], "next_obs/y": NEXT[:, 1:]}
    parts |= {"next_obs/x": NEXT[:, 0], "actions": ACT, "rewards": REW, "states": OBS + 1}
    arrays = {f"data/demo_{8 + i}/{k}": x for k, v in parts.items() for i, x in enumerate(each(v))}
    data = morec.load_dataset(saved(tmp_path / "a.hdf5", arrays | {"mask/train": [b"demo_8"]}))
    assert_is_the_truth(data)
    assert "Not used: the array states." in data.notes
    arrays |= {f"data/demo_{8 + i}/obs/camera": np.zeros((STEPS, 4, 4, 3)) for i in range(COUNT)}
    with pytest.raises(morec.MorecError, match=r"demo_8: 'obs/camera'.*--state"):
        morec.load_dataset(saved(tmp_path / "b.hdf5", arrays))
    assert_is_the_truth(morec.load_dataset(tmp_path / "b.hdf5", state=["obs/x", "obs/y"]))


@pytest.mark.parametrize("value", [0, np.nan])
@pytest.mark.parametrize("where", ["at the end", "after each episode", "in each episode's row"])
def test_rows_that_were_never_filled(where, value):
    def buffer(x):
        if where == "at the end":
            return padded(x, 0, 7, value)
        join = np.concatenate if where == "after each episode" else np.stack
        return join([padded(own, 0, 7, value) for own in each(x)])

    data = morec.load_dataset({k: buffer(1.0 * x) for k, x in (CORE | {"done": FELL}).items()})
    assert_is_the_truth(data, FELL)
    assert "never filled" in " ".join(data.notes)


def test_a_system_at_rest_at_zero_keeps_its_rows():
    actions = np.concatenate([np.zeros(15), [0.5, 0.25, -0.75], np.zeros(15)])
    path = np.append(0, actions.cumsum())
    arrays = {"obs": path[:-1], "act": actions, "rew": -abs(path[1:]), "next_obs": path[1:]}
    assert len(morec.load_dataset(arrays)) == 33


def test_a_ring_buffer_has_its_size_and_its_newest_row(tmp_path):
    arrays = {f"_meta/{k}": np.concatenate([x, x[:9] + 1]) for k, x in CORE.items()}
    with h5py.File(saved(tmp_path / "a.hdf5", arrays), "a") as file:
        file.attrs["_size"] = len(REW)
    assert_is_the_truth(morec.load_dataset(tmp_path / "a.hdf5"))
    arrays = {f"_meta/{key}": CORE[key][:40] for key in ("obs", "act", "rew")}
    data = morec.load_dataset(arrays | {"last_index": [19]})
    assert data.episode_lengths.tolist() == [19, 19]


def test_flags_name_the_arrays_that_the_table_does_not_know(tmp_path, capsys):
    arrays = {"s": OBS, "u": ACT, "gain": REW, "s2": NEXT, "crash": FELL, "costs": REW}
    path, names = saved(tmp_path / "a.npz", arrays), {"state": "s", "action": "u", "reward": "gain"}
    for count, flag in enumerate(["--state", "--action", "--reward", "--terminal crash"]):
        with pytest.raises(morec.MorecError, match=flag):
            morec.load_dataset(path, **dict([*names.items()][:count]))
    assert_is_the_truth(morec.load_dataset(path, **names, terminal="crash"), FELL)
    assert_is_the_truth(morec.load_dataset(path, **names, terminal="none"))
    flags = [f"--{key}={name}" for key, name in names.items()]
    printed = json.loads(cli(capsys, "inspect", path, *flags, "--terminal=crash", "--json"))
    assert printed["terminals"] == 1 and "Not used: the array costs." in printed["assumptions"]
    with pytest.raises(morec.MorecError, match="Leave out --time"):
        morec.load_dataset(path, **names, time="t")


def test_terminals_of_one_length_stay_if_the_user_the_state_or_the_reward_says_so():
    assert morec.load_dataset(CORE | {"done": LAST}, terminal="done").terminals.sum() == COUNT
    clock = {"obs": np.c_[OBS, ROW % STEPS], "next_obs": np.c_[NEXT, ROW % STEPS + 1]}
    for change in (clock, {"rew": 1.0 * LAST}):
        assert morec.load_dataset(CORE | change | {"done": LAST}).terminals.sum() == COUNT


def test_a_time_limit_among_true_terminals():
    arrays = {key: x[np.r_[0:7, 20:80]] for key, x in (CORE | {"done": LAST | (ROW == 6)}).items()}
    assert np.flatnonzero(morec.load_dataset(arrays).terminals).tolist() == [6]


def recorded(env_id, lengths):
    env, rows = gymnasium.make(env_id), []
    env.action_space.seed(0)
    for seed, length in enumerate(lengths):
        obs, _ = env.reset(seed=seed)
        for step in range(length):
            action = env.action_space.sample()
            following, reward, *_ = env.step(action)
            rows.append((obs, action, reward, step == length - 1))
            obs = following
    return map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize("stores_copies", [False, True])
@pytest.mark.parametrize(
    ("env_id", "lengths"), [("Acrobot-v1", [110] * 4), ("Pendulum-v1", [90, 150, 120, 70])]
)
def test_resets_that_no_flag_marks(env_id, lengths, stores_copies):
    obs, actions, rewards, _ = recorded(env_id, lengths)
    arrays = {"obs": obs[:-1], "act": actions[:-1], "rew": rewards[:-1]}
    data = morec.load_dataset(arrays | ({"next_obs": obs[1:]} if stores_copies else {}))
    assert data.episode_lengths[:-1].tolist() == [length - 1 for length in lengths[:-1]]


def test_an_error_code_hides_no_reset():
    obs, actions, rewards, _ = recorded("Pendulum-v1", [100] * 4)
    obs[50, 0] = -9999
    data = morec.load_dataset({"obs": obs, "act": actions, "rew": rewards})
    assert data.episode_lengths.tolist() == [49, 48, 99, 99, 99]


def test_a_running_robots_unflagged_resets():
    runs = [collect("halfcheetah-random-v2", 100, seed) for seed in range(5)]
    arrays = {key: np.concatenate([run[key] for run in runs]) for key in ("actions", "rewards")}
    obs = np.vstack([run["observations"] for run in runs])
    data = morec.load_dataset(arrays | {"observations": obs}, "halfcheetah-random-v2")
    assert data.episode_lengths.tolist() == [99] * 5


def test_a_spike_and_a_new_set_point_are_no_resets():
    obs, actions, rewards, _ = recorded("Pendulum-v1", [400])
    obs = np.c_[obs, 1.5 * (np.arange(400) // 50 % 2)]
    obs[123] += 3
    assert len(morec.load_dataset({"obs": obs, "act": actions, "rew": rewards})) == 399


def test_real_episodes_with_no_flags_are_not_cut(real_data):
    for path in real_data.glob("d4rl*/*.npz"):
        data = morec.load_dataset(path)
        rows = slice(data.episode_starts[data.episode_lengths.argmax()], None)
        own = {"obs": data.observations, "act": data.actions, "rew": data.rewards}
        longest = {key: x[rows][: data.episode_lengths.max()] for key, x in own.items()}
        assert len(morec.load_dataset(longest).episode_starts) == 1


def test_levels_stored_as_floats_are_discrete_and_a_constant_reward_is_noted():
    data = morec.load_dataset(CORE | {"act": 1.0 * (ACT > 0), "rew": 0 * REW})
    assert data.about["discrete"] == [0, 1] and "reward is always 0" in " ".join(data.notes)
    step_test = morec.load_dataset(CORE | {"act": 50.0 * (ACT > 0)})
    assert "discrete" not in step_test.about and "If they are discrete" in step_test.notes[-1]


def minari(folder, **metadata):
    columns = {"actions": ACT, "rewards": REW, "terminations": FELL, "truncations": LAST & ~FELL}
    episodes = {key: each(x) for key, x in columns.items()} | {"observations": paths()}
    arrays = {f"episode_{i}/{key}": x for key, own in episodes.items() for i, x in enumerate(own)}
    write_arrays(folder / "data/main_data.hdf5", arrays)
    text = json.dumps({key: json.dumps(value) for key, value in metadata.items()})
    (folder / "data/metadata.json").write_text(text)
    return morec.load_dataset(folder)


def test_a_declared_action_space_is_passed_on(tmp_path):
    box = {"type": "Box", "shape": [1], "low": [-0.5], "high": [np.inf]}
    parts = {"b": {"type": "Discrete", "start": 1, "n": 3}, "a": box}
    data = minari(tmp_path, action_space={"type": "Dict", "subspaces": parts})
    assert_is_the_truth(data, FELL)
    assert data.about["action_limits"] == [[-0.5, 1], [None, 3]]
    data = morec.load_dataset(FOLDER / "beyond_box")
    assert data.about["action_limits"] == [[-2], [2]] and data.actions.max() > 2


def test_only_a_wrapper_that_changes_the_task_costs_the_simulator(tmp_path):
    assert morec.load_dataset(FOLDER / "monitor_wrapper").about["env"]["id"] == "Pendulum-v1"
    wrappers = [{"name": "NormalizeObservation"}]
    data = minari(tmp_path, env_spec={"id": "X-v0", "additional_wrappers": wrappers})
    assert "env" not in data.about and "--env" in data.notes[-1]


def test_a_file_too_large_for_the_memory_is_not_called_damaged(tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        for key in ("observations", "actions", "rewards"):
            file.create_dataset(key, (2**46, 4), "f4", chunks=(1024, 4))
    with pytest.raises(morec.MorecError, match="'observations' is too large for the memory"):
        morec.load_dataset(tmp_path / "a.hdf5")


def test_reading_arrays_imports_neither_the_plant_nor_torch(tmp_path):
    code = (
        "import sys, morec; morec.load_dataset(sys.argv[1], reward='rew', missing=-1);"
        "print([x for x in sys.modules if x.startswith(('morec.plant', 'torch', 'pandas'))])"
    )
    command = [sys.executable, "-c", code, saved(tmp_path / "a.npz", CORE)]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "[]\n"

import h5py
import numpy as np
import pytest
from helpers import STEPS, point_mass
from hypothesis import given
from hypothesis import strategies as st

import morec
from morec.data.collect import collect
from morec.data.files import write_arrays
from reproduce.stand_ins import as_neorl


@pytest.fixture(scope="module")
def hopper():
    return collect("hopper-random-v2", 600)


def test_every_container_gives_the_same_transitions(tmp_path, hopper):
    loose = {key: x.reshape(len(x), -1).astype(np.float64) for key, x in hopper.items()}
    write_arrays(tmp_path / "a.hdf5", hopper | {"metadata/algorithm": "random"})
    write_arrays(tmp_path / "b.npz", loose)
    write_arrays(tmp_path / "c.npz", as_neorl(hopper))
    starts = as_neorl(hopper) | {"index": np.append(0, as_neorl(hopper)["index"][:-1])}
    expected = morec.load_dataset(hopper)
    assert np.array_equal(expected.next_observations, hopper["next_observations"])
    assert expected.terminals.sum() == hopper["terminals"].sum() > 0
    for source in [*tmp_path.iterdir(), loose, (starts, None)]:
        assert morec.load_dataset(source).checksum == expected.checksum


@given(st.lists(st.tuples(st.integers(1, 5), st.booleans()), min_size=2), st.booleans())
def test_no_transition_spans_two_episodes(episodes, stores_shifted_next):
    """Observations are (episode, step), and a next observation is only ever the following row."""
    episodes = [(3, False), *episodes]
    obs = np.array([(e, t) for e, (length, _) in enumerate(episodes) for t in range(length)], float)
    last = np.append(np.diff(obs[:, 0]) != 0, True)
    terminals = last & np.array([ended for _, ended in episodes])[obs[:, 0].astype(int)]
    arrays = {"observations": obs, "actions": obs[:, 1], "rewards": obs[:, 1]}
    arrays |= {"terminals": terminals, "timeouts": last & ~terminals}
    if stores_shifted_next:
        arrays["next_observations"] = np.roll(obs, -1, axis=0)
    data = morec.load_dataset(arrays)
    known = ~data.unknown_next
    assert (data.next_observations[known] - data.observations[known] == [0, 1]).all()
    assert data.terminals.sum() == data.unknown_next.sum() == terminals.sum()
    assert len(data) == (~last).sum() + terminals.sum()


def test_timeouts_are_not_terminals_and_mid_episode_ones_keep_their_row():
    arrays = point_mass()
    arrays["timeouts"][5] = True
    data = morec.load_dataset(arrays)
    assert (len(data), data.terminals.sum(), data.episode_ends.sum()) == (30 * STEPS, 0, 31)


@pytest.mark.parametrize("task", ["HalfCheetah-v3-M", None])
def test_neorls_done_at_the_time_limit_is_a_timeout(task):
    data = morec.load_dataset(as_neorl(collect("HalfCheetah-v3-M", 1100)), task)
    assert (data.terminals.sum(), data.episode_lengths.tolist()) == (0, [1000, 100])


def test_neorl2s_truncated_flag_ends_episodes():
    arrays = as_neorl(point_mass()) | {"done": np.zeros(600), "truncated": point_mass()["timeouts"]}
    del arrays["index"]
    assert morec.load_dataset(arrays).episode_lengths.tolist() == [STEPS] * 30


def test_terminal_rows_that_fail_the_rule_or_lack_a_next_state_are_unknown(hopper):
    first, second = np.flatnonzero(hopper["terminals"])[:2]
    following = hopper["next_observations"].copy()
    following[first], following[second] = hopper["observations"][0], np.nan
    data = morec.load_dataset(hopper | {"next_observations": following}, "hopper-random-v2")
    assert np.flatnonzero(data.unknown_next).tolist() == [first, second]
    assert data.terminals[[first, second]].all() and np.isfinite(data.next_observations).all()


def test_a_large_offset_keeps_its_detail():
    arrays = point_mass()
    shifted = {key: arrays[key] + 1e9 for key in ("observations", "next_observations")}
    data = morec.load_dataset(arrays | shifted)
    assert np.allclose(data.observations - 1e9, arrays["observations"], atol=1e-6)


def poisoned(value):
    return lambda x: np.where(np.arange(len(x)).reshape(-1, *[1] * (x.ndim - 1)) == 7, value, x)


@pytest.mark.parametrize("suffix", [".npz", ".hdf5"])
@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("observations", poisoned(np.nan), "NaN in row 7"),
        ("next_observations", poisoned(np.nan), "NaN in row 7"),
        ("rewards", poisoned(-np.inf), "infinity in row 7"),
        ("actions", poisoned(1e300), "overflow"),
        ("terminals", poisoned(0.5), "Flags are 0 or 1"),
        ("actions", None, "is missing"),
        ("rewards", lambda x: x[:-1], "599 rows but 'observations' has 600"),
        ("observations", lambda x: x[:0], "is empty"),
        ("rewards", lambda x: np.stack([x, x], 1), "one value per step"),
        ("observations", lambda x: x[..., None], "one flat row"),
        ("next_observations", lambda x: x[:, :1], "match 'observations'"),
        ("actions", lambda x: x.astype("S5"), "real numbers"),
    ],
)
def test_bad_arrays_name_the_file_and_the_array(tmp_path, suffix, key, change, message):
    arrays, path = point_mass(), tmp_path / f"log{suffix}"
    original = arrays.pop(key)
    write_arrays(path, arrays | ({key: change(original)} if change else {}))
    with pytest.raises(morec.MorecError, match=f"log{suffix}: '{key}'.*{message}"):
        morec.load_dataset(path)


@pytest.mark.parametrize("suffix", [".npz", ".hdf5"])
@pytest.mark.parametrize("kept", [0, 0.001, 0.5, 0.99])
def test_truncated_files_are_refused(tmp_path, suffix, kept):
    path = tmp_path / f"log{suffix}"
    write_arrays(path, point_mass())
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(morec.MorecError, match=f"log{suffix}: .*(truncated|empty)"):
        morec.load_dataset(path)


def test_foreign_files_and_pickles_are_refused(tmp_path):
    (tmp_path / "page.hdf5").write_text("<html>403</html>")
    np.savez(tmp_path / "objects.npz", **point_mass() | {"actions": np.array([{}], object)})
    with h5py.File(tmp_path / "groups.hdf5", "w") as file:
        file["observations/image"] = np.zeros(3)
    for name, message in [
        ("page.hdf5", "not an HDF5"),
        ("objects.npz", "'actions' holds Python"),
        ("groups.hdf5", "'actions' is missing.*observations/image.*--action"),
    ]:
        with pytest.raises(morec.MorecError, match=message):
            morec.load_dataset(tmp_path / name)


def test_wrong_tasks_get_a_way_out(hopper):
    with pytest.raises(morec.MorecError, match=r"'observations' has 11 dimensions.*--task none"):
        morec.load_dataset(hopper, "walker2d-medium-v2")
    with pytest.raises(morec.MorecError, match="Did you mean hopper-medium-v2"):
        morec.load_dataset("hoper-medium-v2")


def test_real_samples_mark_every_terminal_as_unknown(real_data):
    for path in (real_data / "d4rl").iterdir():
        data, raw = morec.load_dataset(path), np.load(path)
        assert data.task == path.name.removesuffix("-sample.npz") and data.kind == "user"
        assert len(data) == len(raw["rewards"])
        assert np.array_equal(data.unknown_next, raw["terminals"])

"""The layouts that other libraries save, as their own source code writes them."""

import gzip
import json

import h5py
import numpy as np
import pyarrow as pa
import pytest
from helpers import STEPS, point_mass
from pyarrow import dataset

import morec
from morec.data.files import write_arrays

ARRAYS = point_mass(episodes=3)
ENDS = ARRAYS["timeouts"]
ROWS = {key: ARRAYS[key] for key in ("observations", "actions", "rewards")}


def episode(index):
    own = {key: x[index * STEPS :][:STEPS] for key, x in ARRAYS.items()}
    return own | {"observations": np.vstack([own["observations"], own["next_observations"][-1:]])}


def assert_never_spans_a_reset(data, rows):
    assert (len(data), len(data.episode_starts)) == (rows, 3)
    known = ~data.unknown_next
    assert np.allclose(
        (data.next_observations - data.observations)[known], 0.2 * data.actions[known], atol=1e-5
    )


@pytest.mark.parametrize(
    "marks",
    [
        {"terminals": 0 * ENDS, "episode_terminals": ENDS},
        {"terminations": 0 * ENDS, "truncations": ENDS},
        {"is_terminal": 0 * ENDS, "is_last": ENDS},
        {"episode_starts": np.roll(ENDS, 1)},
        {"episode_ends": np.array([20, 40, 60])},
        {"terminals": 0 * ENDS, "episode_id": np.arange(60) // STEPS},
    ],
    ids=lambda marks: list(marks)[-1],
)
def test_boundaries_under_other_names(marks):
    assert_never_spans_a_reset(morec.load_dataset(ROWS | marks), 57)


def test_d3rlpy_2_with_tuple_observations_and_a_terminal(tmp_path):
    with h5py.File(tmp_path / "set.h5", "w") as file:
        file.update(num_episodes=3, version="2.1")
        for i in range(3):
            own = episode(i)
            file.update(
                {f"observations_{i}_{j}": own["observations"][:-1, j : j + 1] for j in (0, 1)}
            )
            file.update({f"actions_{i}": own["actions"], f"rewards_{i}": own["rewards"][:, None]})
            file[f"terminated_{i}"] = i == 1
    data = morec.load_dataset(tmp_path / "set.h5")
    assert_never_spans_a_reset(data, 58)
    assert data.terminals.sum() == 1
    marked = {"actions": np.sign(ARRAYS["actions"]), "discrete_action": np.array(True)}
    assert morec.load_dataset(ARRAYS | marked).about["discrete"] == [0, 1]


def test_mbrl_libs_buffer_also_when_compressed_and_oddly_named(tmp_path):
    names = "obs", "action", "reward", "next_obs", "terminated", "truncated"
    stored = dict(zip(names, ARRAYS.values(), strict=True))
    write_arrays(tmp_path / "a.npz", stored | {"trajectory_indices": np.array([])})
    write_arrays(
        tmp_path / "b.npz",
        stored | {"truncated": 0 * ENDS, "trajectory_indices": [(0, 20), (20, 40), (40, 60)]},
    )
    (tmp_path / "c.csv").write_bytes(gzip.compress((tmp_path / "a.npz").read_bytes()))
    for path in tmp_path.iterdir():
        assert_never_spans_a_reset(morec.load_dataset(path), 60)


@pytest.mark.parametrize("storage", ["arrow", "parquet"])
def test_minaris_arrow_storage_with_a_tuple_space(tmp_path, storage):
    def lists(x):
        return pa.FixedSizeListArray.from_arrays(x.ravel(), x.shape[1])

    for i in range(3):
        own = episode(i)
        parts = [lists(own["observations"][:, [j]]) for j in (1, 0)]
        columns = {
            "episode_id": np.full(STEPS + 1, i),
            "observations": pa.StructArray.from_arrays(parts, names=["1", "0"]),
            "actions": lists(np.pad(own["actions"], ((0, 1), (0, 0)))),
            "rewards": np.pad(own["rewards"], (0, 1)),
            "terminations": np.pad(own["terminals"], (0, 1)),
            "truncations": np.pad(own["timeouts"], (0, 1)),
        }
        options = {"partitioning": ["episode_id"], "existing_data_behavior": "overwrite_or_ignore"}
        dataset.write_dataset(pa.table(columns), tmp_path / "data", format=storage, **options)
    (tmp_path / "data/metadata.json").write_text(json.dumps({"data_format": storage}))
    assert_never_spans_a_reset(morec.load_dataset(tmp_path), 60)


@pytest.mark.parametrize(("code", "keywords"), [(-999, {}), (-1234, {"missing": -1234})])
def test_error_codes_in_arrays_are_left_out(code, keywords):
    clean = point_mass()
    arrays = {key: x.copy() for key, x in clean.items()}
    arrays["observations"][7, 1] = arrays["next_observations"][6, 1] = code
    arrays["actions"][30, 0] = arrays["rewards"][50] = code
    data = morec.load_dataset(arrays, **keywords)
    assert np.allclose(data.observations, np.delete(clean["observations"], [6, 7, 30, 50], axis=0))
    assert data.episode_lengths[:2].tolist() == [6, 12]
    assert "rows 6, 7, 30 and 50" in " ".join(data.notes)


def test_a_final_penalty_a_bonus_and_a_byte_are_no_error_codes():
    arrays = point_mass()
    arrays["rewards"][[7, 30]], arrays["terminals"][7] = (-999, 99), True
    count = np.arange(601) % 5
    count[50] = 255
    arrays["observations"] = np.c_[arrays["observations"], count[:-1]]
    arrays["next_observations"] = np.c_[arrays["next_observations"], count[1:]]
    data = morec.load_dataset(arrays)
    assert len(data) == 600 and data.rewards[[7, 30]].tolist() == [-999, 99]


def test_a_reset_after_a_terminal_is_no_next_state_even_with_no_task(real_data):
    for path in [*(real_data / "d4rl").iterdir(), *(real_data / "neorl2").iterdir()]:
        data = morec.load_dataset(path, "none")
        assert np.array_equal(data.unknown_next, data.terminals & (path.parent.name == "d4rl"))

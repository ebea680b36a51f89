import os
from pathlib import Path

import pytest
import torch
from helpers import TINY, point_mass
from hypothesis import settings

import morec

settings.register_profile("seeded", deadline=None, derandomize=True, max_examples=25, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)


@pytest.fixture(scope="session", autouse=True)
def private_caches(tmp_path_factory):
    """No test reads the user's caches or reaches the network."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MOREC_OFFLINE", "1")
        patch.setenv("OMP_NUM_THREADS", "1")
        for name in ("MOREC_CACHE", "D4RL_DATASET_DIR", "MINARI_DATASETS_PATH"):
            patch.setenv(name, str(tmp_path_factory.mktemp(name)))
        yield


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("MOREC_TEST_DATA") or Path(__file__).parents[2] / "shared/data")
    if not folder.is_dir():
        pytest.skip("no real data: set MOREC_TEST_DATA (see docs/development.md)")
    return folder


@pytest.fixture(scope="session")
def tiny_run(tmp_path_factory):
    """A finished run on data with no task. Do not change it."""
    return morec.train(point_mass(), TINY, tmp_path_factory.mktemp("tiny") / "run")


@pytest.fixture(scope="session")
def hopper_run(tmp_path_factory, private_caches):
    data = morec.load_dataset("hopper-random-v2", regenerated_rows=3000)
    return morec.train(data, morec.Config(budget="smoke"), tmp_path_factory.mktemp("hop") / "run")


@pytest.fixture(scope="session")
def chiller_run(tmp_path_factory):
    """A valve with an integral, and stages with a dwell. One name would break a careless export."""
    from reproduce.plant.duties import DUTIES

    names = {"draw": "m³/h */ \"x\" ??/ (* 'y' $ {z} //\\"}
    duty, table = DUTIES["chiller"], DUTIES["chiller"].logs(0)[:3000].rename(columns=names)
    data = morec.load_dataset(table, time="time", **duty.roles | {"context": names["draw"]})
    changes = {"logs.min_dwell": "stage=5", "logs.step": 2, "logs.model_history": 3}
    config = TINY.override(duty.settings | changes | {"refine.epochs": 2, "judge.rollouts": 2})
    return morec.train(data, config, tmp_path_factory.mktemp("chiller") / "run")

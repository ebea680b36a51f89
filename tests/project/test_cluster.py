"""Real submitit, against small scripts that stand in for a Slurm with no accounting."""

import os
import pickle
from functools import partial
from pathlib import Path

import pytest

from morec.errors import MorecError
from reproduce.shared import cluster


@pytest.fixture
def submit(tmp_path, monkeypatch):
    """Submits jobs 7_0 and 7_1, with the given shell text as `squeue`."""
    monkeypatch.setattr(cluster, "POLL_SECONDS", 0)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def with_queue(squeue="", sbatch="echo Submitted batch job 7", **parameters):
        scripts = {"sbatch": sbatch, "squeue": squeue, "srun": "", "sacct": "exit 1"}
        for name, text in scripts.items():
            (tmp_path / name).write_text(f"#!/bin/sh\ncd '{tmp_path}'\n{text}\n")
            (tmp_path / name).chmod(0o755)
        (tmp_path / "outcome").write_bytes(pickle.dumps(("success", "trained")))
        return cluster.submit([partial(int)] * 2, tmp_path / "logs", parameters)

    return with_queue


FINISH = "cp outcome logs/7_0_0_result.pkl"


def test_a_job_that_left_the_queue_with_no_result_is_a_failure(submit):
    first, _ = submit("echo 7_1")
    with pytest.raises(RuntimeError, match="job 7_0 ended with no result"):
        first()


@pytest.mark.parametrize("at_first", ["echo 7_0", "exit 1"], ids=["queued", "no answer"])
def test_a_job_is_awaited_until_its_result_arrives(submit, at_first):
    first, _ = submit(f"if [ -e asked ]; then {FINISH}; else touch asked; {at_first}; fi")
    assert first() == "trained"


def test_a_job_can_import_the_checkouts_packages(submit, tmp_path):
    submit()
    [script] = (tmp_path / "logs").glob("*submission.sh")
    assert f"export PYTHONPATH='{Path(__file__).resolve().parents[2]}'" in script.read_text()


def test_a_refused_submission_is_one_message(submit, tmp_path, monkeypatch):
    with pytest.raises(MorecError, match="Correct --slurm: invalid partition"):
        submit(sbatch="echo invalid partition >&2; exit 1")
    with pytest.raises(MorecError, match=r"Correct --slurm.*partitoin"):
        submit(partitoin="cpu")
    monkeypatch.setenv("PATH", str(tmp_path / "nowhere"))
    with pytest.raises(MorecError, match="login node"):
        submit()


@pytest.mark.parametrize(
    ("estimate", "partition", "minutes"),
    [
        (100, None, 30),
        (100, "long", 200),
        (2000, "long", 2880),
        (2000, "open", 4000),
        (1, "long", 15),
    ],
)
def test_a_job_asks_for_its_estimate_within_the_partitions_limit(
    submit, tmp_path, estimate, partition, minutes
):
    (tmp_path / "sinfo").write_text(
        "#!/bin/sh\nprintf 'debug* 30:00\\nlong 2-00:00:00\\nopen infinite\\n'\n"
    )
    (tmp_path / "sinfo").chmod(0o755)
    assert cluster.minutes_to_ask(estimate, partition) == minutes

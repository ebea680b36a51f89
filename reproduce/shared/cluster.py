"""Submits work to Slurm through submitit, and waits for it."""

import re
import shutil
import subprocess
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from morec.errors import MorecError, require

POLL_SECONDS = 15
FEWEST_MINUTES = 15


def submit(
    work: Sequence[Callable[[], Any]], logs: Path, parameters: dict[str, Any]
) -> list[Callable[[], Any]]:
    """One job array. Returns, for each piece of work, a function that waits for its result."""
    require("submitit", extra="cluster")
    import submitit
    from submitit.core.utils import FailedJobError

    if not all(map(shutil.which, ("sbatch", "srun", "squeue"))):
        raise MorecError("Slurm's commands are missing. Submit from a login node, or drop --slurm.")
    cluster = submitit.SlurmExecutor(logs, max_num_timeout=100)
    root = Path(__file__).resolve().parents[2]
    try:
        cluster.update_parameters(**parameters, setup=[f"export PYTHONPATH='{root}'"])
        jobs = cluster.submit_array(list(work))
    except (ValueError, TypeError, FailedJobError) as error:
        raise MorecError(f"Nothing was submitted. Correct --slurm: {error}") from error
    return [partial(_result_of, job) for job in jobs]


def minutes_to_ask(estimate: float, partition: str | None) -> int:
    """Twice the estimate, within the partition's limit. A job that runs out is requeued."""
    wanted = max(FEWEST_MINUTES, round(2 * estimate))
    if not shutil.which("sinfo"):
        return wanted
    command = ["sinfo", "--noheader", "--format=%P %l"]
    listing = subprocess.run(command, capture_output=True, encoding="utf-8", check=False).stdout
    for name, limit in re.findall(r"^(\S+) +([\d:-]+)$", listing, re.MULTILINE):
        if name.rstrip("*") in partition.split(",") if partition else name.endswith("*"):
            days, _, clock = limit.rpartition("-")
            hours, minutes, _ = map(int, ["0", "0", *clock.split(":")][-3:])
            wanted = min(wanted, max(1, 1440 * int(days or 0) + 60 * hours + minutes))
    return wanted


def _result_of(job: Any) -> Any:
    """submitit learns of a killed job from accounting alone, which not every cluster keeps."""
    gone = False
    while not gone and not job.paths.result_pickle.exists():
        gone = _has_left_the_queue(job.job_id)
        time.sleep(POLL_SECONDS)  # also lets a last result cross a shared file system
    if not job.done():
        raise RuntimeError(f"job {job.job_id} ended with no result. See {job.paths.stderr}.")
    return job.result()


def _has_left_the_queue(job_id: str) -> bool:
    command = ["squeue", "--me", "--all", "--array", "--noheader", "--format=%i"]
    queue = subprocess.run(command, capture_output=True, encoding="utf-8", check=False)
    # A busy controller that does not answer says nothing of the job.
    return queue.returncode == 0 and job_id not in queue.stdout.split()

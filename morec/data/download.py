"""Finds a task's published file in the cache, or downloads it."""

import os
import time
from contextlib import ExitStack
from pathlib import Path

import pooch
import requests

from morec.atomic import replacing
from morec.data.checksums import CHECKSUMS
from morec.errors import MorecError
from morec.progress import progress, say
from morec.tasks import Task

HOSTS = {
    "d4rl": [
        "http://rail.eecs.berkeley.edu/datasets/offline_rl/gym_mujoco_v2",
        "https://huggingface.co/datasets/imone/D4RL/resolve/main",
    ],
    "neorl": ["http://datasets.polixir.site/v2/{robot}-v3"],
}
ATTEMPTS = 3
PAUSE_SECONDS = 1.0  # doubles with each attempt
TIMEOUT_SECONDS = 30.0  # of silence


def is_offline(flag: bool = False) -> bool:
    return flag or os.environ.get("MOREC_OFFLINE", "").lower() not in ("", "0", "false", "no")


def own_cache() -> Path:
    return Path(os.environ.get("MOREC_CACHE") or pooch.os_cache("morec")).expanduser()


def cache_path(task: Task) -> Path:
    """D4RL's files go where its own package keeps them."""
    if task.suite == "d4rl":
        folder = os.environ.get("D4RL_DATASET_DIR") or "~/.d4rl/datasets"
        return Path(folder).expanduser() / task.file_name
    return own_cache() / "neorl" / task.file_name


def is_published(path: Path, task: Task) -> bool:
    algorithm, _, expected = CHECKSUMS[task.name].partition(":")
    return path.is_file() and pooch.file_hash(str(path), algorithm) == expected


def urls(task: Task) -> list[str]:
    own_mirror = os.environ.get("MOREC_MIRROR")
    hosts = [own_mirror] if own_mirror else [h.format(robot=task.robot) for h in HOSTS[task.suite]]
    return [f"{host.rstrip('/')}/{task.file_name}" for host in hosts]


def manual_copy_advice(task: Task) -> str:
    return f"Get {urls(task)[0]} by other means and put it at {cache_path(task)}."


def download(task: Task) -> Path:
    """Try each host in turn. The cache changes only when a file with the right checksum is in."""
    path, failures = cache_path(task), {}
    for url in urls(task):
        for attempt in range(ATTEMPTS):
            if attempt:
                time.sleep(PAUSE_SECONDS * 2 ** (attempt - 1))
            say(f"Downloading {url}" + (f" (attempt {attempt + 1})" if attempt else ""))
            failure = _fetch(url, path, CHECKSUMS[task.name])
            if failure is None:
                return path
            failures[url], worth_retrying = failure
            if not worth_retrying:
                break
    reasons = "".join(f"\n  {url}: {reason}" for url, reason in failures.items())
    raise MorecError(f"Could not download {task.name}.{reasons}\n{manual_copy_advice(task)}")


def _fetch(url: str, path: Path, checksum: str) -> tuple[str, bool] | None:
    """None on success, else the reason and whether another attempt could help."""
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel("WARNING")
    try:
        with ExitStack() as stack:
            downloader = pooch.HTTPDownloader(
                progressbar=_Bar(stack), chunk_size=2**18, timeout=TIMEOUT_SECONDS
            )
            # Through a file of ours, since pooch's own is private, and a cache may be shared.
            with replacing(path) as new:
                pooch.retrieve(url, checksum, new.name, new.parent, downloader=downloader)
    except requests.HTTPError as error:
        status = getattr(error.response, "status_code", 500)
        return f"HTTP {status}", status >= 500 or status in (408, 429)
    except requests.Timeout:
        return f"timed out after {TIMEOUT_SECONDS:g} s", True
    except requests.RequestException as error:
        return f"the connection failed or was cut ({type(error).__name__})", True
    except ValueError:
        return "wrong checksum: an error page, a cut transfer or another file", True
    finally:
        logger.setLevel(level)
    return None


class _Bar:
    """Our progress bar, with the interface that pooch drives."""

    def __init__(self, stack: ExitStack) -> None:
        self.stack, self.total, self.done = stack, 0, 0

    def update(self, size: int) -> None:
        if self.total and self.done < self.total:
            if self.done == 0:
                self.report = self.stack.enter_context(progress("download", self.total))
            self.done = min(self.done + size, self.total)
            self.report(self.done, f"of {self.total / 1e6:.0f} MB")

    def reset(self) -> None:
        """The bar only moves forwards."""

    def close(self) -> None:
        """The stack closes the bar, also after an error."""

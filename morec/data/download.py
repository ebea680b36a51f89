"""Finds a task's published file in the cache, or downloads it."""

import os
import time
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import BinaryIO

import pooch
import requests
from filelock import FileLock

from morec.atomic import PARTIAL
from morec.data.checksums import CHECKSUMS
from morec.errors import MorecError
from morec.progress import progress
from morec.tasks import Task

HOSTS = {
    "d4rl": [
        "http://rail.eecs.berkeley.edu/datasets/offline_rl/gym_mujoco_v2",
        "https://huggingface.co/datasets/imone/D4RL/resolve/main",
    ],
    "neorl": ["http://datasets.polixir.site/v2/{robot}-v3"],
}
RETRIES = 2
CHUNK = 2**16
SLOWEST_RATE = 100_000  # bytes a second, under which the next host is tried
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
    """Try each host in turn. pooch retries, and keeps only a file with the right checksum."""
    path, reasons, addresses = cache_path(task), "", urls(task)
    begun = path.with_name(path.name + PARTIAL)  # all hosts have the same bytes, so any may go on
    for url in addresses:
        registry, address = {path.name: CHECKSUMS[task.name]}, {path.name: url}
        cache = pooch.Pooch(path.parent, "", registry, address, retry_if_failed=RETRIES)
        try:
            cache.fetch(path.name, downloader=partial(_fetch, begun, url != addresses[-1]))
        except requests.HTTPError as error:
            reasons += f"\n  {url}: HTTP {getattr(error.response, 'status_code', 'error')}"
        except requests.RequestException as error:
            reasons += f"\n  {url}: the connection failed or was cut ({type(error).__name__})"
        except TimeoutError:
            reasons += f"\n  {url}: too slow. Set MOREC_MIRROR to that host to wait for it"
        except ValueError:
            reasons += f"\n  {url}: wrong checksum: an error page, a cut transfer or another file"
        else:
            return path
    raise MorecError(f"Could not download {task.name}.{reasons}\n{manual_copy_advice(task)}")


def _fetch(begun: Path, may_leave: bool, url: str, path: str, cache: pooch.Pooch) -> None:
    """pooch's own downloader neither resumes nor leaves a slow host."""
    with FileLock(f"{begun}.lock"):  # a sweep's processes may all want the same file
        had = begun.stat().st_size if begun.exists() else 0
        rest = {"Range": f"bytes={had}-", "Accept-Encoding": "identity"}
        with requests.get(url, headers=rest, stream=True, timeout=TIMEOUT_SECONDS) as response:
            if response.status_code != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:  # all is here
                response.raise_for_status()
                is_rest = response.status_code == HTTPStatus.PARTIAL_CONTENT
                with begun.open("ab" if is_rest else "wb") as file:
                    _receive(response, file, may_leave)
        begun.replace(path)


def _receive(response: requests.Response, file: BinaryIO, may_leave: bool) -> None:
    had, began = file.tell(), time.monotonic()
    size = had + int(response.headers.get("Content-Length", 0))
    with progress("download", max(size, 1), had) as report:
        for chunk in response.iter_content(CHUNK):
            file.write(chunk)
            if size > had:
                report(min(file.tell(), size), f"of {size / 1e6:.0f} MB")
            seconds = time.monotonic() - began - TIMEOUT_SECONDS
            if may_leave and file.tell() - had < SLOWEST_RATE * seconds:
                raise TimeoutError

"""The process that trains. Only a command may fork it, or change how it gets memory."""

import ctypes
import os
import platform
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

from morec.progress import console

CAN_FORK = sys.platform == "linux"  # elsewhere, a forked copy of torch is not safe
ON_PARENTS_DEATH = 1  # from prctl.h


def keep_freed_memory() -> None:
    """glibc returns large tensors' pages to the system at every step, and faults them in again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3  # from malloc.h
        libc = ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 32 * 2**20)
        libc.mallopt(trim_threshold, 256 * 2**20)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Compute on this many CPU threads. 0 leaves the number as it is."""
    before = torch.get_num_threads()
    torch.set_num_threads(count or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def beside(job: Callable[[], None], fork: bool) -> Iterator[None]:
    """Do a job that stores its result, on one thread, while the block runs on the others.

    Threads gain little on small networks, so a second core is better given work of its own.
    The job is then called here as well, and finds its result. So it is done just the same where no
    copy was forked or the copy failed, and any error is raised here.
    """
    child = _forked(job) if fork and CAN_FORK else None
    try:
        with threads(max(1, torch.get_num_threads() - 1)):
            yield
    except BaseException:
        if child:
            os.kill(child, signal.SIGKILL)
        raise
    finally:
        if child:
            os.waitpid(child, 0)
    with threads(1):
        job()


def _forked(job: Callable[[], None]) -> int | None:
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            if child := os.fork():
                return child
    except OSError:
        return None
    try:
        ctypes.CDLL(None).prctl(ON_PARENTS_DEATH, signal.SIGKILL)  # or it would hold the run's lock
        console.quiet = True
        torch.set_num_threads(1)
        job()
    finally:
        os._exit(0)

"""Finds out what is fast, and what works at all, on this machine."""

import time

import torch

from morec.errors import MorecError
from morec.fast.machine import Machine
from morec.process import threads
from morec.progress import say
from morec.settings import Settings

WORTHWHILE_SPEED_UP = 1.5  # casting costs time too
SMALL_UPDATE = 256 * 128**2  # rows times weights


def check_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.ones(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0].split(". ")[0]
        raise MorecError(
            f"The device {name!r} cannot be used ({reason}). Try --device cpu."
        ) from error
    return device


def choose(config: Settings) -> Machine:
    speed, device = config.speed, torch.device(config.device)
    precision = faster_precision(device) if speed.precision == "auto" else speed.precision
    count = speed.threads or torch.get_num_threads()
    side_by_side = is_small(config) and count > 1 and device.type == "cpu"
    return Machine(precision, speed.compile and can_compile(device), count, side_by_side)


def is_small(config: Settings) -> bool:
    """Whether an update is too small to gain from a second thread, or from bfloat16."""
    return config.sac.batch_size * max(config.sac.hidden) ** 2 <= SMALL_UPDATE


def faster_precision(device: torch.device) -> str:
    with threads(1):  # on a busy machine, several would mostly time their waits for each other
        short, full = (matmul_rate(precision, device) for precision in ("bfloat16", "float32"))
    return "bfloat16" if short > WORTHWHILE_SPEED_UP * full else "float32"


def matmul_rate(
    precision: str, device: torch.device, rows: int = 512, seconds: float = 0.1
) -> float:
    """Floating-point operations per second in a 256-wide layer: the best of several tries."""
    x, weight = (torch.ones(n, 256, device=device) for n in (rows, 256))
    best, deadline = float("inf"), time.perf_counter() + seconds
    try:
        x, weight = x.to(getattr(torch, precision)), weight.to(getattr(torch, precision))
        float((x @ weight)[0, 0])
    except (RuntimeError, TypeError):  # the device lacks this format
        return 0.0
    while (began := time.perf_counter()) < deadline or best == float("inf"):
        float([x @ weight for _ in range(4)][-1][0, 0])  # reading a value waits for the device
        best = min(best, (time.perf_counter() - began) / 4)
    return 2 * rows * 256 * 256 / best


def can_compile(device: torch.device) -> bool:
    try:
        torch.compile(lambda x: (x + 1).exp())(torch.ones(8, device=device))
    except Exception as error:  # a missing compiler, missing headers, an unsupported device, ...
        say(f"torch.compile does not work here ({type(error).__name__}), so this runs uncompiled.")
        return False
    return True

"""Runs one stage of training epoch by epoch, so that a killed run resumes bit for bit.

Every epoch seeds the generator anew from (seed, stage, epoch). A checkpoint therefore needs no
random state, and a stage gives the same result whichever stages ran before it.
"""

import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from torch import nn

from morec.errors import Diverged
from morec.progress import progress, say
from morec.runs.folder import Run

Module = TypeVar("Module", bound=nn.Module)
Metrics = dict[str, float]

WORK_PER_CHECKPOINT = 50  # so that saving takes at most a fiftieth of the time
LARGEST_METRIC = 1e12
SHOWN = (
    "holdout_rmse",
    "discriminator_loss",
    "rollout_length",
    "q",
    "error",
    "normalized_score",
    "return",
)
ADVICE = {
    "dynamics": "Lower --dynamics.lr, and look for outliers in the data.",
    "reward": "Lower --reward.lr and --reward.adversary-lr, or raise --reward.gradient-penalty.",
    "judge": "Look for outliers in the data.",
    "policy": "Lower --sac.critic-lr and --sac.actor-lr, or shorten --rollout.horizon.",
    "refine": "Lower --refine.lr, or shorten --refine.horizon.",
}


def reseed(seed: int, stage: str, epoch: int = -1) -> None:
    entropy = [seed, zlib.crc32(stage.encode()), epoch + 1]
    torch.manual_seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))


def arrays_of(module: nn.Module) -> dict[str, np.ndarray]:
    return {name: tensor.cpu().numpy() for name, tensor in module.state_dict().items()}


def restore(module: Module, run: Run, name: str, only_own: bool = False) -> Module:
    """`only_own` passes over stored arrays that the module has no use for."""
    own = module.state_dict()
    arrays = {key: x for key, x in run.load(name).items() if key in own or not only_own}
    try:
        module.load_state_dict({key: torch.tensor(array) for key, array in arrays.items()})
    except RuntimeError as error:
        raise run.damaged(run.path(name).name, "its arrays do not fit config.json") from error
    return module


@contextmanager
def repeatably(run: Run, purpose: str) -> Iterator[None]:
    with torch.random.fork_rng(devices=[]):
        reseed(run.config.seed, purpose)
        yield


def run_stage(
    run: Run,
    stage: str,
    make_learner: Callable[[], Any],
    tensorboard: bool = False,
    observe: Callable[[Any, int], Metrics] | None = None,
    stored_as: str | None = None,
) -> None:
    """Train, unless that is done, and store the result with the metrics, by default under `stage`.

    A learner is a module with `epochs`, `run_epoch(epoch)` and `finish()`. `observe` adds metrics.
    After an epoch that diverged, its `drop_from(epoch)`, if any, tells whether a result is left.
    """
    config, checkpoint, name = run.config, f"{stage}-checkpoint", stored_as or stage
    if not run.path(name).exists():
        reseed(config.seed, stage)
        with torch.device(config.device):
            learner = make_learner()
        rows: list[Metrics] = []
        if run.path(checkpoint).exists():
            rows = run.info(checkpoint)
            restore(learner, run, checkpoint)
        with _board(run, stage, tensorboard) as log:
            _train(run, stage, learner, rows, log, observe)
        reseed(config.seed, stage, learner.epochs)
        run.save(name, arrays_of(learner.finish()), rows)
    run.write_metrics(stage, run.info(name))
    run.path(checkpoint).unlink(missing_ok=True)


def _train(
    run: Run,
    stage: str,
    learner: Any,
    rows: list[Metrics],
    log: Callable[[Metrics], None],
    observe: Callable[[Any, int], Metrics] | None,
) -> None:
    origin = time.monotonic() - (rows[-1]["seconds"] if rows else 0)
    checkpoint, next_save, latest = f"{stage}-checkpoint", 0.0, Metrics()
    with progress(stage, learner.epochs, len(rows)) as report:
        for epoch in range(len(rows), learner.epochs):
            reseed(run.config.seed, stage, epoch)
            metrics = learner.run_epoch(epoch)
            if metrics is None:
                break
            if not _sound(metrics.values(), learner):
                event = f"Training diverged in epoch {epoch + 1} of the {stage} stage."
                if hasattr(learner, "drop_from") and learner.drop_from(epoch):
                    say(f"{event} Only what was finished before is kept. {ADVICE[stage]}")
                    break
                saved = run.path(checkpoint)
                kept = f"The last good checkpoint is {saved}. " if saved.exists() else ""
                raise Diverged(f"{event} {kept}{ADVICE[stage]} Then train into another --out.")
            metrics |= observe(learner, epoch) if observe else {}
            rows.append({"epoch": epoch + 1, "seconds": time.monotonic() - origin} | metrics)
            if (began := time.monotonic()) >= next_save:
                run.save(checkpoint, arrays_of(learner), rows)
                next_save = began + WORK_PER_CHECKPOINT * (time.monotonic() - began)
            run.write_metrics(stage, rows)
            log(rows[-1])
            latest |= metrics
            report(epoch + 1, "  ".join(f"{k} {latest[k]:.4g}" for k in SHOWN if k in latest))


@contextmanager
def _board(run: Run, stage: str, enabled: bool) -> Iterator[Callable[[Metrics], None]]:
    """Yield a function that writes a row of metrics for TensorBoard, if that is wanted."""
    if not enabled:
        yield lambda row: None
        return
    from torch.utils.tensorboard import SummaryWriter

    with SummaryWriter(str(run.folder / "tensorboard"), flush_secs=10) as writer:

        def log(row: Metrics) -> None:
            for name, value in row.items():
                writer.add_scalar(f"{stage}/{name}", value, row["epoch"])

        yield log


def _sound(metrics: Iterable[float], learner: nn.Module) -> bool:
    return all(abs(value) < LARGEST_METRIC for value in metrics) and all(
        bool(weights.isfinite().all()) for weights in learner.parameters()
    )

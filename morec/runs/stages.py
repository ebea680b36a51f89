"""Runs the stages of training with checkpoints, so that a killed run resumes bit for bit."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import nn

from morec.errors import Diverged
from morec.progress import progress, say
from morec.runs.folder import Run
from morec.runs.formats import Arrays
from morec.seeds import seed_for, seeded

Module = TypeVar("Module", bound=nn.Module)
Metrics = dict[str, float]
Callback = Callable[[str, int, Metrics], Any]  # the stage, its epoch from 1, and that epoch's row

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
    "refine": "Shorten --refine.horizon.",
}


def arrays_of(module: nn.Module) -> Arrays:
    return {name: tensor.cpu().numpy() for name, tensor in module.state_dict().items()}


def restore(module: Module, run: Run, name: str, arrays: Arrays | None = None) -> Module:
    try:
        module.load_state_dict(
            {key: torch.tensor(x) for key, x in (arrays or run.load(name)).items()}
        )
    except RuntimeError as error:
        raise run.damaged(run.path(name).name, "its arrays do not fit config.json") from error
    return module


def repeatably(run: Run, purpose: str) -> AbstractContextManager[None]:
    """For work on the CPU."""
    return seeded(seed_for(run.config.seed, purpose))


@dataclass(frozen=True)
class Stages:
    run: Run
    callbacks: Sequence[Callback] = ()
    observe: Callable[[str, Any, int], Metrics] = lambda stage, learner, epoch: {}  # more metrics
    deadline: float | None = None  # of --minutes, on the monotonic clock

    def seeded(self, stage: str, epoch: int = -1) -> AbstractContextManager[None]:
        return seeded(seed_for(self.run.config.seed, stage, epoch), self.run.config.device)

    @contextmanager
    def making(self, stage: str) -> Iterator[None]:
        """New tensors go to the run's device."""
        with self.seeded(stage), torch.device(self.run.config.device):
            yield

    def learn(self, stage: str, make_learner: Callable[[], Any], stored_as: str = "") -> None:
        """Train, unless that is done, and store the result with the metrics."""
        run, checkpoint, name = self.run, f"{stage}-checkpoint", stored_as or stage
        if not run.has(name):
            with self.making(stage):
                learner = make_learner()
            rows: list[Metrics] = []
            if run.has(checkpoint):
                rows = run.info(checkpoint)
                restore(learner, run, checkpoint)
            self._train(stage, learner, rows)
            with self.seeded(stage, learner.epochs):
                run.save(name, arrays_of(learner.finish()), rows)
        run.write_metrics(stage, run.info(name))
        run.path(checkpoint).unlink(missing_ok=True)

    def _train(self, stage: str, learner: Any, rows: list[Metrics]) -> None:
        run, origin = self.run, time.monotonic() - (rows[-1]["seconds"] if rows else 0)
        inner, next_save, latest = getattr(learner, "learner", learner), 0.0, Metrics()
        with progress(stage, learner.epochs, len(rows)) as report:
            for epoch in range(len(rows), learner.epochs):
                with self.seeded(stage, epoch):
                    if (metrics := learner.run_epoch(epoch)) is None:
                        return None
                if not _sound(metrics.values(), learner):
                    return self._diverged(stage, inner, epoch)
                metrics |= self.observe(stage, inner, epoch)
                rows.append({"epoch": epoch + 1, "seconds": time.monotonic() - origin} | metrics)
                if (began := time.monotonic()) >= next_save:
                    run.save(f"{stage}-checkpoint", arrays_of(learner), rows)
                    next_save = began + WORK_PER_CHECKPOINT * (time.monotonic() - began)
                run.write_metrics(stage, rows)
                for callback in self.callbacks:
                    callback(stage, epoch + 1, dict(rows[-1]))
                latest |= metrics
                notes = [f"{k} {latest[k]:.4g}" for k in SHOWN if k in latest]
                if self.deadline is not None:
                    left = timedelta(seconds=round(max(0, self.deadline - time.monotonic())))
                    notes.insert(0, f"({left} for the whole run)")
                report(epoch + 1, "  ".join(notes))

    def _diverged(self, stage: str, learner: Any, epoch: int) -> None:
        """A learner's `drop_from(epoch)` tells whether a result is left."""
        event = f"Training diverged in epoch {epoch + 1} of the {stage} stage."
        if hasattr(learner, "drop_from") and learner.drop_from(epoch):
            return say(f"{event} Only what was finished before is kept. {ADVICE[stage]}")
        saved = self.run.path(f"{stage}-checkpoint")
        kept = f"The last good checkpoint is {saved}. " if saved.exists() else ""
        raise Diverged(f"{event} {kept}{ADVICE[stage]} Then train into another --out.")


@contextmanager
def tensorboard_of(run: Run) -> Iterator[Callback]:
    from torch.utils.tensorboard import SummaryWriter

    with SummaryWriter(str(run.folder / "tensorboard"), flush_secs=10) as writer:

        def log(stage: str, epoch: int, row: Metrics) -> None:
            for name, value in row.items():
                writer.add_scalar(f"{stage}/{name}", value, epoch)

        yield log


def _sound(metrics: Iterable[float], learner: nn.Module) -> bool:
    return all(abs(value) < LARGEST_METRIC for value in metrics) and all(
        bool(weights.isfinite().all()) for weights in learner.parameters()
    )

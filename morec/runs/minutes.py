"""`--minutes`: sizes a run to the time that it may take on this machine.

A few steps of the model are timed before the run, and decide the networks' widths and the fits'
lengths. A few epochs of the policy are timed when its turn comes, and it gets all the time that is
left. The run stores both, so that it resumes as it began.
"""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from morec.errors import MorecError
from morec.fast import probe
from morec.fast.wrappers import Faster
from morec.paper.buffer import Rows
from morec.paper.dynamics import steps_per_epoch
from morec.process import threads
from morec.recipe.fitting import model_learner
from morec.recipe.history import Layout
from morec.runs.folder import METRICS_FILES, Run
from morec.runs.stages import Stages
from morec.seeds import seeded
from morec.settings import Settings

TIMED_STEPS, TIMED_ROWS = 12, 4096
TIMING_SHARE, MOST_TIMED_EPOCHS = 0.03, 9  # one epoch's time can be off by a third
# A run without --minutes, its verdict, and a step of refining, each in steps of the usual model.
USUAL_RUN, VERDICT, REFINING = 5.0, 700, 0.7  # the first counts whole fits
FIT_SHARE, LEAST_EFFORT, MOST_FITS = 0.25, 0.35, 12
REPAYS_COMPILING = 15 * 60  # seconds. It takes about a minute, and saves a fifth of an update.
WIDTHS = ("dynamics.hidden", "judge.hidden", "sac.hidden")
SHORTER = ("reward.iterations", "judge.clone_steps", "refine.updates")


def seconds_per_step(config: Settings, layout: Layout) -> float:
    settings = replace(config.dynamics, steps=TIMED_STEPS)
    faster = Faster("bfloat16" if config.speed.precision == "bfloat16" else "float32")
    with seeded(0, config.device), threads(config.speed.threads), torch.device(config.device):
        table = torch.randn(TIMED_ROWS, 2 * layout.obs_dim + layout.action_dim + 2)
        train, held_out = Rows(table, layout.obs_dim).split(1)
        learner = model_learner(config.recipe == "paper", layout, train, held_out, settings)
        learner.update = faster.step(learner.update, learner.model, learner.optimiser)
        seconds = min(timed(lambda: learner.run_epoch(0)) for _ in range(3))
    return seconds / steps_per_epoch(len(train), settings)


def timed(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def sized(
    config: Settings, kept: set[str], layout: Layout, rows: int
) -> tuple[Settings, dict[str, float]]:
    """The settings for that time, other than those that must be `kept`, and the measurement."""
    usual, seconds = config.flat(), 60 * config.minutes
    step = seconds_per_step(config, layout)
    steps = config.dynamics.steps or rows / config.dynamics.batch_size
    fit = step * steps * min(config.dynamics.epochs, 4 * config.dynamics.patience or math.inf)
    refining = (
        REFINING * step * config.refine.epochs * config.refine.updates * config.refine.horizon
    )
    whole, verdict = USUAL_RUN * fit + refining, VERDICT * step
    if (effort := (seconds - verdict) / whole) < LEAST_EFFORT:
        least = math.ceil((1.1 * LEAST_EFFORT * whole + verdict) / 6) / 10
        raise MorecError(
            f"--minutes {config.minutes:g} is too short for this data on this machine. Give at "
            f"least {least:g}{', or --budget smoke' * (config.budget != 'smoke')}."
        )
    changes: dict[str, Any] = {key: max(1, round(min(1, effort) * usual[key])) for key in SHORTER}
    if config.recipe == "default" and effort > 1:  # the paper's networks keep their sizes
        wider = effort**0.25
        changes |= {key: tuple(8 * round(wider * x / 8) for x in usual[key]) for key in WIDTHS}
        changes["sac.batch_size"] = 32 * round(wider * config.sac.batch_size / 32)
    config = config.changed({key: x for key, x in changes.items() if key not in kept})
    if not (probe.is_small(config) or config.exact):
        faster = {
            "speed.precision": probe.faster_precision(torch.device(config.device)),
            "speed.compile": seconds > REPAYS_COMPILING,
        }
        config = config.changed({key: x for key, x in faster.items() if key not in kept})
    wide_step = seconds_per_step(config, layout) if effort > 1 else step
    fits = min(MOST_FITS, FIT_SHARE * effort * USUAL_RUN * step / wide_step)
    lengths = {"dynamics.epochs": fits, "judge.epochs": min(fits, fits**0.5)}
    config = config.changed(
        {key: math.ceil(x * usual[key]) for key, x in lengths.items() if key not in kept}
    )
    after = (verdict + refining * min(1, effort)) * (wide_step / step) ** 0.5
    return config, {"model_step": step, "after_the_policy": after}


def deadline_of(run: Run, began: float) -> float | None:
    """On the monotonic clock. Stages that an earlier process finished have used their share."""
    if not run.config.minutes or "sac.epochs" in run.chosen:  # which ends when it is done
        return None
    names = [x for stage in METRICS_FILES for x in (stage, f"{stage}-checkpoint") if x != "policy"]
    done = [x for x in (*names, "candidates") if run.has(x) and not run.record["reused"]]
    return began + 60 * run.config.minutes - sum(run.info(x)[-1]["seconds"] for x in done)


def give_the_policy_the_rest(stages: Stages, make_learner: Callable[[], Any]) -> None:
    run, deadline, timing = stages.run, stages.deadline or 0.0, stages.run.record["timing"]
    if "policy_epoch" in timing:
        return
    with stages.making("timing"):
        began, learner = time.perf_counter(), make_learner()
        learner.run_epoch(0)
        first = time.perf_counter() - began  # with all that is set up once
        count = math.ceil(TIMING_SHARE * max(1, deadline - time.monotonic()) / first)
        again = partial(learner.run_epoch, min(1, learner.epochs - 1))
        epoch = statistics.median(timed(again) for _ in range(min(count, MOST_TIMED_EPOCHS)))
    left = deadline - time.monotonic() - timing["after_the_policy"] - (first - epoch)
    epochs = {"sac.epochs": max(len(run.config.sac.reach), int(left / epoch))}
    run.note(settings=run.record["settings"] | epochs, timing=timing | {"policy_epoch": epoch})

"""How a controller does if the plant is not quite as it was logged."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from morec.judge.simulation import Simulation
from morec.paper.protocols import Policy
from morec.paper.sac import Actor
from morec.plant.problem import PlantProblem
from morec.plant.tracking import estimated_figures
from morec.runs.folder import Run
from morec.runs.system import in_own_units

REST_STEPS, REST_STARTS = 400, 8
CYCLING = 0.04  # of an action's range, that it moves back and forth in the last quarter
Start = Callable[[Tensor], Policy]  # a fresh controller, for rollouts from these states


class Mismatched:
    """A policy whose actuators answer with another gain, round their usual value, or late."""

    def __init__(self, problem: PlantProblem, start: Start, gain: float, delay: int) -> None:
        self.start, self.delay, self.queue = start, delay, list[Tensor]()
        self.gain = 1 + (gain - 1) * problem.law.continuous
        self.usual = problem.data[:].a.mean(dim=0)

    def __call__(self, s: Tensor) -> Tensor:
        if not hasattr(self, "drive"):
            self.drive = self.start(s)
        self.queue = [*self.queue, self.drive(s)][-self.delay - 1 :]
        return (self.usual + self.gain * (self.queue[0] - self.usual)).clamp(-1, 1)


@torch.no_grad()
def cycles_at_rest(simulation: Simulation, start: Start, delay: int = 0) -> bool:
    """Whether a continuous action keeps swinging, with no noise and nothing else changing."""
    problem, actions = cast(PlantProblem, simulation.problem), []
    s = problem.first_rows.sample(REST_STARTS * simulation.count).s
    act, world = Mismatched(problem, start, 1, delay), simulation.undisturbed()
    for _ in range(REST_STEPS):
        actions.append(a := act(s))
        s = world(s, a).s_next
    late = torch.stack(actions[-REST_STEPS // 4 :]) * problem.law.continuous
    swings = late.diff(dim=0).abs().sum(dim=0) - (late[-1] - late[0]).abs()
    return bool((swings.amax(dim=1) > 4 * CYCLING).float().mean() > 0.5)


def margins(
    run: Run, simulation: Simulation, controller: Actor | Start, logged_return: float
) -> dict[str, Any]:
    problem = cast(PlantProblem, simulation.problem)
    start = partial(problem.drive, controller) if isinstance(controller, Actor) else controller
    dead_time, own = problem.dead_time, in_own_units(run)
    gains = {"a quarter less gain": (0.75, 0), "a quarter more gain": (1.25, 0)}
    cases = {"the plant as logged": (1.0, 0)} | (gains if problem.law.continuous.any() else {})
    cases["twice the dead time"] = 1.0, dead_time
    runs, rows = simulation.run([Mismatched(problem, start, *x) for x in cases.values()]), []
    for name, episodes in zip(cases, runs, strict=True):
        total = own(episodes.mean_return)
        figures = estimated_figures(run, simulation, episodes)
        rows.append(
            {"name": name, "return": total, "worse_than_logs": total < logged_return, **figures}
        )
    return {
        "margins": rows,
        "dead_time_rows": dead_time * run.config.logs.step,
        "cycles_at_rest": cycles_at_rest(simulation, start),
        "cycles_with_twice_the_dead_time": cycles_at_rest(simulation, start, dead_time),
    }


def warnings(figures: dict[str, Any]) -> list[str]:
    if "margins" not in figures:
        return []
    as_logged, *others = figures["margins"]
    worse = [x["name"] for x in others if x["worse_than_logs"] and not as_logged["worse_than_logs"]]
    warning = f"Take care: with {' or '.join(worse)}, it would do worse than the logs."
    words = [warning] if worse else []
    if figures["cycles_at_rest"]:
        words.append("It cycles at rest.")
    elif figures["cycles_with_twice_the_dead_time"]:
        words.append("With twice the dead time, it would cycle.")
    return words

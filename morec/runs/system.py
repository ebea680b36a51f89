"""The system behind a run's data, as its learners and its judge see it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from morec.judge.estimate import Judge, Logs, Trial
from morec.judge.simulation import Simulation
from morec.paper.buffer import Rows
from morec.paper.sac import Actor
from morec.recipe.clone import log_spread, residual
from morec.recipe.problem import Problem
from morec.recipe.rule import Evidence
from morec.recipe.stop_value import PoorRewards
from morec.recipe.terminals import TerminationRule
from morec.runs import parts
from morec.runs.folder import Run
from morec.runs.known import OnTensors
from morec.runs.sample import (
    held_out_stretches,
    horizon_of,
    layout_of,
    load_episodes,
    load_sample,
    on_device,
)
from morec.runs.stages import repeatably, restore
from morec.settings import Values
from morec.tasks import TASKS, Task

FEWEST_ROWS = 200
LEAST_OWN_VARIATION = 0.03  # of an action's spread, that the state must leave unexplained


def _fallen(
    task: Task, mean: Tensor, scale: Tensor, s: Tensor, a: Tensor, s_next: Tensor
) -> Tensor:
    return task.fallen(s_next[..., : len(mean)] * scale + mean)


def _scale_and_shift(run: Run) -> tuple[float, float]:
    step = run.config.logs.step
    return float(run.units.reward_scale) * step, float(run.units.reward_shift) * step * horizon_of(
        run
    )


def in_own_units(run: Run) -> Callable[[float], float]:
    """From the judge's sum of standard rewards to a return."""
    scale, shift = _scale_and_shift(run)
    return lambda total: float(total * scale + shift)


def poor_rewards(run: Run) -> PoorRewards:
    ending = Evidence(run.data.transitions, run.data.terminals).ending
    poor, for_long = (
        PoorRewards.of(load_sample(run, "rows")[:], ending),
        load_episodes(run).poor_reward,
    )
    return poor if for_long is None else poor._replace(per_step=for_long)


class System:
    def __init__(self, run: Run) -> None:
        self.run = run

    def problem(self, rows: Rows, for_judge: bool = False) -> Problem:
        run, device = self.run, rows.table.device
        data, units, terminated = run.data, run.units, OnTensors.of(run, "termination_fn")
        held_out, first = (load_sample(run, name, device) for name in ("held_out", "starts"))
        problem = Problem(
            rows, held_out[:], first, terminated, reward=OnTensors.of(run, "reward_fn"),
            layout=layout_of(run), ending=Evidence(data.transitions, data.terminals).ending,
            room=run.config.rollout.room, choices=units.choices,
            allowed=None if units.allowed.all() else torch.tensor(units.allowed, device=device),
        )  # fmt: skip
        if data.task and not terminated:
            moments = (on_device(x, device) for x in (units.obs_mean, units.obs_scale))
            problem = replace(problem, terminated=partial(_fallen, TASKS[data.task], *moments))
        if len(units.held):
            rates = np.zeros(rows.obs_dim)
            rates[units.held] = np.array(load_episodes(run).jump_rates) * run.config.logs.step
            problem = replace(problem, jump_rates=on_device(rates, device))
        if run.format_version == 1 and run.has("termination") and not terminated:
            rule = parts.FirstTerminationRule(rows.obs_dim, rows.action_dim)
            return replace(problem, terminated=restore(rule, run, "termination"))
        if run.format_version > 1 and self.learns_ends:
            name = "judge-" * (for_judge and run.has("judge-termination")) + "termination"
            learned = restore(TerminationRule(rows.obs_dim), run, name)
            return replace(problem, termination=learned.requires_grad_(False).to(device))
        return problem

    @property
    def learns_ends(self) -> bool:
        data = self.run.data
        is_known = data.task or {"reward_fn", "termination_fn"} <= set(self.run.needs)
        return bool(data.terminals and not is_known)

    def simulation(self) -> Simulation:
        run = self.run
        model, ensemble = parts.load_model(run), parts.load_judge_model(run)
        problem = self.problem(load_sample(run, "rows"), for_judge=True)
        return Simulation(problem, ensemble, model, horizon_of(run), run.config.judge.rollouts)

    def judge(self) -> Judge:
        run = self.run
        with repeatably(run, "verdict"):
            simulation, clone = self.simulation(), parts.load_clone(run)
            episodes, (scale, shift) = load_episodes(run), _scale_and_shift(run)
            spread = float(log_spread(clone).exp().mean())
            logs = Logs(
                (episodes.mean_return - shift) / scale,
                episodes.standard_error / scale,
                poor_rewards(run),
                [stretch.batch for stretch in held_out_stretches(run)],
                self._doubts(simulation.problem, clone),
                Evidence(run.data.transitions, spread=spread),
            )
            return Judge(simulation, clone, logs)

    def _doubts(self, problem: Problem, clone: Actor) -> list[str]:
        """Why the logs can show no gain, and what to log next."""
        run, data, doubts = self.run, self.run.data, []
        if run.format_version == 1 and run.config.dynamics.members == run.config.dynamics.elites:
            doubts.append("The policy trained on every ensemble member: train it again.")
        varied = np.array(data.action_varied)
        fixed = ~varied & ((run.units.action_high > run.units.action_low) | ~varied.any())
        if names := ", ".join(np.array(data.action_names)[fixed]):
            doubts.append(f"The action {names} never varied, so its effect is unknown: vary it.")
        doubts += self.unshown(problem, clone)
        if data.transitions < FEWEST_ROWS:
            doubts.append(f"{data.transitions} rows are too few: log at least {FEWEST_ROWS}.")
        return doubts

    def unshown(self, problem: Problem, clone: Actor) -> list[str]:
        """What the logs cannot show of the actions that did vary."""
        data, rows = self.run.data, problem.data[:]
        share = (residual(clone, rows) / rows.a.std(dim=0, correction=0)).numpy()
        tied = (self.run.units.by_action(share) < LEAST_OWN_VARIATION) & data.action_varied
        return [
            f"The action {', '.join(np.array(data.action_names)[tied])} follows from the readings, "
            "so the logs cannot show what another would do: log some steps or small random changes "
            "of it."
        ] * bool(tied.any())

    def completed(self, figures: Values, judge: Judge, trial: Trial, actor: Actor) -> Values:
        """The verdict's figures, with what else can be said of this kind of system."""
        return figures

"""`--pid`: judges an engineer's own PID controller, or one that is tuned in the model."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from morec.errors import MorecError
from morec.judge.estimate import Judge
from morec.judge.verdict import outcome, supported
from morec.plant.drive import last_action
from morec.plant.effects import Effects
from morec.plant.laws import aims_of
from morec.plant.loop import Loop
from morec.plant.margins import margins, warnings
from morec.plant.objective import Objective
from morec.plant.problem import PlantProblem
from morec.plant.tables.spec import one_of
from morec.plant.tracking import estimated_figures
from morec.runs import parts
from morec.runs.folder import Run
from morec.runs.stages import repeatably
from morec.runs.system import in_own_units

ROUNDS, TRIED, KEPT, TUNING_ROLLOUTS, TUNING_STEPS = 5, 16, 4, 8, 400
AS_GOOD = 1.1  # a PID that loses at most so many times as much as the policy is the simpler choice
Gains = dict[str, list[float]]  # for each action: its gain, and its integral and derivative times


def read_gains(entries: Sequence[str], run: Run) -> Gains:
    gains = Gains()
    for entry in entries:
        name, _, text = entry.rpartition("=")
        try:
            values = [float(x) for x in text.split(",")]
        except ValueError:
            values = []
        if not (
            name and len(values) in (2, 3) and all(x >= 0 for x in values[1:])
            and all(abs(x) < 1e30 for x in values[::2])
        ):  # fmt: skip
            raise MorecError(
                f"Cannot read --pid {entry}. Write ACTION=GAIN,TI or ACTION=GAIN,TI,TD with times "
                f"of at least 0, as in {run.data.action_names[0]}=2,300, or give auto alone."
            )
        gain, ti, td = [*values, 0.0][:3]
        name = one_of(name, _continuous(run), gains, "pid", "continuous action")
        gains[name] = [abs(gain), 0.0 if math.isinf(ti) else ti, td]
    return gains


def _continuous(run: Run) -> list[str]:
    return np.array(run.data.action_names)[~run.units.discrete].tolist()


def can_use_pid(run: Run) -> bool:
    return bool(run.data.about.target and _continuous(run))


class Loops:
    """Pairs each action with the target that it holds, and finds which way it must move.

    As many actions as targets pair in their order. Otherwise, an action takes the target that it
    moves most.
    """

    def __init__(self, run: Run, judge: Judge) -> None:
        self.run, self.judge, aims = run, judge, aims_of(run)
        effects = Effects.of(judge.simulation.problem, judge.simulation.trained_in, aims.columns)
        self.seconds = (run.data.about.interval or 1) * run.config.logs.step
        self.half = (run.units.action_high - run.units.action_low) / 2
        self.pairs: dict[str, tuple[int, int, int, float]] = {}  # action, column, target, direction
        self.first_guess = Gains()
        for name in _continuous(run):
            i = run.data.action_names.index(name)
            column = int(run.units.spread[i].argmax())
            in_order = run.data.action_dim == len(aims.columns)
            target = i if in_order else int(effects.slopes[column].abs().argmax())
            slope = (
                float(effects.slopes[column, target]) * run.units.obs_scale[aims.columns[target]]
            )
            self.pairs[name] = i, column, target, math.copysign(1, slope)
            # Skogestad's rule, as if the plant integrated.
            delay = float(effects.dead_steps[column, target]) + 2
            self.first_guess[name] = [
                self.half[i] / (2 * delay * abs(slope) + 1e-30),
                8 * delay * self.seconds,
                0.0,
            ]

    def tuned(self) -> Gains:
        """The PI gains with the least error and wear in the training ensemble, by cross-entropy."""
        simulation, names = self.judge.simulation, list(self.first_guess)
        practice = replace(
            simulation,
            ensemble=simulation.trained_in,
            rollouts=TUNING_ROLLOUTS,
            horizon=min(simulation.horizon, TUNING_STEPS),
        )
        centre = torch.tensor([x[:2] for x in self.first_guess.values()]).clamp(min=1e-30).log()
        spread = torch.ones_like(centre)

        def gains(logarithms: Tensor) -> Gains:
            rounded = ([float(f"{x:.3g}") for x in pair] for pair in logarithms.exp().tolist())
            return {name: [*pair, 0.0] for name, pair in zip(names, rounded, strict=True)}

        with repeatably(self.run, "pid"):
            for _ in range(ROUNDS):
                tried = centre + spread * torch.randn(TRIED, *centre.shape)
                runs = practice.run([Pid(self, gains(x)) for x in tried])
                totals = [(alive * (x.r - practice.problem.wear(x.a))).sum() for x, alive in runs]
                best = tried[torch.stack(totals).topk(KEPT).indices]
                spread, centre = (best - centre).square().mean(dim=0).sqrt(), best.mean(dim=0)
        return gains(centre)

    def fitted(self, loop: Loop) -> Gains:
        """The logged controller's, as far as a PID imitates it."""
        count, found = len(self.run.data.about.target), Gains()
        row = self.seconds / self.run.config.logs.step
        for name, (i, _, target, _) in self.pairs.items():
            own = np.array(loop.gains)[:, i]
            gain = -own[count + aims_of(self.run).columns[target]]
            with np.errstate(all="ignore"):
                times = row * gain / own[target], -row * own[target - count] / gain
            found[name] = [abs(gain), *(float(x) if row / 10 < x < np.inf else 0.0 for x in times)]
        return found


class Pid:
    """gain × (error + ∫error / TI - TD × the measurement's slope), within the run's limits.

    Its integral stands still at a limit. The clone sets any action that has no gains.
    """

    def __init__(self, loops: Loops, gains: Gains) -> None:
        self.problem = cast(PlantProblem, loops.judge.simulation.problem)
        self.clone = loops.judge.clone
        self.objective = cast(Objective, self.problem.objective)
        width = self.problem.layout.action_dim
        self.p, self.i, self.d = torch.zeros(3, len(self.objective.offset), width)
        self.own, self.states = torch.zeros(width, dtype=torch.bool), aims_of(loops.run).columns
        self.scale = torch.tensor(loops.run.units.obs_scale[self.states]).float()
        for name, (gain, integral_time, derivative_time) in gains.items():
            i, column, target, direction = loops.pairs[name]
            self.p[target, column] = p = direction * gain / (loops.half[i] or math.inf)
            self.i[target, column] = p * loops.seconds / (integral_time or math.inf)
            self.d[target, column], self.own[column] = p * derivative_time / loops.seconds, True

    def __call__(self, s: Tensor) -> Tensor:
        problem, errors = self.problem, self.objective.errors(s)
        measured = s[:, self.states] * self.scale
        if not hasattr(self, "last"):
            known = problem.layout.history > 1
            self.last = last_action(s, problem.law, problem.layout) if known else self.clone.mode(s)
            self.integral, self.before = self.last, measured
            self.others = problem.drive(self.clone, s)
        wanted = self.integral + errors @ self.p - (measured - self.before) @ self.d
        move = problem.law.move
        action = wanted.clamp(self.last - move, self.last + move).clamp(-1, 1)
        change = errors @ self.i
        self.integral = self.integral + change * (change * (wanted - action) <= 0)
        self.last, self.before = action, measured
        return action if self.own.all() else torch.where(self.own, action, self.others(s))


def judge_pid(run: Run, judge: Judge, entries: Sequence[str]) -> dict[str, Any]:
    """The PID's figures, and which of it and the run's policy to use."""
    if not can_use_pid(run):
        raise MorecError(
            "--pid needs a run with --target and a continuous action. Use --policy instead."
        )
    gains = Gains() if list(entries) == ["auto"] else read_gains(entries, run)
    loops, own = Loops(run, judge), in_own_units(run)
    gains = gains or loops.tuned()
    pid, ours = judge.estimate([Pid(loops, gains), parts.load_actor(run)])
    losses = [-own(x.plain - x.wear) for x in (pid, ours)]
    as_good = losses[0] <= losses[1] + (AS_GOOD - 1) * abs(losses[1])
    figures = estimated_figures(run, judge.simulation, pid.episodes)
    with repeatably(run, "margins"):
        found = margins(
            run, judge.simulation, lambda s: Pid(loops, gains), own(judge.logs.mean_return)
        )
    is_sound = supported(pid, judge.logs) and outcome(pid, judge.logs) != "worse"
    return {
        "gains": gains,
        "holds": {name: list(run.data.about.target)[loops.pairs[name][2]] for name in gains},
        "direction": {name: "direct" if loops.pairs[name][3] < 0 else "reverse" for name in gains},
        **{key: own(getattr(pid, key)) for key in ("mean", "low", "high")},
        "supported": supported(pid, judge.logs),
        "outcome": outcome(pid, judge.logs),
        **{f"estimated_{key}": x for key, x in figures.items()},
        "estimated_trip_rate": pid.episodes.trip_rate,
        **found,
        "recommended": as_good and is_sound and not warnings(found),
    }


def gains_in_words(gains: Gains) -> str:
    return "; ".join(
        f"{name}: gain {gain:.3g}" + f", TI {ti:.4g}" * bool(ti) + f", TD {td:.3g}" * bool(td)
        for name, (gain, ti, td) in gains.items()
    )


def pid_in_words(pid: dict[str, Any]) -> str:
    errors = ", ".join(f"{x:.3g} in {name}" for name, x in pid["estimated_error"].items())
    words = [f"The PID ({gains_in_words(pid['gains'])}) has an estimated mean error of {errors}."]
    if (trips := pid["estimated_trip_rate"]) >= 0.005:
        words.append(
            f"That is until a trip, in which an estimated {trips:.0%} of its episodes end."
        )
    if not pid["supported"]:
        words.append("The logs do not support that figure.")
    elif pid["recommended"]:
        words.append("It is about as good as the learned controller, or better: use the PID.")
    elif fragile := warnings(pid):
        words += [*fragile, "So it is not recommended."]
    else:
        words.append("Counting wear too, it falls short of the delivered controller or the logs.")
    return " ".join(words)

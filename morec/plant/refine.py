"""With a known objective, refines a policy along its gradient through the model.

SAC finds a fair controller, but its critics cannot resolve the last tenth of a degree. Here the
whole controller runs in the filtered model, with its limits and its integral. Each rollout's
actuators are somewhat wrong, so that the result does not hang on the model being right.
"""

import os
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.config import RefineConfig, given
from morec.paper.buffer import Batch, Ring
from morec.paper.engine import Current
from morec.paper.nets import one_cycle
from morec.paper.rollout import World
from morec.paper.sac import Actor
from morec.plant.drive import Drive
from morec.plant.problem import PlantProblem
from morec.recipe.soap import Soap

X = lambda k, d: float(os.environ.get(k, d))
STRETCHES = 4  # of the gradient's horizon, in one rollout
WARM_UP = 0.05
LOAD = 0.3  # on the actuators, in half ranges, per unit of mismatch
LATE = 4  # one rollout in so many has actuators that answer late
TRIP_COST = 300.0  # in steps at the logs' mean error
FADING = X("FADE", 0.95)  # per step, of the credit that a choice gets for later switches


class Rollout(NamedTuple):
    """All that the rollouts carry from one stretch to the next."""

    s: Tensor
    past: Tensor  # this, `last` and `bias` are the controller's memory
    last: Tensor
    bias: Tensor
    queue: Tensor  # (B, dead time + 1, A), the actions asked for, newest first
    delay: Tensor  # (B, dead time + 1, 1), 1 at the one that is applied
    gain: Tensor
    load: Tensor
    visible: Tensor  # (B, readings), 0 where the policy is not told the time of day


class Refiner(nn.Module):
    def __init__(
        self,
        actor: Actor,
        problem: PlantProblem,
        world: World,
        config: RefineConfig,
        dead_time: int = 0,
    ) -> None:
        super().__init__()
        self.actor, self.problem, self.config = actor.requires_grad_(), problem, config
        self.world, self.dead_time = problem.replayed(world, 0.5 / config.horizon), dead_time
        self.data, self.epochs, self.objective = (
            problem.data,
            config.epochs,
            given(problem.objective),
        )
        self.optimiser = Soap(actor.parameters(), config.lr, 0.0, max_norm=1.0, carry=True)
        self.buffer = Ring(config.rollouts * config.horizon * STRETCHES, self.data.table.shape[1])
        steps = torch.arange(config.horizon)
        self.credit = (FADING ** (steps - steps[:, None])).triu()

    def run_epoch(self, epoch: int) -> dict[str, float]:
        config, figures = self.config, []
        for update in range(config.updates):
            if update % STRETCHES == 0:
                rollout = self._begin()
            progress = (epoch + (update + 0.5) / config.updates) / self.epochs
            self.optimiser.lr = config.lr * one_cycle(progress, WARM_UP)
            rollout, rows, costs = Current.engine.train(self._descend, self, *rollout)
            self.buffer.add(rows)
            figures.append(costs.clone())
            lost = Batch.unpack(rows, self.data.obs_dim).terminal.view(config.horizon, -1).amax(0)
            fresh = self.problem.placed(self.data.sample(config.rollouts).s)
            rollout = rollout._replace(s=torch.where(lost[:, None] > 0.5, fresh, rollout.s))
            rollout = Rollout(*(x.detach().clone() for x in rollout))
        means = torch.stack(figures).mean(dim=0).tolist()
        return dict(zip(("error", "travel", "doubt", "trips"), means, strict=True))

    def _begin(self) -> Rollout:
        problem, config = self.problem, self.config
        s, a, *_ = self.data.sample(config.rollouts)
        s[::8] = problem.first_rows.sample(len(s[::8])).s
        mismatch = config.mismatch * problem.law.continuous * X("MIS", 1)
        gain = (mismatch * (2 * torch.rand_like(a) - 1)).exp()
        load = a * (1 - gain) + LOAD * mismatch * torch.randn_like(a)
        delay = torch.zeros(len(s), self.dead_time + 1, 1, device=s.device)
        delay[:, 0], delay[1::LATE] = (
            1,
            delay[1::LATE].index_fill(1, torch.tensor(self.dead_time, device=s.device), 1),
        )
        visible = torch.ones_like(s[:, : problem.layout.reading_dim])
        visible[len(s) // 2 :, problem.clock] = 0
        drive = Drive(self.actor, problem.law, problem.layout, s)
        queue = drive.last[:, None].repeat(1, self.dead_time + 1, 1)
        return Rollout(
            problem.placed(s), drive.past, drive.last, drive.bias, queue, delay, gain, load, visible
        )

    def _descend(self, *state: Tensor) -> tuple[Rollout, Tensor, Tensor]:
        """One stretch: the rollouts after it, its steps, and its mean costs."""
        problem, rollout, width = self.problem, Rollout(*state), self.data.obs_dim
        s, queue, log_chances = rollout.s, rollout.queue, list[Tensor]()
        drive = Drive(self.actor, problem.law, problem.layout, s)
        drive.past, drive.last, drive.bias = rollout.past, rollout.last, rollout.bias

        def pick(scores: Tensor) -> Tensor:
            """A level at random, whose gradient is that of its chance."""
            noise = -(-torch.rand_like(scores).clamp(min=1e-20).log()).log()
            log_chance, noisy = scores.log_softmax(dim=-1), scores.detach() + noise
            chosen = (noisy == noisy.amax(dim=-1, keepdim=True)).float()
            log_chances.append((chosen * log_chance).sum(dim=-1))
            return chosen + X("ST", 1) * (log_chance.exp() - log_chance.detach().exp())

        asked, applied, states, steps = [drive.last], [], [s], []
        for _ in range(self.config.horizon):
            reading = s[:, : problem.layout.reading_dim]
            asked.append(drive(reading * rollout.visible, pick))
            queue = torch.cat([asked[-1][:, None], queue[:, :-1]], dim=1)
            felt = rollout.gain * (queue * rollout.delay).sum(dim=1) + rollout.load
            applied.append(felt.clamp(-1, 1))
            steps.append(self.world(s, applied[-1]))
            states.append(s := steps[-1].s_next)
        path, a = torch.stack(states)[..., :width], torch.stack(applied)
        r, ended, stopped = (
            torch.stack([getattr(x, key) for x in steps]) for key in ("r", "ended", "stopped")
        )
        alive = F.pad(1 - ended.detach()[:-1], (0, 0, 1, 0), value=1).cumprod(dim=0)
        travel = torch.stack(asked).diff(dim=0).abs() * problem.travel_costs
        if problem.layout.history == 1:  # no action is known before a rollout's first
            travel = F.pad(travel[1:], (0, 0, 0, 0, 1, 0))
        switches = travel.detach() @ (1 - problem.law.continuous)
        trips = torch.zeros_like(alive)
        if problem.termination is not None:  # a hazard, whose gradient lasts beyond the limit
            trips = F.softplus(problem.termination.chance(path[1:])[..., 0])
        parts = (
            self.objective.smooth_loss(path[:-1], a, path[1:]),
            travel @ problem.law.continuous + switches,
            stopped,
            TRIP_COST * trips,
        )
        costs = torch.stack([(alive * x).mean() for x in parts])
        loss = costs.sum()
        if log_chances:  # a switch has no gradient, so each choice answers for those that follow
            later = self.credit @ (alive * (switches + (1 - X("ST", 1)) * parts[0].detach()))
            chances = torch.stack(log_chances).view(len(later), -1, later.shape[1]).sum(dim=1)
            loss = loss + (chances * (later - later.mean(dim=1, keepdim=True))).mean()
        self.optimiser.descend(loss)
        rows = Batch(*(x.detach().flatten(0, 1) for x in (path[:-1], a, r, path[1:], ended)))
        memory = {"past": drive.past, "last": drive.last, "bias": drive.bias}
        return rollout._replace(s=s, queue=queue, **memory), rows.pack(), costs.detach()

    def finish(self) -> Actor:
        return self.actor.requires_grad_(False)

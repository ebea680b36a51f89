"""With a known objective, refines a policy along its gradient through the model.

SAC finds a fair controller, but its critics cannot resolve the last tenth of a degree. Here the
whole controller runs in the model, with its limits and its integral. Each rollout's
actuators are somewhat wrong, so that the result does not hang on the model being right.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.fast.soap import Soap
from morec.paper.nets import one_cycle
from morec.paper.rollout import World
from morec.paper.sac import Actor
from morec.plant.draws import Draws
from morec.plant.drive import Drive
from morec.plant.objective import Objective
from morec.plant.problem import PlantProblem
from morec.settings import RefineSettings

ROLLOUTS = 32  # per gradient step
MISMATCH = 0.25  # the largest share by which a rollout's actuators are off in gain
DOUBT_COST = 0.002  # steps at the logs' mean error, per unit of doubt
STRETCHES = 4  # of the gradient's horizon, in one rollout
WARM_UP = 0.05
LOAD = 0.3  # on the actuators, in half ranges, per unit of mismatch
LATE = 4  # one rollout in so many has actuators that answer late
TRIP_COST = 300.0  # in steps at the logs' mean error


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


class Refiner(nn.Module):
    def __init__(
        self,
        actor: Actor,
        problem: PlantProblem,
        world: World,
        config: RefineSettings,
    ) -> None:
        super().__init__()
        self.actor, self.problem, self.config = actor.requires_grad_(), problem, config
        self.world = problem.replayed(world, extra_steps=0.5 / config.horizon)
        self.data, self.epochs = problem.data, config.epochs
        self.objective = cast(Objective, problem.objective)
        self.optimiser = Soap(actor.parameters(), config.lr, 0.0, max_norm=1.0, carry=True)
        self.progress = torch.zeros(())  # a tensor, so that a replayed step sees it change

    def run_epoch(self, epoch: int) -> dict[str, float]:
        config, figures = self.config, []
        for update in range(config.updates):
            if update % STRETCHES == 0:
                rollout = self._begin()
            progress = (epoch + (update + 0.5) / config.updates) / self.epochs
            self.progress.fill_(progress)
            self.optimiser.lr = config.lr * one_cycle(progress, WARM_UP)
            rollout, lost, costs = self.update(rollout)
            figures.append(costs.clone())
            fresh = self.problem.placed(self.data.sample(ROLLOUTS).s)
            rollout = rollout._replace(s=torch.where(lost[:, None] > 0.5, fresh, rollout.s))
            rollout = Rollout(*(x.detach().clone() for x in rollout))
        means = torch.stack(figures).mean(dim=0).tolist()
        return dict(zip(("error", "travel", "doubt", "trips"), means, strict=True))

    def _begin(self) -> Rollout:
        problem, (s, a, *_) = self.problem, self.data.sample(ROLLOUTS)
        s[::8] = problem.first_rows.sample(len(s[::8])).s
        mismatch = MISMATCH * problem.law.continuous
        gain = (mismatch * (2 * torch.rand_like(a) - 1)).exp()
        load = a * (1 - gain) + LOAD * mismatch * torch.randn_like(a)
        late = torch.arange(len(s), device=s.device) % LATE == 1
        delay = F.one_hot(late * problem.dead_time, problem.dead_time + 1)[..., None].float()
        drive = Drive(self.actor, problem.law, problem.layout, s)
        queue = drive.last[:, None].repeat(1, problem.dead_time + 1, 1)
        memory = drive.past, drive.last, drive.bias
        return Rollout(problem.placed(s), *memory, queue, delay, gain, load)

    def update(self, rollout: Rollout) -> tuple[Rollout, Tensor, Tensor]:
        """One stretch: the rollouts after it, which of them have ended, and its mean costs."""
        problem, draws = self.problem, Draws()
        rollout, asked, path, ended, stopped = self._stretch(rollout, draws)
        s, s_next = path[:-1], path[1:]
        alive = F.pad(1 - ended.detach()[:-1], (0, 0, 1, 0), value=1).cumprod(dim=0)
        travel = asked.diff(dim=0).abs() * problem.travel_costs
        if problem.layout.history == 1:  # no action is known before a rollout's first
            travel = F.pad(travel[1:], (0, 0, 0, 0, 1, 0))
        switches = travel.detach() @ (1 - problem.law.continuous)
        trips = torch.zeros_like(alive)
        if problem.termination is not None:  # a hazard, whose gradient lasts beyond the limit
            trips = F.softplus(problem.termination.chance(s_next)[..., 0])
        wear = travel @ problem.law.continuous + switches
        # The bill is for what was asked. Wrong actuators would blur a tariff's every edge.
        parts = self.objective.smooth_loss(s, asked[1:], s_next), wear, stopped, TRIP_COST * trips
        costs = torch.stack([(alive * x).mean() for x in parts])
        choosing = draws.loss(alive * switches, self.progress) if problem.choices else 0
        self.optimiser.descend(costs.sum() + choosing)
        return rollout, ended.detach().amax(dim=0), costs.detach()

    def _stretch(
        self, rollout: Rollout, draws: Draws
    ) -> tuple[Rollout, Tensor, Tensor, Tensor, Tensor]:
        """Also the actions asked for and the states, from those before, and ends and doubt."""
        problem, s, queue = self.problem, rollout.s, rollout.queue
        drive = Drive(self.actor, problem.law, problem.layout, s)
        drive.past, drive.last, drive.bias = rollout.past, rollout.last, rollout.bias
        asked, states, steps = [drive.last], [s], []
        for _ in range(self.config.horizon):
            asked.append(drive(s, draws))
            queue = torch.cat([asked[-1][:, None], queue[:, :-1]], dim=1)
            felt = rollout.gain * (queue * rollout.delay).sum(dim=1) + rollout.load
            steps.append(self.world(s, felt.clamp(-1, 1)))
            states.append(s := steps[-1].s_next)
        path = torch.stack(states)[..., : self.data.obs_dim]
        ended, stopped = (torch.stack([getattr(x, y) for x in steps]) for y in ("ended", "stopped"))
        after = rollout._replace(
            s=s, past=drive.past, last=drive.last, bias=drive.bias, queue=queue
        )
        return after, torch.stack(asked), path, ended, stopped

    def finish(self) -> Actor:
        return self.actor.requires_grad_(False)

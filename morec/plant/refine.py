"""With a known target, refines a policy along the gradient of its error through the model.

SAC finds a fair controller, but its critics cannot resolve the last tenth of a degree. Here the
whole controller runs in the filtered model, with its limits and its integral. Each rollout's
actuators are somewhat wrong, so that the result does not hang on the model being right.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.config import RefineConfig, given
from morec.paper.buffer import Batch, Ring
from morec.paper.nets import one_cycle
from morec.paper.rollout import World
from morec.paper.sac import Actor
from morec.plant.drive import Drive
from morec.plant.problem import PlantProblem
from morec.recipe.soap import Soap

STRETCHES = 4  # of the gradient's horizon, in one rollout
WARM_UP = 0.05
LOAD = 0.3  # on the actuators, in half ranges, per unit of mismatch
TRIP_COST = 300.0  # in steps at the logs' mean error
SMOOTHING = 0.1  # of the error's kink, in the logs' mean errors


class Refiner(nn.Module):
    def __init__(
        self,
        actor: Actor,
        problem: PlantProblem,
        world: World,
        config: RefineConfig,
    ) -> None:
        super().__init__()
        self.actor, self.problem, self.config = actor.requires_grad_(), problem, config
        self.world = problem.replayed(world, extra_steps=0.5 / config.horizon)
        self.data, self.epochs, self.target = problem.data, config.epochs, given(problem.target)
        # Each target counts in its own logged error, so that its units do not matter.
        self.logged_error = self.target.errors(self.data.spread().s_next).abs().mean(dim=0) + 1e-6
        self.optimiser = Soap(actor.parameters(), config.lr, 0.0, max_norm=1.0, carry=True)
        self.buffer = Ring(config.rollouts * config.horizon * STRETCHES, self.data.table.shape[1])

    def run_epoch(self, epoch: int) -> dict[str, float]:
        config, figures = self.config, []
        for update in range(config.updates):
            if update % STRETCHES == 0:
                s, drive, gain, load = self._begin()
            progress = (epoch + (update + 0.5) / config.updates) / self.epochs
            self.optimiser.lr = config.lr * one_cycle(progress, WARM_UP)
            s, costs = self._stretch(s, drive, gain, load)
            self.optimiser.descend(costs.sum())
            figures.append(costs.detach())
            drive.past, drive.last, drive.bias = (
                x.detach() for x in (drive.past, drive.last, drive.bias)
            )
        means = torch.stack(figures).mean(dim=0).tolist()
        return dict(zip(("error", "travel", "doubt", "trips"), means, strict=True))

    def _begin(self) -> tuple[Tensor, Drive, Tensor, Tensor]:
        problem, config = self.problem, self.config
        s, a, *_ = self.data.sample(config.rollouts)
        s[::8] = problem.first_rows.sample(len(s[::8])).s
        gain = (config.mismatch * (2 * torch.rand_like(a) - 1)).exp()
        load = a * (1 - gain) + LOAD * config.mismatch * torch.randn_like(a)
        return (
            problem.placed(s),
            Drive(self.actor, given(problem.law), problem.layout, s),
            gain,
            load,
        )

    def _stretch(
        self, s: Tensor, drive: Drive, gain: Tensor, load: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The state after it, and its mean costs: of the error, the travel, doubt and trips."""
        problem, config, width = self.problem, self.config, self.data.obs_dim
        asked, applied, states, steps = [drive.last], [], [s], []
        for _ in range(config.horizon):
            asked.append(drive(s))
            applied.append((gain * asked[-1] + load).clamp(-1, 1))
            steps.append(self.world(s, applied[-1]))
            states.append(s := steps[-1].s_next)
        path, (r, ended, stopped) = (
            torch.stack(states)[..., :width],
            (torch.stack([getattr(x, key) for x in steps]) for key in ("r", "ended", "stopped")),
        )
        rows = Batch(path[:-1], torch.stack(applied), r, path[1:], ended)
        self.buffer.add(Batch(*(x.detach().flatten(0, 1) for x in rows)).pack())
        alive = F.pad(1 - ended.detach()[:-1], (0, 0, 1, 0), value=1).cumprod(dim=0)
        errors = self.target.errors(path[1:]) / self.logged_error
        travel = torch.stack(asked).diff(dim=0).abs()[int(problem.layout.history == 1) :]
        trips = torch.zeros_like(alive)
        if problem.termination is not None:  # a hazard, whose gradient lasts beyond the limit
            trips = F.softplus(problem.termination.chance(path[1:])[..., 0])
        costs = (
            alive * (errors.square() + SMOOTHING**2).sqrt().mean(dim=-1),
            config.travel_cost * alive[-len(travel) :] * travel.mean(dim=-1),
            alive * stopped,
            TRIP_COST * alive * trips,
        )
        lost = (ended.detach().amax(dim=0) > 0.5)[:, None]
        fresh = problem.placed(self.data.sample(len(s)).s)
        return torch.where(lost, fresh, s.detach()), torch.stack([x.mean() for x in costs])

    def finish(self) -> Actor:
        return self.actor.requires_grad_(False)

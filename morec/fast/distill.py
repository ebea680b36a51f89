"""One network that stands in for the L discriminators, and follows the policy's rollouts."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.fast.mode import hot
from morec.paper.buffer import Batch, Ring
from morec.paper.nets import MLP, Adam, cosine_decay
from morec.recipe.calibration import CalibratedReward
from morec.recipe.learner import RecipeLearner
from morec.recipe.model import Model
from morec.recipe.soap import Soap

STATES_PER_REFRESH = 256
STATES_KEPT = 8192
STATES_PER_STEP = 48
STEPS_PER_REFRESH = 30
FIRST_REFRESHES = 8
LEARNING_RATE = 1e-4
LARGE_TEACHER = 50_000  # weights after the first layer. The paper's discriminator has 131,200
SMALL_HIDDEN, SMALL_FIRST_STEPS, SMALL_FIRST_RATE, SMALL_RATE = (96, 64, 32), 3000, 5e-3, 3e-4


def gain_kept(gain: Tensor, student: Tensor, teacher: Tensor) -> Tensor:
    """How much of the `gain` of the teacher's pick over a random one the student's has: (C, B)."""
    student_pick, teacher_pick = (gain.gather(0, x.argmax(0)[None]) for x in (student, teacher))
    return (student_pick.mean() - gain.mean()) / (teacher_pick.mean() - gain.mean())


@hot
def _loss(student: MLP, lessons: Tensor) -> Tensor:
    """Selection sees only differences between one state's candidates, so those weigh most."""
    error = student(lessons[..., :-1]).squeeze(-1) - lessons[..., -1]  # (B, C)
    level = error.mean(dim=1, keepdim=True)
    return (error - level).abs().mean() + 0.2 * level.abs().mean()


class DistilledReward(nn.Module):
    """Called like the reward that it imitates. It starts from the discriminators' mean weights."""

    rate = LEARNING_RATE

    def __init__(self, teacher: CalibratedReward, model: Model, draws: int) -> None:
        super().__init__()
        self.teacher, self.model, self.draws = teacher, model, draws
        self.student, self.optimiser = self._new_student()
        self.candidates = draws * model.elites.stop
        self.lessons = Ring(STATES_KEPT, self.candidates * (teacher.sizes[0] + 1))

    def _new_student(self) -> tuple[MLP, Adam]:
        student, stacks = MLP(self.teacher.sizes), self.teacher.discriminators.parameters()
        for own, stack in zip(student.parameters(), stacks, strict=True):
            own.data.copy_(stack.mean(dim=0))
        return student, Adam(student.parameters(), self.rate)

    def forward(self, s: Tensor, a: Tensor, s_next: Tensor, means: Tensor | None = None) -> Tensor:
        features = self.teacher.features(s, a, s_next, means)
        return self.teacher.from_logit(self.student(features).squeeze(-1))

    def refresh(self, s: Tensor, a: Tensor) -> dict[str, float]:
        """Learn from some of these rows. Returns the agreement on them before learning."""
        for _ in range(FIRST_REFRESHES if len(self.lessons) == 0 else 1):
            agreement = self._add_lessons(s, a)
            self._study(STEPS_PER_REFRESH, self.rate)
        return agreement

    def _study(self, steps: int, rate: float) -> None:
        for step in range(steps):
            self.optimiser.lr = rate * cosine_decay(step / steps)
            lessons = self.lessons.sample(STATES_PER_STEP).unflatten(1, (self.candidates, -1))
            self.optimiser.descend(_loss(self.student, lessons))

    @torch.no_grad()
    def _add_lessons(self, s: Tensor, a: Tensor) -> dict[str, float]:
        rows = torch.randint(len(s), (STATES_PER_REFRESH,), device=s.device)
        s, a = s[rows], a[rows]
        features = self.teacher.features(s, a, self.model.guesses(s, a, self.draws))
        exact = self.teacher.logit(features)
        own = self.student(features).squeeze(-1)
        self.lessons.add(torch.cat([features, exact[..., None]], dim=-1).transpose(0, 1).flatten(1))
        correlation = torch.corrcoef(torch.stack([own.flatten(), exact.flatten()]))[0, 1]
        # Where all candidates are alike there is nothing to disagree about.
        return {
            "distill_correlation": float(correlation.nan_to_num(1, 1, 1)),
            "distill_gain_kept": float(gain_kept(exact, own, exact).nan_to_num(1, 1, 1)),
        }


class SmallDistilledReward(DistilledReward):
    """A tenth of the paper's discriminator. It starts from nothing, so it first studies longer."""

    rate = SMALL_RATE

    def _new_student(self) -> tuple[MLP, Adam]:
        student = MLP([self.teacher.sizes[0], *SMALL_HIDDEN, 1], activation=F.silu)
        return student, Soap(student.parameters(), self.rate, 0.05, max_norm=1.0, carry=True)

    def refresh(self, s: Tensor, a: Tensor) -> dict[str, float]:
        if len(self.lessons) == 0:
            for _ in range(STATES_KEPT // STATES_PER_REFRESH):
                self._add_lessons(s, a)
            self._study(SMALL_FIRST_STEPS, SMALL_FIRST_RATE)
        return super().refresh(s, a)


def student_of(teacher: CalibratedReward, model: Model, draws: int) -> DistilledReward:
    large = sum(a * b for a, b in pairwise(teacher.sizes[1:])) > LARGE_TEACHER
    return (SmallDistilledReward if large else DistilledReward)(teacher, model, draws)


class Distilling(nn.Module):
    """A learner whose filter uses the student, which is refreshed after every epoch."""

    def __init__(self, learner: Any, student: DistilledReward) -> None:
        super().__init__()
        self.learner, self.student, self.epochs = learner, student, learner.epochs

    def run_epoch(self, epoch: int) -> dict[str, float]:
        data = self.learner.data
        if epoch == 0:
            self.student.refresh(*data.spread()[:2])
        metrics = self.learner.run_epoch(epoch)
        s, a, *_ = Batch.unpack(self.learner.buffer.sample(STATES_KEPT // 8), data.obs_dim)
        return metrics | self.student.refresh(s, a)

    def drop_from(self, epoch: int) -> bool:
        return isinstance(self.learner, RecipeLearner) and self.learner.drop_from(epoch)

    def finish(self) -> Any:
        return self.learner.finish()

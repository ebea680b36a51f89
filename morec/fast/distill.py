"""One network that stands in for the L discriminators, and follows the policy's rollouts."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.fast.soap import Soap
from morec.fast.wrappers import Faster
from morec.paper.buffer import Batch, Ring
from morec.paper.nets import MLP, Adam, cosine_decay

STATES_PER_REFRESH, STATES_KEPT, STATES_PER_STEP = 256, 8192, 48
STEPS_PER_REFRESH, FIRST_REFRESHES, LEARNING_RATE = 30, 8, 1e-4
LARGE_TEACHER = 50_000  # weights after the first layer. The paper's discriminator has 131,200
SMALL_HIDDEN, SMALL_FIRST_STEPS, SMALL_FIRST_RATE, SMALL_RATE = (96, 64, 32), 3000, 5e-3, 3e-4


def gain_kept(gain: Tensor, student: Tensor, teacher: Tensor) -> Tensor:
    """How much of the `gain` of the teacher's pick over a random one the student's has: (C, B)."""
    student_pick, teacher_pick = (gain.gather(0, x.argmax(0)[None]) for x in (student, teacher))
    return (student_pick.mean() - gain.mean()) / (teacher_pick.mean() - gain.mean())


class Student(nn.Module):
    """Called like the reward that it imitates, on `candidates` of the model's `guesses` a row.

    It starts from the discriminators' mean weights. For a large teacher it is a tenth as large
    instead, so it starts from nothing and first studies longer.
    """

    def __init__(
        self,
        teacher: Any,
        guesses: Callable[[Tensor, Tensor], Tensor],
        candidates: int,
        precision: str = "float32",
    ) -> None:
        super().__init__()
        self.teacher, self.guesses, self.candidates = teacher, guesses, candidates
        sizes = teacher.discriminators.sizes
        self.is_small = sum(a * b for a, b in pairwise(sizes[1:])) > LARGE_TEACHER
        self.rate = SMALL_RATE if self.is_small else LEARNING_RATE
        self.optimiser: Adam
        if self.is_small:
            self.net = MLP([sizes[0], *SMALL_HIDDEN, 1], activation=F.silu)
            self.optimiser = Soap(self.net.parameters(), self.rate, 0.05, max_norm=1.0, carry=True)
        else:
            self.net, stacks = MLP(sizes), teacher.discriminators.parameters()
            for own, stack in zip(self.net.parameters(), stacks, strict=True):
                own.data.copy_(stack.mean(dim=0))
            self.optimiser = Adam(self.net.parameters(), self.rate)
        self.lessons = Ring(STATES_KEPT, candidates * (sizes[0] + 1))
        self.update = Faster(precision).step(self._update, self)

    def forward(self, s: Tensor, a: Tensor, s_next: Tensor, **known: Tensor) -> Tensor:
        features = self.teacher.features(s, a, s_next, **known)
        return self.teacher.from_logit(self.net(features).squeeze(-1))

    def refresh(self, s: Tensor, a: Tensor) -> dict[str, float]:
        """Learn from some of these rows. Returns the agreement on them before learning."""
        if self.is_small and len(self.lessons) == 0:
            for _ in range(STATES_KEPT // STATES_PER_REFRESH):
                self._add_lessons(s, a)
            self._study(SMALL_FIRST_STEPS, SMALL_FIRST_RATE)
        for _ in range(FIRST_REFRESHES if len(self.lessons) == 0 else 1):
            agreement = self._add_lessons(s, a)
            self._study(STEPS_PER_REFRESH, self.rate)
        return agreement

    def _study(self, steps: int, rate: float) -> None:
        for step in range(steps):
            self.optimiser.lr = rate * cosine_decay(step / steps)
            self.update((self.lessons.sample(STATES_PER_STEP).unflatten(1, (self.candidates, -1)),))

    def _update(self, batch: tuple[Tensor]) -> Tensor:
        """Selection sees only differences between one state's candidates, so those weigh most."""
        [lessons] = batch
        error = self.net(lessons[..., :-1]).squeeze(-1) - lessons[..., -1]  # (B, C)
        level = error.mean(dim=1, keepdim=True)
        return self.optimiser.descend((error - level).abs().mean() + 0.2 * level.abs().mean())

    @torch.no_grad()
    def _add_lessons(self, s: Tensor, a: Tensor) -> dict[str, float]:
        rows = torch.randint(len(s), (STATES_PER_REFRESH,), device=s.device)
        s, a = s[rows], a[rows]
        features = self.teacher.features(s, a, self.guesses(s, a))
        exact, own = self.teacher.discriminators.logit(features), self.net(features).squeeze(-1)
        self.lessons.add(torch.cat([features, exact[..., None]], dim=-1).transpose(0, 1).flatten(1))
        correlation = torch.corrcoef(torch.stack([own.flatten(), exact.flatten()]))[0, 1]
        # Where all candidates are alike there is nothing to disagree about.
        return {
            "distill_correlation": float(correlation.nan_to_num(1, 1, 1)),
            "distill_gain_kept": float(gain_kept(exact, own, exact).nan_to_num(1, 1, 1)),
        }


class Distilling(nn.Module):
    """A learner whose filter uses the student, which is refreshed after every epoch."""

    def __init__(self, learner: Any, student: Student) -> None:
        super().__init__()
        self.learner, self.student, self.epochs = learner, student, learner.epochs

    def run_epoch(self, epoch: int) -> dict[str, float]:
        data = self.learner.data
        if epoch == 0:
            self.student.refresh(*data.spread()[:2])
        metrics = self.learner.run_epoch(epoch)
        s, a, *_ = Batch.unpack(self.learner.buffer.sample(STATES_KEPT // 8), data.obs_dim)
        return metrics | self.student.refresh(s, a)

    def finish(self) -> Any:
        return self.learner.finish()

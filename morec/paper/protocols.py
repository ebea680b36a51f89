"""What the method asks of its parts. Any object or function that offers as much will serve."""

from typing import Protocol, TypeVar

import numpy as np
from torch import Tensor

Result = TypeVar("Result", covariant=True)


class Dataset(Protocol):
    """Logged steps, one per row, as `morec.load_dataset` returns them."""

    @property
    def observations(self) -> np.ndarray: ...
    @property
    def actions(self) -> np.ndarray: ...
    @property
    def rewards(self) -> np.ndarray: ...
    @property
    def next_observations(self) -> np.ndarray: ...
    @property
    def terminals(self) -> np.ndarray: ...
    @property
    def unknown_next(self) -> np.ndarray:
        """True for a terminal row whose next observation was not logged."""


class Dynamics(Protocol):
    def __call__(self, s: Tensor, a: Tensor, /) -> tuple[Tensor, Tensor]:
        """Each member's mean and standard deviation of (s', r), elites first: (K, B, S + 1)."""


class Score(Protocol):
    def __call__(self, s: Tensor, a: Tensor, s_next: Tensor, /) -> Tensor:
        """One number for each s', of which a row may have several: (..., B, S) -> (..., B)."""


class Policy(Protocol):
    def __call__(self, s: Tensor, /) -> Tensor:
        """(B, S) -> (B, A)."""


class Learner(Protocol[Result]):
    """Its state dict is a whole checkpoint, between any two epochs."""

    epochs: int

    def run_epoch(self, epoch: int) -> dict[str, float] | None:
        """That epoch's metrics, or None if learning has stopped early."""

    def finish(self) -> Result: ...


def learn(learner: Learner[Result]) -> Result:
    for epoch in range(learner.epochs):
        if learner.run_epoch(epoch) is None:
            break
    return learner.finish()

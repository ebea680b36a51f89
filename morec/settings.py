"""A run's settings once they are merged: the paper's, and those of our additions.

The defaults here are the paper's tables. `morec.merge` has those of each recipe and budget.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from numbers import Real
from typing import Annotated, Any, Literal, get_args, get_origin

import tyro
from tyro.conf import FlagConversionOff, Suppress

from morec.errors import MorecError
from morec.paper import settings as paper

Values = dict[str, Any]  # by dotted name


@dataclass(frozen=True)
class ModelSettings(paper.ModelSettings):
    """The dynamics ensemble (Eq. 1)."""

    straight: float = 1.0
    """The share of each layer that is not normalised. Normalised layers level off beyond the
    logs, and the others go on in a straight line."""
    linear: Suppress[float] = 0.0  # the share of a least-squares fit that the networks correct


@dataclass(frozen=True)
class RewardSettings(paper.RewardSettings):
    """The dynamics reward (Eq. 2, Eq. 3, Algorithm 2)."""

    value_lr: Suppress[float] = paper.RewardSettings.value_lr


@dataclass(frozen=True)
class RolloutSettings(paper.RolloutSettings):
    """Model rollouts and the transition filter (Eq. 4)."""

    keep_epochs: Suppress[int] = paper.RolloutSettings.keep_epochs
    stop_value: Literal["zero", "floor"] = "zero"
    """What follows a stop: nothing, as in the paper, or very poor rewards for ever."""
    stop_on: Literal["nothing", "range", "disagreement", "both"] = "nothing"
    """What stops rollouts beside r_min. range: leaving the logged range, as the default recipe
    always does. Its soft stop reads the members' disagreement, or both that and the reward."""
    doubt_cost: tuple[float, ...] = (0.0,)
    """For each candidate, the soft stop's chance per unit of novelty and of the model's error."""
    room: float = 0.0
    """How far rollouts may go beyond the logged range, as a share of that range."""


@dataclass(frozen=True)
class SacSettings(paper.SacSettings):
    """Policy learning (Algorithm 1)."""

    critics: Suppress[int] = paper.SacSettings.critics
    actor_every: Suppress[int] = paper.SacSettings.actor_every
    entropy_backup: FlagConversionOff[bool] = True
    """Put the entropy bonus in the critic's target."""
    lookahead: int = 1
    """Model steps in a critic's target (n-step returns)."""
    reach: tuple[float, ...] = (0.0,)
    """For each candidate, how far it may act from the clone, in the logged actions' own spread."""


@dataclass(frozen=True)
class LogsSettings:
    """How logs of a real plant become a control problem."""

    history: int = 1
    """Readings that the policy sees, with the actions between them."""
    model_history: int = 1
    """Readings that the model and the critics see. A table's data chooses."""
    step: int = 1
    """Logged rows per control step. A slow table without --history gets more."""
    action_low: tuple[float, ...] = ()
    """Lowest allowed value of each action. By default it is the task's, or the lowest logged."""
    action_high: tuple[float, ...] = ()
    """Highest allowed value of each action."""
    study_columns: FlagConversionOff[bool] = True
    """Hold set points still in the model, and hide columns that only grow. The paper's recipe and
    a model of your own do neither."""
    max_move: tuple[str, ...] = ()
    """The largest change of an action in one control step, as in valve=15."""
    min_dwell: tuple[str, ...] = ()
    """The fewest rows for which a discrete action keeps a level, as in stage=10."""
    integral: bool = False
    """Remove a steady offset from the targets."""
    integral_time: float = 25.0
    """Control steps in which the integral adds as much as the policy's answer to an error."""
    ends: Literal["auto", "trip", "success"] = "auto"
    """What a terminal row means. After a trip, very poor rewards go on. auto: by the rewards."""

    @property
    def has_memory(self) -> bool:
        return bool(self.max_move or self.min_dwell) or self.integral


@dataclass(frozen=True)
class JudgeSettings:
    """The clone, and the second ensemble that compares it with the candidates."""

    hidden: tuple[int, ...] = (80, 80, 80, 80)
    """Hidden layer widths of the judge's ensemble."""
    epochs: int = 24
    """Rounds of fitting it."""
    steps: int = 50
    """Gradient steps per round."""
    rollouts: int = 24
    """Episodes per member and policy."""
    clone_steps: int = 2000
    """Gradient steps of the clone. A learned termination rule takes three quarters as many."""
    fall_back: FlagConversionOff[bool] = False
    """Let the clone compete with the candidates for delivery."""
    members: Suppress[int] = 3
    weight_decay: Suppress[float] = 0.5
    straight: Suppress[float] = 0.0
    linear: Suppress[float] = 0.0

    @property
    def ensemble(self) -> ModelSettings:
        """Of another shape than the training ensemble, so that it errs in other ways."""
        return ModelSettings(
            self.members, self.members, self.hidden, self.epochs, self.steps,
            lr=8e-3, weight_decay=self.weight_decay, straight=self.straight, linear=self.linear,
        )  # fmt: skip


@dataclass(frozen=True)
class RefineSettings:
    """A candidate that descends the gradient of --target, --band and --cost through the model."""

    epochs: int = 0
    """Rounds of refining."""
    updates: int = 75
    """Gradient steps per round."""
    horizon: int = 40
    """Control steps that a gradient passes through."""
    travel_cost: float = 1.0
    """A switch, or a move by half an action's range, costs as much as so many steps at the logs'
    mean error. With n actions, it is divided by √n."""
    lr: Suppress[float] = 6e-3


@dataclass(frozen=True)
class SpeedSettings:
    """What only makes training faster. --exact turns all of it off."""

    distill: bool = True
    """Score candidates with one network distilled from the discriminators."""
    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    """Number format of the hidden layers. auto times both and takes the faster."""
    compile: bool = True
    """Use torch.compile, where it works."""
    threads: int = 0
    """CPU threads. 0 takes torch's own choice."""


@dataclass(frozen=True)
class Sections:
    dynamics: ModelSettings = field(default_factory=ModelSettings)
    reward: RewardSettings = field(default_factory=RewardSettings)
    rollout: RolloutSettings = field(default_factory=RolloutSettings)
    sac: SacSettings = field(default_factory=SacSettings)
    judge: JudgeSettings = field(default_factory=JudgeSettings)
    refine: RefineSettings = field(default_factory=RefineSettings)
    speed: SpeedSettings = field(default_factory=SpeedSettings)


@dataclass(frozen=True)
class Settings(Sections):
    """The top-level choices are those of `Config`."""

    logs: LogsSettings = field(default_factory=LogsSettings)
    algo: str = "mopo"
    budget: str = "paper"
    recipe: str = "paper"
    filter: bool = True
    plain: bool = False
    exact: bool = False
    seed: int = 0
    device: str = "cpu"
    env: str = ""
    minutes: float = 0.0
    label: str = ""

    @property
    def from_scratch(self) -> bool:
        """Whether the policy is learned by Algorithm 1 as printed."""
        return self.recipe == "paper" or self.plain

    def flat(self) -> Values:
        values: Values = {}
        for name, own in asdict(self).items():
            values |= {f"{name}.{k}": own[k] for k in own} if isinstance(own, dict) else {name: own}
        return values

    def changed(self, values: Mapping[str, Any]) -> "Settings":
        by_section: dict[str, Values] = {}
        for key, x in values.items():
            section, _, name = key.rpartition(".")
            by_section.setdefault(section, {})[name] = tuple(x) if isinstance(x, list) else x
        top = by_section.pop("", {})
        sections = {name: replace(getattr(self, name), **own) for name, own in by_section.items()}
        return replace(self, **top, **sections)


# The type of each setting that a user may give.
TYPES: dict[str, Any] = {
    f"{section.name}.{spec.name}": get_args(spec.type)[0] if annotated else spec.type
    for section in fields(Settings)
    if callable(section.default_factory)
    for spec in fields(section.default_factory())
    for annotated in [get_origin(spec.type) is Annotated]
    if not (annotated and tyro.conf.Suppress in get_args(spec.type))
}
# Any other whole number is at least 1, and any other number at least 0.
RANGES: dict[str, tuple[float, float]] = {
    **dict.fromkeys(("dynamics.steps", "dynamics.patience", "refine.epochs"), (0, math.inf)),
    **dict.fromkeys(("reward.batch_size", "sac.batch_size", "judge.rollouts"), (2, math.inf)),
    **dict.fromkeys(("dynamics.straight", "rollout.from_first", "sac.real_ratio"), (0, 1)),
    **dict.fromkeys(("logs.action_low", "logs.action_high"), (-math.inf, math.inf)),
    **dict.fromkeys(("logs.history", "logs.model_history", "sac.lookahead"), (1, 100)),
    "reward.adversary_spread": (0, 7),
    "reward.near": (0, 1),
    "rollout.draws": (0, math.inf),
    "rollout.min_reward": (-math.inf, math.inf),
    "sac.gamma": (0, 0.9999),
    "sac.tau": (0, 1),
    "sac.initial_alpha": (1e-8, 1),
    "sac.reach": (1e-8, math.inf),
    "sac.target_entropy": (-math.inf, 0.69),
    "logs.step": (1, 10_000),
    "logs.integral_time": (1, math.inf),
    "refine.horizon": (2, math.inf),
    "speed.threads": (0, 1024),
    "seed": (0, 2**32 - 1),
    "minutes": (0.001, 1e5),
}


def flag_of(key: str) -> str:
    return "--" + key.removeprefix("logs.").replace("_", "-")


def checked(key: str, value: Any, kind: Any) -> Any:
    """The value as a setting of this type holds it."""
    if get_origin(kind) is tuple:
        if isinstance(value, Mapping):
            value = [f"{name}={x}" for name, x in value.items()]
        values = [value] if isinstance(value, str) or not hasattr(value, "__len__") else value
        if not len(values) and not key.startswith("logs."):
            raise MorecError(f"{key} is empty. Give at least one value.")
        return tuple(checked(key, x, get_args(kind)[0]) for x in values)
    if kind is bool or get_origin(kind) is Literal:
        if value not in (choices := get_args(kind) or (True, False)):
            raise MorecError(f"{key} is {value!r}; choose one of {choices}.")
        return choices[choices.index(value)]
    if kind is str:
        return str(value)
    low, high = RANGES.get(key, (int(kind is int), math.inf))
    number: Any = value if isinstance(value, Real) else math.nan
    if not (math.isfinite(number) and low <= number <= high and kind(number) == number):
        limits = f" from {low} to {high}" if high < math.inf else f" of at least {low}"
        what = "a whole number" if kind is int else "a finite number"
        raise MorecError(f"{key} is {value!r}; give {what}{limits * (low > -high)}.")
    return kind(number)

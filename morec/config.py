"""Every setting, the budgets and the recipes. A recipe may settle other values than these."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, is_dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, Optional, TypeVar, get_args, get_origin

import tyro

from morec.errors import MorecError, nearest

Budget = Literal["smoke", "quick", "paper"]
Algo = Literal["mopo", "mobile"]
Recipe = Literal["default", "paper"]

# An open setting is None until the settings are settled. Nothing that trains sees it before that,
# so type checkers are shown the settled type.
if TYPE_CHECKING:
    T = TypeVar("T")
    Open = Annotated[T, "open"]
else:
    Open = Optional
_OPEN: Any = None
# Settings of mechanisms that are gone. Released programs may still give them, to no effect.
RETIRED = ("judge.caution", "judge.fear_cliffs", "judge.most_doubt")


def _within(default: Any, low: float, high: float = math.inf) -> Any:
    """A field whose value, or each of whose values, must lie in [low, high]."""
    return field(default=default, metadata={"range": (low, high)})


@dataclass(frozen=True)
class _Checked:
    def __post_init__(self) -> None:
        for spec in fields(self):
            value = getattr(self, spec.name)
            label = f"{type(self).__name__}.{spec.name}"
            is_open = type(None) in get_args(spec.type)
            kind = get_args(spec.type)[0] if is_open else spec.type
            if get_origin(kind) is Literal and value not in (*get_args(kind), *[None] * is_open):
                raise MorecError(f"{label} is {value!r}; choose one of {get_args(kind)}.")
            if value is None or "range" not in spec.metadata:
                continue
            low, high = spec.metadata["range"]
            values = value if isinstance(value, tuple) else (value,)
            if not values or not all(math.isfinite(v) and low <= v <= high for v in values):
                limits = f"at least {low}" if high == math.inf else f"from {low} to {high}"
                raise MorecError(f"{label} is {value}; give a finite value {limits}.")


@dataclass(frozen=True)
class DynamicsConfig(_Checked):
    """The dynamics ensemble (Eq. 1)."""

    members: int = _within(7, 1)
    """Gaussian networks in the ensemble."""
    elites: int = _within(5, 1)
    """Members with the lowest held-out error, which make the rollouts (M in Eq. 4)."""
    hidden: tuple[int, ...] = _within((200, 200, 200, 200), 1)
    """Hidden layer widths. Their number comes from the data."""
    epochs: int = _within(32, 1)
    """Most rounds of fitting. Each ends with a test on the held-out rows."""
    steps: int = _within(1000, 0)
    """Gradient steps per epoch, at most five passes. 0 is one pass. It comes from the data."""
    batch_size: int = _within(256, 1)
    """Rows per member and step. It comes from the data."""
    lr: float = _within(4e-3, 0)
    """Learning rate, or its peak."""
    one_cycle: bool = True
    """Warm the learning rate up, then decay it to zero."""
    weight_decay: float = _within(0.01, 0)
    """The optimiser's weight decay. It comes from the data."""
    nll_beta: float = _within(0.5, 0, 1)
    """Weight the likelihood by the detached variance to this power. 0 is Eq. 1 itself."""
    linear_part: Open[bool] = _OPEN
    """Fit a linear model first, and let the networks correct it."""
    bootstrap: bool = False
    """Fit each member on its own resample of the data."""
    patience: int = _within(0, 0)
    """Stop after this many epochs in which no member improved by 1%. 0 never stops early."""
    holdout: int = _within(5000, 1)
    """Rows kept from both the model and the reward, at most a tenth of the data."""
    layer_norm: bool = False
    """Normalise the hidden layers."""
    optimiser: Literal["adam", "soap"] = "adam"
    """SOAP needs a tenth of Adam's steps."""
    straight: float = _within(0.0, 0, 1)
    """How far a model, and the judge's, goes on in a straight line beyond the logs: the share of
    each layer that is not normalised, and of the judge's linear part. It comes from the data."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.elites > self.members:
            raise MorecError(f"{self.elites} elites need as many members, not {self.members}.")


@dataclass(frozen=True)
class RewardConfig(_Checked):
    """The dynamics reward (Eq. 2, Eq. 3, Algorithm 2)."""

    iterations: int = _within(1000, 1)
    """Rounds of the game (T)."""
    steps: int = _within(2, 1)
    """Discriminator steps per round (d_step)."""
    adversary_steps: int = _within(1, 1)
    """PPO steps of the adversarial model per round (g_step)."""
    batch_size: int = _within(512, 2)
    """Real rows per round. As many fake ones are made."""
    hidden: tuple[int, ...] = _within((128, 128), 1)
    """Hidden layer widths of the discriminator."""
    adversary_hidden: tuple[int, ...] = _within((64, 64), 1)
    """Hidden layer widths of the adversarial model and of its value network."""
    lr: float = _within(1e-3, 0)
    """Learning rate of the discriminator."""
    adversary_lr: float = _within(3e-4, 0)
    """Learning rate of the adversarial model."""
    value_lr: float = _within(1e-3, 0)
    """Learning rate of the adversary's value network."""
    gradient_penalty: Open[float] = _within(None, 0)
    """Weight of the gradient penalty."""
    keep: int = _within(40, 1)
    """Past discriminators in the ensemble (L)."""
    keep_every: int = _within(10, 1)
    """Rounds between two kept discriminators (H)."""
    model_negatives: float = _within(0.5, 0, 1)
    """Share of the fakes that the dynamics ensemble makes. The paper has none."""
    action_negatives: Open[float] = _within(None, 0, 1)
    """Share of the fakes, out of those, that answer unlogged actions."""
    residual_input: bool = True
    """Also show the discriminator how far s' is from the ensemble's mean. The paper does not."""
    disagreement_weight: Open[float] = _within(None, 0)
    """With the residual, show it how far the elites disagree, at this scale."""
    stop_quantile: float = _within(0.005, 0, 0.5)
    """Calibrate on this low quantile of the held-out steps' scores. 0 leaves Eq. 3 as it is."""
    stop_margin: float = _within(2.0, 0)
    """A score of 0.6 lies this many times as far under the median as that quantile does."""
    adversary_spread: float = _within(0.0, 0, 7)
    """Without the residual input, the adversary's least standard deviation, in those of the logged
    changes. 0 leaves it free. The paper's recipe takes 1.4 at the quick budget."""
    clamp: bool = False
    """As the authors' code does, clamp each discriminator's logit between a fake and a real level,
    and map it to [-1, 1]. The published κ and r_min are meant for that scale."""


@dataclass(frozen=True)
class RolloutConfig(_Checked):
    """Model rollouts and the transition filter (Eq. 4)."""

    starts: Open[int] = _within(None, 1)
    """Rollouts per epoch."""
    from_first: Open[float] = _within(None, 0, 1)
    """Share of them from a logged episode's first state."""
    horizon: Open[int] = _within(None, 1)
    """Most steps per rollout. --plain takes the published length."""
    draws: int = _within(2, 1)
    """Candidates per elite (N)."""
    select: Literal["reward", "random", "mean"] = "reward"
    """Choose by the dynamics reward, at random, or take the elites' mean."""
    kappa: Open[float] = _within(None, 0)
    """Softmax temperature; 0 is argmax. The paper's recipe takes a task's published one."""
    min_reward: float = _within(0.6, 0)
    """A rollout stops at a dynamics reward under this (r_min). 0 never stops."""
    soft_stop: Open[float] = _within(None, 0, 1)
    """If positive, it replaces the cost of doubt: a step just above r_min forfeits this share of
    its future value, and a typical one none."""
    stop_value: Literal["auto", "floor", "zero", "critic", "end"] = "auto"
    """What follows a stop. floor: poor rewards for ever. zero: nothing, as in the paper. critic:
    one very poor reward, and then the critic's value. end: the worst logged end. auto: floor,
    or zero for the paper's recipe and --plain."""
    keep_epochs: int = _within(5, 1)
    """Epochs of full-length rollouts that the model buffer holds."""
    stop_on: Open[Literal["both", "reward", "disagreement", "range", "nothing"]] = _OPEN
    """What makes a step doubtful: a low dynamics reward, the elites' disagreement, or both. range
    gives the paper's recipe the default one's stop outside the logged range."""
    doubt_cost: Open[tuple[float, ...]] = _within(None, 0)
    """For each candidate, the share of its future that a step forfeits per unit of doubt and of
    the model's held-out error. It comes from the data."""
    room: Open[float] = _within(None, 0)
    """How far readings and rewards may go beyond their logged range, as a share of that range.
    It comes from the data."""


@dataclass(frozen=True)
class SacConfig(_Checked):
    """Policy learning (Algorithm 1)."""

    epochs: int = _within(60, 1)
    """Rounds of rollouts and updates (N_iter). It comes from the data."""
    updates: int = _within(1000, 1)
    """Critic updates per epoch."""
    batch_size: int = _within(256, 2)
    """Rows per update."""
    real_ratio: Open[float] = _within(None, 0, 1)
    """Share of each batch from the data."""
    beta: Open[float] = _within(None, 0)
    """Weight of the uncertainty penalty. It comes from the data, or is a task's published one."""
    penalise_once: Open[bool] = _OPEN
    """Charge MOBILE's penalty as a row is made, not at each update. n-step returns turn it on."""
    hidden: tuple[int, ...] = _within((256, 256), 1)
    """Hidden layer widths of the actor and the critics."""
    critics: int = _within(2, 1)
    """Number of critics."""
    layer_norm: Open[bool] = _OPEN
    """Normalise the critics' hidden layers."""
    gamma: Open[float] = _within(None, 0, 0.9999)
    """Discount factor. It comes from the data."""
    tau: float = _within(0.01, 0, 1)
    """Smoothing of the target critics."""
    actor_lr: float = _within(6e-4, 0)
    """First learning rate of the actor. It decays along a cosine."""
    critic_lr: float = _within(6e-4, 0)
    """Learning rate of the critics."""
    alpha_lr: float = _within(1e-4, 0)
    """Learning rate of the entropy weight."""
    initial_alpha: float = _within(0.2, 1e-8, 1)
    """First entropy weight."""
    fixed_alpha: Open[float] = _within(None, 0, 1)
    """Hold the entropy weight here; 0 tunes it."""
    entropy_backup: Open[bool] = _OPEN
    """Put the entropy bonus in the critic's target."""
    actor_every: int = _within(2, 1)
    """Critic updates per actor update."""
    lookahead: Open[int] = _within(None, 1, 100)
    """Model steps in a critic's target (n-step returns). It comes from the data."""
    own_units: Open[bool] = _OPEN
    """Rewards and β keep the data's units, as they do on a task whose β is published or given."""
    reach: Open[tuple[float, ...]] = _within(None, 0)
    """For each candidate, how far it may act from the clone, in the logged actions' own spread.
    0 learns one policy from scratch. It comes from the data."""
    target_entropy: Open[float] = _within(None, -math.inf, 0.69)
    """The policy's entropy per action. For candidates it is counted from the logarithm of the
    logged actions' spread, and comes from the data."""


@dataclass(frozen=True)
class LogsConfig(_Checked):
    """How logs of a real plant become a control problem."""

    history: int = _within(1, 1, 100)
    """Readings that the policy sees, with the actions between them."""
    model_history: Open[int] = _within(None, 1, 100)
    """Readings that the model and the critics see. None chooses from a table's data."""
    step: int = _within(0, 0, 10_000)
    """Logged rows per control step. 0 is 1, or more for a slow table without --history."""
    action_low: tuple[float, ...] | None = _within(None, -math.inf)
    """Lowest allowed value of each action. None is the task's, or the lowest logged."""
    action_high: tuple[float, ...] | None = _within(None, -math.inf)
    """Highest allowed value of each action. None is the task's, or the highest logged."""
    fit_budget: bool = True
    """Let the default recipe fit the quick budget's sizes and rates to the data."""
    study_columns: Open[bool] = _OPEN
    """Hold set points still in the model, and hide columns that only grow."""
    max_move: tuple[str, ...] = ()
    """The largest change of an action in one control step, as in valve=15."""
    integral: bool = False
    """Remove a steady offset from the targets."""
    integral_time: float = _within(25.0, 1)
    """Control steps in which the integral adds as much as the policy's answer to an error."""
    ends: Literal["auto", "trip", "success"] = "auto"
    """What a terminal row means. After a trip, very poor rewards go on. auto: by the rewards."""
    min_dwell: tuple[str, ...] = ()
    """The fewest rows for which a discrete action keeps a level, as in stage=10."""

    @property
    def has_memory(self) -> bool:
        return bool(self.max_move or self.min_dwell) or self.integral


@dataclass(frozen=True)
class RefineConfig(_Checked):
    """A candidate that descends the gradient of --target, --band and --cost through the model."""

    epochs: Open[int] = _within(None, 0)
    """Rounds of refining. The default recipe takes 5."""
    updates: int = _within(75, 1)
    """Gradient steps per round. --cost takes 25."""
    rollouts: int = _within(32, 2)
    """Rollouts per gradient step."""
    horizon: int = _within(40, 2)
    """Control steps that a gradient passes through. --cost takes 160."""
    lr: float = _within(6e-3, 0)
    """Peak learning rate. --cost takes twice as much."""
    travel_cost: float | None = _within(None, 0)
    """A switch, or a move by half an action's range, costs as much as so many steps at the logs'
    mean error. None is 1 plus half the dead time in control steps."""
    doubt_cost: float = _within(0.002, 0)
    """Steps at the logs' mean error, per unit of doubt."""
    mismatch: float = _within(0.25, 0, 1)
    """Each rollout's actuators are off in gain by up to this share, and carry a load."""


@dataclass(frozen=True)
class JudgeConfig(_Checked):
    """The clone, and the second ensemble that compares it with the candidates."""

    members: int = _within(3, 1)
    """Networks in the judge's ensemble."""
    hidden: tuple[int, ...] = _within((80, 80, 80, 80), 1)
    """Their hidden layer widths. It comes from the data."""
    epochs: int = _within(24, 1)
    """Rounds of fitting them."""
    steps: int = _within(50, 1)
    """Gradient steps per round. It comes from the data."""
    batch_size: int = _within(256, 1)
    """Rows per member and step."""
    weight_decay: float = _within(0.5, 0)
    """Their weight decay. It comes from the data."""
    extrapolates: bool = False
    """Give them a linear part in place of normalised layers. A known objective turns it on."""
    rollouts: int = _within(24, 2)
    """Episodes per member and policy."""
    clone_steps: int = _within(2000, 1)
    """Gradient steps of the clone. A learned termination rule takes three quarters as many."""
    caution: tyro.conf.Suppress[Open[float]] = _within(None, 0)
    fear_cliffs: tyro.conf.Suppress[Open[bool]] = _OPEN
    fall_back: Open[bool] = _OPEN
    """Let the clone compete with the candidates for delivery."""
    most_doubt: tyro.conf.Suppress[Open[float]] = _within(None, 0)


@dataclass(frozen=True)
class SpeedConfig(_Checked):
    """What only makes training faster. --exact turns all of it off."""

    distill: bool = True
    """Score candidates with one network distilled from the discriminators."""
    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    """Number format of the hidden layers. auto times both and takes the faster."""
    compile: bool = True
    """Use torch.compile, where it works."""
    mobile_draws: int = _within(1, 1, 10)
    """Next states per elite in MOBILE's penalty. 10 is exact."""
    threads: int = _within(0, 0, 1024)
    """CPU threads. 0 takes torch's own choice."""


SECTIONS: dict[str, Any] = {
    "dynamics": DynamicsConfig,
    "reward": RewardConfig,
    "rollout": RolloutConfig,
    "sac": SacConfig,
    "logs": LogsConfig,
    "judge": JudgeConfig,
    "refine": RefineConfig,
    "speed": SpeedConfig,
}

# What each budget changes in the field defaults above.
BUDGETS: dict[str, dict[str, dict[str, Any]]] = {
    "smoke": {
        "dynamics": {"hidden": (64, 64), "epochs": 3, "steps": 100, "holdout": 500},
        "reward": {
            "iterations": 40,
            "hidden": (32, 32),
            "adversary_hidden": (32, 32),
            "keep": 4,
            "keep_every": 5,
        },
        "sac": {"epochs": 3, "updates": 100, "hidden": (64, 64)},
        "judge": {"hidden": (32, 32), "epochs": 3, "rollouts": 4, "clone_steps": 300},
        "refine": {"updates": 2, "horizon": 8},
        "speed": {"precision": "float32", "compile": False},
    },
    "quick": {},
    "paper": {
        "dynamics": {
            "epochs": 1000,
            "steps": 0,
            "lr": 1e-3,
            "one_cycle": False,
            "bootstrap": True,
            "patience": 5,
            "holdout": 1000,
        },
        "reward": {
            "iterations": 5000,
            "steps": 5,
            "adversary_steps": 5,
            "hidden": (128, 256, 256, 128),
            "adversary_hidden": (256, 256),
            "batch_size": 20_000,
        },
        "sac": {
            "epochs": 3000,
            "tau": 0.005,
            "actor_lr": 1e-4,
            "critic_lr": 3e-4,
            "initial_alpha": 1.0,
            "actor_every": 1,
        },
    },
}

# What the paper's recipe changes in the field defaults, at any budget.
PAPER_RECIPE: dict[str, dict[str, Any]] = {
    "dynamics": {"nll_beta": 0.0},
    "reward": {"model_negatives": 0.0, "residual_input": False, "stop_quantile": 0.0},
}
# The open settings, as the paper has them where its tables leave the task out.
AS_IN_THE_PAPER: dict[str, Any] = {
    "dynamics.linear_part": False,
    "reward.gradient_penalty": 0.5,
    "reward.action_negatives": 0.0,
    "reward.disagreement_weight": 0.0,
    "rollout.from_first": 0.0,
    "rollout.horizon": 100,
    "rollout.kappa": 0.0,
    "rollout.stop_on": "nothing",
    "rollout.doubt_cost": (0.0,),
    "rollout.soft_stop": 0.0,
    "rollout.room": 0.0,
    "sac.real_ratio": 0.05,
    "sac.beta": 0.5,
    "sac.own_units": False,
    "sac.reach": (0.0,),
    "sac.penalise_once": False,
    "sac.layer_norm": False,
    "sac.gamma": 0.99,
    "sac.fixed_alpha": 0.0,
    "sac.target_entropy": -1.0,
    "sac.entropy_backup": True,
    "sac.lookahead": 1,
    "logs.model_history": 1,
    "logs.study_columns": False,
    "judge.fall_back": False,
    "refine.epochs": 0,
}
ROLLOUT_STARTS = {"smoke": 20, "quick": 256, "paper": 2000}
PLAIN_STARTS_FACTOR = 25  # the baselines start 50,000 short rollouts where MOREC starts 2,000
FROM_FIRST = 0.15  # of the quick budget's few rollouts, hardly any would begin as an episode does
# In a short game a free adversary narrows round a wrong mean. The discriminator then learns that
# whatever lies far from that mean is real, and its reward rises with the model's error.
PAPERS_QUICK_REWARD: dict[str, Any] = {
    "reward.adversary_spread": 1.4,
    "reward.hidden": (128, 128, 128),
    "reward.iterations": 2000,
    "reward.steps": 5,
    "reward.batch_size": 256,
}


@dataclass(frozen=True)
class Config(_Checked):
    """One run. A section that is left out takes the budget's values."""

    algo: Algo = "mopo"
    """Which uncertainty penalty to use."""
    budget: Budget = "quick"
    """smoke proves the plumbing, quick gives a useful policy, paper is the paper's tables."""
    filter: bool = True
    """Use the dynamics reward to choose transitions and to stop rollouts."""
    plain: bool = False
    """MOPO or MOBILE themselves: no filter, short rollouts, their own penalty weight."""
    exact: bool = False
    """No approximation for speed: float32, uncompiled, every discriminator, MOBILE's 10 draws."""
    seed: int = _within(0, 0, 2**32 - 1)
    """Fixes every random choice."""
    device: str = "cpu"
    """Any torch device, such as cuda:0."""
    env: str | None = None
    """A gymnasium id to score the policy in, in place of the data's own simulator. From Python,
    also an environment."""
    dynamics: DynamicsConfig = _OPEN
    reward: RewardConfig = _OPEN
    rollout: RolloutConfig = _OPEN
    sac: SacConfig = _OPEN
    logs: Annotated[LogsConfig, tyro.conf.arg(name="")] = _OPEN
    speed: SpeedConfig = _OPEN
    recipe: Open[Recipe] = _OPEN
    """paper is Algorithm 1 as printed. None is default, or paper with that budget."""
    judge: JudgeConfig = _OPEN
    refine: RefineConfig = _OPEN
    minutes: float | None = _within(None, 0, 1e5)
    """Size the networks and the number of updates to about this time on this machine."""
    # The settings that `override` was given. They count as the user's even at their default.
    named: tyro.conf.Suppress[frozenset[str]] = field(
        default=frozenset(), compare=False, repr=False
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.recipe is None:
            object.__setattr__(self, "recipe", "paper" if self.budget == "paper" else "default")
        tables = BUDGETS[self.budget], PAPER_RECIPE if self.recipe == "paper" else {}
        for name, section in SECTIONS.items():
            if getattr(self, name) is None:
                values = {key: x for table in tables for key, x in table.get(name, {}).items()}
                object.__setattr__(self, name, section(**values))

    def chosen(self) -> dict[str, Any]:
        """The settings that the user gave, as against those of the budget and the recipe."""
        usual = flatten(Config(budget=self.budget, recipe=self.recipe))
        return {
            key: value
            for key, value in flatten(self).items()
            if value != usual[key] or (key in self.named and value is not None)
        }

    def filled(self, values: Mapping[str, Any] | None = None) -> "Config":
        """A copy whose open settings take these values, or else the paper's."""
        current = flatten(self)
        values = AS_IN_THE_PAPER | {"rollout.starts": ROLLOUT_STARTS[self.budget], **(values or {})}
        return self.override({key: x for key, x in values.items() if current[key] is None})

    def as_published(self, values: Mapping[str, Any] | None = None) -> "Config":
        """As `filled`, for the paper's method or a plain baseline at this budget."""
        chosen, quick = self.chosen(), self.budget == "quick"
        fixed: dict[str, Any] = {"filter": False} if self.plain else {}
        if quick and self.recipe == "paper":
            fixed |= {key: x for key, x in PAPERS_QUICK_REWARD.items() if key not in chosen}
        if self.rollout.stop_value == "auto":
            fixed["rollout.stop_value"] = "zero"
        usual: dict[str, Any] = {"rollout.from_first": FROM_FIRST * (quick and not self.plain)}
        if self.plain:
            starts = PLAIN_STARTS_FACTOR * ROLLOUT_STARTS[self.budget]
            usual |= {"rollout.starts": starts, "rollout.horizon": 5}
        return self.override(fixed).filled(usual | dict(values or {}))

    def override(self, changes: Mapping[str, Any]) -> "Config":
        """A copy with some settings changed, as in `override({"sac.epochs": 10})`."""
        known = flatten(self)
        top: dict[str, Any] = {}
        nested: dict[str, dict[str, Any]] = {name: {} for name in SECTIONS}
        for key, value in changes.items():
            if key not in known:
                raise MorecError(f"There is no setting {key!r}. Nearest: {nearest(key, known)}.")
            section, _, name = key.rpartition(".")
            if key in ("sac.reach", "rollout.doubt_cost") and isinstance(value, int | float):
                value = (value,)
            if key in ("logs.max_move", "logs.min_dwell") and isinstance(value, Mapping | str):
                value = [value] if isinstance(value, str) else [f"{c}={value[c]}" for c in value]
            (nested[section] if section else top)[name] = (
                tuple(value) if isinstance(value, list) else value
            )
        if top.get("budget", self.budget) != self.budget:
            raise MorecError("A budget sets many values at once: start from Config(budget=...).")
        if top.get("recipe", self.recipe) != self.recipe:
            fresh = Config(budget=self.budget, recipe=top["recipe"])
            return fresh.override(self.chosen() | dict(changes) | {"recipe": fresh.recipe})
        if "members" in (own := nested["dynamics"]) and "dynamics.elites" not in self.named:
            own.setdefault("elites", max(1, min(self.dynamics.elites, own["members"])))
        sections = {name: replace(getattr(self, name), **nested[name]) for name in SECTIONS}
        return replace(self, **top, **sections, named=self.named | set(changes))


def flatten(config: Config) -> dict[str, Any]:
    """The settings under the dotted names that `Config.override` takes."""
    flat: dict[str, Any] = {}
    for spec in fields(config):
        value = getattr(config, spec.name)
        if is_dataclass(value) and not isinstance(value, type):
            flat |= {f"{spec.name}.{name}": inner for name, inner in asdict(value).items()}
        elif spec.compare:
            flat[spec.name] = value
    return flat


def given(value: Any) -> Any:
    """A value that cannot be None here."""
    assert value is not None, "the settings were not settled"
    return value

"""The method's settings. The defaults are the paper's tables. PAPER_MAP.md explains the rest."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class ModelSettings:
    """The dynamics ensemble (Eq. 1)."""

    members: int = 7
    """Gaussian networks in the ensemble."""
    elites: int = 5
    """Members with the lowest held-out error, which make the rollouts (M in Eq. 4)."""
    hidden: tuple[int, ...] = (200, 200, 200, 200)
    """Hidden layer widths."""
    epochs: int = 1000
    """Most rounds of fitting. Each ends with a test on the held-out rows."""
    steps: int = 0
    """Gradient steps per epoch, at most five passes over the data. 0 is one pass."""
    batch_size: int = 256
    """Rows per member and step."""
    lr: float = 1e-3
    """Learning rate."""
    weight_decay: float = 0.01
    """The optimiser's weight decay."""
    patience: int = 5
    """Fit each member on its own resample, until none has gained 1% for this many epochs.
    0 fits all on all rows for all epochs, at a rate that warms up and then decays."""
    holdout: int = 1000
    """Rows kept from both the model and the reward, at most a tenth of the data."""


@dataclass(frozen=True)
class RewardSettings:
    """The dynamics reward (Eq. 2, Eq. 3, Algorithm 2)."""

    iterations: int = 5000
    """Rounds of the game (T)."""
    steps: int = 5
    """Discriminator steps per round (d_step)."""
    adversary_steps: int = 5
    """PPO steps of the adversarial model per round (g_step)."""
    batch_size: int = 20_000
    """Real rows per round. As many fake ones are made."""
    hidden: tuple[int, ...] = (128, 256, 256, 128)
    """Hidden layer widths of the discriminator."""
    adversary_hidden: tuple[int, ...] = (256, 256)
    """Hidden layer widths of the adversarial model and of its value network."""
    lr: float = 1e-3
    """Learning rate of the discriminator."""
    adversary_lr: float = 3e-4
    """Learning rate of the adversarial model."""
    value_lr: float = 1e-3
    """Learning rate of its value network."""
    gradient_penalty: float = 0.5
    """Weight of the gradient penalty (η in Eq. 5)."""
    keep: int = 40
    """Past discriminators in the reward (L)."""
    keep_every: int = 10
    """Rounds between two kept discriminators (H)."""
    adversary_spread: float = 1.4
    """The adversary's least standard deviation, in standard units. 0 leaves it free, as printed:
    it then narrows round a wrong mean, and the reward says nothing of a model's error."""
    near: float = 0.85
    """Share of its fakes that are moved towards the true next state. 0 is as printed."""
    clamp: bool = False
    """As the authors' code does, clamp each discriminator's logit between a fake and a real level,
    and map it to [-1, 1]."""


@dataclass(frozen=True)
class RolloutSettings:
    """Model rollouts and the transition filter (Eq. 4)."""

    starts: int = 2000
    """Rollouts per epoch."""
    from_first: float = 0.0
    """Share of them that begin at a logged episode's first state, and not at any state."""
    horizon: int = 100
    """Most steps per rollout."""
    draws: int = 2
    """Candidates per elite (N). 0 takes the elites' mean, as a control."""
    kappa: float = 0.0
    """Softmax temperature; 0 is argmax."""
    min_reward: float = 0.6
    """A rollout stops at a dynamics reward under this (r_min). 0 never stops."""
    keep_epochs: int = 5
    """Epochs of full-length rollouts that the model buffer holds."""


@dataclass(frozen=True)
class SacSettings:
    """Policy learning (Algorithm 1)."""

    epochs: int = 3000
    """Rounds of rollouts and updates (N_iter)."""
    updates: int = 1000
    """Critic updates per epoch."""
    batch_size: int = 256
    """Rows per update."""
    real_ratio: float = 0.05
    """Share of each batch from the data."""
    beta: float = 0.5
    """Weight of the uncertainty penalty."""
    hidden: tuple[int, ...] = (256, 256)
    """Hidden layer widths of the actor and the critics."""
    critics: int = 2
    """Number of critics."""
    gamma: float = 0.99
    """Discount factor."""
    tau: float = 0.005
    """Smoothing of the target critics."""
    actor_lr: float = 1e-4
    """First learning rate of the actor. It decays along a cosine."""
    critic_lr: float = 3e-4
    """Learning rate of the critics."""
    alpha_lr: float = 1e-4
    """Learning rate of the entropy weight. 0 holds it at its first value."""
    initial_alpha: float = 1.0
    """First entropy weight."""
    target_entropy: float = -1.0
    """The policy's entropy per action."""
    entropy_backup: bool = True
    """Put the entropy bonus in the critic's target."""
    actor_every: int = 1
    """Critic updates per actor update."""


@dataclass(frozen=True)
class Settings:
    algo: Literal["mopo", "mobile"] = "mopo"
    filter: bool = True
    dynamics: ModelSettings = field(default_factory=ModelSettings)
    reward: RewardSettings = field(default_factory=RewardSettings)
    rollout: RolloutSettings = field(default_factory=RolloutSettings)
    sac: SacSettings = field(default_factory=SacSettings)

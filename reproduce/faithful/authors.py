"""Gives a case's weights to the authors' classes, which it imports from their own folder."""

import importlib
import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any
from unittest.mock import MagicMock

import numpy as np
import torch
from torch import Tensor, nn

from morec.errors import MorecError
from morec.paper.dynamics import inputs_and_targets
from morec.paper.nets import MLP
from morec.paper.settings import ModelSettings, RewardSettings
from reproduce.faithful import case as fixed
from reproduce.faithful.case import ACTION_DIM, BETA, OBS_DIM, Case, Figures, same_noise

# Their logging and their simulators, which no computation here touches.
UNUSED = (
    "gym", "gym.envs.mujoco", "d4rl", "d4rl.gym_mujoco", "neorl", "psutil", "smart_logger",
    "offlinerlkit.common_config.load_config", "offlinerlkit.dynamics.rnn_dynamics",
    "offlinerlkit.dynamics.mujoco_oracle_dynamics",
)  # fmt: skip
BATCH_KEYS = ("observations", "actions", "rewards", "next_observations", "terminals")


def load(code: Path, kit: Path) -> SimpleNamespace:
    """Their repository lacks the SAC that it imports from OfflineRL-Kit."""
    policies = code / "offlinerlkit/policy", kit / "offlinerlkit/policy"
    for file in (policies[0] / "model_based/mobile.py", policies[1] / "model_free/sac.py"):
        if not file.is_file():
            raise MorecError(f"There is no {file}. Give clones of the two repositories.")
    package: Any = ModuleType("offlinerlkit.policy")  # its own __init__ imports what is missing
    package.__path__ = list(map(str, policies))
    sys.path.insert(0, str(code))
    sys.modules |= {name: MagicMock() for name in UNUSED} | {package.__name__: package}
    for name in ("base_policy", "model_free.sac", "model_based.mopo", "model_based.mobile"):
        own = vars(importlib.import_module(f"{package.__name__}.{name}"))
        vars(package).update({key: x for key, x in own.items() if key.endswith("Policy")})
    names = dict(vars(package))
    for name in ("modules", "nets", "dynamics", "utils.scaler"):
        names |= vars(importlib.import_module(f"offlinerlkit.{name}"))
    names |= vars(importlib.import_module("models.discriminator_ensemble_loader"))
    return SimpleNamespace(**names)


def _give(layers: Iterable[Any], weights: Iterable[tuple[Tensor, Tensor]]) -> None:
    for layer, (weight, bias) in zip(layers, weights, strict=True):
        is_single = isinstance(layer, nn.Linear)
        layer.weight.data.copy_(weight.T if is_single else weight)
        layer.bias.data.copy_(bias[0] if is_single else bias)


def _linear_layers(module: nn.Module) -> list[nn.Module]:
    return [x for x in module.modules() if isinstance(x, nn.Linear)]


def _reward(code: Any, case: Case) -> Any:
    """Their class loads itself from files that are not published, so it is filled in by hand."""
    ours, hidden = case.reward.discriminators, list(RewardSettings.hidden)
    activations = ["relu"] * len(hidden) + ["linear"]
    network = code.EnsembleGAILDiscrNet(ours.sizes[0], ours.count, hidden, activations)
    _give(network.model.model.layer_list, ours.layers)
    unscaled = SimpleNamespace(normalize_obs=np.array, normalize_act=np.array, norm_raw_obs=Tensor)
    reward = object.__new__(code.DiscriminatorEnsemble)

    def without_z(x: Tensor, change: Tensor) -> Tensor:
        return torch.cat([x[:, :OBS_DIM], x[:, OBS_DIM + 1 :], change], dim=1)

    vars(reward).update(
        discriminator=network, encoder=SimpleNamespace(encode=without_z), expert_data=unscaled,
        discriminator_restrain=SimpleNamespace(expert_data=unscaled, delta_input=True),
        learner_value_tensor=ours.levels[0], expert_value_tensor=ours.levels[1],
        mask_tensor=torch.arange(ours.count), max_expert_value=1.0, minimum_learner_value=0.0,
        device=torch.device("cpu"),
    )  # fmt: skip
    return reward


def dynamics(code: Any, case: Case, beta: float = BETA, min_reward: float = 0.6) -> Any:
    """With the settings of their launch scripts, but for the weight decay."""
    hidden, inputs = ModelSettings.hidden, case.model.inputs
    decays = [0.0] * (len(hidden) + 1)
    model = code.EnsembleDynamicsModel(OBS_DIM, ACTION_DIM, hidden, weight_decays=decays)
    _give([*model.backbones, model.output_layer], case.model.net.layers)
    return code.EnsembleDynamics(
        model, torch.optim.Adam(model.parameters()),
        code.StandardScaler(inputs.mean.numpy(), inputs.std.numpy()),
        lambda s, a, s_next: np.zeros((len(s), 1), bool), beta,
        dynamics_rewards=_reward(code, case), reward_use_type="select_elite",
        resample_num_in_transition=2, d_clip=1.0, reward_infer_batch_num=4,
        terminal_dynamics_reward=min_reward,
    )  # fmt: skip


def _critics(ours: MLP, theirs: Iterable[nn.Module]) -> None:
    for k, critic in enumerate(theirs):
        _give(_linear_layers(critic), [(weight[k], bias[k]) for weight, bias in ours.layers])


def policy(code: Any, case: Case, algo: str, min_reward: float = 0.6) -> Any:
    sac, settings = case.sac, case.sac.settings
    head = code.TanhDiagGaussian(settings.hidden[-1], ACTION_DIM, True, conditioned_sigma=True)
    actor = code.ActorProb(code.MLP(OBS_DIM, settings.hidden), head)
    *hidden, last = sac.actor.gaussian.net.layers
    _give(_linear_layers(actor), [*hidden, *zip(*(x.chunk(2, dim=1) for x in last), strict=True)])
    critics = nn.ModuleList(
        code.Critic(code.MLP(OBS_DIM + ACTION_DIM, settings.hidden))
        for _ in range(settings.critics)
    )
    _critics(sac.critics.net, critics)
    log_alpha, adam = torch.zeros(1, requires_grad=True), torch.optim.Adam
    alpha = -ACTION_DIM, log_alpha, adam([log_alpha], settings.alpha_lr)
    groups = critics if algo == "mopo" else [critics]
    optimisers = [adam(x.parameters(), settings.critic_lr) for x in groups]
    arguments = actor, *groups, adam(actor.parameters(), settings.actor_lr), *optimisers
    if algo == "mopo":
        own = code.MOPOPolicy(dynamics(code, case, BETA, min_reward), *arguments, alpha=alpha)
        own.critics, own.critics_old = list(critics), [own.critic1_old, own.critic2_old]
    else:
        world = dynamics(code, case, 0, min_reward)
        own = code.MOBILEPolicy(world, *arguments, alpha=alpha, penalty_coef=BETA)
    _critics(sac.targets.net, own.critics_old)
    return own


def mixed(batch: Iterable[Tensor], real: int) -> dict[str, dict[str, Tensor]]:
    columns = dict(zip(BATCH_KEYS, (x.view(len(x), -1) for x in batch), strict=True))
    parts = {"real": slice(real), "fake": slice(real, None)}
    return {name: {key: x[rows] for key, x in columns.items()} for name, rows in parts.items()}


def theirs(code: Any) -> Figures:
    case = Case()
    s, a, *_ = case.batch
    x, y = (z.expand(ModelSettings.members, -1, -1) for z in inputs_and_targets(case.batch))
    loss = dynamics(code, case).learn(case.model.inputs(x).numpy(), y.numpy())
    figures = {"the model's loss": np.array([loss])}
    world, learner = dynamics(code, case), policy(code, case, "mobile")
    with same_noise():
        s_next, r, ended, info = world.step(s.numpy(), a.numpy())
        figures["MOBILE's penalty"] = learner.compute_lcb(s, a).numpy().ravel()
    score = info["detail_data"]["dynamics_reward"].max(axis=0)
    figures |= fixed.step_figures(s_next, r, ended, score)
    for algo, critics in fixed.UPDATED:
        learner = policy(code, Case(critics), algo)
        with same_noise():
            for _ in range(fixed.UPDATES):
                learner.learn(mixed(case.batch, fixed.REAL_ROWS))
        live, slow = (
            torch.stack([critic(s, a) for critic in own])
            for own in (learner.critics, learner.critics_old)
        )
        mode, alpha = learner.actor(s).mode()[0], learner._alpha
        figures |= fixed.update_figures(
            algo, critics, actor=mode, critics=live, targets=slow, alpha=alpha
        )
    return figures

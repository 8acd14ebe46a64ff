"""SB3 models from settings, and the few things that differ between the algorithms."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.utils import ConstantSchedule
from stable_baselines3.common.vec_env import VecEnv
from torch import nn

from agents.config import TrainConfig, scheduled
from agents.shared_policy import SharedPolicy
from agents.training.groups import GroupBuffer
from agents.training.twins import TwinBuffer
from jcsmc_gym import Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import actions_for, observations_for
from jcsmc_gym.seeds import derive_seed

_ALGORITHMS: dict[str, Any] = {"ppo": PPO, "a2c": A2C, "sac": SAC, "td3": TD3}
_ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU, "silu": nn.SiLU}


def build_model(
    config: TrainConfig, env: VecEnv | None = None, shaped_for: tuple[Scenario, EnvOptions] | None = None
) -> BaseAlgorithm:
    """The untrained model of a run. The global generators are left as they were."""
    scenario, options = shaped_for or (config.widest, config.env)
    policy: dict[str, Any] = {"net_arch": list(config.hidden_units), "activation_fn": _ACTIVATIONS[config.activation]}
    keywords = dict(config.hyperparameters)
    if config.algorithm in ("ppo", "a2c"):
        policy["log_std_init"] = math.log(config.exploration[0])
    if config.twin_envs:
        keywords["rollout_buffer_class"] = TwinBuffer
    if config.group_size > 1:
        keywords |= {"rollout_buffer_class": GroupBuffer, "rollout_buffer_kwargs": {"group_size": config.group_size}}
    if config.policy == "shared":
        policy |= {"binary": config.env.offloading == "binary", "queues": options.queues}
        policy |= {"critic": config.group_size == 1, "optimizer_kwargs": {"eps": 1e-5, "fused": True}}
    if config.algorithm == "sac":
        keywords |= {"ent_coef": config.exploration[0], "target_entropy": 0.0}  # unused, but "auto" needs an env
    model = _ALGORITHMS[config.algorithm](
        SharedPolicy if config.policy == "shared" else "MlpPolicy",
        env,
        config.learning_rate[0],
        policy_kwargs=policy,
        device="cpu",
        _init_setup_model=False,
        **keywords,
    )
    if env is None:
        model.observation_space = observations_for(scenario, options).space
        model.action_space, model.n_envs = actions_for(scenario, options).space, 1
    with torch.random.fork_rng([]):
        torch.manual_seed(derive_seed(config.seed, "training"))
        model._setup_model()
    return model


def mean_action_network(model: Any) -> nn.Sequential:
    """The layers from an observation to the deterministic action, before clipping."""
    if isinstance(model, SAC):
        return nn.Sequential(*model.actor.latent_pi, model.actor.mu, nn.Tanh())
    if isinstance(model, TD3):
        return model.actor.mu
    return nn.Sequential(*model.policy.mlp_extractor.policy_net, model.policy.action_net)


def apply_schedules(model: Any, config: TrainConfig) -> float:
    """Set the learning rate and the exploration for the model's step count, and return the latter."""
    done = model.num_timesteps / config.total_steps
    rate, exploration = scheduled(config.learning_rate, done), scheduled(config.exploration, done)
    model.learning_rate, model.lr_schedule = rate, ConstantSchedule(rate)  # SB3's load reads the first
    if isinstance(model, SAC):
        model.ent_coef_tensor.fill_(exploration)
    elif isinstance(model, TD3):
        model.action_noise = _GaussianNoise(exploration, (model.n_envs, *model.action_space.shape))  # type: ignore[misc]
    else:
        model.policy.log_std.data.clamp_(max=math.log(exploration))
    return exploration


class _GaussianNoise(ActionNoise):
    """One draw for the whole batch; SB3's own loops over the envs."""

    def __init__(self, deviation: float, shape: tuple[int, ...]) -> None:
        self._deviation, self._shape = deviation, shape

    def __call__(self) -> NDArray[np.float32]:
        return self._deviation * torch.randn(self._shape).numpy()

    def reset(self, indices: Any = None) -> None:
        """Independent draws have no state."""

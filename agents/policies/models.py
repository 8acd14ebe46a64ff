"""SB3 models from settings, and the few things that differ between the algorithms."""

import math
import warnings
from importlib import import_module
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from numpy.typing import NDArray
from stable_baselines3 import SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.utils import ConstantSchedule
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from torch import nn

from agents.policies.shared import SharedPolicy, Sizes
from agents.policies.shared_tasks import SharedTaskPolicy, TaskSizes
from agents.training.config import TrainConfig, scheduled
from agents.training.grouped_envs import GroupBuffer
from agents.training.hyperparameters import FROM_CONTRIB
from agents.training.keywords import check_keywords, keywords_of, usable
from agents.training.paired_envs import PairedBuffer
from agents.training.user_values import PairedUserValueBuffer, UserValueBuffer, has_user_values
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import observations_for
from jcsmc_gym.seeds import derive_seed, global_generators

_ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU, "silu": nn.SiLU}
_GAUSSIAN, _ENTROPIC, _NOISY = ("ppo", "a2c", "recurrent-ppo"), ("sac", "tqc", "crossq"), ("td3", "ddpg")


def build_model(
    config: TrainConfig, env: VecEnv | None = None, shaped_for: tuple[Scenario, EnvOptions] | None = None
) -> BaseAlgorithm:
    """The untrained model of a run. The global generators are left as they were."""
    scenario, options = shaped_for or (config.largest_scenario, config.env)
    algorithm = algorithm_class(config)
    keywords: dict[str, Any] = {"learning_rate": config.learning_rate[0], "device": "cpu"}
    if config.twin_envs:
        keywords["rollout_buffer_class"] = PairedBuffer
    if by_user := env is not None and has_user_values(config):
        keywords["rollout_buffer_class"] = PairedUserValueBuffer if config.twin_envs else UserValueBuffer
    if config.group_size > 1:
        keywords |= {"rollout_buffer_class": GroupBuffer, "rollout_buffer_kwargs": {"group_size": config.group_size}}
    if config.base in _ENTROPIC:
        keywords["ent_coef"] = config.exploration[0]
    keywords |= usable(dict(config.hyperparameters), "hyperparameters")
    if isinstance(keywords.get("train_freq"), list):  # a file cannot hold the tuple that SB3 wants
        keywords["train_freq"] = tuple(keywords["train_freq"])
    policy = _policy_class(config, algorithm)
    spaces = _Spaces(observations_for(scenario, options).space, config.actions_for(scenario, options).space)
    with global_generators(derive_seed(config.seed, "training")), warnings.catch_warnings():
        if env is None:  # SB3 would warn of batch sizes for the one env that stands in
            warnings.filterwarnings("ignore", module="stable_baselines3|sb3_contrib")
        learns_in = DummyVecEnv([lambda: spaces]) if env is None else env
        policy_kwargs = _policy_keywords(config, policy, scenario, options)
        model = algorithm(policy, learns_in, policy_kwargs=policy_kwargs, **keywords)
    if by_user:
        model.policy.gives_user_values = True
    model.env = env
    return model


def algorithm_class(config: TrainConfig) -> Any:
    if isinstance(config.algorithm, CallableRef):
        return _checked(config.algorithm, "algorithm", BaseAlgorithm)
    try:
        library = import_module("sb3_contrib" if config.algorithm in FROM_CONTRIB else "stable_baselines3")
    except ImportError:
        raise InputError(
            f"algorithm: {config.algorithm} is in sb3-contrib; install that, or this package's 'contrib' extra"
        ) from None
    return getattr(library, config.algorithm_name)


def _policy_class(config: TrainConfig, algorithm: Any) -> Any:
    if isinstance(config.policy, CallableRef):
        return _checked(config.policy, "policy", BasePolicy)
    if config.policy == "shared":
        return SharedTaskPolicy if config.env.tasks else SharedPolicy
    plain = [kind for name, kind in algorithm.policy_aliases.items() if name.startswith("Mlp")]
    if not plain:
        raise InputError(f"policy: {config.algorithm} has no MlpPolicy; expected a policy class of your own")
    return plain[0]


def _checked(code: CallableRef, setting: str, base: type) -> Any:
    if not issubclass(code.get(setting), base):
        raise InputError(f"{setting}: expected a subclass of SB3's {base.__name__}, got {code}")
    return code.value


def _policy_keywords(config: TrainConfig, policy: type, scenario: Scenario, options: EnvOptions) -> dict[str, Any]:
    """Those of the config's settings that the class takes, and then the user's own."""
    keywords: dict[str, Any] = {"net_arch": list(config.hidden_units), "activation_fn": _ACTIVATIONS[config.activation]}
    if config.base in _GAUSSIAN:
        keywords["log_std_init"] = math.log(config.exploration[0])
    is_shared = issubclass(policy, SharedPolicy | SharedTaskPolicy)
    if is_shared and "features_extractor_class" in (config.policy_kwargs or {}):
        raise InputError("policy_kwargs: the shared policy takes no features_extractor_class; expected policy: mlp")
    if issubclass(policy, SharedTaskPolicy):
        keywords["sizes"] = list(TaskSizes.of(scenario, options))
    elif issubclass(policy, SharedPolicy):
        keywords["optimizer_kwargs"] = {"eps": 1e-5, "fused": True}
        keywords |= {"binary": options.offloading == "binary", "queues": options.queues}
        if (sizes := Sizes.of(scenario, options)) != Sizes():
            keywords["sizes"] = list(sizes)
        keywords["critic"] = config.group_size == 1
    own, taken = usable(config.policy_kwargs or {}, "policy_kwargs"), keywords_of(policy)
    check_keywords(policy, own, "policy_kwargs")
    return {key: value for key, value in keywords.items() if key in taken} | own


class _Spaces(gym.Env):
    """All that SB3 needs of an env to build a model."""

    def __init__(self, observation_space: gym.Space, action_space: gym.Space) -> None:
        self.observation_space, self.action_space = observation_space, action_space


def mean_action_network(model: Any) -> nn.Sequential:
    """The layers from an observation to the deterministic action, before clipping."""
    if isinstance(model, SAC):
        return nn.Sequential(*model.actor.latent_pi, model.actor.mu, nn.Tanh())
    if isinstance(model, TD3):
        return model.actor.mu
    return nn.Sequential(*model.policy.mlp_extractor.policy_net, model.policy.action_net)


def apply_schedules(model: Any, config: TrainConfig) -> float:
    """Set the learning rate and the exploration for the model's steps. Returns the latter; NaN if it has none."""
    done = model.num_timesteps / (config.schedule_steps or config.total_steps)
    rate, exploration = scheduled(config.learning_rate, done), scheduled(config.exploration, done)
    model.learning_rate, model.lr_schedule = rate, ConstantSchedule(rate)  # SB3's load reads the first
    if config.base in _ENTROPIC and "ent_coef" not in dict(config.hyperparameters):
        model.ent_coef_tensor.fill_(exploration)
    elif config.base in _NOISY and "action_noise" not in dict(config.hyperparameters):
        model.action_noise = _GaussianNoise(exploration, (model.n_envs, *model.action_space.shape))
    elif config.base == "dqn":
        model.exploration_schedule = ConstantSchedule(exploration)
    elif config.base in _GAUSSIAN and isinstance(getattr(model.policy, "log_std", None), torch.Tensor):
        model.policy.log_std.data.clamp_(max=math.log(exploration))
    else:
        return math.nan
    return exploration


class _GaussianNoise(ActionNoise):
    """One draw for the whole batch; SB3's own loops over the envs."""

    def __init__(self, deviation: float, shape: tuple[int, ...]) -> None:
        self._deviation, self._shape = deviation, shape

    def __call__(self) -> NDArray[np.float32]:
        return self._deviation * torch.randn(self._shape).numpy()

    def reset(self, indices: Any = None) -> None:
        """Independent draws have no state."""

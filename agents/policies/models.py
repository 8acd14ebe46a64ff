"""SB3 models from settings, and the few things that differ between the algorithms."""

import math
import warnings
from collections.abc import Iterable
from importlib import import_module
from typing import Any, TypeVar, cast

import gymnasium as gym
import numpy as np
import torch
from numpy.typing import NDArray
from stable_baselines3 import SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.utils import ConstantSchedule
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from torch import nn

from agents.policies.shared_base import SharedPolicyBase, shared_policy_of
from agents.training.config import TrainConfig, scheduled
from agents.training.grouped_envs import GroupBuffer
from agents.training.hyperparameters import FROM_CONTRIB
from agents.training.keywords import check_keywords, keywords_of, usable
from agents.training.paired_envs import PairedBuffer
from agents.training.user_values import PairedUserValueBuffer, UserValueBuffer, has_user_values
from baselines.evaluation.unwrap import EnvDescription
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import observations_for
from jcsmc_gym.seeds import derive_seed, global_generators

_ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU, "silu": nn.SiLU}
# The algorithms by what `exploration` means for them.
_WITH_STD = ("ppo", "a2c", "recurrent-ppo")
_WITH_ENTROPY_WEIGHT = ("sac", "tqc", "crossq")
_WITH_ACTION_NOISE = ("td3", "ddpg")

_Base = TypeVar("_Base")


def build_model(
    config: TrainConfig, env: VecEnv | None = None, shaped_for: EnvDescription | None = None
) -> BaseAlgorithm:
    """The untrained model of a run. The global generators are left as they were.

    Args:
        config: The run's settings.
        env: The envs that it learns in, or None if it only predicts.
        shaped_for: An env whose spaces the model is to have, in place of those of the config's largest scenario.
    """
    if shaped_for is None:
        scenario = config.largest_scenario
        options = config.env
    else:
        scenario = shaped_for.scenario
        options = shaped_for.options
    learns_user_values = env is not None and has_user_values(config)
    algorithm = _algorithm_class(config)
    keywords = _algorithm_keywords(config, learns_user_values)
    policy = _policy_class(config, algorithm)
    spaces = _Spaces(observations_for(scenario, options).space, config.actions_for(scenario, options).space)

    with global_generators(derive_seed(config.seed, "training")), warnings.catch_warnings():
        learns_in = env
        if learns_in is None:  # SB3 would warn of batch sizes for the one env that stands in
            warnings.filterwarnings("ignore", module="stable_baselines3|sb3_contrib")
            learns_in = DummyVecEnv([lambda: spaces])
        policy_kwargs = _policy_keywords(config, policy, scenario, options)
        model = algorithm(policy, learns_in, policy_kwargs=policy_kwargs, **keywords)
    if learns_user_values:
        cast(SharedPolicyBase, model.policy).gives_user_values = True
    model.env = env
    return model


def _algorithm_class(config: TrainConfig) -> type[BaseAlgorithm]:
    if isinstance(config.algorithm, CallableRef):
        return _own_subclass(config.algorithm, "algorithm", BaseAlgorithm)  # type: ignore[type-abstract]
    library_name = "sb3_contrib" if config.algorithm in FROM_CONTRIB else "stable_baselines3"
    try:
        library = import_module(library_name)
    except ImportError:
        raise InputError(
            f"algorithm: {config.algorithm} is in sb3-contrib; install that, or this package's 'contrib' extra"
        ) from None
    return getattr(library, config.algorithm_name)


def _algorithm_keywords(config: TrainConfig, learns_user_values: bool) -> dict[str, Any]:
    """The keywords that follow from the config's settings, and then its hyperparameters."""
    keywords: dict[str, Any] = {"learning_rate": config.learning_rate[0], "device": "cpu"}
    if config.group_size > 1:
        keywords["rollout_buffer_class"] = GroupBuffer
        keywords["rollout_buffer_kwargs"] = {"group_size": config.group_size}
    elif learns_user_values and config.twin_envs:
        keywords["rollout_buffer_class"] = PairedUserValueBuffer
    elif learns_user_values:
        keywords["rollout_buffer_class"] = UserValueBuffer
    elif config.twin_envs:
        keywords["rollout_buffer_class"] = PairedBuffer
    if config.base in _WITH_ENTROPY_WEIGHT:
        keywords["ent_coef"] = config.exploration[0]
    keywords |= usable(dict(config.hyperparameters), "hyperparameters")
    if isinstance(keywords.get("train_freq"), list):  # a file cannot hold the tuple that SB3 wants
        keywords["train_freq"] = tuple(keywords["train_freq"])
    return keywords


def _policy_class(config: TrainConfig, algorithm: type[BaseAlgorithm]) -> type[BasePolicy]:
    if isinstance(config.policy, CallableRef):
        return _own_subclass(config.policy, "policy", BasePolicy)  # type: ignore[type-abstract]
    if config.policy == "shared":
        return shared_policy_of(config.env)
    for name, policy in algorithm.policy_aliases.items():
        if name.startswith("Mlp"):
            return policy
    raise InputError(f"policy: {config.algorithm} has no MlpPolicy; expected a policy class of your own")


def _own_subclass(code: CallableRef, setting: str, base: type[_Base]) -> type[_Base]:
    """The user's class for a setting, which must extend this class of SB3."""
    own_class = code.get(setting)
    if not issubclass(own_class, base):
        raise InputError(f"{setting}: expected a subclass of SB3's {base.__name__}, got {code}")
    return own_class


def _policy_keywords(
    config: TrainConfig, policy: type[BasePolicy], scenario: Scenario, options: EnvOptions
) -> dict[str, Any]:
    """Those of the config's settings that the class takes, and then the user's own."""
    policy_kwargs = config.policy_kwargs or {}
    if issubclass(policy, SharedPolicyBase) and "features_extractor_class" in policy_kwargs:
        raise InputError("policy_kwargs: the shared policy takes no features_extractor_class; expected policy: mlp")

    keywords: dict[str, Any] = {"net_arch": list(config.hidden_units), "activation_fn": _ACTIVATIONS[config.activation]}
    if config.base in _WITH_STD:
        keywords["log_std_init"] = math.log(config.exploration[0])
    if issubclass(policy, SharedPolicyBase):
        keywords |= policy.keywords_for(scenario, options, needs_critic=config.group_size == 1)

    own_keywords = usable(policy_kwargs, "policy_kwargs")
    check_keywords(policy, own_keywords, "policy_kwargs")
    taken = keywords_of(policy)
    return {key: value for key, value in keywords.items() if key in taken} | own_keywords


class _Spaces(gym.Env):
    """All that SB3 needs of an env to build a model."""

    def __init__(self, observation_space: gym.Space, action_space: gym.Space) -> None:
        self.observation_space = observation_space
        self.action_space = action_space


def mean_action_network(model: BaseAlgorithm) -> nn.Sequential:
    """The layers from an observation to the deterministic action, before clipping."""
    if isinstance(model, SAC):
        return nn.Sequential(*model.actor.latent_pi, model.actor.mu, nn.Tanh())
    if isinstance(model, TD3):
        return model.actor.mu
    policy = cast(ActorCriticPolicy, model.policy)
    return nn.Sequential(*policy.mlp_extractor.policy_net, policy.action_net)


def apply_schedules(model: Any, config: TrainConfig) -> float:
    """Set the learning rate and the exploration for the model's steps, in the attributes that its algorithm has.

    Returns:
        The exploration, or NaN if it has no effect on this model.
    """
    share_done = model.num_timesteps / (config.schedule_steps or config.total_steps)
    learning_rate = scheduled(config.learning_rate, share_done)
    model.lr_schedule = ConstantSchedule(learning_rate)
    model.learning_rate = learning_rate  # SB3's load reads this one

    exploration = scheduled(config.exploration, share_done)
    hyperparameters = dict(config.hyperparameters)
    if config.base in _WITH_ENTROPY_WEIGHT and "ent_coef" not in hyperparameters:
        model.ent_coef_tensor.fill_(exploration)
    elif config.base in _WITH_ACTION_NOISE and "action_noise" not in hyperparameters:
        model.action_noise = _GaussianNoise(exploration, (model.n_envs, *model.action_space.shape))
    elif config.base == "dqn":
        model.exploration_schedule = ConstantSchedule(exploration)
    elif config.base in _WITH_STD and isinstance(getattr(model.policy, "log_std", None), torch.Tensor):
        model.policy.log_std.data.clamp_(max=math.log(exploration))
    else:
        return math.nan
    return exploration


class _GaussianNoise(ActionNoise):
    """Action noise that is drawn for the whole batch at once. SB3's own loops over the envs."""

    def __init__(self, deviation: float, shape: tuple[int, ...]) -> None:
        self._deviation = deviation
        self._shape = shape

    def __call__(self) -> NDArray[np.float32]:
        return self._deviation * torch.randn(self._shape).numpy()

    def reset(self, indices: Iterable[int] | None = None) -> None:
        """Do nothing, since independent draws have no state."""

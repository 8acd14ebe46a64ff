"""Each algorithm's settings, by SB3's names, with defaults for an action that affects only its own slot."""

from typing import Annotated, Any

from pydantic import Field

from jcsmc_gym.config.fields import Count, Flag, Number
from jcsmc_gym.config.settings import Settings

Positive = Annotated[Number, Field(gt=0, le=1e6)]
Share = Annotated[Number, Field(ge=0, le=1)]
Size = Annotated[Count, Field(ge=1, le=100_000_000)]


class _OnPolicy(Settings):
    gamma: Share = 0
    gae_lambda: Share = 0.9
    n_steps: Size = 16
    vf_coef: Annotated[Number, Field(ge=0)] = 0.5
    ent_coef: Annotated[Number, Field(ge=0)] = 0
    max_grad_norm: Positive = 0.5
    normalize_advantage: Flag = True


class _PPO(_OnPolicy):
    batch_size: Annotated[Size, Field(ge=2)] = 1024
    n_epochs: Size = 4
    clip_range: Positive = 0.2


class _A2C(_OnPolicy):
    use_rms_prop: Flag = False


class _Replaying(Settings):
    gamma: Share = 0
    batch_size: Size = 256
    buffer_size: Size = 200_000
    learning_starts: Annotated[Count, Field(ge=0)] = 5000
    train_freq: Size = 1
    gradient_steps: Size = 4


class _OffPolicy(_Replaying):
    tau: Annotated[Share, Field(gt=0)] = 0.005


class _TD3(_OffPolicy):
    policy_delay: Size = 2


class _TQC(_OffPolicy):
    top_quantiles_to_drop_per_net: Annotated[Count, Field(ge=0, le=24)] = 2


class _CrossQ(_Replaying):
    policy_delay: Size = 3


class _DQN(_Replaying):
    target_update_interval: Size = 10_000
    max_grad_norm: Positive = 10


# By algorithm: the name of its class, and its settings.
BUILT_IN: dict[str, tuple[str, type[Settings]]] = {
    "ppo": ("PPO", _PPO),
    "a2c": ("A2C", _A2C),
    "sac": ("SAC", _OffPolicy),
    "td3": ("TD3", _TD3),
    "ddpg": ("DDPG", _OffPolicy),
    "dqn": ("DQN", _DQN),
    "tqc": ("TQC", _TQC),
    "crossq": ("CrossQ", _CrossQ),
    "recurrent-ppo": ("RecurrentPPO", _PPO),
}
FROM_CONTRIB = ("tqc", "crossq", "recurrent-ppo")


def base_of(algorithm: Any) -> str | None:
    """The built-in algorithm that a class is or extends."""
    by_class = {class_name: name for name, (class_name, _) in BUILT_IN.items()}
    parents = getattr(algorithm, "__mro__", ())
    ours = [each for each in parents if each.__module__.startswith(("stable_baselines3.", "sb3_contrib."))]
    return next((by_class[each.__name__] for each in ours if each.__name__ in by_class), None)

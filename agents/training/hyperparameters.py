"""Each algorithm's settings, by SB3's names, with defaults for an action that affects only its own slot."""

from typing import Annotated, Any, NamedTuple

from pydantic import Field

from agents.training.keywords import check_keywords, keywords_of, storable
from jcsmc_gym.config.callable_ref import CallableRef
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


class Algorithm(NamedTuple):
    """An algorithm that a config can name."""

    class_name: str  # in SB3 or sb3-contrib
    hyperparameters: type[Settings]


BUILT_IN = {
    "ppo": Algorithm("PPO", _PPO),
    "a2c": Algorithm("A2C", _A2C),
    "sac": Algorithm("SAC", _OffPolicy),
    "td3": Algorithm("TD3", _TD3),
    "ddpg": Algorithm("DDPG", _OffPolicy),
    "dqn": Algorithm("DQN", _DQN),
    "tqc": Algorithm("TQC", _TQC),
    "crossq": Algorithm("CrossQ", _CrossQ),
    "recurrent-ppo": Algorithm("RecurrentPPO", _PPO),
}
FROM_CONTRIB = ("tqc", "crossq", "recurrent-ppo")
_SET_BY_THE_RUN = {"policy", "env", "learning_rate", "policy_kwargs", "seed", "device"}


def base_of(algorithm: type | None) -> str | None:
    """The built-in algorithm that a class is or extends."""
    if algorithm is None:
        return None
    names_by_class = {built_in.class_name: name for name, built_in in BUILT_IN.items()}
    for parent in algorithm.__mro__:
        is_from_sb3 = parent.__module__.startswith(("stable_baselines3.", "sb3_contrib."))
        if is_from_sb3 and parent.__name__ in names_by_class:
            return names_by_class[parent.__name__]
    return None


def checked_hyperparameters(algorithm: str | CallableRef, given: dict[str, Any]) -> Settings | dict[str, Any]:
    """The given values with the algorithm's defaults. For a class of the user's, they stay a dict."""
    if not isinstance(algorithm, CallableRef):
        return BUILT_IN[algorithm].hyperparameters(**given)
    values = storable(given)
    own_class = algorithm.value
    if own_class is None:  # only its name is known
        return values
    set_twice = set(values) & _SET_BY_THE_RUN
    if set_twice:
        raise ValueError(f"{set_twice.pop()}: the run sets it; see the keys beside hyperparameters")
    check_keywords(own_class, values, "hyperparameters")
    return _defaults_for(own_class) | values


def _defaults_for(own_class: type) -> dict[str, Any]:
    """The defaults of the built-in algorithm that a class extends, as far as the class takes them."""
    defaults: dict[str, Any] = {"gamma": 0.0}
    base = base_of(own_class)
    if base is not None:
        defaults = dict(BUILT_IN[base].hyperparameters())
    taken = keywords_of(own_class)
    return {key: value for key, value in defaults.items() if key in taken}

"""The settings of a training run. docs/training.md describes each."""

from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import model_validator

from agents.policies.compatibility import incompatibilities
from agents.training.config_fields import TrainFields
from agents.training.config_rules import check_rules
from agents.training.hyperparameters import BUILT_IN
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.family import Family
from jcsmc_gym.config.fields import is_none
from jcsmc_gym.config.reader import fold_keys
from jcsmc_gym.config.settings import Settings, Source
from jcsmc_gym.envs.options import EnvOptions


class TrainConfig(TrainFields):
    """The settings of a training run. docs/training.md lists the defaults.

    Attributes:
        algorithm: "ppo", "a2c", "sac", "td3", "ddpg", "dqn", "tqc", "crossq", "recurrent-ppo", or a class of yours.
        scenario: The system to train in.
        family: A distribution of scenarios to train on, or None.
        env: The keywords of `JCSMCEnv`, such as `offloading`, `beam` and `reward`.
        channels: A file to replay or a function that draws channels. With None, the scenario's fading is used.
        offloading_only: "discrete" or "multi-binary" if the agent chooses only each user's tier, and otherwise None.
        beam_solver: The solver that then finds the beamformer.
        seed: The seed of the network and of the training slots.
        total_steps: The number of env steps, which is rounded up to whole rollouts.
        n_envs: The number of envs that step together.
        policy: "mlp", "shared" for a network whose weights all users share, or a policy class of yours.
        policy_kwargs: More keywords for the policy class.
        hidden_units: The widths of the hidden layers.
        activation: "tanh", "relu" or "silu".
        learning_rate: One value, or the first and the last value of a geometric schedule.
        exploration: Likewise for the amount of exploration, whose meaning depends on the algorithm.
        schedule_steps: The length of both schedules in steps. The default is `total_steps`.
        twin_envs: Whether envs come in pairs with common random numbers, whose advantages are subtracted.
        group_size: The number of envs that share their slots. If it is above 1, an action's advantage is its reward
            minus the mean of these envs.
        reward_gain: The factor by which the centred reward is multiplied for the learner.
        hyperparameters: The algorithm's own keywords, by SB3's names.
        warm_start_slots: The number of slots on which the policy first imitates `optimum`.
        eval_every_steps: The steps between validations. The default is a 20th of the total.
        eval_slots: The number of validation slots, on which the best model is chosen.
        eval_baselines: The baselines that TensorBoard shows beside the agent. "paper" is WMMSE-AO or ADMM-AO.
        reference: What the validation score is a share of: a baseline, or the label of one of `eval_policies`. The
            default is that of `evaluate`.
        checkpoint_every_steps: The steps between checkpoints. The default is a 20th of the total.

    Raises:
        InputError: If a key is unknown, a value is out of range, or two values contradict each other.

    Example:
        >>> TrainConfig.load("ppo-partial", total_steps=100_000, **{"scenario.n_users": 4}).scenario.n_users
        4
    """

    _preset_folder: ClassVar[str] = "agents"

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        check_rules(self)
        return self

    def check_fit(self, scenario: Scenario, env: EnvOptions) -> None:
        """Check that an env's observations and actions mean what they meant in training.

        Args:
            scenario: The env's scenario.
            env: The env's options.

        Raises:
            InputError: If they differ. The message names the difference.
        """
        differences = incompatibilities(self, scenario, env)
        if differences:
            raise InputError(f"the agent does not fit the env: {'; '.join(differences)}")

    @classmethod
    def _dotted_keys(cls) -> Iterator[str]:
        yield from super()._dotted_keys()
        keys: list[str] = []
        for algorithm in BUILT_IN.values():
            keys += [key for key in algorithm.hyperparameters.model_fields if key not in keys]
        for key in keys:
            yield f"hyperparameters.{key}"

    @classmethod
    def _build(cls, values: dict[str, Any], overrides: Mapping[str, Any], folder: Path) -> Self:
        config = super()._build(values, overrides, folder)
        if config.family is not None:  # in the finished scenario, a default that was asked for looks like any other
            dotted_keys = [key.lower().removeprefix("scenario.") for key in overrides if "." in key]
            config.family.check_unset(dotted_keys)
        return config

    @classmethod
    def _resolve(cls, values: dict[str, Any], folder: Path) -> dict[str, Any]:
        resolved = dict(values)
        scenario = values.get("scenario")
        if isinstance(scenario, str | PathLike | Mapping):
            resolved["scenario"] = _load_section("scenario", Scenario, scenario, folder)
        family = values.get("family")
        if isinstance(family, str | PathLike | Mapping) and not is_none(family):
            resolved["family"] = _load_section("family", Family, family, folder)
        channels = values.get("channels")
        if isinstance(channels, str | PathLike | Mapping) and not is_none(channels) and not CallableRef.of(channels):
            resolved["channels"] = _channel_file_keys(channels, folder)
        return resolved


def _load_section(key: str, kind: type[Settings], source: Source, folder: Path) -> Settings:
    """A section from a mapping, a preset, or a file whose path is relative to the config's folder."""
    if not isinstance(source, Mapping) and Path(source).suffix:
        source = folder / source
    try:
        return kind.load(source)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _channel_file_keys(channels: Source, folder: Path) -> dict[str, Any]:
    """The keys of a `ChannelFile`, with its path taken as relative to the config's folder."""
    keys: dict[str, Any] = {"path": channels}
    if isinstance(channels, Mapping):
        keys = fold_keys(channels.items())
    if isinstance(keys.get("path"), str | PathLike):
        keys["path"] = folder / Path(keys["path"]).expanduser()
    return keys


def scheduled(schedule: tuple[float, ...], share_done: float) -> float:
    """The value of a geometric schedule when this share of it is over."""
    first = schedule[0]
    last = schedule[-1]
    return first * (last / first) ** min(share_done, 1.0)

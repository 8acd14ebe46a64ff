"""The settings of a training run. docs/training.md describes each."""

from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from agents.policies.compatibility import incompatibilities, largest_in
from agents.training.config_rules import check_rules
from agents.training.hyperparameters import BUILT_IN, Positive, Size, base_of
from agents.training.keywords import check_keywords, keywords_of, storable
from jcsmc_gym import InputError, Scenario, limits
from jcsmc_gym.config.callable_ref import BY_NAME, CallableRef
from jcsmc_gym.config.family import Family
from jcsmc_gym.config.fields import ANY_CASE, ONE_OR_MORE, Count, Flag, is_none
from jcsmc_gym.config.reader import fold_keys
from jcsmc_gym.config.settings import NestedSettings, Settings
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import ChannelFile
from jcsmc_gym.envs.spaces import actions_for

Steps = Annotated[Count, Field(ge=1, le=10**12)]
# One value, or the first and the last of a geometric schedule.
Schedule = Annotated[tuple[Positive, ...], Field(min_length=1, max_length=2), ONE_OR_MORE]


def _one_of(*names: str) -> AfterValidator:
    """One of these names, or a class of the user's."""

    def check(given: Any) -> str | CallableRef:
        name = str(given).strip().lower()
        if code := CallableRef.of(given):
            if not isinstance(code.value, type | None):
                raise ValueError(f"expected a class, got {given!r}")
            return code
        if name not in names:
            raise ValueError(f"expected one of {', '.join(names)}, or a class of your own; got {given!r}")
        return name

    return AfterValidator(check)


def _file_or_function(given: Any) -> ChannelFile | CallableRef | None:
    if given is None or isinstance(given, ChannelFile):
        return given
    if not (CallableRef.of(given) or isinstance(given, Mapping)):
        raise ValueError(f"expected a file or a function, got {type(given).__name__}")
    return CallableRef.of(given) or ChannelFile(**given)


class TrainConfig(NestedSettings):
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
        checkpoint_every_steps: The steps between checkpoints. The default is a 20th of the total.

    Raises:
        InputError: If a key is unknown, a value is out of range, or two values contradict each other.

    Example:
        >>> TrainConfig.load("ppo-partial", total_steps=100_000, **{"scenario.n_users": 4}).scenario.n_users
        4
    """

    _preset_folder: ClassVar[str] = "agents"

    algorithm: Annotated[Any, _one_of(*BUILT_IN), BY_NAME] = "ppo"
    scenario: Scenario = Scenario()
    family: Family | None = None
    env: EnvOptions = EnvOptions()
    channels: Annotated[Any, AfterValidator(_file_or_function), BY_NAME] = None
    offloading_only: Annotated[Literal["discrete", "multi-binary"], ANY_CASE] | None = None
    beam_solver: str = "structured-search"
    seed: Annotated[Count, Field(ge=0, lt=2**63)] = 0
    total_steps: Steps = 1_000_000
    n_envs: Annotated[Count, Field(ge=1, le=limits.ENVS)] = 256
    policy: Annotated[Any, _one_of("mlp", "shared"), BY_NAME] = "mlp"
    policy_kwargs: Annotated[dict[str, Any], AfterValidator(storable), BY_NAME] | None = None
    hidden_units: Annotated[tuple[Size, ...], Field(min_length=1, max_length=16), ONE_OR_MORE] = (128, 128)
    activation: Annotated[Literal["tanh", "relu", "silu"], ANY_CASE] = "tanh"
    learning_rate: Schedule = (1e-3, 1e-4)
    exploration: Schedule = (0.3, 0.03)
    schedule_steps: Steps | None = None
    twin_envs: Flag = False
    group_size: Annotated[Count, Field(ge=1, le=limits.ENVS)] = 1
    reward_gain: Positive = 10
    hyperparameters: Annotated[Any, BY_NAME] = None
    warm_start_slots: Annotated[Count, Field(ge=0, le=limits.SLOTS)] = 0
    eval_every_steps: Steps | None = None
    eval_slots: Annotated[Count, Field(ge=1, le=limits.SLOTS)] = 500
    eval_baselines: Annotated[tuple[str, ...], ONE_OR_MORE] = ("heuristic",)
    checkpoint_every_steps: Steps | None = None

    @field_validator("env")
    @classmethod
    def _for_sections(cls, env: EnvOptions, info: ValidationInfo) -> EnvOptions:
        """A scenario that describes queues or tasks is trained on the environment that has them."""
        scenario, family = info.data.get("scenario"), info.data.get("family")
        if (scenario and scenario.tasks) or (family and family.has_tasks):
            return EnvOptions.load({key: getattr(env, key) for key in env.model_fields_set} | {"tasks": True})
        described = (scenario and scenario.queue) or (family and family.has_queue)
        return env.replace(queues=True) if described else env

    @field_validator("hyperparameters", mode="before")
    @classmethod
    def _for_algorithm(cls, values: Any, info: ValidationInfo) -> Settings | dict[str, Any]:
        if not isinstance(values, Mapping | Settings | None):
            raise ValueError(f"expected `key: value` settings, got {values!r}")
        algorithm, values = info.data.get("algorithm", "ppo"), dict(values or {})
        if not isinstance(algorithm, CallableRef):
            return BUILT_IN[algorithm][1](**values)
        values = storable(values)
        if algorithm.value is not None:
            if set_elsewhere := set(values) & {"policy", "env", "learning_rate", "policy_kwargs", "seed", "device"}:
                raise ValueError(f"{set_elsewhere.pop()}: the run sets it; see the keys beside hyperparameters")
            check_keywords(algorithm.value, values, "hyperparameters")
            base, taken = base_of(algorithm.value), keywords_of(algorithm.value)
            defaults = dict(BUILT_IN[base][1]()) if base else {"gamma": 0.0}
            values = {key: value for key, value in defaults.items() if key in taken} | values
        return values

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        check_rules(self)
        return self

    @property
    def base(self) -> str | None:
        """The built-in algorithm that this one is or extends."""
        return base_of(self.algorithm.value) if isinstance(self.algorithm, CallableRef) else self.algorithm

    @property
    def algorithm_name(self) -> str:
        """The name of the algorithm's class, such as "PPO"."""
        return self.algorithm.attribute if isinstance(self.algorithm, CallableRef) else BUILT_IN[self.algorithm][0]

    @property
    def is_plain(self) -> bool:
        """Whether the deterministic action is that of a plain stack of layers."""
        usual = self.policy == "mlp" and not self.policy_kwargs and self.offloading_only is None
        return usual and self.algorithm in ("ppo", "a2c", "sac", "td3", "ddpg")

    def actions_for(self, scenario: Scenario, env: EnvOptions) -> ActionMapping:
        """Make the action mapping of an agent with these settings.

        Args:
            scenario: The system that it acts in.
            env: The env's options.

        Returns:
            The mapping from the agent's actions to decisions.
        """
        if self.offloading_only is None:
            return actions_for(scenario, env)
        from baselines.offloading_actions import TierActions

        return TierActions(self.offloading_only, self.beam_solver, scenario, env)

    @property
    def largest_scenario(self) -> Scenario:
        """The scenario or, for a family, one with the longest observation and action."""
        return self.scenario if self.family is None else largest_in(self.family, self.scenario)

    @property
    def widest(self) -> Scenario:
        """Another name for `largest_scenario`."""
        return self.largest_scenario

    def check_fit(self, scenario: Scenario, env: EnvOptions) -> None:
        """Check that an env's observations and actions mean what they meant in training.

        Args:
            scenario: The env's scenario.
            env: The env's options.

        Raises:
            InputError: If they differ. The message names the difference.
        """
        if differences := incompatibilities(self, scenario, env):
            raise InputError(f"the agent does not fit the env: {'; '.join(differences)}")

    @classmethod
    def _dotted_keys(cls) -> Iterator[str]:
        yield from super()._dotted_keys()
        yield from {f"hyperparameters.{key}": None for _, own in BUILT_IN.values() for key in own.model_fields}

    @classmethod
    def _build(cls, values: dict[str, Any], overrides: Mapping[str, Any], folder: Path) -> Self:
        config = super()._build(values, overrides, folder)
        if config.family is not None:  # once in the scenario, a default that was asked for does not show
            config.family.check_unset(key.lower().removeprefix("scenario.") for key in overrides if "." in key)
        return config

    @classmethod
    def _resolve(cls, values: dict[str, Any], folder: Path) -> dict[str, Any]:
        kind: type[Settings]
        for key, kind in (("scenario", Scenario), ("family", Family)):
            source = values.get(key)
            if isinstance(source, str | PathLike | Mapping) and not (key == "family" and is_none(source)):
                beside = not isinstance(source, Mapping) and Path(source).suffix
                try:
                    values = values | {key: kind.load(folder / source if beside else source)}  # type: ignore[operator]
                except InputError as error:
                    raise InputError(f"{key}: {error}") from None
        channels = values.get("channels")
        if isinstance(channels, str | PathLike | Mapping) and not is_none(channels) and not CallableRef.of(channels):
            file = fold_keys(channels.items()) if isinstance(channels, Mapping) else {"path": channels}
            if isinstance(file.get("path"), str | PathLike):
                file["path"] = folder / Path(file["path"]).expanduser()
            values = values | {"channels": file}
        return values


def scheduled(schedule: tuple[float, ...], done: float) -> float:
    """The value when the share `done` of training is over."""
    return schedule[0] * (schedule[-1] / schedule[0]) ** min(done, 1.0)

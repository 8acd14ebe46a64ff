"""The fields of a training config, each checked by itself, and what follows from them. `TrainConfig` documents them."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, ValidationInfo, field_validator

from agents.training.hyperparameters import BUILT_IN, Positive, Size, base_of, checked_hyperparameters
from agents.training.keywords import storable
from jcsmc_gym import Scenario, limits
from jcsmc_gym.config.callable_ref import BY_NAME, CallableRef
from jcsmc_gym.config.family import Family
from jcsmc_gym.config.fields import ANY_CASE, ONE_OR_MORE, Count, Flag
from jcsmc_gym.config.settings import NestedSettings, Settings
from jcsmc_gym.dynamics.estimation import has_perfect_csi
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.options import EnvOptions, described_problem
from jcsmc_gym.envs.recording import ChannelFile
from jcsmc_gym.envs.spaces import actions_for
from jcsmc_gym.registry import DEFAULT

Steps = Annotated[Count, Field(ge=1, le=10**12)]
# One value, or the first and the last of a geometric schedule.
Schedule = Annotated[tuple[Positive, ...], Field(min_length=1, max_length=2), ONE_OR_MORE]


def _name_or_class(*names: str) -> AfterValidator:
    """A check that takes one of these names, or a class of the user's."""

    def check(given: object) -> str | CallableRef:
        code = CallableRef.of(given)
        if code is not None:
            if not isinstance(code.value, type | None):
                raise ValueError(f"expected a class, got {given!r}")
            return code
        name = str(given).strip().lower()
        if name not in names:
            raise ValueError(f"expected one of {', '.join(names)}, or a class of your own; got {given!r}")
        return name

    return AfterValidator(check)


def _file_or_function(given: object) -> ChannelFile | CallableRef | None:
    if given is None or isinstance(given, ChannelFile):
        return given
    function = CallableRef.of(given)
    if function is not None:
        return function
    if isinstance(given, Mapping):
        return ChannelFile(**given)
    raise ValueError(f"expected a file or a function, got {type(given).__name__}")


class TrainFields(NestedSettings):
    """A training config before the rules that relate its fields to each other have been applied."""

    # Pydantic cannot check a `CallableRef`, so the fields that may hold one are `Any`, and their validators do it.
    algorithm: Annotated[Any, _name_or_class(*BUILT_IN), BY_NAME] = "ppo"
    scenario: Scenario = Scenario()
    family: Family | None = None
    env: EnvOptions = EnvOptions()
    channels: Annotated[Any, AfterValidator(_file_or_function), BY_NAME] = None
    offloading_only: Annotated[Literal["discrete", "multi-binary"], ANY_CASE] | None = None
    beam_solver: str = "structured-search"
    seed: Annotated[Count, Field(ge=0, lt=2**63)] = 0
    total_steps: Steps = 1_000_000
    n_envs: Annotated[Count, Field(ge=1, le=limits.ENVS)] = 256
    policy: Annotated[Any, _name_or_class("mlp", "shared"), BY_NAME] = "mlp"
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
    reference: str | None = None
    checkpoint_every_steps: Steps | None = None

    @field_validator("env")
    @classmethod
    def _for_sections(cls, env: EnvOptions, info: ValidationInfo) -> EnvOptions:
        """A scenario that has a section for queues or for another problem is trained on the env that has them."""
        scenario = info.data.get("scenario")
        family = info.data.get("family")
        problem = described_problem(scenario, family)
        if problem != DEFAULT:
            given_options = {key: getattr(env, key) for key in env.model_fields_set}
            return EnvOptions.load(given_options | {problem: True})
        if (scenario and scenario.queue) or (family and family.has_queue):
            return env.replace(queues=True)
        return env

    @field_validator("hyperparameters", mode="before")
    @classmethod
    def _for_algorithm(cls, values: object, info: ValidationInfo) -> Settings | dict[str, Any]:
        if not isinstance(values, Mapping | Settings | None):
            raise ValueError(f"expected `key: value` settings, got {values!r}")
        return checked_hyperparameters(info.data.get("algorithm", "ppo"), dict(values or {}))

    @property
    def base(self) -> str | None:
        """The built-in algorithm that this one is or extends."""
        if isinstance(self.algorithm, CallableRef):
            return base_of(self.algorithm.value)
        return self.algorithm

    @property
    def algorithm_name(self) -> str:
        """The name of the algorithm's class, such as "PPO"."""
        if isinstance(self.algorithm, CallableRef):
            return self.algorithm.attribute
        return BUILT_IN[self.algorithm].class_name

    @property
    def is_plain(self) -> bool:
        """Whether the deterministic action is that of a plain stack of layers."""
        has_usual_policy = self.policy == "mlp" and not self.policy_kwargs and self.offloading_only is None
        return has_usual_policy and self.algorithm in ("ppo", "a2c", "sac", "td3", "ddpg")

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
        if self.family is None:
            return self.scenario
        return _largest_in(self.family, self.scenario)

    @property
    def widest(self) -> Scenario:
        """Another name for `largest_scenario`."""
        return self.largest_scenario


@lru_cache(8)
def _largest_in(family: Family, base: Scenario) -> Scenario:
    """A scenario with the family's most users and, if any of it has imperfect CSI, a margin among its actions."""
    scenarios = family.extremes(base)
    largest = max(scenarios, key=lambda scenario: (scenario.n_users, scenario.n_antennas))
    needs_margin = any(not has_perfect_csi(scenario) for scenario in scenarios)
    if needs_margin and has_perfect_csi(largest):
        return largest.replace(csi_error_variance=1)
    return largest

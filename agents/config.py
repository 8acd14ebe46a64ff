"""The settings of a training run. docs/training.md describes each."""

import json
from collections.abc import Mapping
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from agents.hyperparameters import BUILT_IN, Positive, Size, base_of
from agents.keywords import check_keywords, keywords_of, storable
from jcsmc_gym import InputError, Scenario, limits
from jcsmc_gym.config.code import BY_NAME, Code
from jcsmc_gym.config.fields import ANY_CASE, ONE_OR_MORE, Count, Flag, is_none
from jcsmc_gym.config.reader import fold_keys
from jcsmc_gym.config.settings import Settings
from jcsmc_gym.dynamics.estimation import knows_truth
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import ChannelFile
from jcsmc_gym.envs.spaces import actions_for, observations_for
from jcsmc_gym.system.family import Family
from jcsmc_gym.system.scenario import check_batch

Steps = Annotated[Count, Field(ge=1, le=10**12)]
# One value, or the first and the last of a geometric schedule.
Schedule = Annotated[tuple[Positive, ...], Field(min_length=1, max_length=2), ONE_OR_MORE]


def _one_of(*names: str) -> AfterValidator:
    """One of these names, or a class of the user's."""

    def check(given: Any) -> str | Code:
        name = str(given).strip().lower()
        if code := Code.of(given):
            if not isinstance(code.value, type | None):
                raise ValueError(f"expected a class, got {given!r}")
            return code
        if name not in names:
            raise ValueError(f"expected one of {', '.join(names)}, or a class of your own; got {given!r}")
        return name

    return AfterValidator(check)


def _file_or_function(given: Any) -> ChannelFile | Code | None:
    if given is None or isinstance(given, ChannelFile):
        return given
    if not (Code.of(given) or isinstance(given, Mapping)):
        raise ValueError(f"expected a file or a function, got {type(given).__name__}")
    return Code.of(given) or ChannelFile(**given)


class TrainConfig(Settings):
    """What `train` does. `TrainConfig.load` takes a file, a mapping or a preset such as "ppo-partial"."""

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
    schedule_steps: Steps | None = None  # None: the total
    twin_envs: Flag = False
    group_size: Annotated[Count, Field(ge=1, le=limits.ENVS)] = 1
    reward_gain: Positive = 10
    hyperparameters: Annotated[Any, BY_NAME] = None  # the algorithm's `Settings`, or keywords for a user's class
    warm_start_slots: Annotated[Count, Field(ge=0, le=limits.SLOTS)] = 0
    eval_every_steps: Steps | None = None  # None: 20 times a run
    eval_slots: Annotated[Count, Field(ge=1, le=limits.SLOTS)] = 500
    eval_baselines: Annotated[tuple[str, ...], ONE_OR_MORE] = ("heuristic",)
    checkpoint_every_steps: Steps | None = None  # None: 20 times a run

    @field_validator("env")
    @classmethod
    def _with_queues(cls, env: EnvOptions, info: ValidationInfo) -> EnvOptions:
        """A scenario that describes queues is trained on the queue environment."""
        described = getattr(info.data.get("scenario"), "queue", None) or getattr(
            info.data.get("family"), "has_queue", 0
        )
        return env.replace(queues=True) if described else env

    @field_validator("hyperparameters", mode="before")
    @classmethod
    def _for_algorithm(cls, values: Any, info: ValidationInfo) -> Settings | dict[str, Any]:
        if not isinstance(values, Mapping | Settings | None):
            raise ValueError(f"expected `key: value` settings, got {values!r}")
        algorithm, values = info.data.get("algorithm", "ppo"), dict(values or {})
        if not isinstance(algorithm, Code):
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
        structured = self.env.beam == "structured"
        on_policy = self.base in ("ppo", "a2c") or (isinstance(self.algorithm, Code) and self.algorithm.value is None)
        if self.twin_envs and (not on_policy or self.n_envs % 2):
            raise ValueError("twin_envs: expected PPO or A2C, and an even n_envs")
        if self.group_size > 1:
            if not on_policy or self.n_envs % self.group_size or self.twin_envs:
                raise ValueError("group_size: expected PPO or A2C, a multiple of it as n_envs, and no twin_envs")
            if self.env.queues or dict(self.hyperparameters).get("gamma"):
                raise ValueError("group_size: it judges an action by its own slot; expected no queues and gamma 0")
        if self.policy == "shared" and not (on_policy and structured and self.env.observation == "structured"):
            raise ValueError("policy: shared needs PPO or A2C, and `structured` as env.beam and env.observation")
        if self.warm_start_slots and (structured or self.family is not None or not self.is_plain):
            raise ValueError(
                "warm_start_slots: it needs one scenario, the antenna or subspace beam, and the plain network of PPO, "
                "A2C, SAC, TD3 or DDPG; expected 0"
            )
        return self

    @model_validator(mode="after")
    def _check_actions(self) -> Self:
        if self.base == "dqn" and self.offloading_only != "discrete":
            raise ValueError("algorithm: DQN picks one of a few actions; expected offloading_only: discrete")
        if self.offloading_only is None:
            if self.beam_solver != type(self).model_fields["beam_solver"].default:
                raise ValueError("beam_solver: it has no effect while the agent picks the beam; set offloading_only")
            return self
        if self.base in ("sac", "td3", "ddpg", "tqc", "crossq") or self.env.beam != "antenna":
            raise ValueError("offloading_only: expected DQN, PPO, A2C or recurrent-ppo, and no env.beam")
        if self.env.offloading != "binary":
            raise ValueError("offloading_only: choosing tiers is binary offloading; expected env.offloading: binary")
        self.actions_for(self.widest, self.env)  # checks the solver
        return self

    @model_validator(mode="after")
    def _check_family(self) -> Self:
        if self.family is not None:
            if isinstance(self.channels, ChannelFile):
                raise ValueError("family: a channel file is of one scenario; expected either channels or a family")
            for member in _extremes(self.family, self.scenario):
                if differences := self._misfits(member, self.env):
                    raise ValueError(
                        f"family: one network cannot play all of it ({differences[0]}); expected policy: shared, with "
                        "`structured` as env.beam and env.observation"
                    )
        return self

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if self.env.random_start and not isinstance(self.channels, ChannelFile):
            raise ValueError("env.random_start: it picks among replayed slots; expected channels too")
        if max(self.learning_rate) > 1:
            raise ValueError(f"learning_rate: expected at most 1, got {max(self.learning_rate):g}")
        check_batch(self.widest, self.n_envs, "n_envs")
        width = observations_for(self.widest, self.env).space.shape[0]
        layers = (width, *self.hidden_units, 2 * self.widest.n_antennas + self.widest.n_users)
        if sum(map(int.__mul__, layers, layers[1:])) > limits.NETWORK_WEIGHTS:
            raise ValueError(f"hidden_units: past the limit of {limits.NETWORK_WEIGHTS:,} weights a network")
        values = {key: value for key, value in dict(self.hyperparameters).items() if isinstance(value, int)}
        rows = {"n_steps": values.get("n_steps", 0) * self.n_envs, "buffer_size": 2 * values.get("buffer_size", 0)}
        rows["batch_size"] = values.get("batch_size", 0)
        for key, n_rows in rows.items():
            limits.check_bytes(f"hyperparameters.{key}", 4 * n_rows * (width + layers[-1]), limits.DATA_BYTES)
        if rows["n_steps"] == 1:
            raise ValueError("hyperparameters.n_steps: expected n_steps times n_envs to be 2 or more")
        return self

    def __hash__(self) -> int:
        return hash(json.dumps(self.model_dump(mode="json"), sort_keys=True))

    @property
    def base(self) -> str | None:
        """The built-in algorithm that this one is or extends."""
        return base_of(self.algorithm.value) if isinstance(self.algorithm, Code) else self.algorithm

    @property
    def algorithm_name(self) -> str:
        return self.algorithm.attribute if isinstance(self.algorithm, Code) else BUILT_IN[self.algorithm][0]

    @property
    def is_plain(self) -> bool:
        """Whether the deterministic action is that of a plain stack of layers."""
        usual = self.policy == "mlp" and not self.policy_kwargs and self.offloading_only is None
        return usual and self.algorithm in ("ppo", "a2c", "sac", "td3", "ddpg")

    def actions_for(self, scenario: Scenario, env: EnvOptions) -> Any:
        """What decodes the agent's actions."""
        if self.offloading_only is None:
            return actions_for(scenario, env)
        from baselines.tiers import TierActions

        return TierActions(self.offloading_only, self.beam_solver, scenario, env)

    @property
    def widest(self) -> Scenario:
        """The scenario or, for a family, one with the longest observation and action."""
        return self.scenario if self.family is None else _widest(self.family, self.scenario)

    def check_fit(self, scenario: Scenario, env: EnvOptions) -> None:
        """Refuse an env whose observations or actions would mean something else to an agent trained with this."""
        if differences := self._misfits(scenario, env):
            raise InputError(f"the agent does not fit the env: {'; '.join(differences)}")

    def _misfits(self, scenario: Scenario, env: EnvOptions) -> list[str]:
        own, full, shared = self.widest, self.env.observation == "full", self.policy == "shared"
        sizes = {
            "n_users": not shared,
            "n_antennas": full or (self.env.beam == "antenna" and self.offloading_only is None),
            "n_clutter": full or self.env.beam == "subspace",
        }
        values = [(key, getattr(own, key), getattr(scenario, key)) for key, matters in sizes.items() if matters]
        options = ["offloading", *["queues"] * (not shared), "beam", "observation"]
        values += [(key, getattr(self.env, key), getattr(env, key)) for key in options]
        if self.env.beam == "structured" and not shared:  # the margin is an action only with imperfect knowledge
            words = {True: "perfect", False: "imperfect"}
            values.append(("knowledge", words[knows_truth(own)], words[knows_truth(scenario)]))
        return [f"{key} is {given}, but it was trained with {own}" for key, own, given in values if own != given]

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
        if isinstance(channels, str | PathLike | Mapping) and not is_none(channels) and not Code.of(channels):
            file = fold_keys(channels.items()) if isinstance(channels, Mapping) else {"path": channels}
            if isinstance(file.get("path"), str | PathLike):
                file["path"] = folder / Path(file["path"]).expanduser()
            values = values | {"channels": file}
        return values


@lru_cache(8)
def _extremes(family: Family, base: Scenario) -> list[Scenario]:
    return family.extremes(base)


@lru_cache(8)
def _widest(family: Family, base: Scenario) -> Scenario:
    members = _extremes(family, base)
    widest = max(members, key=lambda member: (member.n_users, member.n_antennas))
    return widest if all(map(knows_truth, members)) or not knows_truth(widest) else widest.replace(csi_error_variance=1)


def scheduled(schedule: tuple[float, ...], done: float) -> float:
    """The value when the share `done` of training is over."""
    return schedule[0] * (schedule[-1] / schedule[0]) ** min(done, 1.0)

"""The settings of a training run. docs/training.md describes each."""

from collections.abc import Mapping
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, SerializeAsAny, ValidationInfo, field_validator, model_validator

from jcsmc_gym import InputError, Scenario, limits
from jcsmc_gym.config.fields import ANY_CASE, ONE_OR_MORE, Count, Flag, Number, is_none
from jcsmc_gym.config.reader import fold_keys
from jcsmc_gym.config.settings import Settings
from jcsmc_gym.dynamics.estimation import knows_truth
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import ChannelFile
from jcsmc_gym.envs.spaces import observations_for
from jcsmc_gym.system.family import Family
from jcsmc_gym.system.scenario import check_batch

Positive = Annotated[Number, Field(gt=0, le=1e6)]
Share = Annotated[Number, Field(ge=0, le=1)]
Size = Annotated[Count, Field(ge=1, le=100_000_000)]
Steps = Annotated[Count, Field(ge=1, le=10**12)]
# One value, or the first and the last of a geometric schedule.
Schedule = Annotated[tuple[Positive, ...], Field(min_length=1, max_length=2), ONE_OR_MORE]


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


class _OffPolicy(Settings):
    gamma: Share = 0
    tau: Annotated[Share, Field(gt=0)] = 0.005
    batch_size: Size = 256
    buffer_size: Size = 200_000
    learning_starts: Annotated[Count, Field(ge=0)] = 5000
    train_freq: Size = 1
    gradient_steps: Size = 4


class _TD3(_OffPolicy):
    policy_delay: Size = 2


_HYPERPARAMETERS: dict[str, type[Settings]] = {"ppo": _PPO, "a2c": _A2C, "sac": _OffPolicy, "td3": _TD3}


class TrainConfig(Settings):
    """What `train` does. `TrainConfig.load` takes a file, a mapping or a preset such as "ppo-partial"."""

    _preset_folder: ClassVar[str] = "agents"

    algorithm: Annotated[Literal["ppo", "sac", "td3", "a2c"], ANY_CASE] = "ppo"
    scenario: Scenario = Scenario()
    family: Family | None = None
    env: EnvOptions = EnvOptions()
    channels: ChannelFile | None = None
    seed: Annotated[Count, Field(ge=0, lt=2**63)] = 0
    total_steps: Steps = 1_000_000
    n_envs: Annotated[Count, Field(ge=1, le=limits.ENVS)] = 256
    policy: Annotated[Literal["mlp", "shared"], ANY_CASE] = "mlp"
    hidden_units: Annotated[tuple[Size, ...], Field(min_length=1, max_length=16), ONE_OR_MORE] = (128, 128)
    activation: Annotated[Literal["tanh", "relu", "silu"], ANY_CASE] = "tanh"
    learning_rate: Schedule = (1e-3, 1e-4)
    exploration: Schedule = (0.3, 0.03)
    twin_envs: Flag = False
    group_size: Annotated[Count, Field(ge=1, le=limits.ENVS)] = 1
    reward_gain: Positive = 10
    hyperparameters: SerializeAsAny[Settings] = None  # type: ignore[assignment]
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
    def _for_algorithm(cls, values: Any, info: ValidationInfo) -> Settings:
        if not isinstance(values, Mapping | Settings | None):
            raise ValueError(f"expected `key: value` settings, got {values!r}")
        return _HYPERPARAMETERS[info.data.get("algorithm", "ppo")](**dict(values or {}))

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        on_policy, structured = self.algorithm in ("ppo", "a2c"), self.env.beam == "structured"
        if self.twin_envs and (not on_policy or self.n_envs % 2):
            raise ValueError("twin_envs: expected PPO or A2C, and an even n_envs")
        if self.group_size > 1:
            if not on_policy or self.n_envs % self.group_size or self.twin_envs:
                raise ValueError("group_size: expected PPO or A2C, a multiple of it as n_envs, and no twin_envs")
            if self.env.queues or dict(self.hyperparameters)["gamma"]:
                raise ValueError("group_size: it judges an action by its own slot; expected no queues and gamma 0")
        if self.policy == "shared" and not (on_policy and structured and self.env.observation == "structured"):
            raise ValueError("policy: shared needs PPO or A2C, and `structured` as env.beam and env.observation")
        if self.warm_start_slots and (structured or self.family is not None):
            raise ValueError("warm_start_slots: it cannot go with the structured beam or a family; expected 0")
        if self.family is not None:
            if self.channels is not None:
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
        if self.env.random_start and self.channels is None:
            raise ValueError("env.random_start: it picks among replayed slots; expected channels too")
        if max(self.learning_rate) > 1:
            raise ValueError(f"learning_rate: expected at most 1, got {max(self.learning_rate):g}")
        check_batch(self.widest, self.n_envs, "n_envs")
        width = observations_for(self.widest, self.env).space.shape[0]
        layers = (width, *self.hidden_units, 2 * self.widest.n_antennas + self.widest.n_users)
        if sum(map(int.__mul__, layers, layers[1:])) > limits.NETWORK_WEIGHTS:
            raise ValueError(f"hidden_units: past the limit of {limits.NETWORK_WEIGHTS:,} weights a network")
        values = dict(self.hyperparameters)
        rows = {"n_steps": values.get("n_steps", 0) * self.n_envs, "buffer_size": 2 * values.get("buffer_size", 0)}
        rows["batch_size"] = values.get("batch_size", 0)
        for key, n_rows in rows.items():
            limits.check_bytes(f"hyperparameters.{key}", 4 * n_rows * (width + layers[-1]), limits.DATA_BYTES)
        if rows["n_steps"] == 1:
            raise ValueError("hyperparameters.n_steps: expected n_steps times n_envs to be 2 or more")
        return self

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
            "n_antennas": full or self.env.beam == "antenna",
            "n_clutter": full or self.env.beam == "subspace",
        }
        values = [(key, getattr(own, key), getattr(scenario, key)) for key, matters in sizes.items() if matters]
        options = ["offloading", *["queues"] * (not shared), "beam", "observation"]
        values += [(key, getattr(self.env, key), getattr(env, key)) for key in options]
        if self.env.beam == "structured" and not shared:  # the margin is an action only with imperfect knowledge
            values.append(("knowledge", *("perfect" if knows_truth(each) else "imperfect" for each in (own, scenario))))
        return [f"{key} is {given}, but it was trained with {own}" for key, own, given in values if own != given]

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
        if isinstance(channels, str | PathLike | Mapping) and not is_none(channels):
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

"""The choices that shape an environment's spaces and reward."""

import inspect
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, Field, model_validator

from jcsmc_gym.config.callable_ref import BY_NAME, CallableRef
from jcsmc_gym.config.family import Family
from jcsmc_gym.config.fields import ANY_CASE, Flag, Number
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.config.settings import Settings
from jcsmc_gym.envs.extensions.ref import extension_refs
from jcsmc_gym.errors import InputError, KeywordError, unknown
from jcsmc_gym.registry import DEFAULT, PROBLEMS, SECTIONS, Registration, problem_name

Offloading = Annotated[Literal["partial", "binary"], ANY_CASE]
NAMED_REWARDS = ("default", "energy-efficiency")
# The keywords of Gymnasium's own vector envs, which `make_vec` takes in `vector_kwargs`.
_VECTOR_KEYWORDS = {
    "autoreset_mode": "sync",
    "copy": "sync",
    "observation_mode": "sync",
    "context": "async",
    "daemon": "async",
    "shared_memory": "async",
    "worker": "async",
}
_MAKE_KEYWORDS = ("max_episode_steps", "disable_env_checker")
_Class = TypeVar("_Class", bound=type)


def _reward(given: object) -> str | CallableRef | None:
    """A user's function, the name of a built-in reward, or None for the default."""
    if given is None:
        return None
    if function := CallableRef.of(given):
        return function
    name = str(given).strip().lower()
    if name not in NAMED_REWARDS:
        raise ValueError(f"expected a function of the info, or one of {', '.join(NAMED_REWARDS)}; got {given!r}")
    if name == "default":
        return None
    return name


class EnvOptions(Settings):
    """The keywords of `gym.make` besides `scenario` and `channels`. The id sets some of them.

    Attributes:
        offloading: "partial" or "binary". An env id sets it.
        queues: Whether users have task buffers and the base station a battery. An env id sets it.
        beam: The action space: "antenna" (the default), "subspace" or "structured".
        observation: The observation: "full" (the default), "summary" or "structured".
        miss_penalty: The fixed penalty for a violation of the sensing threshold. The default is 1.
        shortfall_penalty: The penalty on the fraction of the sensing SINR that is lacking. The default is 1.
        reward_scale_mbps: The rate in Mbit/s by which the reward is divided. The default is a ceiling on the rate or,
            with tasks, the mean rate at which their bits arrive.
        random_start: Whether each episode starts at a random slot of the replayed channels.
        reward: "default", "energy-efficiency", or a function from the step's info to the reward.
        one_slot_episodes: Whether each episode terminates after one slot, as in the Structured ids.
        power_control: Whether the action also sets each user's transmit power.
        extensions: A list of your own changes to the system, each an `Extension`.
        tasks: Whether users have indivisible tasks with deadlines, as in `JCSMC-Tasks-v0`. The scenario must then have
            a `tasks` section, and `beam` and `observation` are "structured" by default.
    """

    offloading: Offloading = "partial"
    queues: Flag = False
    beam: Annotated[Literal["antenna", "subspace", "structured"], ANY_CASE] = "antenna"
    observation: Annotated[Literal["full", "summary", "structured"], ANY_CASE] = "full"
    miss_penalty: Annotated[Number, Field(ge=0, le=1e6)] = 1.0
    shortfall_penalty: Annotated[Number, Field(ge=0, le=1e6)] = 1.0
    reward_scale_mbps: Annotated[Number, Field(ge=1e-9)] | None = None
    random_start: Flag = False
    reward: Annotated[Any, AfterValidator(_reward), BY_NAME] = None
    one_slot_episodes: Flag = False
    power_control: Flag = False
    extensions: Annotated[Any, AfterValidator(extension_refs), BY_NAME] = ()
    tasks: Flag = False

    @model_validator(mode="before")
    @classmethod
    def _with_defaults_of_problem(cls, values: object) -> object:
        if not isinstance(values, dict):
            return values
        for name in SECTIONS:
            flag = str(values.get(name)).strip().lower()  # it has not been read as a boolean yet
            if flag in ("true", "yes", "on"):
                return {**PROBLEMS[name].default_options, **values}
        return values

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        for key, required in self.registration.required_options.items():
            if getattr(self, key) != required.value:
                raise ValueError(f"{key}: {required.reason}; expected {required.value!r}, or leave it out")
        for key, reason in self.registration.refused_options.items():
            if getattr(self, key):
                raise ValueError(f"{key}: it does not go with {problem_name(self)}, because {reason}; leave it out")
        if self.one_slot_episodes and self.queues:
            raise ValueError(
                "one_slot_episodes: with queues an action affects later slots, so an episode needs many; "
                "use a JCSMC-Queue id with beam='structured' and observation='structured'"
            )
        if self.reward is not None and self.reward_scale_mbps is not None and not self.queues:
            raise ValueError("reward_scale_mbps: it has no effect on another reward than the default; remove one")
        return self

    @property
    def registration(self) -> Registration:
        """That of the problem which these options choose."""
        return PROBLEMS[problem_name(self)]

    @property
    def has_one_mode(self) -> bool:
        """Whether the problem allows only one kind of offloading."""
        return "offloading" in self.registration.required_options

    @property
    def system(self) -> "EnvOptions":
        """Only the options that all policies of a comparison share."""
        shared = ("queues", *SECTIONS, "power_control", "extensions", "reward")
        return EnvOptions(**{key: getattr(self, key) for key in shared})

    @property
    def env_id(self) -> str:
        """The registered id that is nearest to these options."""
        if self.registration.env_id is not None:
            return self.registration.env_id
        words = ["JCSMC"]
        if self.queues:
            words.append("Queue")
        if self.one_slot_episodes and self.beam == self.observation == "structured":
            words.append("Structured")
        return "-".join([*words, self.offloading.title(), "v0"])


def with_option_docs(env_class: _Class) -> _Class:
    """Put the list in the docstring of `EnvOptions` into that of an env class, so that `help` shows it."""
    if env_class.__doc__ and EnvOptions.__doc__:  # `python -OO` removes both
        _, _, entries = inspect.cleandoc(EnvOptions.__doc__).partition("Attributes:\n")
        placeholder = "    Those of `EnvOptions`."
        env_class.__doc__ = inspect.cleandoc(env_class.__doc__).replace(placeholder, entries)
    return env_class


def described_problem(scenario: Scenario | None, family: Family | None = None) -> str:
    """The name of the problem for which the scenario, or a family over it, has a section."""
    for name in SECTIONS:
        if getattr(scenario, name, None) or (family is not None and family._gives(name)):
            return name
    return DEFAULT


def options_of_problem(scenario: Scenario, family: Family | None = None) -> EnvOptions:
    """The default options of the `described_problem`."""
    name = described_problem(scenario, family)
    if name == DEFAULT:
        return EnvOptions()
    return EnvOptions.load({name: True})


def check_same_problem(scenario: Scenario, options: EnvOptions) -> None:
    """A problem needs both its section and its flag, so that no released id changes with a scenario."""
    flag = problem_name(options)
    section = problem_name(scenario)
    if flag == section:
        return
    if flag != DEFAULT:
        preset = PROBLEMS[flag].preset
        empty_section: dict[str, object] = {flag: {}}
        raise InputError(
            f"{flag}: the scenario has no such section; use the preset {preset!r}, change it as in "
            f"Scenario.load({preset!r}, n_users=4), or add {flag} to the paper's three users with "
            f"scenario={empty_section}"
        )
    raise InputError(
        f"{section}: {options.env_id} has none, so the scenario's {section} section would have no effect; "
        f"use {PROBLEMS[section].env_id} ({section}=True), or remove the section"
    )


def options_from(keywords: dict[str, Any]) -> EnvOptions:
    """The options for the keywords that an env was called with."""
    for key in keywords:
        if key.lower() not in EnvOptions.model_fields:
            raise KeywordError(f"the env got an unexpected keyword argument {key!r}; {_advice(key, keywords)}")
    return EnvOptions(**keywords)


def _advice(key: str, keywords: dict[str, Any]) -> str:
    """Where an unknown keyword belongs, or which one may be meant."""
    if key == "family":
        return "an env has one scenario, so pass scenario=Family.load(name).draw(Scenario(), rng)"
    if key in _VECTOR_KEYWORDS:
        return (
            "that is for Gymnasium's own vector envs, so call gym.make_vec with "
            f"vectorization_mode={_VECTOR_KEYWORDS[key]!r} and vector_kwargs={{{key!r}: ...}}"
        )
    if key in _MAKE_KEYWORDS:
        return "pass it to gym.make, or to gym.make_vec with vectorization_mode='sync'"
    for dotted_key in Scenario._dotted_keys():
        if dotted_key.split(".")[-1] == key.lower():
            scenario = _scenario_with(dotted_key, keywords[key], keywords)
            return f"that is a field of the scenario, so pass scenario={scenario}"
    known = [*EnvOptions.model_fields, "scenario", "channels", "render_mode", "max_episode_steps"]
    _, _, suggestion = str(unknown("keyword", key, known)).partition("; ")
    return f"{suggestion} (fields of the system go into scenario=)"


def _scenario_with(dotted_key: str, value: object, keywords: dict[str, Any]) -> str:
    """The code for a scenario in which one field has this value."""
    for name in SECTIONS:
        if keywords.get(name):  # a mapping would start from the paper's scenario, and not from this problem's
            change = {dotted_key: value}
            return f"Scenario.load({PROBLEMS[name].preset!r}, **{change})"
    section, _, field = dotted_key.rpartition(".")
    if section:
        return repr({section: {field: value}})
    return repr({field: value})

"""The choices that shape an environment's spaces and reward."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from jcsmc_gym.config.callable_ref import BY_NAME, CallableRef
from jcsmc_gym.config.fields import ANY_CASE, Flag, Number
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.config.settings import Settings
from jcsmc_gym.envs.extensions.ref import extension_refs
from jcsmc_gym.errors import InputError, KeywordError, unknown

Offloading = Annotated[Literal["partial", "binary"], ANY_CASE]
NAMED_REWARDS = ("default", "energy-efficiency")
_FOR_TASKS = {"offloading": "binary", "beam": "structured", "observation": "structured"}
_NOT_WITH_TASKS = {
    "queues": "they have queues of their own",
    "power_control": "the users' powers already follow from the rates in the action",
    "one_slot_episodes": "an action affects later slots",
}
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


def _reward(given: Any) -> str | CallableRef | None:
    if (code := CallableRef.of(given)) or given is None:
        return code
    name = str(given).strip().lower()
    if name not in NAMED_REWARDS:
        raise ValueError(f"expected a function of the info, or one of {', '.join(NAMED_REWARDS)}; got {given!r}")
    return None if name == "default" else name


class EnvOptions(Settings):
    """The keywords of `gym.make` besides `scenario` and `channels`. The id sets some of them."""

    offloading: Offloading = "partial"
    queues: Flag = False
    beam: Annotated[Literal["antenna", "subspace", "structured"], ANY_CASE] = "antenna"
    observation: Annotated[Literal["full", "summary", "structured"], ANY_CASE] = "full"
    miss_penalty: Annotated[Number, Field(ge=0, le=1e6)] = 1.0
    shortfall_penalty: Annotated[Number, Field(ge=0, le=1e6)] = 1.0
    reward_scale_mbps: Annotated[Number, Field(ge=1e-9)] | None = None  # None: the scenario's rate ceiling
    random_start: Flag = False  # of replayed channels, in each episode
    reward: Annotated[Any, AfterValidator(_reward), BY_NAME] = None  # one of NAMED_REWARDS, or a function of the info
    one_slot_episodes: Flag = False
    power_control: Flag = False
    extensions: Annotated[Any, AfterValidator(extension_refs), BY_NAME] = ()
    tasks: Flag = False

    @model_validator(mode="before")
    @classmethod
    def _with_defaults_of_tasks(cls, values: Any) -> Any:
        has_tasks = isinstance(values, dict) and str(values.get("tasks")).strip().lower() in ("true", "yes", "on")
        return _FOR_TASKS | values if has_tasks else values

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.tasks and self.offloading != "binary":
            raise ValueError("offloading: tasks with deadlines are indivisible; expected 'binary', or leave it out")
        for key, reason in _NOT_WITH_TASKS.items() if self.tasks else ():
            if getattr(self, key):
                raise ValueError(f"{key}: it does not go with tasks, because {reason}; leave it out")
        if self.one_slot_episodes and self.queues:
            raise ValueError(
                "one_slot_episodes: with queues an action affects later slots, so an episode needs many; "
                "use a JCSMC-Queue id with beam='structured' and observation='structured'"
            )
        if self.reward is not None and self.reward_scale_mbps is not None and not self.queues:
            raise ValueError("reward_scale_mbps: it has no effect on another reward than the default; remove one")
        return self

    @property
    def system(self) -> "EnvOptions":
        """Only the options that all policies of a comparison share."""
        shared = "queues", "tasks", "power_control", "extensions", "reward"
        return EnvOptions(**{key: getattr(self, key) for key in shared})

    @property
    def env_id(self) -> str:
        if self.tasks:
            return "JCSMC-Tasks-v0"
        structured = self.one_slot_episodes and self.beam == self.observation == "structured"
        return f"JCSMC-{'Queue-' * self.queues}{'Structured-' * structured}{self.offloading.title()}-v0"


def check_tasks(scenario: Scenario, options: EnvOptions) -> None:
    """Tasks need both their section and their option, so that no released id changes with a scenario."""
    if options.tasks and scenario.tasks is None:
        raise InputError(
            "tasks: the scenario has no such section; use the preset 'deadlines', change it as in "
            "Scenario.load('deadlines', n_users=4), or add tasks to the paper's three users with scenario={'tasks': {}}"
        )
    if scenario.tasks is not None and not options.tasks:
        raise InputError(
            f"tasks: {options.env_id} has none, so the scenario's tasks section would have no effect; "
            "use JCSMC-Tasks-v0 (tasks=True), or remove the section"
        )


def options_from(keywords: dict[str, Any]) -> EnvOptions:
    """From the keywords that an env was called with."""
    for key in keywords:
        if key.lower() not in EnvOptions.model_fields:
            raise KeywordError(f"the env got an unexpected keyword argument {key!r}; {_advice(key, keywords)}")
    return EnvOptions(**keywords)


def _advice(key: str, keywords: dict[str, Any]) -> str:
    value = keywords[key]
    if key == "family":
        return "an env has one scenario, so pass scenario=Family.load(name).draw(Scenario(), rng)"
    if key in _VECTOR_KEYWORDS:
        return (
            "that is for Gymnasium's own vector envs, so call gym.make_vec with "
            f"vectorization_mode={_VECTOR_KEYWORDS[key]!r} and vector_kwargs={{{key!r}: ...}}"
        )
    if key in _MAKE_KEYWORDS:
        return "pass it to gym.make, or to gym.make_vec with vectorization_mode='sync'"
    for path in Scenario._dotted_keys():
        *sections, name = path.split(".")
        if name == key.lower():
            scenario = repr({sections[0]: {name: value}} if sections else {name: value})
            if keywords.get("tasks"):  # a mapping would start from the paper's scenario, and not from `deadlines`
                scenario = f"Scenario.load('deadlines', **{ {path: value} })"
            return f"that is a field of the scenario, so pass scenario={scenario}"
    known = [*EnvOptions.model_fields, "scenario", "channels", "render_mode", "max_episode_steps"]
    return f"{str(unknown('keyword', key, known)).partition('; ')[2]} (fields of the system go into scenario=)"

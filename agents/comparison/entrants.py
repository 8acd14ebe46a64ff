"""Whatever can be compared: baselines by name, saved agents, and any object with `predict`."""

import hashlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

from agents.model_paths import PRETRAINED, model_paths
from baselines.policies import POLICIES, SolverPolicy, parse_spec
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.fields import Flag
from jcsmc_gym.config.settings import Settings, Source
from jcsmc_gym.dynamics.estimation import knows_truth
from jcsmc_gym.envs.actions import Actions
from jcsmc_gym.envs.observations import Observations
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.single import engine_of
from jcsmc_gym.evaluation.trial import actor_of

Policies = Sequence[Any] | Mapping[str, Any]
_OWN_MODE = {"wmmse": "partial", "admm": "binary", "exhaustive": "binary"}


class _AgentOptions(Settings):
    untrained: Flag = False


@dataclass
class Entrant:
    """A baseline with its `options`, or `policies`: one for each training seed."""

    name: str
    baseline: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    policies: list[Any] = field(default_factory=list)
    env: dict[str, Any] = field(default_factory=dict)  # the env options that it asks for
    source: str = ""  # identifies a baseline or saved weights across processes

    @property
    def configs(self) -> list[Any]:
        """The training settings of its policies, if they are this package's agents."""
        return [policy.config for policy in self.policies if type(policy).__module__ == "agents.agent"]

    def is_reference(self, scenario: Scenario) -> bool:
        """Whether it would only repeat the optimum that scores are measured against."""
        return self.baseline == "optimum" and not self.options and knows_truth(scenario)

    def env_in(self, scenario: Scenario, offloading: str, queues: bool) -> EnvOptions:
        """The env that it plays in, or an error if it does not fit the scenario."""
        env = EnvOptions(**{"offloading": offloading, **self.env, "queues": queues}).with_default_reward()
        try:
            if self.baseline is not None:
                SolverPolicy(self.baseline, scenario, env, self.options)
            elif self.configs:
                for config in self.configs:
                    config.check_fit(scenario, env)
            else:
                env = _by_spaces(self.policies[0], scenario, env, self.env)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        return env


def enter(policies: Policies) -> list[Entrant]:
    if isinstance(policies, str | PathLike) or hasattr(policies, "predict"):
        policies = [policies]
    pairs = policies.items() if isinstance(policies, Mapping) else [(None, policy) for policy in policies]
    entrants = [_entrant(name, policy) for name, policy in pairs]
    names = [entrant.name for entrant in entrants]
    if not names or len(set(names)) < len(names):
        raise InputError(f"policies: expected one or more, each with its own name, got {names}")
    return entrants


def trained_scenario(entrants: list[Entrant]) -> Scenario:
    """The one that the agents were trained on; with no agent, the default."""
    scenarios = {config.scenario for entrant in entrants for config in entrant.configs}
    if len(scenarios) > 1:
        raise InputError("scenario: the agents were trained on different ones; expected one to compare them on")
    return scenarios.pop() if scenarios else Scenario()


def setting_of(
    entrants: list[Entrant], scenario: Scenario | Source | None, offloading: str | None
) -> tuple[Scenario, str, bool]:
    """The scenario, the mode for policies with none of their own, and whether there are queues."""
    scenario = trained_scenario(entrants) if scenario is None else Scenario.load(scenario)
    if offloading is not None:
        offloading = EnvOptions(offloading=offloading).offloading  # type: ignore[arg-type]
    for entrant in entrants:
        if entrant.configs and offloading:  # so that an agent of the other mode is refused
            entrant.env["offloading"] = offloading
        elif entrant.baseline in _OWN_MODE:
            entrant.env.setdefault("offloading", offloading or _OWN_MODE[entrant.baseline])
        elif entrant.baseline is None:  # an object's mode is never guessed from its rivals'
            if not offloading and "offloading" not in entrant.env and hasattr(entrant.policies[0], "action_space"):
                warnings.warn(f"{entrant.name}: its offloading mode is not known, so it plays partial", stacklevel=3)
            entrant.env.setdefault("offloading", offloading or "partial")
    modes = {entrant.env["offloading"] for entrant in entrants if "offloading" in entrant.env}
    queues = scenario.queue is not None or any(entrant.env.get("queues") for entrant in entrants)
    return scenario, offloading or ("binary" if modes == {"binary"} else "partial"), queues


def _entrant(name: str | None, policy: Any) -> Entrant:
    if isinstance(policy, str | PathLike):
        spec = policy if isinstance(policy, str) else str(Path(policy).absolute())  # a path is never a built-in name
        return _named(str(policy if name is None else name), spec)
    env: dict[str, Any] = {}
    if isinstance(policy, tuple) and len(policy) == 2 and isinstance(policy[1], Mapping):
        policy, env = policy[0], EnvOptions(**policy[1]).model_dump(exclude_unset=True)
    policies = list(policy) if isinstance(policy, list | tuple) and policy else [policy]
    for each in policies:
        actor_of(each)  # refuses what has no predict
    entrant = Entrant(
        str(getattr(policies[0], "name", type(policies[0]).__name__) if name is None else name), policies=policies
    )
    entrant.env = dict(entrant.configs[0].env if entrant.configs else _known_env(policies[0])) | env
    return entrant


def _known_env(policy: Any) -> EnvOptions | dict[str, Any]:
    """The options of the env that a baseline policy or an SB3 model was made for, where it still has them."""
    if isinstance(policy, SolverPolicy):
        return policy.env_options
    if getattr(policy, "_vec_normalize_env", None) is not None:
        raise InputError("policy: it was trained under VecNormalize; expected an object whose predict normalises")
    try:
        return engine_of(getattr(policy, "env", None)).options
    except InputError:
        return {}


def _named(name: str, spec: str) -> Entrant:
    source, options = parse_spec(spec)
    if source in (*POLICIES, *PRETRAINED) and any(Path(source).glob("**/run.json")):
        raise InputError(f"{source}: both a built-in policy and a run folder here; write ./{source} or rename it")
    if source in POLICIES:
        mode = options.pop("offloading", None)
        env = EnvOptions(offloading=mode).model_dump(exclude_unset=True) if mode else {}
        return Entrant(name, source, options, env=env, source=spec)
    paths, untrained = model_paths(source, POLICIES), _AgentOptions(**options).untrained
    from agents.agent import Agent, load  # torch is loaded only for a name that exists
    from agents.models import build_model

    agents = [load(path) for path in paths]
    if len({agent.config.replace(seed=0) for agent in agents}) > 1:
        raise InputError(f"{source}: its runs differ in more than the seed; expected them one by one")
    if untrained:
        agents = [Agent(build_model(agent.config), agent.config.replace(warm_start_slots=0)) for agent in agents]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
    return Entrant(name, policies=agents, env=dict(agents[0].config.env), source=digest + ":untrained" * untrained)


def _by_spaces(policy: Any, scenario: Scenario, env: EnvOptions, given: dict[str, Any]) -> EnvOptions:
    """Where a policy has SB3's spaces, they tell the options that were not given."""
    shapes = [getattr(getattr(policy, space, None), "shape", None) for space in ("observation_space", "action_space")]
    if None in shapes:
        return env
    choices = {"observation": ("full", "summary"), "beam": ("antenna", "subspace")}
    pairs = product(*([given[key]] if key in given else values for key, values in choices.items()))
    fitting = [
        option
        for option in (env.replace(observation=observation, beam=beam) for observation, beam in pairs)
        if [Observations(scenario, option).space.shape, Actions(scenario, option).space.shape] == shapes
    ]
    if not fitting:
        raise InputError(f"its observation and action shapes {shapes} fit no env of this scenario")
    if len(fitting) > 1:
        raise InputError("its shapes fit both beam options; expected (policy, {'beam': ...})")
    return fitting[0]

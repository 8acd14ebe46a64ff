"""Solvers as policies that see only the observation, as an agent does."""

import re
import zlib
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from baselines.evaluation.unwrap import EnvDescription, wrapper_names
from baselines.solvers.problem import SolverResult
from baselines.solvers.registry import BY_NAME, check_name, check_solver
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.compiling import OwnsArrays
from jcsmc_gym.config.reader import parse_overrides
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import actions_for, observations_for
from jcsmc_gym.errors import as_numbers, warn
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.simulation import decision_of

_HARMLESS = ("ClipAction", "FlattenObservation")  # they change nothing that a baseline sees or does
_UNWRAP = "Step an env without such wrappers, or give the policy to agents.evaluate, to get its true rate."


class BaselinePolicy(ABC):
    """What `make_policy` returns. An evaluation runs it as the baseline of its name, in the env's setting."""

    def __init__(self, name: str, options: dict[str, Any], made_for: EnvDescription | None) -> None:
        self.name = name
        self.options = options
        self.made_for = made_for

    @abstractmethod
    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[np.float32], None]:
        """SB3's signature, for one observation or a batch."""


class SolverPolicy(BaselinePolicy, OwnsArrays):
    """Reads the slot from the observation, solves it and encodes the decision."""

    def __init__(
        self,
        name: str,
        scenario: Scenario,
        env_options: EnvOptions,
        options: dict[str, Any],
        made_for: EnvDescription | None = None,
    ) -> None:
        super().__init__(name, options, made_for)
        check_name("baseline", name)
        if env_options.observation != "full":
            raise InputError(f"observation: {name} needs the channels; expected observation='full'")
        with_default = {"power_control": env_options.power_control} | options
        _, self._settings = check_solver(name, scenario, env_options.offloading, with_default, env_options.queues)
        if self._settings.power_control and not env_options.power_control:
            raise InputError("power_control: the env's action has no user powers; give the env power_control=True")
        if env_options.extensions:
            raise InputError(
                f"extensions: an observation does not show {name} all that they do; give its name to agents.evaluate"
            )
        if getattr(self._settings, "decoding_order", "scenario") != "scenario":
            raise InputError("decoding_order: an action cannot change it; set it in the scenario, or use solve")
        self.env_options = env_options
        self.n_unconverged = 0  # solves that stopped early, each with its last feasible point
        self._actions = actions_for(scenario, env_options)
        self._observations = observations_for(scenario, env_options)

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[np.float32], None]:
        """SB3's signature, for one observation or a batch. The same observation gives the same action."""
        values = as_numbers("observation", observation, float)
        if not (abs(values) <= np.finfo(np.float32).max).all():
            raise InputError("observation: expected finite values, got NaN, infinity or more than float32 holds")
        observation = values.astype(np.float32)
        takes_batches = BY_NAME[self.name].batched and not self._settings.power_control
        if observation.ndim > 1 and not takes_batches:
            actions = [self.predict(one)[0] for one in observation]
            return np.array(actions), None
        batch = self._observations.read(observation)
        if not self._observations.could_show(observation):
            warn(f"{self.name}: this observation was changed on its way from the env. {_UNWRAP}")
        found = self.decide(batch, observation)
        if not found.converged:
            self.n_unconverged += 1
        decision = decision_of(found.decisions, batch.shape, found.controls)
        return self._actions.encode(decision, batch), None

    def decide(self, batch: SlotBatch, observation: NDArray[Any] | None = None) -> SolverResult:
        """Solve the slots. A solver that draws is seeded by their observation, and not by earlier calls."""
        solver = BY_NAME[self.name]
        settings = self._settings
        if solver.draws:
            if observation is None:
                observation = self._observations.observe(batch)
            seed = settings.seed << 32 | zlib.crc32(observation.tobytes())
            settings = settings.model_copy(update={"seed": seed})
        return solver.decide(batch, self.env_options.offloading == "binary", settings)


def changing_wrappers(found: EnvDescription) -> list[str]:
    """The names of the env's wrappers that may change what a baseline sees or does."""
    return [name for name in wrapper_names(found) if name not in _HARMLESS]


def solver_for_env(name: str, found: EnvDescription, options: dict[str, Any]) -> SolverPolicy:
    """A solver as a policy of this env, with a warning wherever it will earn less than the solver does."""
    policy = SolverPolicy(name, found.scenario, found.options, options, found._replace(wrappers=[]))
    wrappers = changing_wrappers(found)
    if wrappers:
        warn(f"{name}: it cannot undo what {', '.join(wrappers)} may do to observations or actions. {_UNWRAP}")
    if found.options.beam == "structured":
        warn(
            f"{name}: few of its beams are structured, so it outputs the nearest that is, and earns less. Use another "
            "beam option, or give its name to agents.evaluate, to get its true rate."
        )
    return policy


def parse_spec(spec: str) -> tuple[str, dict[str, Any]]:
    """The name and the options of `name:key=value,key=value`."""
    name, options = split_spec(spec)
    return name, parse_overrides(options)


def split_spec(spec: str) -> tuple[str, list[str]]:
    """The name and each `key=value` as text. Text that does not end in options, such as a path, is all name."""
    match = re.fullmatch(r"(.+?):(\w+=.*)", spec)
    if match is None:
        return spec, []
    name, options = match.groups()
    return name, re.split(r",(?=\s*\w+=)", options)  # only at a comma before the next key

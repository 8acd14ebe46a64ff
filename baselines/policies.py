"""Solvers as policies that see only the observation, as an agent does."""

import re
import zlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from baselines.evaluation.unwrap import Unwrapped, unwrap, wrapper_names
from baselines.solvers.problem import SolverResult
from baselines.solvers.registry import BY_NAME, check_solver
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.compiling import OwnsArrays
from jcsmc_gym.config.reader import parse_overrides
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import actions_for, observations_for
from jcsmc_gym.errors import as_numbers, unknown, warn
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.simulation import decision_of

_HARMLESS = ("ClipAction", "FlattenObservation")  # they change nothing that a baseline sees or does
_UNWRAP = "Step an env without such wrappers, or give the policy to agents.evaluate, to get its true rate."


class SolverPolicy(OwnsArrays):
    """Reads the slot from the observation, solves it and encodes the decision."""

    def __init__(
        self,
        name: str,
        scenario: Scenario,
        env_options: EnvOptions,
        options: dict[str, Any],
        made_for: Unwrapped | None = None,
    ) -> None:
        if env_options.tasks:
            raise InputError(f"{name}: an observation of tasks does not show it all it needs; use agents.evaluate")
        if name not in BY_NAME:
            raise unknown("baseline", name, BY_NAME)
        if env_options.observation != "full":
            raise InputError(f"observation: {name} needs the channels; expected observation='full'")
        with_default = {"power_control": env_options.power_control} | options
        self._settings = check_solver(name, scenario, env_options.offloading, with_default, env_options.queues)[1]
        if self._settings.power_control and not env_options.power_control:
            raise InputError("power_control: the env's action has no user powers; give the env power_control=True")
        if env_options.extensions:
            raise InputError(
                f"extensions: an observation does not show {name} all that they do; give its name to agents.evaluate"
            )
        if getattr(self._settings, "decoding_order", "scenario") != "scenario":
            raise InputError("decoding_order: an action cannot change it; set it in the scenario, or use solve")
        self.name, self.env_options, self.options, self.made_for = name, env_options, options, made_for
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
        if observation.ndim > 1 and (self._settings.power_control or not BY_NAME[self.name].batched):
            return np.array([self.predict(one)[0] for one in observation]), None
        batch = self._observations.read(observation)
        if not self._observations.could_show(observation):
            warn(f"{self.name}: this observation was changed on its way from the env. {_UNWRAP}")
        found = self.decide(batch, observation)
        self.n_unconverged += not found.converged
        return self._actions.encode(decision_of(found.decisions, batch.shape, found.controls), batch), None

    def decide(self, batch: SlotBatch, observation: NDArray[Any] | None = None) -> SolverResult:
        binary, settings = self.env_options.offloading == "binary", self._settings
        if BY_NAME[self.name].draws:  # from the slot, so that draws do not depend on the order of calls
            observation = self._observations.observe(batch) if observation is None else observation
            settings = settings.model_copy(update={"seed": settings.seed << 32 | zlib.crc32(observation.tobytes())})
        return BY_NAME[self.name].decide(batch, binary, settings)


def make_policy(name: str, env: Any, **options: Any) -> SolverPolicy:
    """Turn a baseline into a policy that sees only the env's observation, as an agent does.

    Args:
        name: One of `SOLVERS`, or "max-weight" for an env with queues.
        env: A single or vector env of this package, with `observation="full"`.
        **options: The solver's options, as for `solve`.

    Returns:
        A policy with SB3's method `predict(observation)`, which returns the action and None.

    Raises:
        InputError: If the baseline or an option is unknown, or the baseline does not fit the env.

    Example:
        >>> env = gym.make("jcsmc_gym:JCSMC-Partial-v0")
        >>> action, _ = make_policy("heuristic", env).predict(env.reset(seed=0)[0])
    """
    found = unwrap(env)
    policy = SolverPolicy(name, found.scenario, found.options, options, found._replace(wrappers=[]))
    if names := [each for each in wrapper_names(found) if each not in _HARMLESS]:
        message = f"{name}: it cannot undo what {', '.join(names)} may do to observations or actions"
        warn(f"{message}. {_UNWRAP}")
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
    """Text that ends in no options, a path for one, is all name."""
    match = re.fullmatch(r"(.+?):(\w+=.*)", spec)
    return (spec, []) if match is None else (match[1], re.split(r",(?=\s*\w+=)", match[2]))

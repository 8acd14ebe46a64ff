"""Wrappers with which an agent chooses only the offloading, and a solver finds the beamformer."""

from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from baselines.evaluation.unwrap import unwrap
from baselines.offloading_actions import TierActions, refuse_other_problem
from jcsmc_gym import Channels, InputError, JCSMCEnv, Scenario
from jcsmc_gym.channels import stack
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import actions_for
from jcsmc_gym.simulation import decision_of
from jcsmc_gym.slot_batches import to_slot_batch


def offloading_only(env: Any, action: str = "discrete", solver: str = "structured-search") -> Any:
    """Wrap an env so that its action only assigns each user to a tier. A solver then finds the beamformer.

    Args:
        env: A single or vector env with binary offloading, and with the antenna or the subspace action.
        action: "multi-binary", with a 1 for each user at the base station, or "discrete", which is the same as one
            number in which user k has the bit 2ᵏ.
        solver: "structured-search" or "optimum", with any options after a colon.

    Returns:
        The wrapped env.

    Raises:
        InputError: If the env or the solver is not one of these, or the env has tasks with deadlines.
    """
    made_with = unwrap(env)
    refuse_other_problem(made_with.options)
    if made_with.options.beam == "structured":
        raise InputError("beam: the solver's beam may not be a structured one; expected antenna or subspace")
    solving = _Solving(action, solver, made_with.options)
    space = TierActions(action, solver, made_with.scenario, made_with.options).space
    if isinstance(env, gym.Env):
        return OffloadingOnly(env, solving, space)
    if isinstance(env, gym.vector.VectorEnv):
        return VectorOffloadingOnly(env, solving, space)
    from agents.vec_env import VecSolvedActions  # loads torch, as the env already has

    return VecSolvedActions(env, solving, space)


class _Solving:
    """A function from a choice of tiers to the action of the env below."""

    def __init__(self, form: str, solver: str, options: EnvOptions) -> None:
        self._form = form
        self._solver = solver
        self._options = options
        # The mappings of this action and of the one below, by scenario, since a copy may be run in another.
        self._coders: dict[Scenario, tuple[TierActions, ActionMapping]] = {}

    def __call__(
        self, action: ArrayLike, scenario: Scenario, estimate: Channels | list[Channels]
    ) -> NDArray[np.float32]:
        if scenario not in self._coders:
            self._coders[scenario] = (
                TierActions(self._form, self._solver, scenario, self._options),
                actions_for(scenario, self._options),
            )
        tier_actions, env_actions = self._coders[scenario]
        if isinstance(estimate, list):
            estimate = stack(estimate)
        batch = to_slot_batch(scenario, estimate)
        decision = decision_of(tier_actions.decode(action, batch), batch.shape)
        return env_actions.encode(decision, batch)


class OffloadingOnly(gym.ActionWrapper, gym.utils.RecordConstructorArgs):
    """The wrapper that `offloading_only` gives a single env."""

    def __init__(self, env: gym.Env, solving: _Solving, space: gym.Space) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, solving=solving, space=space)
        super().__init__(env)
        self._solving = solving
        self.action_space = space

    def action(self, action: ArrayLike) -> NDArray[np.float32]:
        base = cast(JCSMCEnv, self.env.unwrapped)
        return self._solving(action, base.scenario, base.estimate)


class VectorOffloadingOnly(gym.vector.VectorActionWrapper):
    """The wrapper that `offloading_only` gives a Gymnasium vector env."""

    def __init__(self, env: gym.vector.VectorEnv, solving: _Solving, space: gym.Space) -> None:
        super().__init__(env)
        self._solving = solving
        self._scenario = unwrap(env).scenario
        self.single_action_space = space
        self.action_space = batch_space(space, env.num_envs)

    def actions(self, actions: Any) -> Any:
        base: Any = self.env.unwrapped  # this package's batch, or Gymnasium's vector env of separate envs
        if hasattr(base, "estimate"):
            return self._solving(actions, self._scenario, base.estimate)
        return self._solving(actions, self._scenario, list(base.get_attr("estimate")))

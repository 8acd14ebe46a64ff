"""Wrappers with which an agent chooses only the offloading, and a solver finds the beamformer."""

from typing import Any

import gymnasium as gym
from gymnasium.vector.utils import batch_space

from baselines.evaluation.unwrap import unwrap
from baselines.offloading_actions import TierActions, refuse_tasks
from jcsmc_gym import Channels, InputError, Scenario
from jcsmc_gym.channels import stack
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
    made = unwrap(env)
    refuse_tasks(made.options)
    if made.options.beam == "structured":
        raise InputError("beam: the solver's beam may not be a structured one; expected antenna or subspace")
    solving = _Solving(action, solver, made.options)
    space = TierActions(action, solver, made.scenario, made.options).space
    if isinstance(env, gym.Env):
        return OffloadingOnly(env, solving, space)
    if isinstance(env, gym.vector.VectorEnv):
        return VectorOffloadingOnly(env, solving, space)
    from agents.vec_env import VecSolvedActions  # loads torch, as the env already has

    return VecSolvedActions(env, solving, space)


class _Solving:
    """From a choice of tiers to the action of the env below."""

    def __init__(self, form: str, solver: str, options: EnvOptions) -> None:
        self._form, self._solver, self._options = form, solver, options
        self._coders: dict[Scenario, Any] = {}  # a copy may be run in another scenario

    def __call__(self, action: Any, scenario: Scenario, estimate: Channels | list[Channels]) -> Any:
        if scenario not in self._coders:
            tiers = TierActions(self._form, self._solver, scenario, self._options)
            self._coders[scenario] = tiers, actions_for(scenario, self._options)
        tiers, below = self._coders[scenario]
        batch = to_slot_batch(scenario, stack(estimate) if isinstance(estimate, list) else estimate)
        return below.encode(decision_of(tiers.decode(action, batch), batch.shape), batch)


class OffloadingOnly(gym.ActionWrapper, gym.utils.RecordConstructorArgs):
    def __init__(self, env: gym.Env, solving: _Solving, space: gym.Space) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, solving=solving, space=space)
        super().__init__(env)
        self._solving, self.action_space = solving, space

    def action(self, action: Any) -> Any:
        base: Any = self.env.unwrapped
        return self._solving(action, base.scenario, base.estimate)


class VectorOffloadingOnly(gym.vector.VectorActionWrapper):
    def __init__(self, env: gym.vector.VectorEnv, solving: _Solving, space: gym.Space) -> None:
        super().__init__(env)
        self._solving, self._scenario = solving, unwrap(env).scenario
        self.single_action_space, self.action_space = space, batch_space(space, env.num_envs)

    def actions(self, actions: Any) -> Any:
        base: Any = self.env.unwrapped
        estimate = base.estimate if hasattr(base, "estimate") else list(base.get_attr("estimate"))
        return self._solving(actions, self._scenario, estimate)

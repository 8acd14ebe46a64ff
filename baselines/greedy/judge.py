"""The rewards that `greedy` expects of actions in one slot."""

import numpy as np

from baselines.evaluation.policy import PolicyOutput
from jcsmc_gym import Scenario
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.reward import reward_for
from jcsmc_gym.envs.trials import Trials
from jcsmc_gym.errors import warn
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info, meets_threshold


class Judge:
    """It serves one episode. Call `begin_slot` before each search."""

    def __init__(self, scenario: Scenario, env_options: EnvOptions, margin_db: float) -> None:
        self._scenario = scenario
        self._reward = reward_for(scenario, env_options)
        self._reward.ranks_only = True
        self._margin_db = margin_db
        self._extension_names = " or ".join(ref.attribute for ref in env_options.extensions)
        self._takes_batches = True

    def begin_slot(self, trials: Trials) -> None:
        self._trials = trials
        self._needs_check = bool(self._extension_names)

    def of_decision(self, output: PolicyOutput) -> float:
        info = self._trials.try_decision(output.decisions, output.controls)
        return float(self._rewards(info)[0])

    def of_actions(self, mapping: ActionMapping, actions: Real) -> Real:
        """The reward of each row of `actions`."""
        if self._takes_batches and self._needs_check:
            self._needs_check = False
            self._check_batches(mapping, actions)
        if self._takes_batches:
            return self._in_one_batch(mapping, actions)
        return self._one_by_one(mapping, actions)

    def _in_one_batch(self, mapping: ActionMapping, actions: Real) -> Real:
        return self._rewards(self._trials.try_actions(mapping, actions))

    def _one_by_one(self, mapping: ActionMapping, actions: Real) -> Real:
        return np.concatenate([self._in_one_batch(mapping, action[None]) for action in actions])

    def _check_batches(self, mapping: ActionMapping, actions: Real) -> None:
        """An extension's state may not fit the rule by which it is repeated for a batch, so check a few rows."""
        rows = [0, len(actions) // 2, -1]
        alone = [self._trials.try_actions(mapping, actions[[row]]) for row in rows]
        try:
            in_batch = self._trials.try_actions(mapping, actions)
            self._takes_batches = all(_agrees(in_batch, row, info) for row, info in zip(rows, alone, strict=True))
        except Exception:  # the user's code may fail in any way on a state that does not fit the batch
            self._takes_batches = False
        if not self._takes_batches:
            warn(
                f"greedy: the state of {self._extension_names} could not be repeated for a batch of actions, so they "
                "are tried one by one, which takes about 50 times as long. Keep the state in NumPy arrays that have "
                "the envs on their first axis"
            )

    def _rewards(self, info: Info) -> Real:
        if self._margin_db:
            info["sensing_sinr_db"] = info["sensing_sinr_db"] - self._margin_db
            info["sensing_ok"] = info["sensing_ok"] & meets_threshold(self._scenario, info["sensing_sinr_db"])
        return self._reward.compute(info)


def _agrees(in_batch: Info, row: int, alone: Info) -> bool:
    return all(np.allclose(in_batch[name][row], values[0], rtol=1e-6) for name, values in alone.items())

"""What is logged of any training: the system's quantities, and the validation beside the baselines."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

from agents.storage.saved_agents import policy_groups
from agents.training.info_means import IN_EVERY_SLOT, InfoMeans
from agents.training.tensorboard import TensorBoardLog
from baselines.evaluation.score import merit
from baselines.evaluation.validation import Validation
from jcsmc_gym import InputError
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info


class Validated(NamedTuple):
    """The result of one validation."""

    headline: str  # the name of the main metric
    value: float  # of that metric
    merit: float  # by which the best model is chosen


class BaseLogger:
    """It is given its validation and its charts. The public `TensorBoardLogger` makes both from an env."""

    def __init__(self, validation: Validation, board: TensorBoardLog) -> None:
        self._validation = validation
        self.scores: dict[int, float] = {}
        self._board = board
        self._means = InfoMeans()

    def add_step(self, info: Info | Sequence[Info], reward: ArrayLike) -> None:
        """Count one step of the env toward the next `write_means`.

        Args:
            info: The info as `step` returned it, from a single env, a Gymnasium vector env or an SB3 `VecEnv`.
            reward: That step's reward, or its rewards of shape (num_envs,).

        Raises:
            InputError: If the info or the reward is a mapping by agent, or there is not one reward for each env.
        """
        rewards = _checked_rewards(info, reward)
        if not isinstance(info, dict):
            self._means.add(info, rewards)
        elif rewards.ndim:
            self._means.add_batch(info, rewards)
        else:
            self._means.add([info], rewards)

    def write_means(self, step: int) -> dict[str, float]:
        """Add a point to each chart under `env/`: the mean for one slot since the last call, summed over the users.

        Args:
            step: The number of env steps so far.

        Returns:
            The means by their tags.
        """
        means = {f"env/{name}": mean for name, mean in self._means.take().items()}
        self.write(means, step)
        return means

    def write(self, values: Mapping[str, SupportsFloat], step: int) -> None:
        """Add points to charts of your own. Values that are not finite are left out.

        Args:
            values: A number for each tag, such as "train/loss".
            step: The number of env steps so far.
        """
        self._board.add_scalars({tag: float(value) for tag, value in values.items()}, step)

    def flush(self) -> None:
        """Write all points so far to the disk."""
        self._board.flush()

    def close(self) -> None:
        """Write all points to the disk, and close the baselines' files."""
        self._board.close_baselines()

    def _validate(self, policy: object, step: int) -> Validated:
        """Chart a policy beside the baselines, and keep its score. It knows its env, or is in a pair with one."""
        (agent,) = policy_groups({"the agent": policy})
        if len(agent.members) > 1:
            raise InputError(f"policy: expected one, got {len(agent.members)} training seeds; give each a logger")
        record = self._validation.run(agent)
        self._board.add_evaluation(record, step)
        headline = self._validation.headline
        value = self._validation.summary(record)[headline]
        self.scores[step] = value
        if headline == "rate_mbps":  # there is no score
            self.scores[step] = math.nan
        return Validated(headline, value, merit(record, self._validation.by_reward))


def _checked_rewards(info: Info | Sequence[Info], reward: ArrayLike) -> Real:
    """The reward as an array. It must have one entry for each env in the info."""
    if isinstance(reward, Mapping) or (isinstance(info, dict) and "user_0" in info):
        raise InputError("add_step: expected one agent's info and the single agent's reward, not one for each agent")
    rewards = np.asarray(reward, float)
    if isinstance(info, dict):
        of_slots = info.get("final_info", info)
        shape = np.shape(of_slots.get(IN_EVERY_SLOT, rewards))
    else:
        shape = (len(info),)
    if rewards.shape[:1] != shape:  # the trainer may have a further axis, for the users
        raise InputError(f"reward: expected one for each env of the info, in the shape {shape}; got {rewards.shape}")
    return rewards

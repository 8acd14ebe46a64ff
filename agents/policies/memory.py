"""How long the episodes may be on which a policy is evaluated."""

from collections.abc import Iterable

from baselines.evaluation.training_context import is_recurrent
from baselines.evaluation.unwrap import has_memory
from jcsmc_gym.envs.simulator import EPISODE_SLOTS


def longest_episode_slots(
    model: object, trained_slots: int | None = EPISODE_SLOTS, wrappers: Iterable[object] = ()
) -> int | None:
    """The length of the training episodes if the model or a wrapper has a memory, and otherwise None for no limit.

    Only a memory can tell how long an episode has lasted, and in a longer one it would reach states that it never had.
    """
    if is_recurrent(model) or any(has_memory(wrapper) for wrapper in wrappers):
        return trained_slots
    return None

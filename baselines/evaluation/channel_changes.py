"""What a change of the scenario does to the channels, found by comparing the first slots with and without it."""

from collections.abc import Sequence

import numpy as np

from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.systems import System, field_value
from jcsmc_gym import InputError
from jcsmc_gym.physics.algebra import Complex
from jcsmc_gym.slot_batches import to_channels

_FADING_FIELDS = ("fading_speed_mps", "carrier_ghz", "rician_k_db", "target_speed_mps", "random_reflection_phases")
_GEOMETRY_WORDS = ("distance", "angle", "weight")  # in the names of the fields that place and weigh the users
_N_COMPARED_SLOTS = 2  # the second shows a change in the correlation between slots


def check_effect_on_channels(field: str, eval_sets: Sequence[EvaluationSet]) -> None:
    """Refuse a field that has no effect, because the user's channels bring their own fading or geometry.

    Each of the sets has another value of the field.
    """
    if eval_sets[0].channels is None and eval_sets[0].function is None:
        return
    distinct_slots = {_first_slot_bytes(eval_set) for eval_set in eval_sets}
    if len(distinct_slots) == len(eval_sets):
        return
    if field == "target_angle_error_deg":  # it changes only the estimate of the channels
        return
    if field in _FADING_FIELDS or any(word in field for word in _GEOMETRY_WORDS):
        raise InputError(
            f"{field}: it does not change replayed channels or those of your function; "
            "pass channels='drawn' (--channels drawn)"
        )


def check_effect_of_systems(systems: Sequence[System], eval_sets: Sequence[EvaluationSet]) -> None:
    """The same for each field that the systems change. There is a set for each system."""
    for field in dict.fromkeys(field for system in systems for field in system.fields):
        by_value = {repr(field_value(eval_set.scenario, field)): eval_set for eval_set in eval_sets}
        check_effect_on_channels(field, list(by_value.values()))


def have_same_fading(first: EvaluationSet, second: EvaluationSet) -> bool:
    """Whether their channels differ by no more than the path loss, before any extension changes them."""
    for ours, theirs in zip(_first_fading(first), _first_fading(second), strict=False):
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, atol=1e-4):
            return False
    return True


def _first_fading(eval_set: EvaluationSet) -> list[Complex]:
    """The links of each of the first slots, scaled to the length 1."""
    episode = eval_set.first_episode()
    slots = episode.start(eval_set.system).upcoming()
    fading = []
    for slot in slots[: min(_N_COMPARED_SLOTS, episode.n_slots)]:
        channels = to_channels(slot)
        links = np.concatenate([channels.uplink, channels.cloud[..., None, :]], axis=-2)
        lengths = np.linalg.norm(links, axis=-1, keepdims=True)
        fading.append(links / np.where(lengths > 0, lengths, 1))
    return fading


def _first_slot_bytes(eval_set: EvaluationSet) -> bytes:
    slot = eval_set.first_slot()
    names = ("uplink", "cloud", "angles_deg", "echo_gain", "weights")
    return b"".join(getattr(slot, name).tobytes() for name in names)

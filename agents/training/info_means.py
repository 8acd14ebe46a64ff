"""The means of the envs' infos, which TensorBoard shows under `env/`."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info

BATCH_INFO = "batch_info"  # under this key, the first env's info may hold the values of the whole batch
_MOST_WAITING_INFOS = 4096
IN_EVERY_SLOT = "rate_mbps"  # the info of a step that only resets lacks it
_NOT_SHOWN = (
    "choice",  # its numbers are names
    "latency_ms",  # it is 0 wherever no task ended
    "final_obs",
    "terminal_observation",  # SB3 adds this one and the next
    "TimeLimit.truncated",
)


class InfoMeans:
    """Each entry's mean over the steps and envs in which it holds numbers. The values of all users are added up."""

    def __init__(self) -> None:
        self._sums: dict[str, float] = defaultdict(float)
        self._counts: dict[str, int] = defaultdict(int)
        self._waiting: list[Info] = []  # adding up many at once is faster

    def add(self, infos: Sequence[Info], rewards: Real) -> None:
        """Count one step, given the info and the reward of each env. An env that was only reset is left out."""
        if BATCH_INFO in infos[0]:
            for name, of_batch in infos[0][BATCH_INFO].items():
                self._add_entry(name, [of_batch], slots_each=len(infos))
            return
        for info, reward in zip(infos, np.atleast_1d(rewards).tolist(), strict=True):
            of_slot = {**info, **info.get("final_info", {}), "reward": reward}
            is_from_sb3 = "TimeLimit.truncated" in info  # whose envs never spend a step on a reset
            if is_from_sb3 or IN_EVERY_SLOT in of_slot:
                self._waiting.append(of_slot)
        if len(self._waiting) > _MOST_WAITING_INFOS:
            self._add_waiting()

    def add_batch(self, info: Info, rewards: Real) -> None:
        """Count one step of a Gymnasium vector env, but not the envs that it has only reset."""
        if "final_info" in info:
            self.add_batch(info["final_info"], rewards)
        for name, values in info.items():
            has_it = info.get(f"_{name}")
            if has_it is None or isinstance(values, dict) or name == "reward" or not has_it.any():
                continue
            n_slots = int(has_it.sum())
            self._add_entry(name, [values[has_it]], n_slots)
            if name == IN_EVERY_SLOT:
                self._add_entry("reward", [rewards[has_it]], n_slots)

    def take(self) -> dict[str, float]:
        """The means since the last call."""
        self._add_waiting()
        means = {name: total / self._counts[name] for name, total in self._sums.items()}
        if "cost" in means:
            means["miss_rate"] = means.pop("cost")
        self._sums.clear()
        self._counts.clear()
        return means

    def _add_waiting(self) -> None:
        for name in set().union(*self._waiting):
            values = [info[name] for info in self._waiting if name in info]
            self._add_entry(name, values, slots_each=1)
        self._waiting.clear()

    def _add_entry(self, name: str, values: Sequence[object], slots_each: int) -> None:
        """Count the values of one entry, each of which stands for `slots_each` slots."""
        if name in _NOT_SHOWN:
            return
        arrays = _numeric_arrays(values)
        if arrays:
            self._sums[name] += float(np.concatenate(arrays, axis=None).sum(dtype=float))
            self._counts[name] += len(arrays) * slots_each


def _numeric_arrays(values: Sequence[object]) -> list[np.ndarray]:
    """Those of the values that hold flags, whole numbers or real numbers."""
    arrays = []
    for value in values:
        try:
            array = np.asarray(value)
        except (TypeError, ValueError, RuntimeError):  # such as a ragged list, or a tensor with a gradient
            continue
        if array.dtype.kind in "biuf":
            arrays.append(array)
    return arrays

"""Running a user's `Extension`: it is given `Channels`, and all that it returns is checked."""

import copy
import pickle
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np

from jcsmc_gym import limits
from jcsmc_gym.channels import STATE_FIELDS, Channels, check_channels, fields_of, with_batch_axes
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.extensions.base import Entries, SlotExtension
from jcsmc_gym.envs.extensions.info_changes import apply_changes
from jcsmc_gym.envs.extensions.ref import ExtensionRef
from jcsmc_gym.envs.extensions.workload import Workload
from jcsmc_gym.errors import EnvFunctionError, InputError
from jcsmc_gym.extension import Extension
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import DecisionBatch, Info
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.simulation import decision_of
from jcsmc_gym.slot_batches import to_channels, to_slot_batch

_SET_LATER = ("penalty", "cost", "queue_cost")  # by the reward
_ONLY_SHOWN = ("channels", "decision")  # to `update`, beside the info


class OwnExtension(SlotExtension):
    """Its sizes and `links_slots` are known only once it has run, which probe.py sees to."""

    def __init__(self, ref: ExtensionRef, scenario: Scenario, index: int, workload: Workload) -> None:
        self._ref = ref
        self._scenario = scenario
        self._workload = workload
        self.key = f"extension {index}"
        self.live: Extension = ref.get("extensions")
        self._observed: Entries | None = None
        self.changed_keys: set[str] = set()  # of the info, without those that it adds
        self._added: set[str] | None = None  # to the info

    def reset(self, n_envs: int, rng: np.random.Generator) -> None:
        self._n_envs, self.live = n_envs, copy.deepcopy(self._ref.value)
        self._rng, self._rule_rng = rng.spawn(1)[0].spawn(2)
        self._call("reset", self._scenario, n_envs, self._rng)
        self.action_entries = Entries(self._size("action_size"), self._size("user_action_size"))

    def begin_slot(self, estimate: SlotBatch) -> dict[str, Real]:
        n_envs, n_users, rule = self._n_envs, self._scenario.n_users, self._ref.rule
        of_slot = self._entries("observe", estimate, (n_envs, 0))
        of_users = self._entries("observe_users", estimate, (n_envs, n_users, 0))
        self.observed_entries = Entries(of_slot.shape[-1], of_users.shape[-1])
        self._observed = self._observed or self.observed_entries
        if self._observed != self.observed_entries:
            raise self._error("observe", "changed its number of entries; expected the same in every slot")

        name = "default_action" if rule is None else rule.attribute
        shape = n_envs, self.action_entries.total(n_users)
        if rule is not None:
            returned = self._run(name, rule.value, self.live, self._channels(estimate), self._rule_rng)
        elif self.overrides(name):
            returned = self._call(name, self._channels(estimate), draws=False)
        else:
            returned = np.zeros(shape)
        action = self._numbers(name, returned, shape)
        if (largest := abs(action).max(initial=0)) > 1 + 1e-9:
            raise self._error(name, f"returned {largest:.3g}; expected entries from −1 to 1, as an agent's are")
        return {self.key: action, f"{self.key}, slot": of_slot, f"{self.key}, users": of_users}

    def apply(self, batch: SlotBatch, control: Real | None) -> SlotBatch:
        assert control is not None
        details = {**batch.details, self.key: control}
        if not self.overrides("apply"):
            return batch._replace(details=details)
        changed = self._call("apply", self._channels(batch), control.copy(), draws=False)
        if not isinstance(changed, Channels):
            found = "nothing; did you forget its return? It" if changed is None else f"{type(changed).__name__}, but"
            raise self._error(
                "apply", f"returned {found} must return Channels, as from dataclasses.replace(channels, ...)"
            )
        try:
            expected = (self._n_envs, self._scenario.n_users, self._scenario.n_antennas)
            if np.shape(changed.uplink) != expected:
                raise InputError(f"uplink: expected shape {expected}, got {np.shape(changed.uplink)}")
            check_channels(self._scenario, changed)
        except InputError as error:
            raise self._error("apply", f"returned bad channels: {error}") from None
        self._check_kept_fields(changed, batch)
        try:
            changed = self._workload.within_state(changed, batch)
        except InputError as error:
            raise self._error("apply", str(error)) from None
        changed = replace(changed, cloud=np.asarray(changed.cloud))
        return to_slot_batch(self._scenario, changed, trusted=True, details=details)._replace(shape=batch.shape)

    def _check_kept_fields(self, changed: Channels, batch: SlotBatch) -> None:
        """`apply` must keep the slot's limits, and may not change the env's state."""
        lost_demand = batch.has_demand and changed.demand_mbps is None
        lost_budget = batch.has_budget and changed.budget_w is None
        if lost_demand or lost_budget:
            raise self._error("apply", "dropped demand_mbps or budget_w; make its result with dataclasses.replace")
        for name, values in fields_of(changed, STATE_FIELDS).items():
            if name not in batch.details:
                raise self._error(
                    "apply", f"set {name}, which this env does not have; leave it out, or use an env that has it"
                )
            if not np.array_equal(values, batch.details[name]):
                raise self._error(
                    "apply",
                    f"changed {name}, which is the env's own state; change spent_j or the tiers' rates in update "
                    "instead, the arrivals in the scenario, or the first state in the options of reset",
                )

    def update(self, info: Info, truth: SlotBatch, decisions: DecisionBatch) -> None:
        if not self.overrides("update"):
            return
        given = {name: np.array(values if truth.shape else [values]) for name, values in info.items()}
        channels = self._channels(truth)
        weights = channels.weights.reshape(*truth.shape, -1).copy()
        decision = copy.deepcopy(decision_of(decisions, (self._n_envs,), truth.details))
        own: dict[str, Any] = given | {"channels": channels, "decision": decision}
        returned = self._call("update", own, truth.details[self.key].copy())
        if not isinstance(returned, Mapping | None):
            raise self._error("update", f"returned {type(returned).__name__}; expected it to change the info in place")
        own.update(returned or {})
        own = {name: values for name, values in own.items() if name not in _ONLY_SHOWN}

        self._check_keys(own, info)
        changes = self._changes(own, given, info, truth.shape)
        try:
            apply_changes(info, changes, self._workload, self._scenario, weights)
        except InputError as error:
            raise self._error("update", str(error)) from None

    def _check_keys(self, own: Info, info: Info) -> None:
        for name in own.keys() & _SET_LATER:
            raise self._error(
                "update", f"set {name!r}, which the reward sets later; use another key and your own reward"
            )
        if self._added is None:
            self._added = own.keys() - info.keys()
        for name in own.keys() ^ (self._added | info.keys()):
            raise self._error("update", f"left {name!r} in the info of only some slots; expected the same keys in all")

    def _changes(self, own: Info, given: Info, info: Info, batch_shape: tuple[int, ...]) -> Info:
        """The checked values of the keys that `update` has set. Setting one to its old value is a choice too."""
        changes = {}
        for name, values in own.items():
            if name in info:
                if values is given[name] and values.tobytes() == info[name].tobytes():
                    continue
                shape = (self._n_envs, *info[name].shape[len(batch_shape) :])
            else:
                shape = (self._n_envs, *np.shape(values)[1:])
            checked = self._numbers("update", values, shape, f"set info[{name!r}] to")
            if name == "sensing_ok":
                checked = checked.astype(bool)
            changes[name] = checked if batch_shape else checked[0]
            if name in info and not np.array_equal(changes[name], info[name]):
                self.changed_keys.add(name)
        return changes

    def observe(self, batch: SlotBatch, structured: Real | None) -> tuple[Real, Real]:
        return batch.details[f"{self.key}, slot"], batch.details[f"{self.key}, users"]

    def read(self, batch: SlotBatch, entries: Real) -> SlotBatch:
        raise InputError(f"extensions: the slot under {self._ref.attribute} cannot be read from an observation")

    def state(self) -> bytes | None:
        """Its attributes, or None if they cannot be pickled."""
        try:
            return cloudpickle.dumps(vars(self.live))
        except (pickle.PicklingError, TypeError):
            return None

    def _size(self, name: str) -> int:
        return limits.check_count(self._where(name), getattr(self.live, name), limits.EXTENSION_ENTRIES, 0)

    def _channels(self, batch: SlotBatch) -> Channels:
        """A copy, in which every field has the envs on its first axis."""
        return with_batch_axes(to_channels(batch._replace(shape=(self._n_envs,))))

    def _entries(self, method: str, estimate: SlotBatch, empty: tuple[int, ...]) -> Real:
        """What a method adds to the observation. A last axis of length 1 may be left out."""
        if not self.overrides(method):
            return np.empty(empty)
        values = self._call(method, self._channels(estimate))
        values = np.expand_dims(values, -1) if values is not None and np.shape(values) == empty[:-1] else values
        size = np.shape(values)[-1] if np.ndim(values) == len(empty) else "entries"
        return self._numbers(method, values, (*empty[:-1], size))

    def _numbers(self, method: str, values: Any, shape: tuple[Any, ...], did: str = "returned") -> Real:
        """A copy of the values, if they are finite real numbers in this shape."""
        if values is None:
            raise self._error(method, f"{did} nothing; did you forget its return?")
        array = np.array(values)
        if array.dtype.kind == "c":
            raise self._error(method, f"{did} complex numbers; split them into real and imaginary parts")
        if array.dtype.kind not in "fiub":
            raise self._error(method, f"{did} {type(values).__name__}; expected real numbers")
        if array.shape != shape:
            expected = str(shape).replace("'", "")
            raise self._error(
                method, f"{did} shape {array.shape}; expected {expected}, with the envs on the first axis"
            )
        if not (abs(array.astype(float)) <= np.finfo(np.float32).max).all():
            raise self._error(method, f"{did} {'NaN' if np.isnan(array).any() else 'infinity'}; expected finite values")
        return array.astype(float, order="C")  # as kernels take them

    def overrides(self, method: str) -> bool:
        return getattr(getattr(self.live, method), "__func__", None) is not getattr(Extension, method)

    def _call(self, method: str, *arguments: Any, draws: bool = True) -> Any:
        """Methods that some policies call more often than others must not draw, or they would get other slots."""
        before = None if draws else repr(self._rng.bit_generator.state)
        result = self._run(method, getattr(self.live, method), *arguments)
        if not draws and repr(self._rng.bit_generator.state) != before:
            raise self._error(method, "drew random numbers; draw them in reset or update, and keep them as attributes")
        return result

    def _run(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            error.add_note(f"This was raised by {self._where(name)}, on a batch of {self._n_envs} envs.")
            raise

    def _where(self, method: str) -> str:
        return method if "." in method else f"{self._ref.attribute}.{method}"

    def _error(self, method: str, what: str) -> EnvFunctionError:
        return EnvFunctionError(f"extensions: {self._where(method)} {what} (on a batch of {self._n_envs} envs)")

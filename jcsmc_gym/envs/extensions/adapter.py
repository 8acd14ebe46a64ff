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
from jcsmc_gym.envs.decisions import Decisions
from jcsmc_gym.envs.extensions.info_changes import apply_changes
from jcsmc_gym.envs.extensions.ref import ExtensionRef
from jcsmc_gym.envs.problem import Problem
from jcsmc_gym.envs.stages.base import Entries, SlotStage
from jcsmc_gym.envs.stages.workload import Workload
from jcsmc_gym.errors import EnvFunctionError, InputError
from jcsmc_gym.extension import Extension
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.slot_batches import to_channels, to_slot_batch

_REWARD_KEYS = ("penalty", "cost", "queue_cost")  # the reward adds these to the info, after `update`
_SHOWN_ONLY_TO_UPDATE = ("channels", "decision")


class ExtensionStage(SlotStage):
    """A user's `Extension` as a `SlotStage`.

    Its numbers of entries and its `links_slots` are known only once it has run, so probe.py runs it first.
    """

    def __init__(
        self, ref: ExtensionRef, scenario: Scenario, index: int, problem: Problem[Decisions], workload: Workload
    ) -> None:
        self._ref = ref
        self._scenario = scenario
        self._problem = problem
        self._workload = workload
        self.key = f"extension {index}"
        self._slot_entries_key = f"{self.key}, slot"  # these two hold its observation in a batch's details
        self._user_entries_key = f"{self.key}, users"
        self.live: Extension = ref.get("extensions")  # after a reset, the copy that runs the episode
        self.changed_keys: set[str] = set()  # of the info, without those that it adds
        # What the first slot shows, and every later one must repeat.
        self._first_observed_entries: Entries | None = None
        self._added_keys: set[str] | None = None

    def reset(self, n_envs: int, rng: np.random.Generator) -> None:
        self._n_envs = n_envs
        self.live = copy.deepcopy(self._ref.value)
        (own_rng,) = rng.spawn(1)
        self._rng, self._rule_rng = own_rng.spawn(2)
        self._call("reset", self._scenario, n_envs, self._rng)
        self.action_entries = Entries(self._checked_size("action_size"), self._checked_size("user_action_size"))

    def begin_slot(self, estimate: SlotBatch) -> dict[str, Real]:
        of_slot = self._observed("observe", estimate, (self._n_envs,))
        of_users = self._observed("observe_users", estimate, (self._n_envs, self._scenario.n_users))
        self.observed_entries = Entries(of_slot.shape[-1], of_users.shape[-1])
        if self._first_observed_entries is None:
            self._first_observed_entries = self.observed_entries
        if self.observed_entries != self._first_observed_entries:
            raise self._error("observe", "changed its number of entries; expected the same in every slot")

        action = self._default_action(estimate)
        return {self.key: action, self._slot_entries_key: of_slot, self._user_entries_key: of_users}

    def _observed(self, method: str, estimate: SlotBatch, leading_shape: tuple[int, ...]) -> Real:
        """What a method adds to the observation, in the shape (*leading_shape, entries)."""
        if not self.overrides(method):
            return np.empty((*leading_shape, 0))
        values = self._call(method, self._channels(estimate))
        if np.shape(values) == leading_shape:  # a last axis of length 1 may be left out
            values = np.expand_dims(values, -1)
        n_entries: int | str = "entries"  # for the error, if the values have no such axis
        if np.ndim(values) == len(leading_shape) + 1:
            n_entries = np.shape(values)[-1]
        return self._checked_numbers(method, values, (*leading_shape, n_entries))

    def _default_action(self, estimate: SlotBatch) -> Real:
        """The action that the policy's rule chooses if there is one, and otherwise the extension's own."""
        rule = self._ref.rule
        shape = (self._n_envs, self.action_entries.total(self._scenario.n_users))
        method = "default_action"
        if rule is not None:
            method = rule.attribute
            returned = self._run(method, rule.value, self.live, self._channels(estimate), self._rule_rng)
        elif self.overrides(method):
            returned = self._call_without_draws(method, self._channels(estimate))
        else:
            returned = np.zeros(shape)

        action = self._checked_numbers(method, returned, shape)
        largest = abs(action).max(initial=0)
        if largest > 1 + 1e-9:
            raise self._error(method, f"returned {largest:.3g}; expected entries from −1 to 1, as an agent's are")
        return action

    def apply(self, batch: SlotBatch, control: Real | None) -> SlotBatch:
        assert control is not None
        details = {**batch.details, self.key: control}
        if not self.overrides("apply"):
            return batch._replace(details=details)

        returned = self._call_without_draws("apply", self._channels(batch), control.copy())
        changed = self._checked_channels(returned)
        self._check_kept_fields(changed, batch)
        try:
            changed = self._workload.within_state(changed, batch)
        except InputError as error:
            raise self._error("apply", str(error)) from None
        changed = replace(changed, cloud=np.asarray(changed.cloud))
        changed_batch = to_slot_batch(self._scenario, changed, trusted=True, details=details)
        return changed_batch._replace(shape=batch.shape)

    def _checked_channels(self, returned: object) -> Channels:
        """What `apply` has returned, if it is valid channels for all envs."""
        if not isinstance(returned, Channels):
            found = f"{type(returned).__name__}, but"
            if returned is None:
                found = "nothing; did you forget its return? It"
            raise self._error(
                "apply", f"returned {found} must return Channels, as from dataclasses.replace(channels, ...)"
            )
        try:
            expected = (self._n_envs, self._scenario.n_users, self._scenario.n_antennas)
            if np.shape(returned.uplink) != expected:
                raise InputError(f"uplink: expected shape {expected}, got {np.shape(returned.uplink)}")
            check_channels(self._scenario, returned)
        except InputError as error:
            raise self._error("apply", f"returned bad channels: {error}") from None
        return returned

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

    def update(self, info: Info, truth: SlotBatch, decisions: Decisions) -> None:
        if not self.overrides("update"):
            return
        if truth.shape:
            given = {name: np.array(values) for name, values in info.items()}
        else:  # an extension sees a single env as a batch of one
            given = {name: np.array([values]) for name, values in info.items()}
        channels = self._channels(truth)
        weights = channels.weights.reshape(*truth.shape, -1).copy()  # before the user's code can change them
        decision = copy.deepcopy(self._problem.public_decision(decisions, (self._n_envs,), truth.details))

        shown: Info = given | {"channels": channels, "decision": decision}
        returned = self._call("update", shown, truth.details[self.key].copy())
        if isinstance(returned, Mapping):
            shown.update(returned)
        elif returned is not None:
            raise self._error("update", f"returned {type(returned).__name__}; expected it to change the info in place")
        updated = {name: values for name, values in shown.items() if name not in _SHOWN_ONLY_TO_UPDATE}

        self._check_keys(updated, info)
        changes = self._changes(updated, given, info, truth.shape)
        try:
            apply_changes(info, changes, self._workload, self._scenario, weights)
        except InputError as error:
            raise self._error("update", str(error)) from None

    def _check_keys(self, updated: Info, info: Info) -> None:
        """`update` must leave the same keys in every slot, and none that belong to the reward."""
        reward_keys = updated.keys() & _REWARD_KEYS
        if reward_keys:
            name = reward_keys.pop()
            raise self._error(
                "update", f"set {name!r}, which the reward sets later; use another key and your own reward"
            )
        if self._added_keys is None:
            self._added_keys = updated.keys() - info.keys()
        expected_keys = self._added_keys | info.keys()
        missing_or_new_keys = updated.keys() ^ expected_keys
        if missing_or_new_keys:
            name = missing_or_new_keys.pop()
            raise self._error("update", f"left {name!r} in the info of only some slots; expected the same keys in all")

    def _changes(self, updated: Info, given: Info, info: Info, batch_shape: tuple[int, ...]) -> Info:
        """The checked values of the keys that `update` has set, even if it set one to its old value.

        `given` is the copy of the env's `info` that `update` was called with, and `updated` is what it left.
        """
        changes = {}
        for name, values in updated.items():
            if name in info:
                is_untouched = values is given[name] and values.tobytes() == info[name].tobytes()
                if is_untouched:
                    continue
                shape_in_one_env = info[name].shape[len(batch_shape) :]
            else:
                shape_in_one_env = np.shape(values)[1:]

            shape = (self._n_envs, *shape_in_one_env)
            checked = self._checked_numbers("update", values, shape, verb=f"set info[{name!r}] to")
            if name == "sensing_ok":
                checked = checked.astype(bool)
            if not batch_shape:
                checked = checked[0]
            changes[name] = checked
            if name in info and not np.array_equal(checked, info[name]):
                self.changed_keys.add(name)
        return changes

    def observe(self, batch: SlotBatch, structured: Real | None) -> tuple[Real, Real]:
        return batch.details[self._slot_entries_key], batch.details[self._user_entries_key]

    def read(self, batch: SlotBatch, entries: Real) -> SlotBatch:
        raise InputError(f"extensions: the slot under {self._ref.attribute} cannot be read from an observation")

    def state(self) -> bytes | None:
        """Its attributes, or None if they cannot be pickled."""
        try:
            return cloudpickle.dumps(vars(self.live))
        except (pickle.PicklingError, TypeError):
            return None

    def overrides(self, method: str) -> bool:
        """Whether the user's object has a version of this method other than that of `Extension`."""
        function = getattr(getattr(self.live, method), "__func__", None)
        return function is not getattr(Extension, method)

    def _channels(self, batch: SlotBatch) -> Channels:
        """A copy of the slots for the user's code, in which every field has the envs on its first axis."""
        return with_batch_axes(to_channels(batch._replace(shape=(self._n_envs,))))

    def _checked_size(self, attribute: str) -> int:
        size = getattr(self.live, attribute)
        return limits.check_count(self._full_name(attribute), size, limits.EXTENSION_ENTRIES, 0)

    def _checked_numbers(
        self, method: str, values: object, shape: tuple[int | str, ...], verb: str = "returned"
    ) -> Real:
        """A copy of the values, if they are finite real numbers in this shape. An error says what the method did."""
        if values is None:
            raise self._error(method, f"{verb} nothing; did you forget its return?")
        array = np.array(values)
        if array.dtype.kind == "c":
            raise self._error(method, f"{verb} complex numbers; split them into real and imaginary parts")
        if array.dtype.kind not in "fiub":
            raise self._error(method, f"{verb} {type(values).__name__}; expected real numbers")
        if array.shape != shape:
            expected = str(shape).replace("'", "")
            raise self._error(
                method, f"{verb} shape {array.shape}; expected {expected}, with the envs on the first axis"
            )
        numbers = array.astype(float, order="C")  # as kernels take them
        if not (abs(numbers) <= np.finfo(np.float32).max).all():
            found = "NaN" if np.isnan(array).any() else "infinity"
            raise self._error(method, f"{verb} {found}; expected finite values")
        return numbers

    def _call(self, method: str, *arguments: object) -> Any:
        """Call a method of the user's object."""
        return self._run(method, getattr(self.live, method), *arguments)

    def _call_without_draws(self, method: str, *arguments: object) -> Any:
        """Call a method that must not draw. Some policies call it more often than others, and would get other slots."""
        state_before = repr(self._rng.bit_generator.state)
        result = self._run(method, getattr(self.live, method), *arguments)
        if repr(self._rng.bit_generator.state) != state_before:
            raise self._error(method, "drew random numbers; draw them in reset or update, and keep them as attributes")
        return result

    def _run(self, name: str, function: Callable[..., object], *arguments: object) -> Any:
        """Call the user's function, and add to any error that it raises a note of where that was."""
        try:
            return function(*arguments)
        except Exception as error:
            error.add_note(f"This was raised by {self._full_name(name)}, on a batch of {self._n_envs} envs.")
            raise

    def _full_name(self, method: str) -> str:
        """A name such as `Ris.apply`."""
        if "." in method:  # a rule's name already has its class
            return method
        return f"{self._ref.attribute}.{method}"

    def _error(self, method: str, what: str) -> EnvFunctionError:
        return EnvFunctionError(f"extensions: {self._full_name(method)} {what} (on a batch of {self._n_envs} envs)")

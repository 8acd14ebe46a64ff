"""Running a user's `Extension`: it is given `Channels`, and all that it returns is checked."""

import copy
from dataclasses import replace
from typing import cast

import numpy as np

from jcsmc_gym.channels import LIMIT_FIELDS, STATE_FIELDS, Channels, check_channels, fields_of, with_batch_axes
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.decisions import Decisions
from jcsmc_gym.envs.extensions.copies import ExtensionCopies, batch_sizes
from jcsmc_gym.envs.extensions.info_changes import apply_changes, apply_link_changes
from jcsmc_gym.envs.extensions.ref import ExtensionRef
from jcsmc_gym.envs.extensions.running import RunningExtension
from jcsmc_gym.envs.problem import Problem
from jcsmc_gym.envs.stages.base import Entries, SlotStage, StageCopier
from jcsmc_gym.envs.stages.workload import Workload
from jcsmc_gym.errors import InputError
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
        self.name = f"extension_{index}"
        self._slot_entries_key = f"{self.key}, slot"  # these two hold its observation in a batch's details
        self._user_entries_key = f"{self.key}, users"
        self.running = RunningExtension(ref.attribute, ref.get("extensions"), n_envs=0)  # a reset replaces it
        self.changes_estimate = self.overrides("change_estimate")
        self._batch_sizes: dict[int, dict[str, object]] = {}  # of its copies, by their number of rows
        self.changed_keys: set[str] = set()  # of the info, without those that it adds
        # What the first slot shows, and every later one must repeat.
        self._first_observed_entries: Entries | None = None
        self._added_keys: set[str] | None = None

    @property
    def live(self) -> Extension:
        """The user's object or, after a reset, the copy of it that runs the episode."""
        return self.running.live

    @property
    def changes_outcome(self) -> bool:
        """Whether a decision comes to something else than `simulate` gives on the channels of `apply`."""
        return bool(self.changed_keys) or self.overrides("change_links")

    def reset(self, n_envs: int, rng: np.random.Generator) -> None:
        (own_rng,) = rng.spawn(1)
        extension_rng, self._rule_rng = own_rng.spawn(2)
        self.running = RunningExtension(self._ref.attribute, copy.deepcopy(self._ref.value), n_envs, extension_rng)
        self.running.call("reset", self._scenario, n_envs, extension_rng)
        self.action_entries = Entries(
            self.running.checked_size("action_size"), self.running.checked_size("user_action_size")
        )

    def begin_slot(self, estimate: SlotBatch) -> dict[str, Real]:
        estimate = self.believed(estimate)
        of_slot = self._observed("observe", estimate, (self.running.n_envs,))
        of_users = self._observed("observe_users", estimate, (self.running.n_envs, self._scenario.n_users))
        self.observed_entries = Entries(of_slot.shape[-1], of_users.shape[-1])
        if self._first_observed_entries is None:
            self._first_observed_entries = self.observed_entries
        if self.observed_entries != self._first_observed_entries:
            raise self.running.error("observe", "changed its number of entries; expected the same in every slot")

        action = self._default_action(estimate)
        return {self.key: action, self._slot_entries_key: of_slot, self._user_entries_key: of_users}

    def _observed(self, method: str, estimate: SlotBatch, leading_shape: tuple[int, ...]) -> Real:
        """What a method adds to the observation, in the shape (*leading_shape, entries)."""
        if not self.overrides(method):
            return np.empty((*leading_shape, 0))
        values = self.running.call(method, self._channels(estimate))
        if np.shape(values) == leading_shape:  # a last axis of length 1 may be left out
            values = np.expand_dims(values, -1)
        n_entries: int | str = "entries"  # for the error, if the values have no such axis
        if np.ndim(values) == len(leading_shape) + 1:
            n_entries = np.shape(values)[-1]
        return self.running.checked_numbers(method, values, (*leading_shape, n_entries))

    def _default_action(self, estimate: SlotBatch) -> Real:
        """The action that the policy's rule chooses if there is one, and otherwise the extension's own."""
        rule = self._ref.rule
        shape = (self.running.n_envs, self.action_entries.total(self._scenario.n_users))
        method = "default_action"
        if rule is not None:
            method = rule.attribute
            returned = self.running.run(method, rule.value, self.live, self._channels(estimate), self._rule_rng)
        elif self.overrides(method):
            returned = self.running.call_without_draws(method, self._channels(estimate))
        else:
            returned = np.zeros(shape)

        action = self.running.checked_numbers(method, returned, shape)
        largest = abs(action).max(initial=0)
        if largest > 1 + 1e-9:
            raise self.running.error(
                method, f"returned {largest:.3g}; expected entries from −1 to 1, as an agent's are"
            )
        return action

    def apply(self, batch: SlotBatch, control: Real | None) -> SlotBatch:
        assert control is not None
        details = {**batch.details, self.key: control}
        if not self.overrides("apply"):
            return batch._replace(details=details)

        returned = self.running.call_without_draws("apply", self._channels(batch), control.copy())
        changed = self._checked_channels("apply", returned, batch)
        try:
            changed = self._workload.within_state(changed, batch)
        except InputError as error:
            raise self.running.error("apply", str(error)) from None
        return self._as_batch(changed, batch._replace(details=details))

    def believed(self, estimate: SlotBatch) -> SlotBatch:
        if not self.changes_estimate:
            return estimate
        returned = self.running.call_without_draws("change_estimate", self._channels(estimate))
        changed = self._checked_channels("change_estimate", returned, estimate)
        limits = fields_of(self._channels(estimate), LIMIT_FIELDS)
        for name, values in fields_of(changed, LIMIT_FIELDS).items():
            if not np.array_equal(values, limits.get(name)):  # type: ignore[arg-type]
                raise self.running.error(
                    "change_estimate", f"changed {name}, which the base station knows exactly; change it in apply"
                )
        return self._as_batch(changed, estimate)

    def _as_batch(self, changed: Channels, batch: SlotBatch) -> SlotBatch:
        """The changed channels, with the shape and the details of the batch that they were made from."""
        changed = replace(changed, cloud=np.asarray(changed.cloud))
        changed_batch = to_slot_batch(self._scenario, changed, trusted=True, details=batch.details)
        return changed_batch._replace(shape=batch.shape)

    def _checked_channels(self, method: str, returned: object, batch: SlotBatch) -> Channels:
        """What a method has made of the batch, if it is valid channels for all envs."""
        if not isinstance(returned, Channels):
            found = f"{type(returned).__name__}, but"
            if returned is None:
                found = "nothing; did you forget its return? It"
            raise self.running.error(
                method, f"returned {found} must return Channels, as from dataclasses.replace(channels, ...)"
            )
        try:
            expected = (self.running.n_envs, self._scenario.n_users, self._scenario.n_antennas)
            if np.shape(returned.uplink) != expected:
                raise InputError(f"uplink: expected shape {expected}, got {np.shape(returned.uplink)}")
            check_channels(self._scenario, returned)
        except InputError as error:
            raise self.running.error(method, f"returned bad channels: {error}") from None
        self._check_kept_fields(method, returned, batch)
        return returned

    def _check_kept_fields(self, method: str, changed: Channels, batch: SlotBatch) -> None:
        """The method must keep the slot's limits, and may not change the env's state."""
        lost_demand = batch.has_demand and changed.demand_mbps is None
        lost_budget = batch.has_budget and changed.budget_w is None
        if lost_demand or lost_budget:
            raise self.running.error(
                method, "dropped demand_mbps or budget_w; make its result with dataclasses.replace"
            )
        for name, values in fields_of(changed, STATE_FIELDS).items():
            if name not in batch.details:
                raise self.running.error(
                    method, f"set {name}, which this env does not have; leave it out, or use an env that has it"
                )
            if not np.array_equal(values, batch.details[name]):
                raise self.running.error(
                    method,
                    f"changed {name}, which is the env's own state; change spent_j or the tiers' rates in update "
                    "instead, the arrivals in change_arrivals, or the first state in the options of reset",
                )

    def change_links(self, links: Info, truth: SlotBatch, decisions: Decisions) -> None:
        """Let the user's method change the links, each of which has one row a slot."""
        given = {name: values.copy() for name, values in links.items()}
        shown = dict(given)
        decision = self._decision(decisions, truth)
        returned = self.running.call_without_draws("change_links", self._channels(truth), decision, shown)
        self.running.take_returned("change_links", returned, shown, "links")
        changed = self.running.checked_items("change_links", shown, links, "links")
        sets_sensing_ok = shown["sensing_ok"] is not given["sensing_ok"]  # even if to its old value
        try:
            apply_link_changes(links, changed, sets_sensing_ok, self._scenario)
        except InputError as error:
            raise self.running.error("change_links", str(error)) from None

    def change_arrivals(self, arrivals: dict[str, Real]) -> dict[str, Real]:
        """The arrivals as the user's method leaves them."""
        shown = {name: values.copy() for name, values in arrivals.items()}
        returned = self.running.call("change_arrivals", shown)
        self.running.take_returned("change_arrivals", returned, shown, "arrivals")
        changed = self.running.checked_items("change_arrivals", shown, arrivals, "arrivals")
        try:
            self._workload.check_arrivals(changed)
        except InputError as error:
            raise self.running.error("change_arrivals", str(error)) from None
        return changed

    def update(self, info: Info, truth: SlotBatch, decisions: Decisions) -> None:
        if not self.overrides("update"):
            return
        if truth.shape:
            given = {name: np.array(values) for name, values in info.items()}
        else:  # an extension sees a single env as a batch of one
            given = {name: np.array([values]) for name, values in info.items()}
        channels = self._channels(truth)
        weights = channels.weights.reshape(*truth.shape, -1).copy()  # before the user's code can change them

        shown: Info = given | {"channels": channels, "decision": self._decision(decisions, truth)}
        returned = self.running.call("update", shown, truth.details[self.key].copy())
        self.running.take_returned("update", returned, shown, "info")
        updated = {name: values for name, values in shown.items() if name not in _SHOWN_ONLY_TO_UPDATE}

        self._check_keys(updated, info)
        changes = self._changes(updated, given, info, truth.shape)
        try:
            apply_changes(info, changes, self._workload, self._scenario, weights)
        except InputError as error:
            raise self.running.error("update", str(error)) from None

    def _check_keys(self, updated: Info, info: Info) -> None:
        """`update` must leave the same keys in every slot, and none that belong to the reward."""
        reward_keys = updated.keys() & _REWARD_KEYS
        if reward_keys:
            name = reward_keys.pop()
            raise self.running.error(
                "update", f"set {name!r}, which the reward sets later; use another key and your own reward"
            )
        if self._added_keys is None:
            self._added_keys = updated.keys() - info.keys()
        expected_keys = self._added_keys | info.keys()
        missing_or_new_keys = updated.keys() ^ expected_keys
        if missing_or_new_keys:
            name = missing_or_new_keys.pop()
            raise self.running.error(
                "update", f"left {name!r} in the info of only some slots; expected the same keys in all"
            )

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

            shape = (self.running.n_envs, *shape_in_one_env)
            checked = self.running.checked_numbers("update", values, shape, verb=f"set info[{name!r}] to")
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

    def overrides(self, method: str) -> bool:
        """Whether the user's object has a version of this method other than that of `Extension`."""
        return self.running.overrides(method)

    def copier(self) -> StageCopier:
        copies = ExtensionCopies(self.live)

        def copy_for(n_rows: int, workload: SlotStage) -> SlotStage:
            if n_rows not in self._batch_sizes:
                self._batch_sizes[n_rows] = batch_sizes(self._ref.value, self._scenario, n_rows)
            made = copy.copy(self)
            made.running = RunningExtension(self.running.name, copies.make(n_rows, self._batch_sizes[n_rows]), n_rows)
            made.changed_keys = set()
            made._workload = cast(Workload, workload)
            return made

        return copy_for

    def _decision(self, decisions: Decisions, truth: SlotBatch) -> object:
        """A copy of the decisions for the user's code."""
        return copy.deepcopy(self._problem.public_decision(decisions, (self.running.n_envs,), truth.details))

    def _channels(self, batch: SlotBatch) -> Channels:
        """A copy of the slots for the user's code, in which every field has the envs on its first axis."""
        return with_batch_axes(to_channels(batch._replace(shape=(self.running.n_envs,))))

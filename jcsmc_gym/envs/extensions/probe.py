"""A short trial of the user's extensions. It finds their sizes, and their mistakes before any work is done."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from jcsmc_gym.channels import with_batch_axes
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.extensions.adapter import ExtensionStage
from jcsmc_gym.envs.extensions.info_changes import LINK_RATES
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.problem import problem_of
from jcsmc_gym.envs.simulator import Simulator
from jcsmc_gym.envs.stages.base import Controls
from jcsmc_gym.envs.stages.stack import CurrentSlot, StageStack
from jcsmc_gym.envs.stages.workload import Workload
from jcsmc_gym.errors import EnvFunctionError, warn
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.seeds import global_generators
from jcsmc_gym.slot_batches import to_channels, to_slot_batch

_N_SLOTS = 4
_WRAPPER_METHODS = {"step": "update", "reward": "update", "observation": "observe"}


def describe_stages(scenario: Scenario, options: EnvOptions) -> StageStack:
    """The extensions with their sizes and traits. They may be asked to observe and to map actions, but not be run."""
    if not options.extensions:
        return StageStack(scenario, options)
    # Objects with one name and the same settings may still differ, as after an edit in a notebook.
    identities = []
    for ref in options.extensions:
        identities.append(id(ref.value))
        if ref.rule is not None:
            identities.append(id(ref.rule.value))
    return _probed(scenario, options, tuple(identities))


@lru_cache(32)
def _probed(scenario: Scenario, options: EnvOptions, _identities: tuple[int, ...]) -> StageStack:
    with global_generators():
        stages, values = _trial(scenario, options, Simulator)
        _, again = _trial(scenario, options, Simulator)
        _, beside_others = _trial(scenario, options, _OtherEnvsChanged)
    if not np.array_equal(values, again):
        raise EnvFunctionError(
            f"extensions: {_names(options)} gave other results with the same seed; draw only from the rng that reset "
            "is given, and keep all state in attributes of the object"
        )
    if not np.allclose(values[0], beside_others[0], rtol=1e-6, atol=1e-12):
        raise EnvFunctionError(
            f"extensions: what {_names(options)} gives one env depends on the other envs of the batch; expected "
            "every sum, mean and the like to have an axis other than the first, which is that of the envs"
        )
    for extension in stages.extensions:
        _warn_of_no_effect(extension)
        if extension.overrides("change_links") and problem_of(options).plans_rates:
            warn(
                f"{type(extension.live).__name__}.change_links: the action mapping does not plan for it, so the users' "
                "powers and the beamformer may fall short of their rates and of the threshold, for every policy"
            )
    return stages


class _OtherEnvsChanged(Simulator):
    """All envs but the first have weaker channels and other actions."""

    def under(self, controls: Controls) -> CurrentSlot:
        changed = {}
        for key, values in controls.items():
            changed[key] = np.vstack([values[:1], values[1:] / 2])
        return super().under(changed)

    def _draw_slot(self) -> CurrentSlot:
        drawn = super()._draw_slot()
        return CurrentSlot(self._weakened(drawn.truth), self._weakened(drawn.estimate))

    def _weakened(self, batch: SlotBatch) -> SlotBatch:
        channels = to_channels(batch)
        channels.uplink[1:] /= 2
        channels.cloud[1:] /= 2
        return to_slot_batch(batch.scenario, channels, trusted=True)


def _trial(scenario: Scenario, options: EnvOptions, kind: type[Simulator]) -> tuple[StageStack, np.ndarray]:
    """Run a few slots with random actions. Returns the extensions, and every number that they gave, a row an env."""
    # With a number of envs that no other axis has, arrays cannot broadcast by accident.
    other_axes = (scenario.n_users, scenario.n_antennas, scenario.n_clutter + 1)
    n_envs = next(size for size in (5, 7, 11, 13) if size not in other_axes)
    simulator = kind(scenario, options, None, (n_envs,))
    rng = np.random.default_rng(0)
    own = simulator.stages.extensions
    first_states = [each.running.state() for each in own]
    simulator.reset(rng)
    values = []
    for _ in range(_N_SLOTS):
        controls = {}
        for extension in own:
            n_entries = extension.action_entries.total(scenario.n_users)
            controls[extension.key] = rng.uniform(-1, 1, (n_envs, n_entries))
        slot = simulator.under(controls)
        again = simulator.under(controls)
        for method, first, second in zip(("apply", "change_estimate"), slot, again, strict=True):
            if not np.array_equal(_numbers_in(first), _numbers_in(second)):
                raise EnvFunctionError(
                    f"extensions: {_names(options)} gave other channels when {method} was called again in the same "
                    "slot; change the state and draw random numbers only in reset and update"
                )
            values.append(_numbers_in(first))
        truth = slot.truth
        info = simulator.step(simulator.problem.trial_decisions(truth), truth)
        values.append(_rows_of(info.values()))
    for extension, first_state in zip(own, first_states, strict=True):
        _set_traits(extension, has_state=first_state is None or extension.running.state() != first_state)
    return simulator.stages, np.hstack(values)


def _warn_of_no_effect(extension: ExtensionStage) -> None:
    name = type(extension.live).__name__
    changed = extension.changed_keys
    if any(extension.action_entries) and not (extension.overrides("apply") or extension.overrides("update")):
        warn(f"{name}: its action has no effect, because it has no method apply or update")
    for theirs, ours in _WRAPPER_METHODS.items():
        if callable(getattr(extension.live, theirs, None)) and not extension.overrides(ours):
            warn(f"{name}.{theirs} is never called; an extension has the method {ours} instead")
    links = sorted(changed.intersection(LINK_RATES))
    if links and not changed & {"rate_mbps", *Workload.rate_keys}:
        warn(f"{name}: changing {' and '.join(links)} does not change what is computed; do that in change_links")


def _set_traits(extension: ExtensionStage, has_state: bool) -> None:
    extension.links_slots = has_state
    if extension.live.links_slots is not None:
        extension.links_slots = bool(extension.live.links_slots)
    has_action = any(extension.action_entries)
    extension.decides_feasibility = extension.links_slots or has_action or extension.overrides("change_links")


def _numbers_in(batch: SlotBatch) -> np.ndarray:
    channels = with_batch_axes(to_channels(batch))
    fields = [values for values in vars(channels).values() if values is not None]
    return _rows_of([*fields, *batch.details.values()])


def _rows_of(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return np.hstack([values.reshape(len(values), -1) for values in arrays])


def _names(options: EnvOptions) -> str:
    return " or ".join(ref.attribute for ref in options.extensions)

"""A short trial of the user's extensions. It finds their sizes, and their mistakes before any work is done."""

from functools import lru_cache

import numpy as np

from jcsmc_gym.channels import to_channels
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.extensions.adapter import OwnExtension
from jcsmc_gym.envs.extensions.stack import ExtensionStack
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.simulator import Simulator
from jcsmc_gym.errors import EnvFunctionError
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.seeds import global_generators

_N_SLOTS = 4


def describe_extensions(scenario: Scenario, options: EnvOptions) -> ExtensionStack:
    """The extensions with their sizes and traits. They may be asked to observe and to map actions, but not be run."""
    if not options.extensions:
        return ExtensionStack(scenario, options)
    # Objects with one name and the same settings may still differ, as after an edit in a notebook.
    return _probed(
        scenario, options, tuple(id(each.value) for ref in options.extensions for each in (ref, ref.rule) if each)
    )


@lru_cache(32)
def _probed(scenario: Scenario, options: EnvOptions, _identities: tuple[int, ...]) -> ExtensionStack:
    with global_generators():
        (extensions, values), (_, again) = _trial(scenario, options), _trial(scenario, options)
    if not np.array_equal(values, again):
        raise EnvFunctionError(
            f"extensions: {_names(options)} gave other results with the same seed; draw only from the rng that reset "
            "is given, and keep all state in attributes of the object"
        )
    return extensions


def _trial(scenario: Scenario, options: EnvOptions) -> tuple[ExtensionStack, np.ndarray]:
    """Run a few slots with random actions. Returns the extensions, and every number that they gave."""
    # With a number of envs that no other axis has, arrays cannot broadcast by accident.
    n_envs = next(n for n in (5, 7, 11, 13) if n not in (scenario.n_users, scenario.n_antennas, scenario.n_clutter + 1))
    simulator, rng, values = Simulator(scenario, options, None, (n_envs,)), np.random.default_rng(0), []
    own = simulator.extensions.own
    first_states = [each.state() for each in own]
    simulator.reset(rng)
    for _ in range(_N_SLOTS):
        controls = {each.key: rng.uniform(-1, 1, (n_envs, each.action_entries.total(scenario.n_users))) for each in own}
        truth, again = (simulator.under(controls).truth for _ in range(2))
        if not np.array_equal(_numbers_in(truth), _numbers_in(again)):
            raise EnvFunctionError(
                f"extensions: {_names(options)} gave other channels when apply was called again in the same slot; "
                "change the state and draw random numbers only in reset and update"
            )
        values += [_numbers_in(truth), *simulator.step(simulator.extensions.idle(truth, 0.5), truth).values()]
    for extension, first_state in zip(own, first_states, strict=True):
        _set_traits(extension, has_state=first_state is None or extension.state() != first_state)
    return simulator.extensions, np.concatenate(values, None)


def _set_traits(extension: OwnExtension, has_state: bool) -> None:
    declared = extension.live.links_slots
    extension.links_slots = has_state if declared is None else bool(declared)
    extension.decides_feasibility = extension.links_slots or any(extension.action_entries)


def _numbers_in(batch: SlotBatch) -> np.ndarray:
    fields = [values for values in vars(to_channels(batch)).values() if values is not None]
    return np.concatenate([*fields, *batch.details.values()], None)


def _names(options: EnvOptions) -> str:
    return " or ".join(ref.attribute for ref in options.extensions)

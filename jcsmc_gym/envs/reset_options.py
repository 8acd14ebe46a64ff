"""The first slot and the first state that a user gives to `reset`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jcsmc_gym.channels import (
    LIMIT_FIELDS,
    STATE_FIELDS,
    TASK_FIELDS,
    Channels,
    check_channels,
    fields_of,
    stack,
    with_same_limits,
)
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.stages.stack import CurrentSlot
from jcsmc_gym.envs.stages.workload import Rows, Workload
from jcsmc_gym.envs.state_fields import how_to_drop
from jcsmc_gym.errors import InputError, unknown
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.slot_batches import to_channels, to_slot_batch

# The first slot's `channels` and `estimate`: for the whole batch, or a mapping for each env.
ResetOptions = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None
_KEYS = ("channels", "estimate")
_ALL_ENVS = slice(None)


class Start(NamedTuple):
    """How one env starts, or all of them."""

    rows: Rows
    truth: Channels
    estimate: Channels
    state: dict[str, Real]


def checked_starts(
    scenario: Scenario, workload: Workload, options: ResetOptions, shape: tuple[int, ...]
) -> list[Start]:
    """One start for the whole batch, or one for each env that is given a slot."""
    if options is None or isinstance(options, Mapping):
        if not options:
            return []
        return [_checked_start(scenario, workload, options, shape, _ALL_ENVS)]
    if (len(options),) != shape:
        raise InputError(f"options: expected a mapping, or one for each env, got {len(options)}")
    starts = []
    for index, given in enumerate(options):
        if given:
            starts.append(_checked_start(scenario, workload, given, (), index))
    return starts


def first_slot(starts: list[Start], drawn: CurrentSlot) -> CurrentSlot:
    """The drawn slot, with the given ones in their envs' places."""
    truths = {start.rows: start.truth for start in starts if isinstance(start.rows, int)}
    estimates = {start.rows: start.estimate for start in starts if isinstance(start.rows, int)}
    if truths:
        return CurrentSlot(_with_slots(drawn.truth, truths), _with_slots(drawn.estimate, estimates))
    (start,) = starts
    scenario = drawn.truth.scenario
    return CurrentSlot(to_slot_batch(scenario, start.truth), to_slot_batch(scenario, start.estimate))


def _with_slots(batch: SlotBatch, given: dict[int, Channels]) -> SlotBatch:
    drawn = to_channels(batch)
    slots = [given.get(index, drawn[index]) for index in range(len(drawn))]
    return to_slot_batch(batch.scenario, stack(with_same_limits(batch.scenario, slots)))


def _checked_start(
    scenario: Scenario, workload: Workload, given: Mapping[str, Any], shape: tuple[int, ...], rows: Rows
) -> Start:
    for key, channels in given.items():
        if key not in _KEYS:
            raise unknown("reset option", key, _KEYS)
        check_channels(scenario, channels)
        if channels.batch_shape != shape:
            raise InputError(f"{key}: expected batch shape {shape}, got {channels.batch_shape}")
        _refuse_unused(key, channels, workload)
    if "channels" not in given:
        raise InputError("estimate: expected the true `channels` beside it")

    truth = given["channels"]
    estimate = given.get("estimate", truth)
    state = workload.checked_state(truth)
    for name, values in fields_of(estimate, workload.state_fields).items():
        if not np.array_equal(values, getattr(truth, name)):
            raise InputError(
                f"estimate: its {name} differs from that of `channels`, but the base station knows the env's state "
                "exactly; give it in `channels`, and set it to None in the estimate"
            )
    # Decisions are made on the estimate, so they keep a limit only if that has it too.
    limits = fields_of(truth, LIMIT_FIELDS) | fields_of(estimate, LIMIT_FIELDS)
    no_state: dict[str, Any] = dict.fromkeys(STATE_FIELDS)
    return Start(rows, replace(truth, **no_state), replace(estimate, **no_state, **limits), state)


def _refuse_unused(key: str, channels: Channels, workload: Workload) -> None:
    unused = [name for name in fields_of(channels, STATE_FIELDS) if name not in workload.state_fields]
    if not unused:
        return
    other_env = "a JCSMC-Queue id"
    if unused[0] in TASK_FIELDS:
        other_env = "JCSMC-Tasks-v0"
    raise InputError(
        f"{key}: this env has no use for {', '.join(unused)}; use {other_env}, or drop them with {how_to_drop(unused)}"
    )

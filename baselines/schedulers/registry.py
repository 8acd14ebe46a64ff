"""Schedulers by name, with their options."""

import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from baselines.schedulers import options as opt
from baselines.schedulers.admission import Slots
from baselines.schedulers.admission_loop import EDF, MAX_WEIGHT, PRICED, admit_by_deadline
from baselines.schedulers.slot_solver import solve_each_slot
from baselines.schedulers.tuned import Tuned, nearest_tuned
from baselines.solvers.options import SolverOptions
from baselines.solvers.registry import BY_NAME, check_solver
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.reader import fold_keys
from jcsmc_gym.config.settings import Settings
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import unknown
from jcsmc_gym.physics.algebra import Indices, Real
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.tasks.actions import TaskActions
from jcsmc_gym.tasks.dynamics import TaskParameters, TaskState
from jcsmc_gym.tasks.needs import outlook_of
from jcsmc_gym.tasks.requests import Request
from jcsmc_gym.tasks.slot import BS, CLOUD, LOCAL, N_TIERS, WAIT, ScheduleBatch

# From a scheduler's own class of options and a batch of slots to the choices and the speeds, each (slots, K).
Choose = Callable[[Any, SlotBatch, TaskParameters], tuple[Indices, Real]]

_TUNED_SLOT_SOLVER = "heuristic"  # all solvers use the options that were tuned with this fast one
_SET_BY_ACTION_MAPPING = ("power_control", "decoding_order", "margin_db")
_TASK_ENV_OPTIONS = EnvOptions(tasks=True)


class _Kind(NamedTuple):
    about: str
    options: type[Settings]
    choose: Choose


def _one_tier(tier: int, options: opt.OneTierOptions, batch: SlotBatch, _: TaskParameters) -> tuple[Indices, Real]:
    shape = batch.details["task_tier"].shape
    return np.full(shape, tier), np.full(shape, options.speed)


def _random(options: opt.RandomOptions, batch: SlotBatch, _: TaskParameters) -> tuple[Indices, Real]:
    """Random tiers and speeds. The generator is seeded by the slot, so that the order of calls does not matter."""
    first_slots_links = batch.arrays.block.links[batch.arrays.indices[0]]
    rng = np.random.default_rng([options.seed, zlib.crc32(first_slots_links.tobytes())])
    shape = batch.details["task_tier"].shape
    choice = rng.integers(N_TIERS, size=shape)
    speed = rng.uniform(1, 2, shape)
    return choice, speed


def _admit(rule: int, options: opt.AdmissionOptions, batch: SlotBatch, tasks: TaskParameters) -> tuple[Indices, Real]:
    state = TaskState.of(batch)
    slots = Slots(batch.arrays.block.system, tasks, state, outlook_of(batch, tasks))
    option_values = np.array(list(vars(options).values()), float)  # in the order of the fields
    choice = np.full(state.task_tier.shape, WAIT, np.intp)
    speed = np.ones(state.task_tier.shape)
    admit_by_deadline.unchecked(rule, option_values, slots, choice, speed)
    return choice, speed


SCHEDULERS = {
    "all-local": _Kind("Every task on its user's own CPU", opt.OneTierOptions, partial(_one_tier, LOCAL)),
    "all-bs": _Kind("Every task at the base station", opt.OneTierOptions, partial(_one_tier, BS)),
    "all-cloud": _Kind("Every task in the cloud", opt.OneTierOptions, partial(_one_tier, CLOUD)),
    "random": _Kind("A random tier for each task, at random speeds", opt.RandomOptions, _random),
    "edf": _Kind("Earliest deadline first, with admission control", opt.EdfOptions, partial(_admit, EDF)),
    "max-weight": _Kind("Drift-plus-penalty scheduling", opt.MaxWeightOptions, partial(_admit, MAX_WEIGHT)),
    "priced": _Kind("Admission and tiers by shadow prices", opt.PricedOptions, partial(_admit, PRICED)),
}
BASELINES = tuple(BY_NAME | SCHEDULERS)  # the names of all solvers and schedulers


class Scheduler:
    """A baseline in a scenario with tasks. Options that are not given are those of the nearest tuned scenario."""

    def __init__(self, name: str, scenario: Scenario, given: dict[str, Any]) -> None:
        given = fold_keys(given.items())
        if name in SCHEDULERS:
            kind = SCHEDULERS[name]
        elif name not in BY_NAME:
            raise unknown("baseline for tasks", name, BASELINES)
        else:
            kind, given = _solver_as_scheduler(name, scenario, given)
        self._choose = kind.choose
        self._actions = TaskActions(scenario, _TASK_ENV_OPTIONS)
        self.options = _with_tuned_defaults(name, scenario, kind.options, given)

        n_entries = self._actions.planner.n_beam_entries
        entry_names = list(opt.BeamOptions.model_fields)[:n_entries]
        if "margin" in given and "margin" not in entry_names:
            raise InputError(f"options of {name}: margin: it has no effect with perfect CSI; leave it out")
        entries = [getattr(self.options, key, 0.0) for key in entry_names]  # `random` has none
        self._beam_entries = np.array([entries])

    def request(self, batch: SlotBatch) -> Request:
        """What it asks for, before the planner has cut the rates."""
        choice, speed = self._choose(self.options, batch, self._actions.planner.tasks)
        wanted_mbps = self._actions.wanted_mbps(batch, choice, speed)
        return Request(choice, wanted_mbps, self._beam_entries, beam=None)

    def decide(self, batch: SlotBatch) -> ScheduleBatch:
        return self._actions.planner.plan(batch, *self.request(batch))


def tuned_for(name: str, scenario: Scenario) -> Tuned | None:
    """The tuned options that a scheduler or a solver uses in this scenario, if it has any."""
    if name in SCHEDULERS:
        return nearest_tuned(name, scenario)
    return nearest_tuned(_TUNED_SLOT_SOLVER, scenario)


def _with_tuned_defaults(name: str, scenario: Scenario, options: type[Settings], given: dict[str, Any]) -> Settings:
    values = given
    tuned = tuned_for(name, scenario)
    if tuned is not None:
        values = tuned.options | given
    try:
        return options(**values)
    except InputError as error:
        raise InputError(f"options of {name}: {error}") from None


def _solver_as_scheduler(name: str, scenario: Scenario, given: dict[str, Any]) -> tuple[_Kind, dict[str, Any]]:
    """A scheduler that runs this solver in each slot, and those of the given options that are not the solver's."""
    own_keys = opt.SlotSolverOptions.model_fields
    of_scheduler = {key: value for key, value in given.items() if key in own_keys}
    of_solver = {key: value for key, value in given.items() if key not in own_keys}
    choose = partial(solve_each_slot, name, _solver_settings(name, scenario, of_solver))
    return _Kind(BY_NAME[name].about, opt.SlotSolverOptions, choose), of_scheduler


def _solver_settings(name: str, scenario: Scenario, options: dict[str, Any]) -> SolverOptions:
    if "binary" not in BY_NAME[name].modes:
        raise InputError(f"{name}: it splits tasks, but those with deadlines are indivisible; use admm")
    for key in _SET_BY_ACTION_MAPPING:
        if key in options:
            raise InputError(f"options of {name}: {key}: with tasks, the action mapping sets that; leave it out")
    _, settings = check_solver(name, scenario, "binary", options)
    return settings

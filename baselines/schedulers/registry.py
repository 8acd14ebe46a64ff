"""Schedulers by name, with their options."""

import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from baselines.schedulers import options as opt
from baselines.schedulers.admission import Slots
from baselines.schedulers.edf import edf
from baselines.schedulers.max_weight import max_weight
from baselines.schedulers.priced import priced
from baselines.schedulers.slot_solver import solve_each_slot
from baselines.schedulers.tuned import Tuned, nearest_tuned
from baselines.solvers.registry import BY_NAME, check_solver
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.reader import fold_keys
from jcsmc_gym.config.settings import Settings
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.physics.algebra import Indices, Real
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.tasks.actions import TaskActions
from jcsmc_gym.tasks.dynamics import TaskParameters, TaskState
from jcsmc_gym.tasks.needs import outlook_of
from jcsmc_gym.tasks.slot import BS, CLOUD, LOCAL, N_TIERS, WAIT, ScheduleBatch

Choose = Callable[[Any, SlotBatch, TaskParameters], tuple[Indices, Real]]  # from the options, the choices and speeds
_SLOT_SOLVERS = "heuristic"  # all solvers use the options that were tuned with this fast one
_TASKS = EnvOptions(tasks=True)


class _Kind(NamedTuple):
    about: str
    options: type[Settings]
    choose: Choose


def _one_tier(tier: int, options: Any, batch: SlotBatch, _: TaskParameters) -> tuple[Indices, Real]:
    users = batch.details["task_tier"].shape
    return np.full(users, tier), np.full(users, options.speed)


def _random(options: Any, batch: SlotBatch, _: TaskParameters) -> tuple[Indices, Real]:
    """Its generator is seeded by the slot, so that draws do not depend on the order of calls."""
    users, first_links = batch.details["task_tier"].shape, batch.arrays.block.links[batch.arrays.indices[0]]
    rng = np.random.default_rng([options.seed, zlib.crc32(first_links.tobytes())])
    return rng.integers(N_TIERS, size=users), rng.uniform(1, 2, users)


def _compiled(rule: Any, options: Any, batch: SlotBatch, tasks: TaskParameters) -> tuple[Indices, Real]:
    state = TaskState.of(batch)
    slots = Slots(batch.arrays.block.system, tasks, state, outlook_of(batch, tasks))
    choice, speed = np.full(state.task_tier.shape, WAIT, np.intp), np.ones(state.task_tier.shape)
    rule.unchecked(np.array([*vars(options).values()], float), slots, choice, speed)
    return choice, speed


SCHEDULERS = {
    "all-local": _Kind("Every task on its user's own CPU", opt.OneTierOptions, partial(_one_tier, LOCAL)),
    "all-bs": _Kind("Every task at the base station", opt.OneTierOptions, partial(_one_tier, BS)),
    "all-cloud": _Kind("Every task in the cloud", opt.OneTierOptions, partial(_one_tier, CLOUD)),
    "random": _Kind("A random tier for each task, at random speeds", opt.RandomOptions, _random),
    "edf": _Kind("Earliest deadline first, with admission control", opt.EdfOptions, partial(_compiled, edf)),
    "max-weight": _Kind("Drift-plus-penalty scheduling", opt.MaxWeightOptions, partial(_compiled, max_weight)),
    "priced": _Kind("Admission and tiers by shadow prices", opt.PricedOptions, partial(_compiled, priced)),
}
BASELINES = tuple(BY_NAME | SCHEDULERS)  # the names of all solvers and schedulers


class Scheduler:
    """A baseline in a scenario with tasks. Options that are not given are those of the nearest tuned scenario."""

    def __init__(self, name: str, scenario: Scenario, given: dict[str, Any]) -> None:
        given = fold_keys(given.items())
        if name in SCHEDULERS:
            _, kind, self._choose = SCHEDULERS[name]
        else:
            kind = opt.SlotSolverOptions
            of_solver = {key: given.pop(key) for key in list(given) if key not in kind.model_fields}
            self._choose = partial(solve_each_slot, name, _solver_settings(name, scenario, of_solver))
        tuned, self._actions = tuned_for(name, scenario), TaskActions(scenario, _TASKS)
        try:
            self.options = kind(**(tuned.options if tuned else {}) | given)
        except InputError as error:
            raise InputError(f"options of {name}: {error}") from None
        names = list(opt.BeamOptions.model_fields)[: self._actions.planner.n_beam_entries]
        if "margin" in given and "margin" not in names:
            raise InputError(f"options of {name}: margin: it has no effect with perfect CSI; leave it out")
        self._beam_entries = np.array([[getattr(self.options, key, 0.0) for key in names]])

    def decide(self, batch: SlotBatch) -> ScheduleBatch:
        choice, speed = self._choose(self.options, batch, self._actions.planner.tasks)
        return self._actions.schedule(batch, choice, speed, self._beam_entries)


def tuned_for(name: str, scenario: Scenario) -> Tuned | None:
    return nearest_tuned(name if name in SCHEDULERS else _SLOT_SOLVERS, scenario)


def _solver_settings(name: str, scenario: Scenario, options: dict[str, Any]) -> Any:
    if "binary" not in BY_NAME[name].modes:
        raise InputError(f"{name}: it splits tasks, but those with deadlines are indivisible; use admm")
    for key in options.keys() & {"power_control", "decoding_order", "margin_db"}:
        raise InputError(f"options of {name}: {key}: with tasks, the action mapping sets that; leave it out")
    return check_solver(name, scenario, "binary", options)[1]

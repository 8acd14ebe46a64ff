"""Solved slots for supervised learning, in .npz or .mat."""

from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from baselines.policies import parse_spec
from baselines.solvers.options import Ordered, Seeded, SolverOptions
from baselines.solvers.registry import check_solver
from baselines.solvers.solve import Solution, solve
from baselines.workers.pool import Pool
from jcsmc_gym import Channels, Decision, InputError, Scenario
from jcsmc_gym.config.settings import Source
from jcsmc_gym.dynamics.estimation import has_perfect_csi
from jcsmc_gym.errors import warn
from jcsmc_gym.io.arrays import is_matlab, open_variables, write_arrays
from jcsmc_gym.io.channel_files import ReadOptions, read_channels
from jcsmc_gym.io.dataset_files import dataset_scenario, per_slot
from jcsmc_gym.io.variables import text_of
from jcsmc_gym.io.versions import FORMAT_VERSIONS
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.geometry import GEOMETRY
from jcsmc_gym.registry import DEFAULT, PROBLEMS, how_to_remove, problem_name
from jcsmc_gym.seeds import derive_seed

_SLOTS_A_JOB = 25


@dataclass(frozen=True, eq=False)
class Dataset:
    """Independent slots, each with a solver's decision, for supervised learning. There are T slots.

    Attributes:
        scenario: The system's fixed parameters.
        channels: The slots, with the batch shape (T,).
        decision: The solver's decision for each slot.
        rate_mbps: The weighted computation rate of each decision in Mbit/s, shape (T,).
        feasible: Whether each decision meets the sensing threshold, shape (T,).
        seed: The seed of the channels.
        solver: The solver's name and options.
        offloading: "partial" or "binary".
    """

    scenario: Scenario
    channels: Channels
    decision: Decision
    rate_mbps: Real
    feasible: NDArray[np.bool_]
    seed: int
    solver: str
    offloading: str

    @classmethod
    def generate(
        cls,
        scenario: Scenario | Source,
        n_slots: int,
        solver: str = "optimum",
        offloading: str | None = None,
        *,
        seed: int = 0,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: bool = False,
    ) -> Self:
        """Solve the slots of `Channels.draw(scenario, n_slots, seed=seed)`.

        Each slot is solved alone and on its true channels, so a scenario with queues or imperfect CSI gives a warning.

        Args:
            scenario: A `Scenario`, a preset's name, a file or a mapping.
            n_slots: The number of slots.
            solver: One of `SOLVERS`, with any options after a colon, as in "wmmse:tolerance=3e-4".
            offloading: "partial" or "binary". The default is the solver's own mode.
            seed: The seed of the channels.
            workers: The number of local processes. The default is one for each core.
            scheduler: The address of a Dask cluster to run on instead.
            progress: Whether to show a progress bar.

        Returns:
            The dataset.

        Raises:
            InputError: If the solver, an option or the scenario is not valid, or the scenario has tasks.
        """
        scenario = Scenario.load(scenario)
        name, options = parse_spec(solver)
        _check_sections(scenario)
        offloading, settings = check_solver(name, scenario, offloading, options)
        channels = Channels.draw(scenario, n_slots, seed=seed)
        if isinstance(settings, Ordered) and settings.decoding_order != "scenario":
            raise InputError("decoding_order: a dataset keeps only the scenario's; set it there")

        slots_options = _options_for_each_slot(options, settings, seed, n_slots)
        jobs = []
        for first in range(0, n_slots, _SLOTS_A_JOB):
            part = slice(first, first + _SLOTS_A_JOB)
            jobs.append(partial(_solve_each, name, scenario, channels[part], offloading, slots_options[part]))
        solutions: list[Solution] = []
        for of_one_job in Pool(workers, scheduler, progress).run(jobs, solver):
            solutions.extend(of_one_job)

        decision = _stacked([solution.decision for solution in solutions])
        rate_mbps = np.array([solution.outcome.rate_mbps for solution in solutions])
        feasible = np.array([solution.feasible for solution in solutions])
        return cls(scenario, channels, decision, rate_mbps, feasible, seed, solver, offloading)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the dataset to a file.

        Args:
            path: A .npz file, in which the slots are the first axis, or a .mat file, in which they are the last.

        Raises:
            InputError: If the name has another ending.
        """
        arrays = self._arrays_by_slot()
        layout = "TKN"
        if is_matlab(Path(path)):
            layout = "NKT"
            arrays = {name: values.T for name, values in arrays.items()}

        version = FORMAT_VERSIONS["dataset"]
        if self.decision.user_power_w is None:
            version = 1  # so that earlier releases read it
        description = {
            "format_version": version,
            "layout": layout,
            "scenario": self.scenario.model_dump_json(),
            "seed": self.seed,
            "solver": self.solver,
            "offloading": self.offloading,
        }
        write_arrays(Path(path), arrays | description)

    def _arrays_by_slot(self) -> dict[str, NDArray[Any]]:
        """The arrays of a file, with the slots as their first axis."""
        arrays: dict[str, NDArray[Any]] = {
            "uplink": self.channels.uplink,
            "cloud": self.channels.cloud,
            "beam": self.decision.beam,
            "bs_share": self.decision.bs_share,
            "rate_mbps": self.rate_mbps,
            "feasible": self.feasible,
        }
        for name in GEOMETRY:
            values = getattr(self.channels, name)
            if values.ndim > 1:  # it changes from slot to slot
                arrays[name] = values
        if self.decision.user_power_w is not None:
            arrays["user_power_w"] = self.decision.user_power_w
        return arrays

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a dataset.

        Args:
            path: A .npz or .mat file that `save` wrote.

        Returns:
            The dataset.

        Raises:
            InputError: If the file is missing, damaged or not a dataset.
        """
        with open_variables(Path(path).expanduser()) as variables:
            scenario = dataset_scenario(variables)
            if scenario is None:
                raise InputError("not a dataset; for plain channels use Channels.load")
            channel_arrays = read_channels(scenario, variables, ReadOptions())[0]
            channels = Channels.from_arrays(scenario, **channel_arrays)
            slots_first = text_of(variables["layout"]) == "TKN"
            read = partial(per_slot, variables, n_slots=len(channels), slots_first=slots_first)

            beam = read("beam")
            bs_share = read("bs_share")
            rate_mbps = read("rate_mbps")[:, 0]
            feasible = read("feasible")[:, 0] > 0
            seed = int(text_of(variables["seed"]))
            solver = text_of(variables["solver"])
            offloading = text_of(variables["offloading"])
            user_power_w = None
            if "user_power_w" in variables:
                user_power_w = read("user_power_w")
            decision = Decision(beam, bs_share, user_power_w=user_power_w)
            return cls(scenario, channels, decision, rate_mbps, feasible, seed, solver, offloading)


def _check_sections(scenario: Scenario) -> None:
    """Refuse what no slot of a dataset can stand for, and tell of what its slots leave out."""
    section = problem_name(scenario)
    if section != DEFAULT:
        problem = PROBLEMS[section]
        raise InputError(
            f"{section}: a dataset holds independent slots, but {problem.title} last many. Record the steps of "
            f"{problem.env_id} instead or, to solve the paper's problem on the same links, {how_to_remove(section)}"
        )
    if scenario.queue is not None:
        warn(
            "queue: a dataset leaves this section out. Each slot is solved alone, with unlimited bits to send and the "
            "full power budget. If you want that, remove the section with scenario.replace(queue=None) "
            "(--set queue=none). For decisions with queues, step a JCSMC-Queue id with make_policy('max-weight', env)"
        )
    if not has_perfect_csi(scenario):
        warn(
            "imperfect CSI: a dataset holds the true channels and the decisions for them, so csi_error_variance, "
            "csi_delay_slots and target_angle_error_deg have no effect on it. If you want that, set them to 0. For "
            "decisions from estimates, step an env and solve env.unwrapped.estimate"
        )


def _options_for_each_slot(
    options: dict[str, Any], settings: SolverOptions, seed: int, n_slots: int
) -> list[dict[str, Any]]:
    """The given options, with a seed of its own for each slot if the solver takes one."""
    if not isinstance(settings, Seeded):
        return [options] * n_slots
    return [options | {"seed": derive_seed(seed, "imitation", settings.seed, slot)} for slot in range(n_slots)]


def _solve_each(
    solver: str, scenario: Scenario, channels: Channels, offloading: str, slots_options: list[dict[str, Any]]
) -> list[Solution]:
    solutions = []
    for slot, options in enumerate(slots_options):
        solutions.append(solve(solver, scenario, channels[slot], offloading, **options))
    return solutions


def _stacked(decisions: list[Decision]) -> Decision:
    """One decision with the slots as its first axis."""
    beam = np.array([decision.beam for decision in decisions])
    bs_share = np.array([decision.bs_share for decision in decisions])
    if decisions[0].user_power_w is None:
        return Decision(beam, bs_share)
    user_power_w = np.array([decision.user_power_w for decision in decisions])
    return Decision(beam, bs_share, user_power_w=user_power_w)

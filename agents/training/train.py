"""Starting and resuming runs."""

from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from agents.storage.code_argument import Code
from agents.storage.run_folder import RunFolder, runs_in
from agents.storage.saved_agents import policy_groups
from agents.storage.user_code import supplied
from agents.training.config import TrainConfig
from agents.training.learning import finish_runs
from agents.training.starting import start_runs
from baselines.evaluation.policy_groups import PolicyGroup
from baselines.evaluation.recognise import Policies
from baselines.evaluation.reference import read_reference
from baselines.workers.pool import Pool
from jcsmc_gym.config.settings import Source
from jcsmc_gym.errors import InputError
from jcsmc_gym.io.safe import owning


def train(
    config: TrainConfig | Source,
    out: str | PathLike[str],
    *,
    seeds: Sequence[int] | None = None,
    overwrite: bool = False,
    extensions: Any = None,
    reference: Any = None,
    eval_policies: Policies = (),
    code: Code = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Path:
    """Train an agent, and keep its models, its settings and its TensorBoard events in a run folder.

    Args:
        config: A `TrainConfig`, a preset's name, a file or a mapping.
        out: The run folder, which must be new or empty.
        seeds: Training seeds that replace the config's. They run in parallel, each in the folder `out/seed-N`.
        overwrite: Whether to replace a run that is already in the folder.
        extensions: A list of your own changes to the system, which replaces the config's `env.extensions`.
        reference: What the validation score is a share of, as for `evaluate`. It replaces the config's. To `resume` a
            run whose reference is no baseline, pass that policy in `eval_policies`.
        eval_policies: More policies to draw beside the agent in TensorBoard, given as to `evaluate`.
        code: Your functions and classes that a config or a run names, or the modules that hold them.
        workers: The number of local processes. The default is one for each core.
        scheduler: The address of a Dask cluster to run on instead.
        progress: Whether to show a progress bar.

    Returns:
        The folder, which `load` and `evaluate` take.

    Raises:
        InputError: If the config is not valid, the folder is in use, or training diverges.

    Example:
        >>> run = train(TrainConfig.load("demo-partial", total_steps=8192, eval_slots=10), "runs/short")
    """
    changes = {}
    if extensions is not None:
        changes["env.extensions"] = extensions
    given_policies = _groups_of(eval_policies, code)
    if reference is not None:
        changes["reference"], given_policies = _with_reference(reference, given_policies, code)
    config = supplied(TrainConfig.load(config, **changes), "the config", code)
    folder = Path(out)
    pool = Pool(workers, scheduler, progress)
    runs = {RunFolder(folder): config}
    if seeds is not None:
        runs = _runs_of_seeds(folder, config, seeds, overwrite)
    start_runs(runs, overwrite, given_policies)
    finish_runs(runs, given_policies, pool)
    return folder


def resume(
    run: str | PathLike[str],
    *,
    total_steps: int | None = None,
    eval_policies: Policies = (),
    code: Code = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Path:
    """Continue a run from its last checkpoint.

    Args:
        run: A run folder, or a folder of seeds.
        total_steps: A higher total to train to. The default is the run's own.
        eval_policies: More policies to draw beside the agent in TensorBoard, given as to `evaluate`.
        code: Your functions and classes that a config or a run names, or the modules that hold them.
        workers: The number of local processes. The default is one for each core.
        scheduler: The address of a Dask cluster to run on instead.
        progress: Whether to show a progress bar.

    Returns:
        The folder.

    Raises:
        InputError: If the folder holds no run, its channel file has changed, or it needs code that was not passed.
    """
    folder = Path(run)
    pool = Pool(workers, scheduler, progress)
    given_policies = _groups_of(eval_policies, code)
    runs = _stored_runs(folder, code)
    if total_steps is not None:
        for run_folder, config in runs.items():
            with owning(run_folder.path):
                checked_steps = config.replace(total_steps=total_steps).total_steps
                run_folder.extend(checked_steps)
        runs = _stored_runs(folder, code)
    finish_runs(runs, given_policies, pool)
    return folder


def _with_reference(given: object, groups: list[PolicyGroup], code: Code) -> tuple[str, list[PolicyGroup]]:
    """The reference's name for the config, and the policies that the config cannot name."""
    reference, with_reference = read_reference(given, groups, partial(policy_groups, code=code))
    if reference.is_added and isinstance(given, str) and with_reference[-1].baseline:
        return given, groups
    return reference.name, with_reference


def _runs_of_seeds(
    folder: Path, config: TrainConfig, seeds: Sequence[int], overwrite: bool
) -> dict[RunFolder, TrainConfig]:
    """A folder and a config for each training seed."""
    runs = {}
    for seed in seeds:
        seeded = config.replace(seed=seed)
        runs[RunFolder(folder / f"seed-{seeded.seed}")] = seeded
    if not runs or len(runs) < len(seeds):
        raise InputError(f"seeds: expected one or more, each once, got {list(seeds)}")
    if RunFolder(folder).started:
        raise InputError(f"{folder}: a run with one seed is already there; choose another folder (--out)")
    other_seeds = sorted(path.name for path in folder.glob("seed-*") if RunFolder(path) not in runs)
    if overwrite and other_seeds:
        raise InputError(
            f"{folder}: {', '.join(other_seeds)} would stay beside the new runs; move them or choose another folder"
        )
    return runs


def _stored_runs(folder: Path, code: Code) -> dict[RunFolder, TrainConfig]:
    return {run: supplied(run.read().config, folder, code) for run in runs_in(folder)}


def _groups_of(policies: Policies, code: Code) -> list[PolicyGroup]:
    if not policies:
        return []
    return policy_groups(policies, code)

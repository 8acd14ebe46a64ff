"""Starting and resuming runs."""

import math
import shlex
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.logger import Logger

from agents.policies.models import apply_schedules, build_model
from agents.storage.model_files import read_record, restore_model
from agents.storage.run_folder import RunFolder, runs_in
from agents.storage.saved_agents import policy_groups
from agents.storage.user_code import supplied
from agents.training.callback import TrainingCallback
from agents.training.config import TrainConfig
from agents.training.config_rules import check_extensions
from agents.training.imitation import imitate_optimum
from agents.training.learner_env import LearnerEnv, evaluation_set_of, reward_centre
from agents.training.progress import showing_steps
from agents.training.tensorboard import TensorBoardLog, WriterFormat, open_writer
from baselines.evaluation.evaluation_set import true_slots
from baselines.evaluation.policies import Policies, PolicyGroup
from baselines.evaluation.training_context import is_recurrent
from baselines.evaluation.validation import Validation, named_baselines, resolve_compared
from baselines.workers.jobs import one_thread
from baselines.workers.pool import IN_PROCESS, Pool
from jcsmc_gym.beamforming.feasibility import warn_if_infeasible
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.recording import Recording, open_recording, slot_hashes
from jcsmc_gym.envs.simulator import EPISODE_SLOTS
from jcsmc_gym.errors import EnvFunctionError, InputError, warn
from jcsmc_gym.io.safe import owning
from jcsmc_gym.seeds import derive_seed, global_generators, seed_global_generators


def train(
    config: TrainConfig | Source,
    out: str | PathLike[str],
    *,
    seeds: Sequence[int] | None = None,
    overwrite: bool = False,
    extensions: Any = None,
    eval_policies: Policies = (),
    code: Any = (),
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
    changes = {} if extensions is None else {"env.extensions": extensions}
    config = supplied(TrainConfig.load(config, **changes), "the config", code)
    folder, pool = Path(out), Pool(workers, scheduler, progress)
    if seeds is None:
        runs = {RunFolder(folder): config}
    else:
        runs = {RunFolder(folder / f"seed-{own.seed}"): own for own in (config.replace(seed=seed) for seed in seeds)}
        if not runs or len(runs) < len(seeds):
            raise InputError(f"seeds: expected one or more, each once, got {list(seeds)}")
        if RunFolder(folder).started:
            raise InputError(f"{folder}: a run with one seed is already there; choose another folder (--out)")
        if left := sorted(path.name for path in folder.glob("seed-*") if RunFolder(path) not in runs and overwrite):
            raise InputError(
                f"{folder}: {', '.join(left)} would stay beside the new runs; move them or choose another folder"
            )
    given = _groups(eval_policies, code)
    start(runs, overwrite, given)
    finish(runs, given, pool)
    return folder


def resume(
    run: str | PathLike[str],
    *,
    total_steps: int | None = None,
    eval_policies: Policies = (),
    code: Any = (),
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
    folder, pool, given = Path(run), Pool(workers, scheduler, progress), _groups(eval_policies, code)
    runs = {each: supplied(each.read()[0], folder, code) for each in runs_in(folder)}
    if total_steps is not None:
        for each, config in runs.items():
            with owning(each.path):
                each.extend(config.replace(total_steps=total_steps).total_steps)
        runs = {each: supplied(each.read()[0], folder, code) for each in runs}
    finish(runs, given, pool)
    return folder


def start(runs: dict[RunFolder, TrainConfig], overwrite: bool, given: list[PolicyGroup]) -> None:
    """Check all runs, then describe all, so that all can be resumed."""
    described: dict[RunFolder, tuple[float, Any]] = {}
    for run, config in runs.items():
        run.check_free(overwrite)
        alike = next((other for other in described if runs[other] == config.replace(seed=runs[other].seed)), None)
        with global_generators(0):
            described[run] = described[alike] if alike else _checked(config, given)
    command = shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]])
    for run, config in runs.items():
        with owning(run.path):
            run.start(config, command, *described[run])


def finish(runs: dict[RunFolder, TrainConfig], given: list[PolicyGroup], pool: Pool) -> None:
    done, totals = {run: _steps_of(run) for run in runs}, {run: config.total_steps for run, config in runs.items()}
    quiet = replace(pool, progress=False)  # one bar at a time
    with showing_steps(pool.progress, {run: min(done[run], totals[run]) for run in runs}, totals):
        if len(runs) == 1 and pool.scheduler is None:  # its workers solve the validation slots
            _learn(given, *next(iter(runs.items())), quiet)
        else:
            jobs = [partial(_learn, given, RunFolder(run.path.absolute()), runs[run], IN_PROCESS) for run in runs]
            quiet.run(jobs, "runs")


def _steps_of(run: RunFolder) -> int:
    return read_record(run.last)[1]["steps"] if run.last.exists() else 0


def _checked(config: TrainConfig, given: list[PolicyGroup]) -> tuple[float, dict[str, Any] | None]:
    """Try all that can be tried quickly. Returns the reward's centre and what a run records of its channels."""
    if config.family is not None:
        config.family.check_queue(config.scenario)
    check_extensions(config)
    resolve_compared(_compared(config, given), evaluation_set_of(config, 1, "validation", None), config.env.offloading)
    recording = open_recording(config.scenario, config.channels)
    recorded = recording.block("training") if recording else None
    warn_if_infeasible(true_slots(evaluation_set_of(config, 200, "training", recorded).episodes))
    centre, env = reward_centre(config, recorded), LearnerEnv(config, recorded, 0.0)
    if isinstance(config.env.reward, CallableRef):  # it may work for one env and not for a batch
        env.reset()
        env.step(np.zeros((config.n_envs, *(env.action_space.shape or ()))))
    explores = not math.isnan(apply_schedules(build_model(config, env), config))
    if not explores and config.exploration != TrainConfig.model_fields["exploration"].default:
        raise InputError("exploration: it has no effect on this algorithm and action; leave it out")
    return centre, _checked_split(recording).describe("training", "validation") if recording else None


def _groups(policies: Policies, code: Any) -> list[PolicyGroup]:
    return policy_groups(policies, code) if policies else []


def _compared(config: TrainConfig, given: list[PolicyGroup]) -> list[PolicyGroup]:
    """A policy that is labelled as the paper's algorithm replaces the one that the name `paper` adds."""
    labels = {group.name for group in given}
    if taken := labels & {"agent", "optimum", *config.eval_baselines}:
        raise InputError(f"eval_policies: a curve named {taken.pop()!r} is drawn already; expected another label")
    named = named_baselines(config.eval_baselines, config.env.offloading)
    return [group for group in named if group.name not in labels] + given


def _checked_split(recording: Recording) -> Recording:
    recording.block("validation")  # refuses an empty one
    if recording.span("test") == recording.span("training"):
        warn(
            "channels: with no split, training and validation use every slot and none is left to test on; "
            "pass one, such as --split 70,10,20"
        )
    return recording


def _learn(given: list[PolicyGroup], run: RunFolder, config: TrainConfig, pool: Pool) -> None:
    with owning(run.path), one_thread(), global_generators(config.seed):
        if (steps := _steps_of(run)) < config.total_steps:
            _learn_from(steps, given, run, config, pool)


def _learn_from(steps: int, given: list[PolicyGroup], run: RunFolder, config: TrainConfig, pool: Pool) -> None:
    facts = run.read()[1]
    recording = open_recording(config.scenario, config.channels)
    if recording and facts["channels"] and facts["channels"]["sha256"] != recording.sha256:
        raise InputError(f"{facts['channels']['path']}: it has changed since the run began; put the old file back")
    channels, held = (recording.block(name) if recording else None for name in ("training", "validation"))
    seen_hashes = np.union1d(slot_hashes(channels), slot_hashes(held)) if channels and held else None
    env = LearnerEnv(config, channels, facts["reward_centre"])
    model = build_model(config, env)
    eval_set = evaluation_set_of(config, config.eval_slots, "validation", held)
    if is_recurrent(model):  # its memory would meet longer episodes than in training
        eval_set = replace(eval_set, episode_slots=EPISODE_SLOTS)
    validation = Validation(eval_set, config.env.offloading, _compared(config, given), pool)
    seed = derive_seed(config.seed, "training", steps)  # a resumed run does not see its first channels again
    seed_global_generators(seed % 2**32)
    model.action_space.seed(seed)
    env.seed(seed)
    if run.last.exists():
        restore_model(run.last, model, with_replay=True)
    elif config.warm_start_slots:
        imitate_optimum(model, config, channels, pool)

    if run.last.exists():
        time.sleep(1)  # event files are read in the order of their names, which count whole seconds
    purge_step = steps + 1 if run.last.exists() else 0
    writer = open_writer(run.tensorboard / "agent", purge_step)
    board = TensorBoardLog(writer, run.tensorboard, validation, purge_step)
    with closing(writer), ExitStack() as closers:
        closers.callback(board.close_baselines)
        model.set_logger(Logger(None, [WriterFormat(writer)]))
        board.add_settings(config, steps)
        callback = TrainingCallback(run, config, validation, board, seen_hashes)
        try:
            model.learn(config.total_steps - steps, callback, log_interval=None, reset_num_timesteps=False)  # type: ignore[arg-type]
        except ValueError as error:  # how torch and the env each refuse NaN
            if "nan" not in str(error).lower() or isinstance(error, EnvFunctionError):
                raise
            raise InputError(f"training diverged at step {model.num_timesteps:,}; try a lower learning_rate") from None

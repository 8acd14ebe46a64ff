"""Training runs to their totals, from the start or from their last checkpoints."""

import time
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger

from agents.policies.memory import longest_episode_slots
from agents.policies.models import build_model
from agents.storage.model_files import read_record, restore_model
from agents.storage.run_folder import RunFolder
from agents.training.base_logger import BaseLogger
from agents.training.callback import TrainingCallback
from agents.training.config import TrainConfig
from agents.training.imitation import imitate_optimum
from agents.training.learner_env import LearnerEnv, evaluation_set_of
from agents.training.progress import showing_steps
from agents.training.starting import compared_policies
from agents.training.tensorboard import TensorBoardLog, WriterFormat, open_writer, write_settings
from baselines.evaluation.policy_groups import PolicyGroup
from baselines.evaluation.problem import evaluation_of
from baselines.evaluation.reference import Reference
from baselines.evaluation.validation import Validation
from baselines.workers.jobs import one_thread
from baselines.workers.pool import IN_PROCESS, Pool
from jcsmc_gym import Channels
from jcsmc_gym.envs.recording import SlotHashes, open_recording, slot_hashes
from jcsmc_gym.errors import EnvFunctionError, InputError
from jcsmc_gym.io.safe import owning
from jcsmc_gym.seeds import derive_seed, global_generators, seed_global_generators


class _ReplayedSlots(NamedTuple):
    """The slots that a run takes from its channel file. All are None if it has no such file."""

    training: Channels | None = None
    validation: Channels | None = None
    hashes: SlotHashes | None = None  # of both


def finish_runs(runs: dict[RunFolder, TrainConfig], given_policies: list[PolicyGroup], pool: Pool) -> None:
    """Train runs that have been started. `given_policies` are drawn beside each agent."""
    totals = {run: config.total_steps for run, config in runs.items()}
    done = {run: min(_steps_done(run), totals[run]) for run in runs}
    quiet_pool = replace(pool, progress=False)  # one bar at a time
    with showing_steps(pool.progress, done, totals):
        if len(runs) == 1 and pool.scheduler is None:  # the workers then solve its validation slots
            (run,) = runs
            _finish(run, runs[run], given_policies, quiet_pool)
            return
        jobs = []
        for run, config in runs.items():
            absolute_run = RunFolder(run.path.absolute())  # a worker may have another working folder
            jobs.append(partial(_finish, absolute_run, config, given_policies, IN_PROCESS))
        quiet_pool.run(jobs, "runs")


def _steps_done(run: RunFolder) -> int:
    if not run.last.exists():
        return 0
    _, record = read_record(run.last)
    return record["steps"]


def _finish(run: RunFolder, config: TrainConfig, given_policies: list[PolicyGroup], pool: Pool) -> None:
    with owning(run.path), one_thread(), global_generators(config.seed):
        steps_done = _steps_done(run)
        if steps_done < config.total_steps:
            _learn_from(steps_done, run, config, given_policies, pool)


def _learn_from(
    steps_done: int, run: RunFolder, config: TrainConfig, given_policies: list[PolicyGroup], pool: Pool
) -> None:
    facts = run.read().facts
    replayed = _replayed_slots(config, facts["channels"])
    env = LearnerEnv(config, replayed.training, facts["reward_centre"])
    model = build_model(config, env)
    eval_set = evaluation_set_of(config, config.eval_slots, "validation", replayed.validation)
    eval_set = replace(eval_set, episode_slots=longest_episode_slots(model))
    reference, compared = compared_policies(config, given_policies)
    if not reference.name and evaluation_of(config.env).has_reference:  # the run keeps the one that it began with
        reference = Reference(facts["reference"])
    validation = Validation(eval_set, config.env.offloading, compared, reference, pool)

    seed = derive_seed(config.seed, "training", steps_done)  # a resumed run does not see its first channels again
    seed_global_generators(seed % 2**32)
    model.action_space.seed(seed)
    env.seed(seed)

    purge_step = 0
    if run.last.exists():
        restore_model(run.last, model, with_replay=True)
        purge_step = steps_done + 1
        time.sleep(1)  # event files are read in the order of their names, which count whole seconds
    elif config.warm_start_slots:
        imitate_optimum(model, config, replayed.training, pool)

    writer = open_writer(run.tensorboard / "agent", purge_step)
    logger = BaseLogger(validation, TensorBoardLog(writer, run.tensorboard, validation, purge_step))
    with closing(writer), closing(logger):
        model.set_logger(Logger(None, [WriterFormat(writer)]))
        write_settings(writer, config, steps_done)
        callback = TrainingCallback(run, config, logger, replayed.hashes)
        _learn(model, config.total_steps - steps_done, callback)


def _replayed_slots(config: TrainConfig, file_at_start: dict[str, Any] | None) -> _ReplayedSlots:
    """The slots of the config's channel file, which must be as the run described it at its start."""
    recording = open_recording(config.scenario, config.channels)
    if recording is None:
        return _ReplayedSlots()
    if file_at_start and file_at_start["sha256"] != recording.sha256:
        raise InputError(f"{file_at_start['path']}: it has changed since the run began; put the old file back")
    training = recording.block("training")
    validation = recording.block("validation")
    return _ReplayedSlots(training, validation, np.union1d(slot_hashes(training), slot_hashes(validation)))


def _learn(model: BaseAlgorithm, n_steps: int, callback: TrainingCallback) -> None:
    """Call SB3's `learn`, and report NaN as divergence."""
    try:
        model.learn(n_steps, callback, log_interval=None, reset_num_timesteps=False)  # type: ignore[arg-type]
    except ValueError as error:  # how torch and the env each refuse NaN
        if "nan" not in str(error).lower() or isinstance(error, EnvFunctionError):
            raise
        raise InputError(f"training diverged at step {model.num_timesteps:,}; try a lower learning_rate") from None

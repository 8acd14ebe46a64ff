"""Starting and resuming runs."""

import shlex
import sys
import warnings
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from stable_baselines3.common.utils import set_random_seed

from agents.comparing import entrants_of
from agents.config import TrainConfig
from agents.model_files import read_record, restore_model
from agents.models import build_model
from agents.training.board import Board
from agents.training.imitation import imitate_optimum
from agents.training.learner_env import LearnerEnv, reward_centre
from agents.training.run_folder import RunFolder
from agents.training.supervisor import Supervisor
from baselines.evaluation.entrants import Entrant, Policies, enter
from baselines.evaluation.trial import Trial
from baselines.evaluation.validation import Validation, rivals_envs
from jcsmc_gym import InputError
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.recording import Recording, marks_of, open_recording
from jcsmc_gym.files.safe import owning
from jcsmc_gym.parallel import HERE, Pool, progress_bar
from jcsmc_gym.seeds import derive_seed
from jcsmc_gym.user_code import Portable


def train(
    config: TrainConfig | Source,
    out: str | PathLike[str],
    *,
    seeds: Sequence[int] | None = None,
    overwrite: bool = False,
    eval_policies: Policies = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Path:
    """Train into the folder `out`, and return it. With `seeds`, each gets `out/seed-N` and they run in parallel.

    `eval_policies`, given as to `evaluate`, are drawn beside the agent like the config's `eval_baselines`.
    """
    config, folder, pool = TrainConfig.load(config), Path(out), Pool(workers, scheduler, progress)
    if seeds is None:
        runs = {RunFolder(folder): config}
    else:
        runs = {RunFolder(folder / f"seed-{own.seed}"): own for own in (config.replace(seed=seed) for seed in seeds)}
        if not runs or len(runs) < len(seeds):
            raise InputError(f"seeds: expected one or more, each once, got {list(seeds)}")
        if RunFolder(folder).started:
            raise InputError(f"{folder}: a run with one seed is already there; choose another folder")
        if left := sorted(path.name for path in folder.glob("seed-*") if RunFolder(path) not in runs and overwrite):
            raise InputError(
                f"{folder}: {', '.join(left)} would stay beside the new runs; move them or choose another folder"
            )
    for run in runs:
        run.check_free(overwrite)
    given = _entrants(eval_policies)
    rivals_envs(
        _rivals(config, given), Trial(config.scenario, 1, queues=config.env.queues, family=config.family), config.env
    )
    recording = open_recording(config.scenario, config.channels)
    centre = reward_centre(config, recording.block("training") if recording else None)
    channels = _checked_split(recording).describe("training", "validation") if recording else None
    command = shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]])
    for run, own_config in runs.items():  # all are described first, so that all can be resumed
        with owning(run.path):
            run.start(own_config, command, centre, channels)
    _finish(list(runs), given, pool)
    return folder


def resume(
    run: str | PathLike[str],
    *,
    eval_policies: Policies = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Path:
    """Continue a run, or each seed of one, from its last checkpoint to the steps first asked for."""
    folder = Path(run)
    runs = [each for path in (folder, *sorted(folder.glob("seed-*"))) if (each := RunFolder(path)).started]
    if not runs:
        raise InputError(f"{folder}: not a run folder; expected run.json in it")
    _finish(runs, _entrants(eval_policies), Pool(workers, scheduler, progress))
    return folder


def _entrants(policies: Policies) -> list[Entrant]:
    return entrants_of(policies) if policies else []


def _rivals(config: TrainConfig, given: list[Entrant]) -> list[Entrant]:
    """A config names only baselines, so that no stored file can make code run."""
    if taken := {entrant.name for entrant in given} & {"agent", "optimum", *config.eval_baselines}:
        raise InputError(f"eval_policies: a curve named {taken.pop()!r} is drawn already; expected another label")
    return [enter(spec)[0] for spec in config.eval_baselines] + given


def _checked_split(recording: Recording) -> Recording:
    recording.block("validation")  # refuses an empty one
    if recording.span("test") == recording.span("training"):
        warnings.warn(
            "channels: with no split, training and validation use every slot and none is left to test on; "
            "pass one, such as --split 70,10,20",
            stacklevel=3,
        )
    return recording


def _finish(runs: list[RunFolder], given: list[Entrant], pool: Pool) -> None:
    if len(runs) == 1 and pool.scheduler is None:
        _learn(given, runs[0], pool)
    else:
        learn = Portable(partial(_learn, given))
        pool.run([partial(learn, RunFolder(run.path.absolute()), HERE) for run in runs], "seeds")


def _learn(given: list[Entrant], run: RunFolder, pool: Pool) -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # these networks gain nothing from more, and results then repeat
    try:
        with owning(run.path):
            _learn_alone(given, run, pool)
    finally:
        torch.set_num_threads(threads)


def _learn_alone(given: list[Entrant], run: RunFolder, pool: Pool) -> None:
    config, facts = run.read()
    steps = read_record(run.last)[1]["steps"] if run.last.exists() else 0
    if steps >= config.total_steps:
        return
    recording = open_recording(config.scenario, config.channels)
    if recording and facts["channels"] and facts["channels"]["sha256"] != recording.sha256:
        raise InputError(f"{facts['channels']['path']}: it has changed since the run began; put the old file back")
    channels, held = (recording.block(name) if recording else None for name in ("training", "validation"))
    met = np.union1d(marks_of(channels), marks_of(held)) if channels and held else None
    env = LearnerEnv(config, channels, facts["reward_centre"])
    model = build_model(config, env)
    validation = Validation(
        config.scenario, config.env, config.eval_slots, held, _rivals(config, given), pool, config.family
    )
    seed = derive_seed(config.seed, "training", steps)  # a resumed run does not meet its first channels again
    set_random_seed(seed % 2**32)
    model.action_space.seed(seed)
    env.seed(seed)
    if run.last.exists():
        restore_model(run.last, model, with_replay=True)
    elif config.warm_start_slots:
        imitate_optimum(model, config, channels, pool)

    resumed_at = steps if run.last.exists() else None
    board = Board(run.tensorboard, resumed_at, validation.rivals, validation.optimum)
    with closing(board), progress_bar(pool.progress) as bar:
        task = bar.add_task(config.algorithm.upper(), total=config.total_steps, completed=steps)
        model.set_logger(board.logger)
        supervisor = Supervisor(
            run, env, validation, board, met, lambda done: bar.update(task, completed=min(done, config.total_steps))
        )
        try:
            model.learn(config.total_steps - steps, supervisor, log_interval=None, reset_num_timesteps=False)  # type: ignore[arg-type]
        except ValueError as error:  # how torch and the env each refuse NaN
            if "nan" not in str(error).lower():
                raise
            raise InputError(f"training diverged at step {model.num_timesteps:,}; try a lower learning_rate") from None

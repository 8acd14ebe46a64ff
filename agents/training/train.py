"""Starting and resuming runs."""

import shlex
import sys
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from os import PathLike
from pathlib import Path

import torch
from stable_baselines3.common.utils import set_random_seed

from agents.config import TrainConfig
from agents.model_files import read_record, restore_model
from agents.models import build_model
from agents.training.board import Board
from agents.training.imitation import imitate_optimum
from agents.training.learner_env import LearnerEnv, reward_centre
from agents.training.run_folder import RunFolder
from agents.training.supervisor import Supervisor
from agents.training.validation import Validation, check_baselines
from jcsmc_gym import Channels, InputError
from jcsmc_gym.config.settings import Source
from jcsmc_gym.evaluation.trial import derive_seed
from jcsmc_gym.files.safe import owning
from jcsmc_gym.parallel import Pool, progress_bar


def train(
    config: TrainConfig | Source,
    out: str | PathLike[str],
    *,
    seeds: Sequence[int] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Path:
    """Train into the folder `out`, and return it. With `seeds`, each gets `out/seed-N` and they run in parallel."""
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
    check_baselines(config)
    centre = reward_centre(config, _channels(config))
    command = shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]])
    for run, own_config in runs.items():  # all are described first, so that all can be resumed
        with owning(run.path):
            run.start(own_config, command, centre)
    _finish(list(runs), pool)
    return folder


def resume(
    run: str | PathLike[str], *, workers: int | None = None, scheduler: str | None = None, progress: bool = False
) -> Path:
    """Continue a run, or each seed of one, from its last checkpoint to the steps first asked for."""
    folder = Path(run)
    runs = [each for path in (folder, *sorted(folder.glob("seed-*"))) if (each := RunFolder(path)).started]
    if not runs:
        raise InputError(f"{folder}: not a run folder; expected run.json in it")
    _finish(runs, Pool(workers, scheduler, progress))
    return folder


def _finish(runs: list[RunFolder], pool: Pool) -> None:
    if len(runs) == 1 and pool.scheduler is None:
        _learn(runs[0], pool)
    else:
        pool.run([partial(_learn, RunFolder(run.path.absolute()), Pool(workers=1)) for run in runs], "seeds")


def _channels(config: TrainConfig) -> Channels | None:
    return None if config.channels is None else config.channels.read(config.scenario)


def _learn(run: RunFolder, pool: Pool) -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # these networks gain nothing from more, and results then repeat
    try:
        with owning(run.path):
            _learn_alone(run, pool)
    finally:
        torch.set_num_threads(threads)


def _learn_alone(run: RunFolder, pool: Pool) -> None:
    config, facts = run.read()
    steps = read_record(run.last)[1]["steps"] if run.last.exists() else 0
    if steps >= config.total_steps:
        return
    channels = _channels(config)
    env = LearnerEnv(config, channels, facts["reward_centre"])
    model = build_model(config, env)
    validation = Validation(config, channels, pool)
    seed = derive_seed(config.seed, "training", steps)  # a resumed run does not meet its first channels again
    set_random_seed(seed % 2**32)
    model.action_space.seed(seed)
    env.seed(seed)
    if run.last.exists():
        restore_model(run.last, model, with_replay=True)
    elif config.warm_start_slots:
        imitate_optimum(model, config, channels, pool)

    resumed_at = steps if run.last.exists() else None
    board = Board(run.tensorboard, resumed_at, validation.baselines, validation.optimum)
    with closing(board), progress_bar(pool.progress) as bar:
        task = bar.add_task(config.algorithm.upper(), total=config.total_steps, completed=steps)
        model.set_logger(board.logger)
        supervisor = Supervisor(
            run, env, validation, board, lambda done: bar.update(task, completed=min(done, config.total_steps))
        )
        try:
            model.learn(config.total_steps - steps, supervisor, log_interval=None, reset_num_timesteps=False)  # type: ignore[arg-type]
        except ValueError as error:  # how torch and the env each refuse NaN
            if "nan" not in str(error).lower():
                raise
            raise InputError(f"training diverged at step {model.num_timesteps:,}; try a lower learning_rate") from None

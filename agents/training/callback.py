"""The callback of `jcsmc train`: charts, schedules, the best model and checkpoints."""

import math
from typing import Any, cast

from stable_baselines3.common.callbacks import BaseCallback

from agents.agent import Agent
from agents.policies.models import apply_schedules
from agents.storage.model_files import read_record, save_model
from agents.storage.run_folder import RunFolder
from agents.training.base_logger import BaseLogger
from agents.training.config import TrainConfig
from agents.training.joined_envs import Observations
from agents.training.learner_env import LearnerEnv
from agents.training.model_log import Interval, ModelLog
from agents.training.progress import StepCounter
from jcsmc_gym.envs.recording import SlotHashes

_N_CHECKPOINTS = 20


class TrainingCallback(BaseCallback):
    """The callback of a run. It writes to the logger that it is given, and saves models into the run's folder."""

    def __init__(self, run: RunFolder, config: TrainConfig, logger: BaseLogger, seen_hashes: SlotHashes | None) -> None:
        super().__init__()
        self._run = run
        self._config = config
        self._logger = logger
        self._seen_hashes = seen_hashes
        self._facts = run.read().facts
        self._counter = StepCounter(run)
        self._best: dict[str, Any] = {"merit": -math.inf}  # the best model's `merit` and `score`
        if run.best.exists():
            _, self._best = read_record(run.best)

    def _on_training_start(self) -> None:
        config = self._config
        apply_schedules(self.model, config)
        self._log = ModelLog(self.model, self._logger, config.total_steps, config.eval_every_steps)
        every_steps = config.checkpoint_every_steps or math.ceil(config.total_steps / _N_CHECKPOINTS)
        self._checkpoints = Interval(self.model, every_steps)
        if not self._run.last.exists():  # a resumed run has this point already
            self._validate()
            self._checkpoint()

    def _on_step(self) -> bool:
        self._log.add_step(self.locals)
        return True

    def _on_rollout_start(self) -> None:
        exploration = apply_schedules(self.model, self._config)
        self.logger.record("train/exploration", exploration)
        self._counter.show(self.model.num_timesteps)
        env = cast(LearnerEnv, self.training_env)
        self.model._last_obs = env.start_rollout(cast(Observations, self.model._last_obs))
        if self._log.means.is_due():
            self._write_means()
        if self._log.validations.is_due():
            self._validate()
        if self._checkpoints.is_due():
            self._checkpoint()

    def _on_training_end(self) -> None:
        apply_schedules(self.model, self._config)
        self._write_means()
        self._validate()
        if self._best["score"] is not None:
            self._logger.write({"final/score": self._best["score"]}, self.model.num_timesteps)
        self._checkpoint()
        self._counter.show(self.model.num_timesteps, now=True)

    def _write_means(self) -> None:
        self._log.write_means()
        self.model.dump_logs()

    def _validate(self) -> None:
        result = self._log.validate(Agent(self.model, self._config))
        if result.merit >= self._best["merit"]:
            self._best = {"merit": result.merit, "score": None}
            if result.headline == "score" and not math.isnan(result.value):
                self._best["score"] = result.value
            self._save("best.zip", self._facts | self._best, resumable=False)

    def _checkpoint(self) -> None:
        self._logger.flush()  # first, so that the curves always reach the checkpoint
        self._save("last.zip", self._facts, resumable=True)

    def _save(self, name: str, facts: dict[str, Any], resumable: bool) -> None:
        self._run.keep(
            name, lambda path: save_model(path, self.model, self._config, facts, self._seen_hashes, resumable)
        )

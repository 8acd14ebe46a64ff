"""What `jcsmc train` adds to the TensorBoard callback: schedules, the best model and checkpoints."""

import math
from typing import Any, cast

from agents.agent import Agent
from agents.callback import Periodic, TensorBoardCallback
from agents.policies.models import apply_schedules
from agents.storage.model_files import read_record, save_model
from agents.storage.run_folder import RunFolder
from agents.training.config import TrainConfig
from agents.training.joined_envs import Observations
from agents.training.learner_env import LearnerEnv
from agents.training.progress import StepCounter
from agents.training.tensorboard import TensorBoardLog
from baselines.evaluation.score import Record, merit
from baselines.evaluation.validation import Validation
from jcsmc_gym.envs.recording import SlotHashes

_N_CHECKPOINTS = 20


class TrainingCallback(TensorBoardCallback):
    """The callback of a run. It is given its validation and its charts, and saves models into the run's folder."""

    def __init__(
        self,
        run: RunFolder,
        config: TrainConfig,
        validation: Validation,
        board: TensorBoardLog,
        seen_hashes: SlotHashes | None,
    ) -> None:
        super().__init__(eval_every_steps=config.eval_every_steps)
        self._run = run
        self._config = config
        self._validation = validation
        self._board = board
        self._seen_hashes = seen_hashes
        self._facts = run.read().facts
        self._counter = StepCounter(run)
        self._best: dict[str, Any] = {"merit": -math.inf}  # the best model's `merit` and `score`
        if run.best.exists():
            _, self._best = read_record(run.best)

    def _on_training_start(self) -> None:
        config = self._config
        apply_schedules(self.model, config)
        super()._on_training_start()
        every_steps = config.checkpoint_every_steps or math.ceil(config.total_steps / _N_CHECKPOINTS)
        self._periodic.append(Periodic(self._checkpoint, every_steps))
        if self._is_new():
            self._checkpoint()

    def _on_rollout_start(self) -> None:
        exploration = apply_schedules(self.model, self._config)
        self.logger.record("train/exploration", exploration)
        self._counter.show(self.model.num_timesteps)
        env = cast(LearnerEnv, self.training_env)
        self.model._last_obs = env.start_rollout(cast(Observations, self.model._last_obs))
        super()._on_rollout_start()

    def _on_training_end(self) -> None:
        apply_schedules(self.model, self._config)
        super()._on_training_end()
        if self._best["score"] is not None:
            self._board.add_scalars({"final/score": self._best["score"]}, self.model.num_timesteps)
        self._checkpoint()
        self._counter.show(self.model.num_timesteps, now=True)

    def _log_means(self) -> None:
        super()._log_means()
        self.model.dump_logs()

    def _evaluate(self) -> Record:
        record = super()._evaluate()
        current_merit = merit(record, self._validation.by_reward)
        if current_merit >= self._best["merit"]:
            self._best = {"merit": current_merit, "score": self._current_score()}
            self._save("best.zip", self._facts | self._best, resumable=False)
        return record

    def _current_score(self) -> float | None:
        """The share of the reference that the last validation gave, if there is one."""
        score = self.scores[self.model.num_timesteps]
        if self._validation.headline != "score" or math.isnan(score):
            return None
        return score

    def _checkpoint(self) -> None:
        self._board.flush()  # first, so that the curves always reach the checkpoint
        self._save("last.zip", self._facts, resumable=True)

    def _save(self, name: str, facts: dict[str, Any], resumable: bool) -> None:
        self._run.keep(
            name, lambda path: save_model(path, self.model, self._config, facts, self._seen_hashes, resumable)
        )

    def _n_steps(self) -> int:
        return self._config.total_steps

    def _is_new(self) -> bool:
        return not self._run.last.exists()

    def _policy(self) -> Agent:
        return Agent(self.model, self._config)

    def _make_validation(self) -> Validation:
        return self._validation

    def _open_board(self, _: Validation) -> TensorBoardLog:
        return self._board

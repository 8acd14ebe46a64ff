"""What `jcsmc train` adds to the TensorBoard callback: schedules, the best model and checkpoints."""

import math
from typing import Any

from agents.agent import Agent
from agents.callback import TensorBoardCallback
from agents.policies.models import apply_schedules
from agents.storage.model_files import read_record, save_model
from agents.storage.run_folder import RunFolder
from agents.training.config import TrainConfig
from agents.training.progress import StepCounter
from agents.training.tensorboard import TensorBoardLog
from baselines.evaluation.score import Record, merit
from baselines.evaluation.validation import Validation
from jcsmc_gym.envs.recording import SlotHashes

_CHECKPOINTS = 20


class TrainingCallback(TensorBoardCallback):
    def __init__(
        self,
        run: RunFolder,
        config: TrainConfig,
        validation: Validation,
        board: TensorBoardLog,
        seen_hashes: SlotHashes | None,
    ) -> None:
        super().__init__(eval_every_steps=config.eval_every_steps)
        self._run, self._config, self._validation, self._board = run, config, validation, board
        self._seen_hashes, self._facts, self._counter = seen_hashes, run.read()[1], StepCounter(run)
        self._best: dict[str, Any] = read_record(run.best)[1] if run.best.exists() else {"merit": -math.inf}

    def _on_training_start(self) -> None:
        apply_schedules(self.model, self._config)
        super()._on_training_start()
        every_steps = self._config.checkpoint_every_steps or math.ceil(self._config.total_steps / _CHECKPOINTS)
        self._tasks.append((self._checkpoint, every_steps))
        if self._is_new():
            self._checkpoint()

    def _on_rollout_start(self) -> None:
        self.logger.record("train/exploration", apply_schedules(self.model, self._config))
        self._counter.show(self.model.num_timesteps)
        self.model._last_obs = self.training_env.start_rollout(self.model._last_obs)  # type: ignore[attr-defined]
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
        if (value := merit(record, self._validation.eval_set.by_reward)) >= self._best["merit"]:
            score = self.scores[self.model.num_timesteps] if self._validation.headline == "score" else math.nan
            self._best = {"merit": value, "score": None if math.isnan(score) else score}
            self._save("best.zip", self._facts | self._best, resumable=False)
        return record

    def _checkpoint(self) -> None:
        self._board.flush()  # first, so that the curves always reach the checkpoint
        self._save("last.zip", self._facts, resumable=True)

    def _save(self, name: str, facts: dict[str, Any], resumable: bool) -> None:
        model, config, hashes = self.model, self._config, self._seen_hashes
        self._run.keep(name, lambda path: save_model(path, model, config, facts, hashes, resumable))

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

"""What happens between updates: schedules, curves, evaluation and checkpoints."""

import math
from collections.abc import Callable
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from agents.agent import Agent
from agents.policies.models import apply_schedules
from agents.storage.model_files import read_record, save_model
from agents.storage.run_folder import RunFolder
from agents.training.config import TrainConfig
from agents.training.learner_env import LearnerEnv
from agents.training.tensorboard import TensorBoardLog
from baselines.evaluation.score import merit, score
from baselines.evaluation.validation import Validation
from jcsmc_gym.envs.recording import SlotHashes

_CURVE_POINTS = 200
_DEFAULT_TIMES = 20


class TrainingCallback(BaseCallback):
    def __init__(
        self,
        run: RunFolder,
        config: TrainConfig,
        env: LearnerEnv,
        validation: Validation,
        board: TensorBoardLog,
        seen_hashes: SlotHashes | None,
        show_steps: Callable[[int], None],
    ) -> None:
        super().__init__()
        self._run, self._env, self._validation, self._board = run, env, validation, board
        self._seen_hashes, self._show_steps = seen_hashes, show_steps
        self._config, self._facts = config, run.read()[1]
        self._best: dict[str, Any] = read_record(run.best)[1] if run.best.exists() else {"merit": -math.inf}
        total_steps = self._config.total_steps
        self._tasks = (
            (self._log, math.ceil(total_steps / _CURVE_POINTS)),
            (self._evaluate, self._config.eval_every_steps or math.ceil(total_steps / _DEFAULT_TIMES)),
            (self._checkpoint, self._config.checkpoint_every_steps or math.ceil(total_steps / _DEFAULT_TIMES)),
        )

    def _on_training_start(self) -> None:
        self._seen_steps = self.model.num_timesteps
        apply_schedules(self.model, self._config)
        if not self._run.last.exists():
            self._evaluate()
            self._checkpoint()

    def _on_rollout_start(self) -> None:
        """Just after an update, when the model is in a state worth keeping."""
        steps = self.model.num_timesteps
        self.logger.record("train/exploration", apply_schedules(self.model, self._config))
        for task, every_steps in self._tasks:
            if steps // every_steps > self._seen_steps // every_steps:
                task()
        self._seen_steps = steps

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        self._log()
        apply_schedules(self.model, self._config)
        self._evaluate()
        if self._best["score"] is not None:
            self._board.add_result(self._best["score"], self.model.num_timesteps)
        self._checkpoint()

    def _log(self) -> None:
        for name, mean in self._env.take_means().items():
            self.logger.record(f"env/{name}", mean)
        self.model.dump_logs()
        self._show_steps(min(self.model.num_timesteps, self._config.total_steps))

    def _evaluate(self) -> None:
        validation = self._validation
        record = validation.run(Agent(self.model, self._config))
        self._board.add_evaluation(record, validation.angles_deg, self.model.num_timesteps)
        if (value := merit(record, validation.eval_set.by_reward)) >= self._best["merit"]:
            share = score(record, validation.optimum)
            self._best = {"merit": value, "score": None if math.isnan(share) else share}
            self._save("best.zip", self._facts | self._best, resumable=False)

    def _checkpoint(self) -> None:
        self._board.flush()  # first, so that the curves always reach the checkpoint
        self._save("last.zip", self._facts, resumable=True)

    def _save(self, name: str, facts: dict[str, Any], resumable: bool) -> None:
        self._run.keep(
            name, lambda path: save_model(path, self.model, self._config, facts, self._seen_hashes, resumable)
        )

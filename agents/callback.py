"""The SB3 callback that shows the system and the baselines in TensorBoard."""

from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import TensorBoardOutputFormat

from agents.logger import TensorBoardLogger, validation_for
from agents.training.base_logger import BaseLogger
from agents.training.model_log import ModelLog
from agents.training.tensorboard import TensorBoardLog
from baselines.evaluation.recognise import Policies
from baselines.evaluation.unwrap import unwrap
from baselines.evaluation.validation import Validation
from jcsmc_gym import limits
from jcsmc_gym.errors import InputError, warn


class TensorBoardCallback(BaseCallback):
    """Show the system's own quantities in TensorBoard, and the model's validation score beside the baselines.

    It works with any Stable-Baselines3 model on any env of this package, under any wrappers that `evaluate` can copy.
    Give the model a `tensorboard_log`, or give this callback a `logger`. docs/training.md lists the charts.

    Args:
        baselines: The policies to show beside the model, given as to `evaluate`. The reference is always shown. The
            default is `heuristic`, the paper's WMMSE-AO or ADMM-AO and, with queues, `max-weight`. With tasks, there is
            no reference, and the default is `all-bs`, `edf`, `max-weight` and `priced`.
        reference: What the score is a share of, as for `evaluate`.
        eval_slots: The number of validation slots. The default is 100, or 500 if queues or an extension link the slots,
            or 10,000 with tasks.
        eval_every_steps: The steps between validations. The default is a 20th of the steps to be learnt.
        progress: Whether to show a progress bar while the baselines are run, which happens once at the start.
        logger: A `TensorBoardLogger` to write to, which you close yourself. It already has its baselines, its reference
            and its slots. The default is one that writes into the model's `tensorboard_log`.

    Attributes:
        scores: The validation score after each number of steps, starting with that of the untrained model. With tasks,
            it is the share of the offered bits that is on time. It is NaN if an extension makes the reference violate
            the sensing threshold, and the charts then show the rate.

    Raises:
        InputError: When learning starts, if the model's env is not one of this package, or a baseline does not fit it.

    Example:
        >>> from stable_baselines3 import PPO
        >>> model = PPO("MlpPolicy", gym.make("jcsmc_gym:JCSMC-Structured-Partial-v0"), tensorboard_log="runs")
        >>> callback = TensorBoardCallback(eval_slots=5, progress=False)
        >>> model = model.learn(2048, callback)
        >>> list(callback.scores)
        [0, 2048]
    """

    def __init__(
        self,
        baselines: Policies | None = None,
        *,
        reference: Any = None,
        eval_slots: int | None = None,
        eval_every_steps: int | None = None,
        progress: bool = True,
        logger: TensorBoardLogger | None = None,
    ) -> None:
        super().__init__()
        if logger is not None:
            _check_logger(logger, baselines=baselines, reference=reference, eval_slots=eval_slots)
        self._given_logger = logger
        for name, count in (("eval_slots", eval_slots), ("eval_every_steps", eval_every_steps)):
            if count is not None:
                limits.check_count(name, count, 10**12)
        self._baselines = baselines
        self._reference = reference
        self._eval_slots = eval_slots
        self._eval_every_steps = eval_every_steps
        self._progress = progress
        self.scores: dict[int, float] = {}
        self._is_learning = False
        self._ended_at: tuple[str | None, int] | None = None

    def on_training_end(self) -> None:
        """Write the last points of the charts. Until learning starts again, further calls do nothing."""
        if self._is_learning:  # RL Zoo calls this once more after `learn`, even if that failed to start
            self._is_learning = False
            self._ended_at = self._place_in_logs()
            super().on_training_end()

    def _place_in_logs(self) -> tuple[str | None, int]:
        """The folder of the logs and the current step."""
        return self.logger.get_dir(), self.model.num_timesteps

    def _init_callback(self) -> None:
        if self.parent is not None:
            raise InputError(
                f"TensorBoardCallback: inside {type(self.parent).__name__} it would miss steps. Make a new "
                "TensorBoardCallback and pass it directly to `learn`. To validate less often, set its eval_every_steps"
            )

    def _on_training_start(self) -> None:
        self._init_callback()  # again, since a CallbackList sets `parent` only after the first call
        steps = self.model.num_timesteps
        if steps < max(self.scores, default=0):  # the count of steps has started anew
            self.scores = {}
        if self._given_logger is not None:
            _warn_of_other_env(self._given_logger, self.training_env)
        self._logger = self._given_logger or self._logger_of_model()
        n_steps = max(self.locals["total_timesteps"] - steps, 1)
        self._log = ModelLog(self.model, self._logger, n_steps, self._eval_every_steps)
        if self._place_in_logs() != self._ended_at:  # otherwise `learn` goes on, and the charts have this point
            self._validate()
        self._is_learning = True

    def _on_step(self) -> bool:
        self._log.add_step(self.locals)
        return True

    def _on_rollout_start(self) -> None:
        """Do what has become due. The model has just been updated, so it is in a state worth evaluating."""
        if self._log.means.is_due():
            self._log.write_means()
        if self._log.validations.is_due():
            self._validate()

    def _on_training_end(self) -> None:
        self._log.write_means()
        self._validate()
        if self._given_logger is None:
            self._logger.close()
        else:
            self._logger.flush()

    def _validate(self) -> None:
        self._log.validate(self.model)
        step = self.model.num_timesteps
        self.scores[step] = self._logger.scores[step]

    def _logger_of_model(self) -> BaseLogger:
        validation = validation_for(
            self.training_env, self._baselines, self._reference, self._eval_slots, self._progress, self.model
        )
        return BaseLogger(validation, self._open_board(validation))

    def _open_board(self, validation: Validation) -> TensorBoardLog:
        for output in self.logger.output_formats:
            if isinstance(output, TensorBoardOutputFormat):
                return TensorBoardLog(output.writer, Path(output.writer.log_dir), validation)
        warn("TensorBoardCallback: the model writes nothing to TensorBoard; give it tensorboard_log='runs'")
        return TensorBoardLog(None, None, validation)


def _check_logger(logger: object, **own_settings: object) -> None:
    if not isinstance(logger, TensorBoardLogger):
        raise InputError(f"logger: expected an agents.TensorBoardLogger, got {type(logger).__name__}")
    for name, value in own_settings.items():
        if value is not None:
            raise InputError(f"{name}: it has no effect beside a logger; pass it to TensorBoardLogger instead")


def _warn_of_other_env(logger: TensorBoardLogger, training_env: object) -> None:
    model_settings = _settings_of(training_env)
    differing = [name for name, value in _settings_of(logger._env) if (name, value) not in model_settings]
    if differing:
        warn(
            f"TensorBoardCallback: the logger's env differs from the model's in {', '.join(differing)}, so the charts "
            "under eval/ show another system than those under env/; make the logger on the model's env"
        )


def _settings_of(env: object) -> list[tuple[str, object]]:
    """The env's scenario fields, options and channels, as pairs of a name and a value."""
    found = unwrap(env)
    replayed = [recording.contents() for recording in found.recordings]
    return [*found.scenario, *found.options, ("channels", found.function or replayed)]

"""The SB3 callback that shows the system and the baselines in TensorBoard."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import TensorBoardOutputFormat

from agents.policies.memory import longest_episode_slots
from agents.storage.saved_agents import policy_groups
from agents.training.info_means import InfoMeans
from agents.training.tensorboard import TensorBoardLog
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.policy_groups import PolicyGroup
from baselines.evaluation.problem import evaluation_of
from baselines.evaluation.recognise import Policies, to_groups
from baselines.evaluation.reference import read_reference
from baselines.evaluation.score import Record
from baselines.evaluation.unwrap import EnvDescription, unwrap
from baselines.evaluation.validation import Validation, named_baselines
from baselines.workers.pool import Pool
from jcsmc_gym import limits
from jcsmc_gym.envs.extensions.probe import describe_stages
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import InputError, warn

# How often the charts of the env and those of the validation get a point during learning.
_N_CURVE_POINTS = 200
_N_EVALUATIONS = 20


class Periodic(NamedTuple):
    """Something that the callback does again and again during learning."""

    run: Callable[[], object]
    every_steps: int


class TensorBoardCallback(BaseCallback):
    """Show the system's own quantities in TensorBoard, and the model's validation score beside the baselines.

    It works with any Stable-Baselines3 model on any env of this package, under any wrappers that `evaluate` can copy.
    Give the model a `tensorboard_log`. docs/training.md lists the charts.

    Args:
        baselines: The policies to show beside the model, given as to `evaluate`. The reference is always shown. The
            default is `heuristic`, the paper's WMMSE-AO or ADMM-AO and, with queues, `max-weight`. With tasks, there is
            no reference, and the default is `all-bs`, `edf`, `max-weight` and `priced`.
        reference: What the score is a share of, as for `evaluate`.
        eval_slots: The number of validation slots. The default is 100, or 500 if queues or an extension link the slots,
            or 10,000 with tasks.
        eval_every_steps: The steps between validations. The default is a 20th of the steps to be learnt.
        progress: Whether to show a progress bar while the baselines are run, which happens once at the start.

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
    ) -> None:
        super().__init__()
        for name, count in (("eval_slots", eval_slots), ("eval_every_steps", eval_every_steps)):
            if count is not None:
                limits.check_count(name, count, 10**12)
        self._baselines = baselines
        self._reference = reference
        self._eval_slots = eval_slots
        self._eval_every_steps = eval_every_steps
        self._pool = Pool(workers=1, progress=progress)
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
        self._seen_steps = self.model.num_timesteps
        self._means = InfoMeans()
        if self._seen_steps < max(self.scores, default=0):  # the count of steps has started anew
            self.scores = {}
        n_steps = self._n_steps()
        self._periodic = [
            Periodic(self._log_means, math.ceil(n_steps / _N_CURVE_POINTS)),
            Periodic(self._evaluate, self._eval_every_steps or math.ceil(n_steps / _N_EVALUATIONS)),
        ]
        self._validation = self._make_validation()
        self._board = self._open_board(self._validation)
        if self._is_new():
            self._evaluate()
        self._is_learning = True

    def _on_step(self) -> bool:
        rewards = self.locals["rewards"]
        normalising_env = self.model.get_vec_normalize_env()
        if normalising_env is not None:
            rewards = normalising_env.get_original_reward()
        self._means.add(self.locals["infos"], rewards)
        return True

    def _on_rollout_start(self) -> None:
        """Do what has become due. The model has just been updated, so it is in a state worth evaluating."""
        steps = self.model.num_timesteps
        for run, every_steps in self._periodic:
            if steps // every_steps > self._seen_steps // every_steps:
                run()
        self._seen_steps = steps

    def _on_training_end(self) -> None:
        self._log_means()
        self._evaluate()
        self._board.close_baselines()

    def _log_means(self) -> None:
        """Write the infos' means to TensorBoard at once, and to SB3's other formats with its next output."""
        means = {f"env/{name}": mean for name, mean in self._means.take().items()}
        self._board.add_scalars(means, self.model.num_timesteps)
        for tag, mean in means.items():
            self.logger.record(tag, mean, exclude="tensorboard")

    def _evaluate(self) -> Record:
        validation = self._validation
        steps = self.model.num_timesteps
        agent = to_groups({"the agent": self._policy()})[0]
        record = validation.run(agent)
        value = validation.summary(record)[validation.headline]
        if validation.headline == "rate_mbps":  # there is no score
            self.scores[steps] = math.nan
        else:
            self.scores[steps] = value
        self.logger.record(f"eval/{validation.headline}", value, exclude="tensorboard")
        self._board.add_evaluation(record, steps)
        return record

    # `jcsmc train` replaces the methods from here on.

    def _n_steps(self) -> int:
        """The steps over which the points of the charts are spread."""
        return max(self.locals["total_timesteps"] - self.model.num_timesteps, 1)

    def _is_new(self) -> bool:
        """Whether the charts lack a point at this step. They have one if `learn` goes on where it last ended."""
        return self._place_in_logs() != self._ended_at

    def _policy(self) -> object:
        """The model, in a form that `evaluate` takes."""
        return self.model

    def _make_validation(self) -> Validation:
        env = unwrap(self.training_env)
        n_slots = self._eval_slots or _default_eval_slots(env)
        recorded = None
        if env.recordings:
            recorded = env.recordings[0].block("validation")
            n_slots = min(n_slots, len(recorded))
        eval_set = EvaluationSet(
            env.scenario,
            n_slots,
            system=env.options.system,
            channels=recorded,
            episode_slots=longest_episode_slots(self.model, env.episode_slots, env.wrappers),
            function=env.function,
        )
        reference, compared = read_reference(self._reference, self._compared(env.options), policy_groups)
        return Validation(eval_set, env.options.offloading, compared, reference, self._pool)

    def _compared(self, options: EnvOptions) -> list[PolicyGroup]:
        if self._baselines is None:
            return named_baselines(evaluation_of(options).validation_baselines(options), options.offloading)
        if not self._baselines:
            return []
        return policy_groups(self._baselines)

    def _open_board(self, validation: Validation) -> TensorBoardLog:
        for output in self.logger.output_formats:
            if isinstance(output, TensorBoardOutputFormat):
                return TensorBoardLog(output.writer, Path(output.writer.log_dir), validation)
        warn("TensorBoardCallback: the model writes nothing to TensorBoard; give it tensorboard_log='runs'")
        return TensorBoardLog(None, None, validation)


def _default_eval_slots(env: EnvDescription) -> int:
    links_slots = describe_stages(env.scenario, env.options).links_slots
    return evaluation_of(env.options).validation_slots(links_slots)

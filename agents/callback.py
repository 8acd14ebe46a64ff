"""The SB3 callback that shows the system and the baselines in TensorBoard."""

import math
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import TensorBoardOutputFormat

from agents.storage.saved_agents import policy_groups
from agents.training.tensorboard import TensorBoardLog
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.policies import Policies, PolicyGroup, to_groups
from baselines.evaluation.score import Record
from baselines.evaluation.training_context import is_recurrent
from baselines.evaluation.unwrap import has_memory, unwrap
from baselines.evaluation.validation import Validation, named_baselines
from baselines.workers.pool import Pool
from jcsmc_gym import limits
from jcsmc_gym.envs.extensions.probe import describe_extensions
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import InputError, warn

BATCH_INFO = "batch_info"  # under this key, an env's first info may hold the values of the whole batch
_CURVE_POINTS, _EVALUATIONS = 200, 20
_SLOTS, _LINKED_SLOTS, _SLOTS_WITH_TASKS = 100, 500, 10_000
_MOST_WAITING_INFOS = 4096
_NOT_SHOWN = (
    "choice",  # its numbers are names
    "latency_ms",  # it is 0 wherever no task ended
    "terminal_observation",  # SB3 adds this one and the next
    "TimeLimit.truncated",
)


class TensorBoardCallback(BaseCallback):
    """Show the system's own quantities in TensorBoard, and the model's validation score beside the baselines.

    It works with any Stable-Baselines3 model on any env of this package, under any wrappers that `evaluate` can copy.
    Give the model a `tensorboard_log`. docs/training.md lists the charts.

    Args:
        baselines: The policies to show beside the model, given as to `evaluate`. The optimum is always shown. The
            default is `heuristic`, the paper's WMMSE-AO or ADMM-AO and, with queues, `max-weight`. With tasks, there is
            no optimum, and the default is `all-bs`, `edf`, `max-weight` and `priced`.
        eval_slots: The number of validation slots. The default is 100, or 500 if queues or an extension link the slots,
            or 10,000 with tasks.
        eval_every_steps: The steps between validations. The default is a 20th of the steps to be learnt.
        progress: Whether to show a progress bar while the baselines are run, which happens once at the start.

    Attributes:
        scores: The validation score after each number of steps, starting with that of the untrained model. With tasks,
            it is the share of the offered bits that is on time. It is NaN if an extension makes the optimum violate the
            sensing threshold, and the charts then show the rate.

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
        eval_slots: int | None = None,
        eval_every_steps: int | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__()
        for name, count in (("eval_slots", eval_slots), ("eval_every_steps", eval_every_steps)):
            if count is not None:
                limits.check_count(name, count, 10**12)
        self._baselines, self._eval_slots, self._eval_every_steps = baselines, eval_slots, eval_every_steps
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
        return self.logger.get_dir(), self.model.num_timesteps

    def _init_callback(self) -> None:
        if self.parent is not None:
            raise InputError(
                f"TensorBoardCallback: inside {type(self.parent).__name__} it would miss steps. Make a new "
                "TensorBoardCallback and pass it directly to `learn`. To validate less often, set its eval_every_steps"
            )

    def _on_training_start(self) -> None:
        self._init_callback()  # again, since a CallbackList sets `parent` only after the first call
        self._seen_steps, self._means = self.model.num_timesteps, _InfoMeans()
        if self._seen_steps < max(self.scores, default=0):  # the count of steps has started anew
            self.scores = {}
        n_steps = self._n_steps()
        self._tasks: list[tuple[Any, int]] = [(self._log_means, math.ceil(n_steps / _CURVE_POINTS))]
        self._tasks += [(self._evaluate, self._eval_every_steps or math.ceil(n_steps / _EVALUATIONS))]
        self._validation = self._make_validation()
        self._board = self._open_board(self._validation)
        if self._is_new():
            self._evaluate()
        self._is_learning = True

    def _on_step(self) -> bool:
        normalised = self.model.get_vec_normalize_env()
        self._means.add(
            self.locals["infos"], normalised.get_original_reward() if normalised else self.locals["rewards"]
        )
        return True

    def _on_rollout_start(self) -> None:
        """Just after an update, when the model is in a state worth evaluating."""
        steps = self.model.num_timesteps
        for task, every_steps in self._tasks:
            if steps // every_steps > self._seen_steps // every_steps:
                task()
        self._seen_steps = steps

    def _on_training_end(self) -> None:
        self._log_means()
        self._evaluate()
        self._board.close_baselines()

    def _log_means(self) -> None:
        self._record({f"env/{name}": mean for name, mean in self._means.take().items()})

    def _evaluate(self) -> Record:
        validation, steps = self._validation, self.model.num_timesteps
        record = validation.run(to_groups({"the agent": self._policy()})[0])
        value = validation.summary(record)[validation.headline]
        self.scores[steps] = math.nan if validation.headline == "rate_mbps" else value
        self.logger.record(f"eval/{validation.headline}", value, exclude="tensorboard")
        self._board.add_evaluation(record, steps)
        return record

    def _record(self, values: dict[str, float]) -> None:
        """At once to TensorBoard, and with SB3's next output to its other formats."""
        self._board.add_scalars(values, self.model.num_timesteps)
        for tag, value in values.items():
            self.logger.record(tag, value, exclude="tensorboard")

    # `jcsmc train` replaces the methods from here on.

    def _n_steps(self) -> int:
        return max(self.locals["total_timesteps"] - self.model.num_timesteps, 1)

    def _is_new(self) -> bool:
        """Whether the charts lack a point at this step. They have one if `learn` goes on where it last ended."""
        return self._place_in_logs() != self._ended_at

    def _policy(self) -> Any:
        return self.model

    def _make_validation(self) -> Validation:
        env = unwrap(self.training_env)
        options, recorded = env.options, env.recordings[0].block("validation") if env.recordings else None
        is_linked = describe_extensions(env.scenario, options).links_slots
        n_slots = self._eval_slots or (_SLOTS_WITH_TASKS if options.tasks else _LINKED_SLOTS if is_linked else _SLOTS)
        n_slots = n_slots if recorded is None else min(n_slots, len(recorded))
        eval_set = EvaluationSet(env.scenario, n_slots, system=options.system, channels=recorded, function=env.function)
        if any(map(has_memory, env.wrappers)) or is_recurrent(self.model):  # it can tell how long an episode lasts
            eval_set = replace(eval_set, episode_slots=env.episode_slots)
        return Validation(eval_set, options.offloading, self._compared(options), self._pool)

    def _compared(self, options: EnvOptions) -> list[PolicyGroup]:
        if self._baselines is None:
            usual = ["heuristic", "paper", *["max-weight"] * options.queues]
            return named_baselines(
                ["all-bs", "edf", "max-weight", "priced"] if options.tasks else usual, options.offloading
            )
        return policy_groups(self._baselines) if self._baselines else []

    def _open_board(self, validation: Validation) -> TensorBoardLog:
        writers = [each.writer for each in self.logger.output_formats if isinstance(each, TensorBoardOutputFormat)]
        if not writers:
            warn("TensorBoardCallback: the model writes nothing to TensorBoard; give it tensorboard_log='runs'")
            return TensorBoardLog(None, None, validation)
        return TensorBoardLog(writers[0], Path(writers[0].log_dir), validation)


class _InfoMeans:
    """Each entry's mean over the steps and envs in which it holds numbers. The values of all users are added up."""

    def __init__(self) -> None:
        self._sums: dict[str, float] = defaultdict(float)
        self._counts: dict[str, int] = defaultdict(int)
        self._waiting: list[dict[str, Any]] = []  # adding up many at once is faster

    def add(self, infos: list[dict[str, Any]], rewards: Any) -> None:
        if BATCH_INFO in infos[0]:
            for name, of_batch in infos[0][BATCH_INFO].items():
                self._add_entry(name, [of_batch], slots_each=len(infos))
            return
        self._add_entry("reward", [rewards], slots_each=len(infos))
        self._waiting += infos
        if len(self._waiting) > _MOST_WAITING_INFOS:
            self._add_waiting()

    def take(self) -> dict[str, float]:
        """The means since the last call."""
        self._add_waiting()
        means = {name: total / self._counts[name] for name, total in self._sums.items()}
        if "cost" in means:
            means["miss_rate"] = means.pop("cost")
        self._sums.clear()
        self._counts.clear()
        return means

    def _add_waiting(self) -> None:
        names = set().union(*self._waiting)
        names.discard("reward")  # that chart is for the reward that the env returns
        for name in names:
            values = [info[name] for info in self._waiting if name in info]
            self._add_entry(name, values, slots_each=1)
        self._waiting.clear()

    def _add_entry(self, name: str, values: list[Any], slots_each: int) -> None:
        if name in _NOT_SHOWN:
            return
        arrays = _numeric_arrays(values)
        if arrays:
            self._sums[name] += float(np.concatenate(arrays, axis=None).sum(dtype=float))
            self._counts[name] += len(arrays) * slots_each


def _numeric_arrays(values: list[Any]) -> list[NDArray[Any]]:
    """Those of the values that hold flags, whole numbers or real numbers."""
    arrays = []
    for value in values:
        try:
            array = np.asarray(value)
        except (TypeError, ValueError, RuntimeError):  # such as a ragged list, or a tensor with a gradient
            continue
        if array.dtype.kind in "biuf":
            arrays.append(array)
    return arrays

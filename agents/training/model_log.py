"""How an SB3 model's learning gets into our logger, and how often."""

import math
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm

from agents.training.base_logger import BaseLogger, Validated

# How often the charts of the env and those of the validation get a point during learning.
_N_CURVE_POINTS = 200
_N_EVALUATIONS = 20


class Interval:
    """The times of something that is done again and again during learning."""

    def __init__(self, model: BaseAlgorithm, every_steps: int) -> None:
        self._model = model
        self._every_steps = every_steps
        self._n_passed = model.num_timesteps // every_steps

    def is_due(self) -> bool:
        """Whether the model's steps have passed a multiple of the interval since the last call."""
        n_before = self._n_passed
        self._n_passed = self._model.num_timesteps // self._every_steps
        return self._n_passed > n_before


class ModelLog:
    """Values go to the logger at once, and to SB3's other formats with its next output."""

    def __init__(self, model: BaseAlgorithm, logger: BaseLogger, n_steps: int, eval_every_steps: int | None) -> None:
        """The points of the charts are spread over `n_steps`."""
        self._model = model
        self._logger = logger
        self.means = Interval(model, math.ceil(n_steps / _N_CURVE_POINTS))
        self.validations = Interval(model, eval_every_steps or math.ceil(n_steps / _N_EVALUATIONS))

    def add_step(self, callback_locals: dict[str, Any]) -> None:
        rewards = callback_locals["rewards"]
        normalising_env = self._model.get_vec_normalize_env()
        if normalising_env is not None:
            rewards = normalising_env.get_original_reward()
        self._logger.add_step(callback_locals["infos"], rewards)

    def write_means(self) -> None:
        for tag, mean in self._logger.write_means(self._model.num_timesteps).items():
            self._model.logger.record(tag, mean, exclude="tensorboard")

    def validate(self, policy: object) -> Validated:
        """`policy` is the model, in a form that `evaluate` takes."""
        result = self._logger._validate(policy, self._model.num_timesteps)
        self._model.logger.record(f"eval/{result.headline}", result.value, exclude="tensorboard")
        return result

"""An optimizer that is built when it is first used."""

from functools import cached_property
from typing import Any

from stable_baselines3.common.policies import ActorCriticPolicy


class LateOptimizerPolicy(ActorCriticPolicy):
    """A process's first optimizer makes torch import its compiler. That takes a second, and predictions need none."""

    _first_rate: float  # `_build` sets it

    @cached_property
    def optimizer(self) -> Any:  # type: ignore[override]
        return self.optimizer_class(self.parameters(), lr=self._first_rate, **self.optimizer_kwargs)  # type: ignore[call-arg]

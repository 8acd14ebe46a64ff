"""An optimizer that is built when it is first used."""

from collections.abc import Callable
from functools import cached_property

from stable_baselines3.common.policies import ActorCriticPolicy
from torch.optim import Optimizer


class LateOptimizerPolicy(ActorCriticPolicy):
    """A policy that builds its optimizer only for training.

    A process's first optimizer makes torch import its compiler. That takes a second, and predictions need none.
    """

    _first_rate: float  # the learning rate, which `_build` sets

    @cached_property
    def optimizer(self) -> Optimizer:  # type: ignore[override]
        make_optimizer: Callable[..., Optimizer] = self.optimizer_class
        return make_optimizer(self.parameters(), lr=self._first_rate, **self.optimizer_kwargs)

    @property
    def _actor_widths(self) -> list[int]:
        """The widths of the actor's hidden layers, from either form of SB3's `net_arch`."""
        if isinstance(self.net_arch, list):
            return self.net_arch
        return self.net_arch["pi"]

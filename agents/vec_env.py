"""The batched engine as a Stable-Baselines3 `VecEnv`."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import Space
from numpy.typing import ArrayLike, NDArray
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn

from jcsmc_gym import Channels, Decision, InputError, Scenario
from jcsmc_gym.envs.options import with_option_docs
from jcsmc_gym.envs.reset_options import ResetOptions
from jcsmc_gym.envs.vector import VectorEnvBase
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import repeated
from jcsmc_gym.seeds import derive_seed

# The observations, the rewards, the done flags, and each env's info.
VecStepResult = tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.bool_], list[Info]]

_SHARED_ATTRIBUTES = ("num_envs", "render_mode", "observation_space", "action_space")
_USE_SEPARATE_ENVS = "leave out indices, or use SB3's make_vec_env for separate envs"


@with_option_docs
class JCSMCVecEnv(VectorEnvBase, VecEnv):
    """A batch of `JCSMCEnv` environments for Stable-Baselines3, which is much faster than separate envs.

    The envs reset within an episode's last step, and report episode returns as SB3's `Monitor` does.

    Args:
        num_envs: The number of envs.
        scenario: A `Scenario`, a preset's name, a file or a mapping. The default is the paper's set-up.
        channels: Slots to replay, as `Channels` or as a file, or a function of (scenario, n_slots, rng) that draws
            them. By default they are drawn from the scenario's fading.
        max_episode_steps: The number of slots after which an episode is truncated. As in `gym.make`, -1 means no
            limit, and None means the default of 100.
        render_mode: "rgb_array" or None.
        **options: The keywords below.

    Keyword Args:
        Those of `EnvOptions`.

    Raises:
        InputError: If a keyword is unknown, a value is invalid, or the channels do not fit the scenario.

    Example:
        >>> envs = JCSMCVecEnv(64, "paper", offloading="binary", beam="subspace")
        >>> envs.reset().shape
        (64, 104)
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 4}  # noqa: RUF012

    def _set_up(self, observation_space: Space, action_space: Space) -> None:
        self._rng = np.random.default_rng()
        self._rewind = False
        self._own: dict[str, dict[int, object]] = {}  # attributes that only some envs were given, by name and env
        self._started_s = time.time()
        VecEnv.__init__(self, self.num_envs, observation_space, action_space)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed the whole batch at its next reset. With SB3's seed + i, runs with nearby seeds would share channels.

        Args:
            seed: The seed, or None for a random one.

        Returns:
            The seed, once for each env.
        """
        if seed is None:
            self._rng = np.random.default_rng()
        else:
            self._rng = np.random.default_rng(derive_seed(seed, "training"))
        self._rewind = True
        return [seed] * self.num_envs

    def reset(self) -> NDArray[np.float32]:
        """Start an episode in every env.

        Returns:
            The observations, shape (num_envs, size).
        """
        options: ResetOptions = self._options
        of_first_env = self._options[0] or {}
        holds_all_slots = getattr(of_first_env.get("channels"), "batch_shape", ()) != ()
        if holds_all_slots:
            options = of_first_env
        observations = self._reset_engine(self._rng, options, self._rewind)
        self._reset_options()
        self._returns = np.zeros(self.num_envs)
        self._elapsed = 0
        self._rewind = False
        return observations

    def step_async(self, actions: NDArray[np.number]) -> None:
        """Keep the actions for `step_wait`.

        Args:
            actions: One action for each env, shape (num_envs, size).
        """
        self._actions = actions

    def step_wait(self) -> VecStepResult:
        """Apply the actions that `step_async` was given.

        Returns:
            The observations, the rewards, the done flags, and a list with each env's info.
        """
        observations, rewards, info = self._step_engine(self._actions)
        self._last_step = (rewards, info)  # of the whole batch and in full precision, for `UsersVecEnv`
        self._returns = self._returns + rewards
        self._elapsed += 1
        done = self._elapsed == self._episode_slots
        reported_rewards, infos = self._report(rewards, info)
        if done:
            self._report_episodes(observations, infos)
            observations = self.reset()
        return observations, reported_rewards.astype(np.float32), np.full(self.num_envs, done), infos

    def _report(self, rewards: Real, info: Info) -> tuple[Real, list[Info]]:
        """The rewards that `step` returns, and one info for each env."""
        values_of_envs = zip(*info.values(), strict=True)
        return rewards, [dict(zip(info, values, strict=True)) for values in values_of_envs]

    def _report_episodes(self, last_observations: NDArray[np.float32], infos: list[Info]) -> None:
        """Add to each env's info what SB3 expects at the end of an episode."""
        for info, observation, episode_return in zip(infos, last_observations, self._returns.tolist(), strict=True):
            info["terminal_observation"] = observation
            info["TimeLimit.truncated"] = not self._terminates
            info["episode"] = {"r": episode_return, "l": self._elapsed, "t": round(time.time() - self._started_s, 6)}

    def get_images(self) -> Sequence[NDArray[np.uint8] | None]:
        """Draw the slot of each env's last step.

        Returns:
            An image for each env.
        """
        return [self._viewer.render(self._engine, index) for index in range(self.num_envs)]

    def close(self) -> None:
        """Release the figure that rendering uses."""
        self._viewer.close()

    # There are no separate envs, so the batch answers for each of them.
    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute, such as "channels", as if from separate envs.

        Args:
            attr_name: The attribute's name.
            indices: The envs that are meant, or None for all.

        Returns:
            Its value for each of these envs.
        """
        if attr_name in ("channels", "estimate"):
            slots = getattr(self, attr_name)
            return [slots[index] for index in self._picked(indices)]
        own_values = self._own.get(attr_name, {})
        values = []
        for index in self._picked(indices):
            if index in own_values:
                values.append(own_values[index])
            else:
                values.append(getattr(self, attr_name))
        return values

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        """Set an attribute as if on separate envs.

        Args:
            attr_name: The attribute's name.
            value: Its new value.
            indices: The envs that are meant, or None for all.

        Raises:
            InputError: If only some envs are meant, and all share the attribute.
        """
        picked = self._picked(indices)
        if len(set(picked)) == self.num_envs:
            setattr(self, attr_name, value)
            self._own.pop(attr_name, None)
        elif hasattr(type(self), attr_name) or attr_name in _SHARED_ATTRIBUTES:
            raise InputError(f"{attr_name}: all envs of a JCSMCVecEnv share it; {_USE_SEPARATE_ENVS}")
        else:
            own_values = self._own.setdefault(attr_name, {})
            for index in picked:
                own_values[index] = value

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """Call a method, such as "encode", as if on separate envs.

        Args:
            method_name: The method's name.
            *args: Its positional arguments.
            indices: The envs that are meant, or None for all.
            **kwargs: Its keyword arguments.

        Returns:
            Its result for each of these envs.

        Raises:
            InputError: If only some envs are to be reset, stepped, seeded or closed.
        """
        picked = self._picked(indices)
        given = [*args, *kwargs.values()]
        if method_name == "encode" and _is_for_one_env(given[0]):
            return [self._encode_in(index, given[0]) for index in picked]
        if method_name == "decode" and _is_for_one_env(given[0]):
            decisions = self.decode(np.tile(given[0], (self.num_envs, 1)))
            return [_decision_of_env(index, decisions) for index in picked]
        if method_name == "render":
            return [self._viewer.render(self._engine, index) for index in picked]
        if method_name in ("reset", "step", "seed", "close") and len(set(picked)) < self.num_envs:
            raise InputError(f"{method_name}: all envs of a JCSMCVecEnv do it together; {_USE_SEPARATE_ENVS}")
        result = getattr(self, method_name)(*args, **kwargs)
        return [result for _ in picked]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """Tell whether the envs have a wrapper. They count as having SB3's `Monitor`, and no other.

        Args:
            wrapper_class: The wrapper's class.
            indices: The envs that are meant, or None for all.

        Returns:
            The answer for each of these envs.
        """
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def _picked(self, indices: VecEnvIndices) -> list[int]:
        """The envs that are meant, with negative indices counted from the end."""
        all_envs = range(self.num_envs)
        return [all_envs[index] for index in self._get_indices(indices)]

    def _encode_in(self, index: int, decision: Decision) -> NDArray[np.float32]:
        """The action that stands for the decision in one env's slot."""
        slot = repeated(self._engine.now.estimate, np.array([index]))
        return self._engine.actions.encode(decision, slot)[0]


def _is_for_one_env(given: Decision | ArrayLike) -> bool:
    """Whether a decision or an action lacks the axis of the envs."""
    vector: Any = getattr(given, "beam", given)
    return np.ndim(vector) == 1


def _decision_of_env(index: int, decisions: Decision) -> Decision:
    fields = {name: values[index] for name, values in vars(decisions).items() if values is not None}
    return type(decisions)(**fields)


# From the agent's actions, the scenario and each env's CSI to the actions of the env below.
Solving = Callable[[NDArray[np.number], Scenario, list[Channels]], NDArray[np.float32]]


class VecSolvedActions(VecEnvWrapper):
    """An SB3 wrapper with another action space, whose actions `solving` turns into those of the env below."""

    def __init__(self, venv: VecEnv, solving: Solving, space: Space) -> None:
        super().__init__(venv, action_space=space)
        self._solving = solving

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_async(self, actions: NDArray[np.number]) -> None:
        scenario = self.venv.get_attr("scenario", 0)[0]
        estimates = self.venv.get_attr("estimate")
        self.venv.step_async(self._solving(actions, scenario, estimates))

    def step_wait(self) -> VecEnvStepReturn:
        return self.venv.step_wait()

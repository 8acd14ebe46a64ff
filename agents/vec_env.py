"""The batched engine as a Stable-Baselines3 `VecEnv`."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import Space
from numpy.typing import NDArray
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from jcsmc_gym import InputError
from jcsmc_gym.envs.vector import VectorEnvBase
from jcsmc_gym.physics.state import repeated
from jcsmc_gym.seeds import derive_seed

_SHARED = ("num_envs", "render_mode", "observation_space", "action_space")
_SEPARATE = "leave out indices, or use SB3's make_vec_env for separate envs"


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
        offloading: "partial" or "binary". An env id sets it.
        queues: Whether users have task buffers and the base station a battery. An env id sets it.
        beam: The action space: "antenna" (the default), "subspace" or "structured".
        observation: The observation: "full" (the default), "summary" or "structured".
        miss_penalty: The fixed penalty for a violation of the sensing threshold. The default is 1.
        shortfall_penalty: The penalty on the fraction of the sensing SINR that is lacking. The default is 1.
        reward_scale_mbps: The rate in Mbit/s by which the reward is divided. The default is a ceiling on the rate.
        random_start: Whether each episode starts at a random slot of the replayed channels.
        reward: "default", "energy-efficiency", or a function from the step's info to the reward.
        one_slot_episodes: Whether each episode terminates after one slot, as in the Structured ids.
        power_control: Whether the action also sets each user's transmit power.
        extensions: A list of your own changes to the system, each an `Extension`.
        tasks: Whether users have indivisible tasks with deadlines, as in `JCSMC-Tasks-v0`. The scenario must then have
            a `tasks` section, and `beam` and `observation` are "structured" by default.

    Raises:
        InputError: If a keyword is unknown, a value is invalid, or the channels do not fit the scenario.

    Example:
        >>> envs = JCSMCVecEnv(64, "paper", offloading="binary", beam="subspace")
        >>> envs.reset().shape
        (64, 104)
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 4}  # noqa: RUF012

    def _set_up(self, observation_space: Space, action_space: Space) -> None:
        self._rng, self._rewind = np.random.default_rng(), False
        self._own: dict[str, dict[int, Any]] = {}  # attributes that only some envs were given
        self._started_s = time.time()
        VecEnv.__init__(self, self.num_envs, observation_space, action_space)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed the whole batch at its next reset. With SB3's seed + i, runs with nearby seeds would share channels.

        Args:
            seed: The seed, or None for a random one.

        Returns:
            The seed, once for each env.
        """
        self._rng, self._rewind = (np.random.default_rng(None if seed is None else derive_seed(seed, "training")), True)
        return [seed] * self.num_envs

    def reset(self) -> NDArray[np.float32]:
        """Start an episode in every env.

        Returns:
            The observations, shape (num_envs, size).
        """
        given: Any = self._options
        if getattr((given[0] or {}).get("channels"), "batch_shape", ()):  # one mapping with the whole batch's slots
            given = given[0]
        observation = self._reset_engine(self._rng, given, self._rewind)
        self._reset_options()
        self._returns, self._elapsed, self._rewind = np.zeros(self.num_envs), 0, False
        return observation

    def step_async(self, actions: NDArray[Any]) -> None:
        """Keep the actions for `step_wait`.

        Args:
            actions: One action for each env, shape (num_envs, size).
        """
        self._actions = actions

    def step_wait(self) -> tuple[Any, NDArray[Any], NDArray[Any], list[dict[str, Any]]]:
        """Apply the actions that `step_async` was given.

        Returns:
            The observations, the rewards, the done flags, and a list with each env's info.
        """
        observation, reward, info = self._step_engine(self._actions)
        self._returns = self._returns + reward
        self._elapsed += 1
        done = self._elapsed == self._episode_slots
        reward, infos = self._report(reward, info)
        if done:
            for each, last, total in zip(infos, observation, self._returns.tolist(), strict=True):
                each["terminal_observation"], each["TimeLimit.truncated"] = last, not self._terminates
                each["episode"] = {"r": total, "l": self._elapsed, "t": round(time.time() - self._started_s, 6)}
            observation = self.reset()
        return observation, reward.astype(np.float32), np.full(self.num_envs, done), infos

    def _report(self, reward: NDArray[Any], info: dict[str, Any]) -> tuple[NDArray[Any], list[dict[str, Any]]]:
        """The rewards and one info for each env."""
        return reward, [dict(zip(info, values, strict=True)) for values in zip(*info.values(), strict=True)]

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
    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """Read an attribute, such as "channels", as if from separate envs.

        Args:
            attr_name: The attribute's name.
            indices: The envs that are meant, or None for all.

        Returns:
            Its value for each of these envs.
        """
        own = self._own.get(attr_name, {})
        if attr_name in ("channels", "estimate"):
            slots = getattr(self, attr_name)
            return [slots[index] for index in self._picked(indices)]
        return [own[index] if index in own else getattr(self, attr_name) for index in self._picked(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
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
        elif hasattr(type(self), attr_name) or attr_name in _SHARED:
            raise InputError(f"{attr_name}: all envs of a JCSMCVecEnv share it; {_SEPARATE}")
        else:
            self._own.setdefault(attr_name, {}).update(dict.fromkeys(picked, value))

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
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
        picked, given = self._picked(indices), [*args, *kwargs.values()]
        if method_name in ("encode", "decode") and np.ndim(getattr(given[0], "beam", given[0])) == 1:
            if method_name == "encode":
                batches = [repeated(self._engine.now.estimate, np.array([index])) for index in picked]
                return [self._engine.actions.encode(given[0], batch)[0] for batch in batches]
            decisions = self.decode(np.tile(given[0], (self.num_envs, 1)))
            chosen = {name: values for name, values in vars(decisions).items() if values is not None}
            return [type(decisions)(**{name: values[index] for name, values in chosen.items()}) for index in picked]
        if method_name == "render":
            return [self._viewer.render(self._engine, index) for index in picked]
        if method_name in ("reset", "step", "seed", "close") and len(set(picked)) < self.num_envs:
            raise InputError(f"{method_name}: all envs of a JCSMCVecEnv do it together; {_SEPARATE}")
        result = getattr(self, method_name)(*args, **kwargs)
        return [result for _ in picked]

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        """Tell whether the envs have a wrapper. They count as having SB3's `Monitor`, and no other.

        Args:
            wrapper_class: The wrapper's class.
            indices: The envs that are meant, or None for all.

        Returns:
            The answer for each of these envs.
        """
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def _picked(self, indices: Any) -> list[int]:
        return [range(self.num_envs)[index] for index in self._get_indices(indices)]


class VecSolvedActions(VecEnvWrapper):
    """`solving` turns each action into that of the env below, given the scenario and what is known of the slots."""

    def __init__(self, venv: VecEnv, solving: Callable[..., Any], space: Space) -> None:
        super().__init__(venv, action_space=space)
        self._solving = solving

    def reset(self) -> Any:
        return self.venv.reset()

    def step_async(self, actions: NDArray[Any]) -> None:
        scenario = self.venv.get_attr("scenario", 0)[0]
        self.venv.step_async(self._solving(actions, scenario, self.venv.get_attr("estimate")))

    def step_wait(self) -> Any:
        return self.venv.step_wait()

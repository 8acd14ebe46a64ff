"""`Extension`: the class from which users derive their own changes to the system."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.channels import Channels
from jcsmc_gym.config.scenario import Scenario


class Extension:
    """A change to the system model, such as an RIS, a moving base station or an eavesdropper.

    Derive a class from it, write the methods that you need, and pass an object of it as `extensions=[...]`. Each
    episode runs on a new copy of that object. All arrays have the envs on their first axis, even for a single env.
    docs/extensions.md explains the order of the calls, and has examples.

    Attributes:
        action_size: The number of entries that it adds to the action, each from −1 to 1.
        user_action_size: The number of further entries for each of the K users.
        links_slots: Whether one slot depends on the slots before it, or on earlier actions. With None, that is assumed
            if the extension keeps any state. Set it to False if `update` draws all of that state anew.

    Example:
        >>> from dataclasses import replace
        >>> class Blockage(Extension):
        ...     def apply(self, channels, action):
        ...         return replace(channels, uplink=channels.uplink / 2)
        >>> env = gym.make("jcsmc_gym:JCSMC-Partial-v0", extensions=[Blockage()])
    """

    action_size: int = 0
    user_action_size: int = 0
    links_slots: bool | None = None

    def reset(self, scenario: Scenario, n_envs: int, rng: np.random.Generator) -> None:
        """Draw the state at the start of an episode.

        Args:
            scenario: The system's fixed parameters.
            n_envs: The number of envs, which is the length of the first axis of every array.
            rng: The extension's own generator. Keep it to draw from in `update`, and use no other.
        """

    def observe(self, channels: Channels) -> ArrayLike:
        """Add entries to the observation. They should be real numbers of order 1.

        Args:
            channels: The base station's estimate of the slot, before `apply` has changed it.

        Returns:
            An array of shape (envs, entries).
        """
        return np.empty((len(channels), 0))

    def observe_users(self, channels: Channels) -> ArrayLike:
        """Add entries to the observation for each user. The shared policy treats all users' entries alike.

        Args:
            channels: The base station's estimate of the slot, before `apply` has changed it.

        Returns:
            An array of shape (envs, K, entries).
        """
        n_envs, n_users = channels.uplink.shape[:2]
        return np.empty((n_envs, n_users, 0))

    def default_action(self, channels: Channels) -> ArrayLike:
        """Choose the action under which baselines are run, and under which an agent is shown the slot.

        Args:
            channels: The base station's estimate of the slot, before `apply` has changed it.

        Returns:
            An action as `apply` takes it. Unless you write this method, it is all zeros.
        """
        n_users = channels.uplink.shape[1]
        n_entries = self.action_size + n_users * self.user_action_size
        return np.zeros((len(channels), n_entries))

    def apply(self, channels: Channels, action: NDArray[np.float64]) -> Channels:
        """Change the slot's channels. It is called several times in a slot, so it must not draw or change any state.

        Args:
            channels: The true channels or their estimate, with the batch shape (envs,).
            action: This extension's entries, shape (envs, action_size + K·user_action_size). Those for the slot come
                first, then those of user 0, of user 1 and so on.

        Returns:
            The channels on which the beamformer is chosen and the slot is simulated. Make them with
            `dataclasses.replace(channels, uplink=...)`. They may have other limits `demand_mbps` and `budget_w`, but
            the fields that hold the env's queues, tasks and batteries must stay as they are.
        """
        return channels

    def change_estimate(self, channels: Channels) -> Channels:
        """Say what the base station believes. Like `apply`, it must not draw or change any state.

        Args:
            channels: What the base station would believe without this method. They are given both as they come to this
                extension, for `observe` and `default_action`, and as `apply` has changed them.

        Returns:
            The channels that policies are shown and actions are mapped on, as from `dataclasses.replace(channels,
            angles_deg=...)`. The outcome is still computed on the true ones. The limits must stay as they are.
        """
        return channels

    def change_links(self, channels: Channels, decision: Any, links: dict[str, Any]) -> None:
        """Change what the links carry and what the radar achieves, before the tiers serve. It must not draw.

        Args:
            channels: The true channels, as `apply` has changed them.
            decision: The base station's `Decision`, or with tasks its `Schedule`, which has the `user_power_w` too.
            links: "uplink_rate_mbps" has the shape (envs, K), and "cloud_link_mbps", "sensing_sinr_db" and "sensing_ok"
                have the shape (envs,). Change them in place. "sensing_ok" follows a new SINR unless you set it too.
        """

    def change_arrivals(self, arrivals: dict[str, Any]) -> None:
        """With tasks, set those that arrive at the end of this slot. It is called once a slot, before `update`.

        Args:
            arrivals: Each user's new task, as the scenario has drawn it. Change it in place. "size_mbit" is 0 for no
                task. "cycles_per_bit" and "deadline_slots" are drawn even then. Each has the shape (envs, K).
        """

    def update(self, info: dict[str, Any], action: NDArray[np.float64]) -> None:
        """Move the state on to the next slot, and add to or change the info, from which the reward is computed.

        Change only causes: the tiers' rates, the powers, "spent_j", the sensing keys and, without tasks, "rate_mbps".
        What follows from them is then computed again. Setting a key that only follows, such as "backlog_mbit", is an
        error. A battery that is asked for more than it holds lasts only that share of the slot.

        Args:
            info: The slot's whole info, with the keys of any queues or tasks, as it would be if this method changed
                nothing. Change it in place. For this call, it also holds copies of the true "channels" that `apply`
                returned and of the base station's "decision".
            action: This extension's entries of the action, as for `apply`.
        """

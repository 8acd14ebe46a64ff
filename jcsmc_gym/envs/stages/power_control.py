"""Users' power control: an entry of the action for each user, and what the structured observation shows for it."""

from typing import NamedTuple

import numpy as np

from jcsmc_gym.config.scenario import Scenario, full_powers_w
from jcsmc_gym.envs.decisions import Decisions
from jcsmc_gym.envs.stages.base import Entries, SlotStage
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.receiver import USER_POWER, at_powers
from jcsmc_gym.physics.slot import Info, simulate_batch, target_decisions
from jcsmc_gym.physics.state import SlotBatch, repeated

_ZERO_ACTION_SHARE = 1 / 8  # of a user's highest power
_LOWEST_MARGIN_DB = -30
# These factors make the observation's entries of order 1.
_PER_DB = 0.5
_PER_BIT = 0.4


class _Trials(NamedTuple):
    """The results of trying several sets of powers in each slot."""

    effects: Real  # (slots, trials, 2): the scaled margin over the sensing threshold, and the scaled sum rate
    uplink_bits: Real  # (slots, trials, K), in bit/s/Hz


class PowerControl(SlotStage):
    """The extension whose control is the users' powers in watts. Without a control, they send at full power."""

    key = USER_POWER
    name = "power"
    action_entries = Entries(user=1)

    def __init__(self, scenario: Scenario, structured: bool) -> None:
        self._full_w = full_powers_w(scenario)
        if structured:
            self.observed_entries = Entries(slot=4, user=8)

    def apply(self, batch: SlotBatch, control: Real | None) -> SlotBatch:
        if control is None:
            return batch
        return at_powers(batch, control)

    def update(self, info: Info, truth: SlotBatch, decisions: Decisions) -> None:
        info[USER_POWER] = self._powers_w(truth).reshape(*truth.shape, -1).copy()

    def summary(self, info: Info) -> dict[str, float]:
        return {USER_POWER: info[USER_POWER].sum()}

    def decode(self, entries: Real) -> Real:
        """P_k = ((x + 1)/2)³ of the highest power. Steps are finer at low powers, where the rate changes most."""
        levels = (entries + 1) / 2
        return levels * levels * levels * self._full_w

    def encode(self, batch: SlotBatch) -> Real:
        return 2 * np.cbrt(self._powers_w(batch) / self._full_w) - 1

    def observe(self, batch: SlotBatch, structured: Real | None) -> tuple[Real | None, Real | None]:
        """What silencing each user, or raising it to full power, does to the sensing SINR and the uplinks' sum rate.

        It is measured from the powers of the zero action, and again once the user that disturbs sensing most is silent.
        If the radar hears no user, all entries are 0.
        """
        if structured is None:
            return None, None
        n_slots = len(structured)
        n_users = len(self._full_w)
        if not batch.arrays.block.system.access.radar_hears_users:
            entries = self.observed_entries
            return np.zeros((n_slots, entries.slot)), np.zeros((n_slots, n_users, entries.user))

        # Shares have the shape (slots, trials, K). With `is_changed`, trial k changes the share of user k.
        is_changed = np.eye(n_users, dtype=bool)
        start_shares = np.full((n_slots, 1, n_users), _ZERO_ACTION_SHARE)
        first = self._try(batch, np.hstack([start_shares, np.where(is_changed, 0, start_shares)]))
        all_sending = first.effects[:, :1]
        one_silent = first.effects[:, 1:]
        margins = one_silent[..., 0]
        is_worst = is_changed[margins.argmax(1)]  # (slots, K)

        shares = np.where(is_worst[:, None], 0, start_shares)
        silenced_shares = np.where(is_changed, 0, shares)
        raised_shares = np.where(is_changed, 1, shares)
        second = self._try(batch, np.hstack([shares, silenced_shares, raised_shares]))
        without_worst = second.effects[:, :1]
        two_silent = second.effects[:, 1 : 1 + n_users]
        one_raised = second.effects[:, 1 + n_users :]

        sums_to_means = [1, 1 / n_users, 1, 1 / n_users]  # the slot's entries show the mean rate of a user
        of_slot = np.concatenate([all_sending[:, 0], without_worst[:, 0]], -1) * sums_to_means
        of_users = [
            one_silent - all_sending,
            two_silent - without_worst,
            one_raised - without_worst,
            np.where(is_worst[..., None], 2, 0),
            second.uplink_bits[:, 0, :, None] * _PER_BIT,
        ]
        return of_slot, np.concatenate(of_users, -1)

    def _try(self, batch: SlotBatch, shares: Real) -> _Trials:
        """Evaluate (slots, trials, K) shares of the highest powers under the target beamformer, at half the budget."""
        scenario = batch.scenario
        n_slots, n_trials, n_users = shares.shape
        copies = repeated(batch._replace(details={}), np.arange(n_slots).repeat(n_trials))
        trials = at_powers(copies, shares.reshape(-1, n_users) * self._full_w)
        info = simulate_batch(trials, target_decisions(trials, share=0.5))

        sinr_db = info["sensing_sinr_db"].reshape(n_slots, n_trials)
        margin_db = np.maximum(sinr_db - scenario.min_sensing_sinr_db, _LOWEST_MARGIN_DB)
        uplink_bits = info["uplink_rate_mbps"].reshape(shares.shape) / scenario.bandwidth_mhz
        effects = np.stack([margin_db * _PER_DB, uplink_bits.sum(-1) * _PER_BIT], -1)
        return _Trials(effects, uplink_bits)

    def _powers_w(self, batch: SlotBatch) -> Real:
        """The (slots, K) powers at which the batch's users send."""
        if USER_POWER in batch.details:
            return batch.details[USER_POWER]
        n_slots = len(batch.arrays.indices)
        return np.tile(self._full_w, (n_slots, 1))

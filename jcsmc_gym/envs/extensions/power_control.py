"""Users' power control: an entry of the action for each user, and what the structured observation shows for it."""

import numpy as np

from jcsmc_gym.config.scenario import Scenario, full_powers_w
from jcsmc_gym.envs.extensions.base import Entries, SlotExtension
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.receiver import USER_POWER, at_powers
from jcsmc_gym.physics.slot import DecisionBatch, Info, simulate_batch, target_decisions
from jcsmc_gym.physics.state import SlotBatch, repeated

_ZERO_ACTION_SHARE = 1 / 8  # of a user's highest power
_PER_DB, _PER_BIT = 0.5, 0.4  # they make the entries of order 1


class PowerControl(SlotExtension):
    """Its control is the users' powers in watts. Without one, they send at full power."""

    key, action_entries = USER_POWER, Entries(user=1)

    def __init__(self, scenario: Scenario, structured: bool) -> None:
        self._full_w = full_powers_w(scenario)
        self.observed_entries = Entries(slot=4, user=8) if structured else Entries()

    def apply(self, batch: SlotBatch, control: Real | None) -> SlotBatch:
        return batch if control is None else at_powers(batch, control)

    def update(self, info: Info, truth: SlotBatch, decisions: DecisionBatch) -> None:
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
        Under NOMA, no user disturbs sensing, and all entries are 0.
        """
        if structured is None:
            return None, None
        n_slots, n_users, (n_for_slot, n_for_user) = len(structured), len(self._full_w), self.observed_entries
        if batch.scenario.access == "noma":
            return np.zeros((n_slots, n_for_slot)), np.zeros((n_slots, n_users, n_for_user))

        first, each = np.full((n_slots, 1, n_users), _ZERO_ACTION_SHARE), np.eye(n_users, dtype=bool)
        tried, _ = self._try(batch, np.hstack([first, np.where(each, 0, first)]))
        all_sending, one_silent = tried[:, :1], tried[:, 1:]
        is_worst = each[one_silent[..., 0].argmax(1)]

        second = np.where(is_worst[:, None], 0, first)
        tried, own_bits = self._try(batch, np.hstack([second, np.where(each, 0, second), np.where(each, 1, second)]))
        without_worst, (two_silent, one_raised) = tried[:, :1], np.split(tried[:, 1:], 2, axis=1)

        of_slot = np.concatenate([all_sending, without_worst], -1)[:, 0] * [1, 1 / n_users, 1, 1 / n_users]
        changes = [one_silent - all_sending, two_silent - without_worst, one_raised - without_worst]
        return of_slot, np.concatenate([*changes, 2 * is_worst[..., None], own_bits[..., None] * _PER_BIT], -1)

    def _try(self, batch: SlotBatch, shares: Real) -> tuple[Real, Real]:
        """Evaluate (slots, tries, K) shares of the highest powers under the target beamformer, at half the budget.

        Returns the scaled margin over the threshold and sum rate, (slots, tries, 2), and the first try's uplink rates.
        """
        (n_slots, n_tries, n_users), scenario = shares.shape, batch.scenario
        tries = repeated(batch._replace(details={}), np.arange(n_slots).repeat(n_tries))
        tries = at_powers(tries, shares.reshape(-1, n_users) * self._full_w)
        outcome = simulate_batch(tries, target_decisions(tries, 0.5))
        margin_db = np.maximum(outcome["sensing_sinr_db"] - scenario.min_sensing_sinr_db, -30).reshape(n_slots, n_tries)
        uplink_bits = outcome["uplink_rate_mbps"].reshape(shares.shape) / scenario.bandwidth_mhz
        return np.stack([margin_db * _PER_DB, uplink_bits.sum(-1) * _PER_BIT], -1), uplink_bits[:, 0]

    def _powers_w(self, batch: SlotBatch) -> Real:
        chosen_w = batch.details.get(USER_POWER)
        return np.tile(self._full_w, (len(batch.arrays.indices), 1)) if chosen_w is None else chosen_w

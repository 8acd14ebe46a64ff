"""The scale of saved channels: what restores their amplitudes, and whether the result is believable."""

import numpy as np

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.errors import option
from jcsmc_gym.io.arrays import Arrays
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.propagation import path_amplitude

# Shadowing and other distances stay inside these; a missing or doubled path loss does not.
_FAR_BELOW_DB, _FAR_ABOVE_DB = -30, 45
_CLOSE_DB, _OFF_DB = 6, 15  # a scaling this close is preferred to one that is this far off
_LOOKS = {
    "": "to include path loss already",
    "path_loss": "to be unit-variance fading with no path loss",
    "noise_normalised": "to be noise-normalised",
}


class Gains:
    """A scaling is named by its option: "path_loss", "noise_normalised", or "" for amplitudes as they are."""

    def __init__(self, scenario: Scenario, user_distance_m: Real) -> None:
        self._scenario = scenario
        uplink, cloud = path_amplitude(user_distance_m)[..., None], path_amplitude(scenario.cloud_distance_m)
        self.path = {"uplink": uplink, "cloud": cloud}

    def factor(self, link: str, scaling: str) -> Real | float:
        return self.path[link] if scaling == "path_loss" else np.sqrt(self._scenario.noise_w) if scaling else 1.0

    def notes(self, links: Arrays, scaling: str) -> list[str]:
        """What to warn of when `links`, as saved, are read with this scaling."""
        notes = [f"{link} is all zero. Save its complex amplitudes." for link in links if not links[link].any()]
        links = {link: values for link, values in links.items() if values.any()}
        excess_db = {each: {link: self._excess_db(link, links[link], each) for link in links} for each in _LOOKS}
        suspect = [link for link in links if _is_suspect(link, excess_db, scaling)]
        if not suspect:
            return notes
        link = suspect[0]
        found = f"{link} is {excess_db[scaling][link]:+.0f} dB from the scenario's path gain."
        worst_db = {each: max(map(abs, excess_db[each].values())) for each in _LOOKS if each != scaling}
        better = sorted(worst_db, key=worst_db.__getitem__)
        if worst_db[better[0]] < _CLOSE_DB and worst_db[better[1]] > _OFF_DB:
            return [*notes, f"{found} It seems {_LOOKS[better[0]]}: {_switch(scaling, better[0])}."]
        # An option scales both links, so it helps only if both are off.
        helpful = [each for each in better if worst_db[each] < min(abs(excess_db[scaling][link]), -_FAR_BELOW_DB)]
        steps = [f"If it is meant {_LOOKS[each]}, {_switch(scaling, each)}." for each in helpful]
        return [*notes, " ".join([found, *steps, self._by_hand(link, excess_db, scaling)])]

    def _excess_db(self, link: str, values: Real, scaling: str) -> float:
        peak = abs(values).max()  # squares of tiny values would round to zero
        power = np.mean(abs(values / peak * self.factor(link, scaling)) ** 2)
        return float(20 * np.log10(peak) + 10 * np.log10(power / np.mean(self.path[link] ** 2)))

    def _by_hand(self, link: str, excess_db: dict[str, dict[str, float]], scaling: str) -> str:
        """The steps that are left when no option is sure to help."""
        nearest = min(_LOOKS, key=lambda each: abs(excess_db[each][link]))
        if nearest != scaling and abs(excess_db[nearest][link]) < _CLOSE_DB:
            factors = np.ravel(self.factor(link, nearest) / self.factor(link, scaling))[: self._scenario.n_users]
            listed = ", ".join(f"{factor:.6g}" for factor in factors) + ", user by user," * (len(factors) > 1)
            return f"If only {link} is meant {_LOOKS[nearest]}, multiply it by {listed} and save it again."
        step = "Save complex amplitudes, not powers or dB, with the path loss applied once."
        if scaling == "path_loss":
            return f"To apply the path loss, divide {link} by {10 ** (excess_db[scaling][link] / 20):.6g} first."
        gain = np.mean(self.path[link] ** 2) * 10 ** (excess_db[scaling][link] / 10)
        if not path_amplitude(1e9) ** 2 < gain < path_amplitude(0.1) ** 2:
            return step
        setting = "cloud_distance_m" if link == "cloud" else "user_distance_m"
        if link == "uplink" and self._scenario.user_distance_range_m:
            setting = f"user_distance_range_m to none and {setting}"
        distance_m = (path_amplitude(1) ** 2 / gain) ** (1 / 3)
        return f"{step} If the gain is right, set the scenario's {setting} to {distance_m:.4g}."


def _is_suspect(link: str, excess_db: dict[str, dict[str, float]], scaling: str) -> bool:
    own_db = excess_db[scaling][link]
    another_fits = any(abs(each[link]) < _CLOSE_DB for each in excess_db.values())
    strict = another_fits or scaling == "path_loss"  # unit variance leaves little room
    return abs(own_db) > _OFF_DB if strict else not _FAR_BELOW_DB < own_db < _FAR_ABOVE_DB


def _switch(old: str, new: str) -> str:
    if not new:
        return f"leave out {option(old)}"
    return f"pass {option(new)}" + (f" in place of {option(old)}" if old else "")

"""The scale of saved channels: what restores their amplitudes, and whether the result is believable."""

from enum import StrEnum

import numpy as np

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.errors import option
from jcsmc_gym.io.arrays import Arrays
from jcsmc_gym.physics.algebra import Complex, Real
from jcsmc_gym.physics.propagation import path_amplitude


class Scaling(StrEnum):
    """How a file's values become amplitude gains. Each value is the name of the option that asks for it."""

    NONE = ""
    PATH_LOSS = "path_loss"
    NOISE_NORMALISED = "noise_normalised"


# A link's excess is how far its mean power lies above the scenario's path gain, in dB.
_ExcessDb = dict[Scaling, float]  # of one link, under each scaling

# Shadowing and other distances keep the excess between these two. A missing or doubled path loss does not.
_FAR_BELOW_DB = -30
_FAR_ABOVE_DB = 45
# A scaling that comes this close is preferred to one that is this far off.
_CLOSE_DB = 6
_OFF_DB = 15

_MEANINGS = {
    Scaling.NONE: "to include path loss already",
    Scaling.PATH_LOSS: "to be unit-variance fading with no path loss",
    Scaling.NOISE_NORMALISED: "to be noise-normalised",
}


class Gains:
    """The gains that a scenario expects of the two links, which are named "uplink" and "cloud"."""

    def __init__(self, scenario: Scenario, user_distance_m: Real) -> None:
        self._scenario = scenario
        self.path_amplitude = {
            "uplink": path_amplitude(user_distance_m)[..., None],  # the same at each antenna
            "cloud": path_amplitude(scenario.cloud_distance_m),
        }

    def factor(self, link: str, scaling: Scaling) -> Real | float:
        """What a link's saved values are multiplied by under this scaling."""
        if scaling is Scaling.PATH_LOSS:
            return self.path_amplitude[link]
        if scaling is Scaling.NOISE_NORMALISED:
            return np.sqrt(self._scenario.noise_w)
        return 1.0

    def notes(self, links: Arrays, scaling: Scaling) -> list[str]:
        """What to warn of when `links`, as saved, are read with this scaling."""
        notes = []
        excess_db = {}
        for link, values in links.items():
            if values.any():
                excess_db[link] = {each: self._excess_db(link, values, each) for each in Scaling}
            else:
                notes.append(f"{link} is all zero. Save its complex amplitudes.")

        suspects = [link for link in excess_db if _is_suspect(excess_db[link], scaling)]
        if suspects:
            notes.append(self._scale_note(suspects[0], excess_db, scaling))
        return notes

    def _excess_db(self, link: str, values: Complex, scaling: Scaling) -> float:
        peak = abs(values).max()  # taken out first, because squares of tiny values would round to zero
        scaled = values / peak * self.factor(link, scaling)
        mean_power = np.mean(abs(scaled) ** 2)
        return float(20 * np.log10(peak) + 10 * np.log10(mean_power / self._mean_path_gain(link)))

    def _mean_path_gain(self, link: str) -> np.floating:
        return np.mean(self.path_amplitude[link] ** 2)

    def _scale_note(self, link: str, excess_db: dict[str, _ExcessDb], scaling: Scaling) -> str:
        """The warning about a link whose scale is not believable, with what to do about it."""
        own_db = excess_db[link][scaling]
        finding = f"{link} is {own_db:+.0f} dB from the scenario's path gain."

        # An option scales both links, so it is judged by the link that it leaves further off.
        worst_db = {}
        for other in Scaling:
            if other is not scaling:
                worst_db[other] = max(abs(of_link[other]) for of_link in excess_db.values())
        better, worse = sorted(worst_db, key=lambda other: worst_db[other])
        if worst_db[better] < _CLOSE_DB and worst_db[worse] > _OFF_DB:
            return f"{finding} It seems {_MEANINGS[better]}: {_how_to_switch(scaling, better)}."

        sentences = [finding]
        helpful_below_db = min(abs(own_db), -_FAR_BELOW_DB)
        for other in (better, worse):
            if worst_db[other] < helpful_below_db:
                sentences.append(f"If it is meant {_MEANINGS[other]}, {_how_to_switch(scaling, other)}.")
        sentences.append(self._advice_without_option(link, excess_db[link], scaling))
        return " ".join(sentences)

    def _advice_without_option(self, link: str, excess_db: _ExcessDb, scaling: Scaling) -> str:
        """What to change in the file or the scenario when no option is sure to help."""
        nearest = min(Scaling, key=lambda each: abs(excess_db[each]))
        if nearest is not scaling and abs(excess_db[nearest]) < _CLOSE_DB:
            return self._advice_to_rescale(link, scaling, nearest)

        own_db = excess_db[scaling]
        if scaling is Scaling.PATH_LOSS:
            rms_amplitude = 10 ** (own_db / 20)
            return f"To apply the path loss, divide {link} by {rms_amplitude:.6g} first."

        advice = "Save complex amplitudes, not powers or dB, with the path loss applied once."
        gain = self._mean_path_gain(link) * 10 ** (own_db / 10)
        some_distance_gives_it = path_amplitude(1e9) ** 2 < gain < path_amplitude(0.1) ** 2
        if not some_distance_gives_it:
            return advice
        gain_at_1_m = path_amplitude(1) ** 2
        distance_m = (gain_at_1_m / gain) ** (1 / 3)
        return f"{advice} If the gain is right, set the scenario's {self._distance_setting(link)} to {distance_m:.4g}."

    def _advice_to_rescale(self, link: str, scaling: Scaling, fitting: Scaling) -> str:
        """The factors that bring one link, which is saved for the `fitting` scaling, into line with the other."""
        ratio = self.factor(link, fitting) / self.factor(link, scaling)
        factors = np.ravel(ratio)[: self._scenario.n_users]
        listed = ", ".join(f"{factor:.6g}" for factor in factors)
        if len(factors) > 1:
            listed += ", user by user,"
        return f"If only {link} is meant {_MEANINGS[fitting]}, multiply it by {listed} and save it again."

    def _distance_setting(self, link: str) -> str:
        """The words for what to set in the scenario in order to change a link's distance."""
        if link == "cloud":
            return "cloud_distance_m"
        if self._scenario.user_distance_range_m:
            return "user_distance_range_m to none and user_distance_m"
        return "user_distance_m"


def _is_suspect(excess_db: _ExcessDb, scaling: Scaling) -> bool:
    """Whether a link's scale is not believable under this scaling."""
    own_db = excess_db[scaling]
    some_scaling_fits = any(abs(each_db) < _CLOSE_DB for each_db in excess_db.values())
    if some_scaling_fits or scaling is Scaling.PATH_LOSS:  # unit variance leaves little room
        return abs(own_db) > _OFF_DB
    return not _FAR_BELOW_DB < own_db < _FAR_ABOVE_DB


def _how_to_switch(old: Scaling, new: Scaling) -> str:
    if new is Scaling.NONE:
        return f"leave out {option(old)}"
    if old is Scaling.NONE:
        return f"pass {option(new)}"
    return f"pass {option(new)} in place of {option(old)}"

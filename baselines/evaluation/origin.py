"""The world that a policy was made for, as far as it can be known."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from jcsmc_gym import InputError, Scenario
from jcsmc_gym.envs.layers import Unwrapped, channels_behind
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import ChannelsLike, Marks, marks_of, open_recording
from jcsmc_gym.envs.spaces import actions_for, observations_for
from jcsmc_gym.system.family import Family

NOTHING_MET: Marks = np.zeros(0, np.uint64)


@dataclass(frozen=True, eq=False)
class Origin:
    scenario: Scenario | None = None
    options: dict[str, Any] = field(default_factory=dict)  # those of the env's that are known
    channels: ChannelsLike = None
    sha256: str = ""  # of the channel file as it was then
    met: Marks | None = None  # the slots that it learnt from; None for whichever `channels` give to training
    episode_slots: int | None = None
    facts: dict[str, Any] = field(default_factory=dict)  # for the results: algorithm, steps, warm_start
    check_fit: Callable[[Scenario, EnvOptions], None] | None = None  # a saved agent's own, strict check
    family: Family | None = None  # over `scenario`
    actions: Callable[[Scenario, EnvOptions], Any] = actions_for  # what decodes its actions
    recurrent: bool = False

    @classmethod
    def of(cls, env: Unwrapped, learnt: bool = True) -> "Origin":
        met = [marks_of(each.block("training")) for each in env.recordings if learnt]
        channels = channels_behind(env)
        return cls(
            env.scenario, dict(env.options), channels, "", np.concatenate([NOTHING_MET, *met]), env.episode_slots
        )

    def met_slots(self) -> Marks | None:
        """None if they were not recorded and their file cannot be read."""
        if self.met is not None:
            return self.met
        try:
            recording = open_recording(self.scenario or Scenario(), self.channels)
        except InputError:
            return None
        return NOTHING_MET if recording is None else marks_of(recording.block("training"))


def spaces_of(scenario: Scenario, options: EnvOptions) -> list[Any]:
    return [observations_for(scenario, options).space, actions_for(scenario, options).space]


def is_recurrent(model: Any) -> bool:
    return hasattr(getattr(model, "policy", None), "lstm_actor")


def own_spaces(policy: Any) -> list[Any] | None:
    """The observation and action spaces of a policy that has them, as SB3's do."""
    spaces = [getattr(policy, name, None) for name in ("observation_space", "action_space")]
    return spaces if all(hasattr(space, "shape") for space in spaces) else None


def options_by_shape(shapes: list[Any], scenario: Scenario, env: EnvOptions, known: dict[str, Any]) -> EnvOptions:
    """The one choice of the options not `known` that gives these observation and action shapes."""
    choices = {"observation": ("full", "summary", "structured"), "beam": ("antenna", "subspace", "structured")}
    pairs = product(*([known[key]] if key in known else values for key, values in choices.items()))
    candidates = [env.replace(observation=observation, beam=beam) for observation, beam in pairs]
    fitting = [each for each in candidates if [space.shape for space in spaces_of(scenario, each)] == shapes]
    # With two antennas or no clutter, the structured beam has the shape of another, which it came after.
    fitting = [each for each in fitting if each.beam != "structured" or each.observation == "structured"] or fitting
    if not fitting:
        raise InputError(
            f"its observation and action shapes {shapes} fit no env of this scenario; "
            "pass (policy, env), with the env wrapped as it was in training"
        )
    if len(fitting) > 1:
        raise InputError("its shapes fit more than one beam option; expected (policy, env) or (policy, {'beam': ...})")
    return fitting[0]


def shows_wrappers(policy: Any, scenario: Scenario, env: EnvOptions) -> bool:
    """Whether an SB3 model bears marks of wrappers: other bounds, or a last observation that no env gives."""
    ours, theirs = spaces_of(scenario, env), own_spaces(policy)
    if theirs is None or not hasattr(policy, "_last_obs"):
        return False
    unbounded = np.isinf(getattr(theirs[1], "high", 0)).all()  # ClipAction, which the env does too
    if ours[0] != theirs[0] or (ours[1] != theirs[1] and not unbounded):
        return True
    if policy._last_obs is not None:
        return not observations_for(scenario, env).could_show(policy._last_obs)
    return (
        hasattr(policy, "rollout_buffer") and getattr(policy, "_last_original_obs", None) is not None
    )  # only VecNormalize sets it

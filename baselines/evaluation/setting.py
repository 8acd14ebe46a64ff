"""Where policies meet: the caller's choice where there is one, and otherwise what they were made for."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from baselines.evaluation.entrants import Entrant
from baselines.evaluation.origin import Origin, own_spaces
from baselines.evaluation.play import Record
from baselines.evaluation.trial import Trial
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.code import Code
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import DRAWN, ChannelsLike, Recording, channel_file, marks_of, open_recording
from jcsmc_gym.envs.world import EPISODE_SLOTS
from jcsmc_gym.files.channel_files import stored_scenario
from jcsmc_gym.fingerprint import fingerprint
from jcsmc_gym.system.family import Family

_OWN_MODE = {"wmmse": "partial", "admm": "binary", "exhaustive": "binary"}


def choose_scenario(
    entrants: list[Entrant], scenario: Scenario | Source | None, channels: ChannelsLike, family: Family | None = None
) -> Scenario:
    """The one given, else a dataset's, else the policies' own, else the default. A `family` is drawn over it."""
    if scenario is not None:
        return Scenario.load(scenario)
    file = channel_file(channels)
    if file is not None and (stored := stored_scenario(file.path)):
        return stored
    origins = [origin for origin in _origins(entrants) if origin.scenario is not None]
    own = {origin.scenario for origin in origins if origin.family is None} or {
        each.family.fixed_in(each.scenario) if each.family and each.scenario and not family else each.scenario
        for each in origins
    }
    if len(own) > 1:
        raise InputError(
            "scenario: the policies were made for or trained on different ones; name one with scenario (--scenario)"
        )
    for entrant in entrants:
        models = [member.origin for member in entrant.members if own_spaces(member.policy)]
        if any(origin.options and origin.scenario is None for origin in models):  # the door has warned of the others
            whose = "that of the other policies" if own else "the paper's"
            warnings.warn(
                f"{entrant.name}: its scenario is not known, so it plays in {whose}; pass scenario", stacklevel=2
            )
    return (own and own.pop()) or Scenario()


def choose_family(
    entrants: list[Entrant], family: Family | Source | None, scenario: Scenario | Source | None, channels: ChannelsLike
) -> tuple[Family | None, str]:
    """The one given, else the one that all trained policies share, if neither a scenario nor channels are given.

    In that case it also returns the name of a policy that brought it.
    """
    if family is not None:
        return Family.load(family), ""
    own = {origin.family for origin in _origins(entrants) if origin.scenario is not None}
    if scenario is not None or not (channels in (None, DRAWN) or Code.of(channels)) or None in own or not own:
        return None, ""
    if len(own) > 1:
        raise InputError("family: the policies were trained on different ones; name one (--family) or a scenario")
    family, owners = own.pop(), [each.name for each in entrants if each.members[0].origin.family is not None]
    if len(owners) < len(entrants):
        warnings.warn(
            f"{owners[0]} was trained on the family {family}, so all policies are evaluated on random scenarios of "
            "that family, and their rates are not those of the paper's scenario. To choose, pass scenario='paper' "
            "(--scenario paper) or the family (--family)",
            stacklevel=2,
        )
    return family, owners[0]


def choose_reward(entrants: list[Entrant], reward: Any) -> Any:
    """The one given, else the one other than the default that policies were trained on, else the default."""
    if reward is not None:
        return EnvOptions(reward=reward).reward
    own = [each for origin in _origins(entrants) if (each := origin.options.get("reward")) is not None]
    if not _all_one(own):
        raise InputError("reward: the policies were trained on different ones; name one with reward (--reward)")
    return own[0] if own else None


def choose_function(entrants: list[Entrant], channels: ChannelsLike) -> Code | None:
    """The function that draws the channels: the one given, else the policies' own."""
    if channels is not None:
        return Code.of(channels)
    own = [origin.channels for origin in _origins(entrants) if origin.channels is not None]
    functions = [Code.of(each) for each in own]
    if any(functions) and not _all_one(functions):
        raise InputError("channels: the policies were trained on different ones; name some with channels (--channels)")
    return functions[0] if functions else None


def _all_one(settings: list[Any]) -> bool:
    """Code counts as the same by what it does, since two functions may have one name."""
    values = {id(value): value for value in (getattr(each, "value", each) for each in settings)}
    return len(values) < 2 or len(set(map(fingerprint, values.values()))) == 1


def has_queues(entrants: list[Entrant], scenario: Scenario, family: Family | None = None) -> bool:
    """As in the envs that policies were made for in this scenario; failing those, if it describes queues."""
    if family is not None and family.has_queue:
        return True
    origins = _origins(entrants)
    made_here = any(origin.scenario == scenario and "queues" in origin.options for origin in origins)
    return any(origin.options.get("queues") for origin in origins) or (scenario.queue is not None and not made_here)


def choose_modes(entrants: list[Entrant], offloading: str | None) -> list[str]:
    """Each entrant's offloading mode. Only a baseline's is ever taken from its rivals'."""
    if offloading is not None:
        offloading = EnvOptions(offloading=offloading).offloading  # type: ignore[arg-type]
    modes = [_own_mode(entrant, offloading) for entrant in entrants]
    rest = offloading or ("binary" if set(modes) - {None} == {"binary"} else "partial")
    return [mode or rest for mode in modes]


def choose_episode_slots(entrants: list[Entrant], probe: Trial) -> int | None:
    """The length of the policies' own episodes, where that matters: slots are linked, or a wrapper links them."""
    members = [each for entrant in entrants for each in entrant.members if each.remembers or not probe.independent]
    own = {member.origin.episode_slots for member in members} - {None}
    if len(own) > 1:
        message = f"the policies' envs have episodes of different lengths, so {EPISODE_SLOTS} slots are used"
        warnings.warn(f"{message}; pass episode_slots", stacklevel=2)
    return own.pop() if len(own) == 1 else EPISODE_SLOTS if members else None


def check_mode(entrant: Entrant, records: list[Record]) -> None:
    """A binary optimiser loses about a sixth when it is scored against the partial optimum."""
    untold = all(not (each.baseline or each.is_network or each.origin.options) for each in entrant.members)
    if untold and records and not any(record["splits"].any() for record in records):
        warnings.warn(
            f"{entrant.name}: all its shares are 0 or 1, yet it is set against the partial optimum; "
            "say which is meant with offloading (--offloading binary)",
            stacklevel=2,
        )


def choose_channels(
    entrants: list[Entrant], scenario: Scenario, channels: ChannelsLike, n_slots: int | None
) -> Recording | None:
    """The ones given, else the policies' own if `n_slots` of them can be had, else drawn ones."""
    if channels is not None:
        return open_recording(scenario, channels)
    owners = [entrant for entrant in entrants if any(each.origin.channels is not None for each in entrant.members)]
    origins = [origin for origin in _origins(owners) if origin.channels is not None]
    if not origins or Code.of(origins[0].channels):
        return None
    try:
        return _own_channels(origins, scenario, n_slots)
    except InputError as error:
        file = channel_file(origins[0].channels)
        warnings.warn(
            f"{', '.join(entrant.name for entrant in owners)}: made for "
            f"{Path(file.path).name if file else 'replayed channels'}, but scored on drawn channels ({error}). "
            f"Name a file with channels (--channels), or confirm with channels={DRAWN!r} (--channels {DRAWN})",
            stacklevel=2,
        )
        return None


def count_seen(entrant: Entrant, trial: Trial) -> int:
    """How many of the trial's slots the entrant met in training. Any at all draws a warning."""
    if trial.channels is None:
        return 0
    met = [member.origin.met_slots() for member in entrant.members]
    if any(marks is None for marks in met):
        warnings.warn(
            f"{entrant.name}: its training file cannot be read, so these slots may be ones that it learnt from; "
            "put the file back to have that checked",
            stacklevel=2,
        )
    known = [marks for marks in met if marks is not None and len(marks)]
    n_seen = int(np.isin(marks_of(trial.channels[: trial.n_slots]), np.concatenate(known)).sum()) if known else 0
    if n_seen:
        warnings.warn(
            f"{entrant.name}: {n_seen:,} of these {trial.n_slots:,} slots were met in its training, so its score may "
            "be far too high. Give the same split to training and evaluation (--split 70,10,20), or other channels",
            stacklevel=2,
        )
    return n_seen


def _own_channels(origins: list[Origin], scenario: Scenario, n_slots: int | None) -> Recording:
    sources: dict[Any, Any] = {
        channel_file(each.channels) or _contents(each.channels): each.channels for each in origins
    }
    if len(sources) > 1:
        raise InputError("the policies' files or splits differ")
    ((file, source),) = sources.items()
    # A file is read anew, since the geometry and the path loss are this scenario's.
    recording = open_recording(scenario, file if channel_file(source) else source)
    assert recording is not None
    if any(origin.sha256 not in ("", recording.sha256) for origin in origins):
        raise InputError("the file has changed since")
    if (n_slots or 1) > len(recording.span("test")):
        raise InputError(f"it has {len(recording.span('test')):,} slots to test on, fewer than are needed")
    return recording


def _contents(source: Any) -> str:
    return (source if isinstance(source, Recording) else Recording(source)).contents()


def _own_mode(entrant: Entrant, offloading: str | None) -> str | None:
    modes = set()
    for member in entrant.members:
        own = member.origin.options.get("offloading")
        if member.origin.check_fit is not None:  # so that a saved agent of the other mode is refused
            modes.add(offloading or own)
        elif member.baseline:
            modes.add(own or offloading or _OWN_MODE.get(member.baseline))
        else:
            if not (own or offloading) and own_spaces(member.policy):
                message = f"{entrant.name}: its offloading mode is not known, so it plays partial; pass offloading"
                warnings.warn(message, stacklevel=2)
            modes.add(own or offloading or "partial")
    if len(modes) > 1:
        raise InputError(f"{entrant.name}: its seeds differ in their offloading mode; expected them one by one")
    return modes.pop()


def _origins(entrants: Iterable[Entrant]) -> list[Origin]:
    return [member.origin for entrant in entrants for member in entrant.members]

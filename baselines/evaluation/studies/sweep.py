"""Any policies against any scenario field."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from baselines.evaluation import setting
from baselines.evaluation.entrants import Entrant
from baselines.evaluation.play import Record, counted_mbps, play, reference_episode, servable_slots
from baselines.evaluation.studies.curves import Study, run_study
from baselines.evaluation.studies.drawing import Look
from baselines.evaluation.studies.fingerprint import fingerprint
from baselines.evaluation.studies.journal import Sample, Task, failure
from baselines.evaluation.trial import Episode, Trial
from jcsmc_gym import InputError, Scenario, limits
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import ChannelsLike, Recording, open_recording
from jcsmc_gym.envs.world import EPISODE_SLOTS
from jcsmc_gym.parallel import Pool
from jcsmc_gym.plots.labels import LABELS
from jcsmc_gym.user_code import Portable

_FADING_FIELDS = ("fading_speed_mps", "carrier_ghz", "rician_k_db", "target_speed_mps", "random_reflection_phases")


def sweep(
    field: str,
    values: Sequence[Any],
    entrants: list[Entrant],
    out: Path,
    scenario: Scenario | Source | None,
    offloading: str | None,
    draws: int,
    seed: int,
    channels: ChannelsLike,
    pool: Pool,
) -> pd.DataFrame:
    limits.check_count("draws", draws, limits.DRAWS)
    limits.check_count("values times draws", len(values) * draws, 100 * limits.DRAWS)
    scenario = setting.choose_scenario(entrants, scenario, channels)
    queues, modes = setting.has_queues(entrants, scenario), setting.choose_modes(entrants, offloading)
    scenarios = [scenario.replace(**{field: value}) for value in values]
    xs = _positions(field, scenarios)
    recording = setting.choose_channels(entrants, scenario, channels, draws * (EPISODE_SLOTS if queues else 1))
    trials = [
        _trial(entrants, each, queues or each.queue != scenario.queue, recording, draws, seed) for each in scenarios
    ]
    if recording is not None:
        _check_effect(field, trials)

    points = [(x, trial, trial.episodes) for x, trial in zip(xs, trials, strict=True)]
    tasks = []
    for entrant, mode in zip(entrants, modes, strict=True):
        if entrant.name in (f"optimum, {each}" for each in modes):
            raise InputError(f"{entrant.name}: the reference's curve has that name; expected another label")
        if not all(map(entrant.is_reference, trials)):
            tasks += _entrant_tasks(entrant, mode, offloading is None, points)
    tasks += [
        Task("", f"optimum, {mode}", (x,), draw, partial(_reference_sample, episode, trial.env(mode)), _marks(trial))
        for mode in dict.fromkeys(modes)
        for x, trial, episodes in points
        for draw, episode in enumerate(episodes)
    ]
    settings = {"field": field, "values": xs, "draws": draws, "seed": seed}
    settings |= {"scenario": scenario.model_dump(mode="json", exclude_defaults=True)}
    if recording is not None:
        settings["channels"] = recording.describe("test") | {"contents": recording.contents()}
    return run_study("sweep", Study(tasks, Look({"": LABELS[field]})), settings, out, pool)


def _trial(
    entrants: list[Entrant], scenario: Scenario, queues: bool, recording: Recording | None, draws: int, seed: int
) -> Trial:
    """A draw is one slot or, where slots are linked, one episode. Replayed slots are shared among the draws."""
    if recording is not None:
        recording = open_recording(scenario, recording.file or recording)  # with this point's geometry
    probe = Trial(scenario, 1, seed, "test", queues, recording.block("test") if recording else None)
    length = setting.choose_episode_slots(entrants, probe) or 1
    if probe.channels is not None:
        if not queues:  # queues start empty, so a shorter episode would give another result
            length = max(min(length, len(probe.channels) // draws), 1)
        if draws * length > len(probe.channels):
            raise InputError(
                f"draws: {draws} of {length} slots asked for, but the channels hold {len(probe.channels)} for test; "
                "expected fewer draws or more channels"
            )
    return replace(probe, n_slots=draws * length, episode_slots=length)


def _check_effect(field: str, trials: list[Trial]) -> None:
    """Replayed channels bring their own fading and path loss, and perhaps their geometry."""
    shapes_channels = field in _FADING_FIELDS or any(word in field for word in ("distance", "angle", "weight"))
    slots = [trial.first_slot() for trial in trials]
    names = ("uplink", "cloud", "angles_deg", "echo_gain", "weights")
    alike = len({b"".join(getattr(slot, name).tobytes() for name in names) for slot in slots}) < len(trials)
    if shapes_channels and alike and field != "target_angle_error_deg":
        raise InputError(f"{field}: it does not change replayed channels; pass channels='drawn' (--channels drawn)")


def _entrant_tasks(
    entrant: Entrant, mode: str, unsaid: bool, points: list[tuple[Any, Trial, list[Episode]]]
) -> list[Task]:
    players = [Portable(member.player) for member in entrant.members]
    envs = [entrant.envs_for(trial, mode) for _, trial, _ in points]
    setting.count_seen(entrant, points[0][1])
    identity, first_slots = _identity(entrant, points[0][2][0], envs[0])
    if unsaid:
        setting.check_mode(entrant, first_slots)
    here = not all(player.travels() for player in players)
    return [
        Task(
            "",
            entrant.name,
            (x,),
            draw,
            partial(_sample, players, own_envs, episode),
            by=f"{identity}:{mode}{_marks(trial)}",
            against=f"optimum, {mode}",
            may_miss=not entrant.keeps_floor(trial),
            lasting=trial.lasting,
            here=here,
        )
        for (x, trial, episodes), own_envs in zip(points, envs, strict=True)
        for draw, episode in enumerate(episodes)
    ]


def _identity(entrant: Entrant, episode: Episode, envs: list[EnvOptions]) -> tuple[str, list[Record]]:
    """What must be unchanged for stored draws to be used. One slot's outcome stands in for files that it reads."""
    if all(member.source for member in entrant.members):
        return "+".join(dict.fromkeys(member.source for member in entrant.members)), []
    pairs, records = list(zip(entrant.members, envs, strict=True)), []
    code = fingerprint([(member.player, dict(env)) for member, env in pairs])
    for member, env in pairs:
        with suppress(Exception):  # the sweep itself records failures
            records.append(play(member.player, replace(episode, n_slots=1), env))
    outcomes = [f"{record['rate_mbps'][0]:.5g} {record['sensing_sinr_db'][0]:.5g}" for record in records]
    return fingerprint([code, outcomes]), records


def _marks(trial: Trial) -> str:
    """What policies have changed about the slots, beyond the sweep's own settings."""
    usual = replace(trial, episode_slots=None)
    changed = trial.queues and trial.scenario.queue is None, trial.length != (1 if trial.independent else usual.length)
    return ":queues" * changed[0] + f":{trial.length}" * changed[1]


def _positions(field: str, scenarios: list[Scenario]) -> list[Any]:
    """Each value as the scenario read it: numbers if all are, else text."""
    xs = []
    for scenario in scenarios:
        value: Any = scenario.model_dump(mode="json")
        for key in field.split("."):
            value = value[key]
        xs.append(value[0] if isinstance(value, list) and len(value) == 1 else value)
    if not all(type(x) in (int, float) for x in xs):
        xs = [x if isinstance(x, str) else json.dumps(x) for x in xs]
    if len(set(xs)) < len(xs):
        raise InputError(f"values: expected each once, got {xs}")
    return xs


def _sample(players: list[Portable], envs: list[EnvOptions], episode: Episode) -> Sample:
    servable, opened = servable_slots(episode), [player.open() for player in players]
    try:
        return _summed([play(player, episode, env) for player, env in zip(opened, envs, strict=True)], servable)
    except Exception as error:
        return failure(error, int(servable.sum()))


def _reference_sample(episode: Episode, env: EnvOptions) -> Sample:
    record = reference_episode(episode, env)
    return _summed([record], record["servable"])


def _summed(records: list[Record], servable: Any) -> Sample:
    return Sample(
        [float(np.mean([counted_mbps(record)[servable].sum() for record in records]))],
        weight=int(servable.sum()),
        unconverged=sum(int(np.sum(~record["converged"])) for record in records),
        missed=float(np.mean([np.sum(~record["sensing_ok"][servable]) for record in records])),
    )

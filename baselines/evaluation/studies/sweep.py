"""Any policies against any scenario field."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from baselines.evaluation import setting
from baselines.evaluation.entrants import Entrant, enter
from baselines.evaluation.play import Record, counted_mbps, play, reference_episode, servable_slots, true_slots
from baselines.evaluation.players import Player
from baselines.evaluation.studies.curves import Study, run_study
from baselines.evaluation.studies.drawing import RATE_LABEL, Look, reward_label
from baselines.evaluation.studies.journal import Sample, Task, failure
from baselines.evaluation.trial import Episode, Trial
from jcsmc_gym import InputError, Scenario, limits
from jcsmc_gym.config.code import Code
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import ChannelsLike, Recording, open_recording
from jcsmc_gym.envs.world import EPISODE_SLOTS
from jcsmc_gym.fingerprint import fingerprint
from jcsmc_gym.parallel import Pool
from jcsmc_gym.plots.labels import LABELS
from jcsmc_gym.system.feasibility import warn_if_infeasible

_FADING_FIELDS = ("fading_speed_mps", "carrier_ghz", "rician_k_db", "target_speed_mps", "random_reflection_phases")


Point = tuple[Any, Trial]  # a value of the field, and the slots there


class Sweep(NamedTuple):
    field: str
    values: Sequence[Any]
    offloading: str | None
    draws: int
    seed: int
    channels: ChannelsLike
    reward: Any

    def run(
        self,
        entrants: list[Entrant],
        local: Mapping[str, list[Entrant]],
        scenario: Scenario | Source | None,
        out: Path,
        pool: Pool,
    ) -> pd.DataFrame:
        """`local` holds curves with an entrant of their own at each value."""
        return run_study("sweep", *self.plan(entrants, local, scenario), out, pool)

    def points(self, scenario: Scenario) -> dict[Any, Scenario]:
        """Each value as the scenario read it, with that scenario."""
        limits.check_count("draws", self.draws, limits.DRAWS)
        limits.check_count("values times draws", len(self.values) * self.draws, 100 * limits.DRAWS)
        scenarios = [scenario.replace(**{self.field: value}) for value in self.values]
        return dict(zip(_positions(self.field, scenarios), scenarios, strict=True))

    def plan(
        self, entrants: list[Entrant], local: Mapping[str, list[Entrant]], scenario: Scenario | Source | None
    ) -> tuple[Study, dict[str, Any]]:
        """The work, and the settings that stored draws must share with it."""
        scenario = setting.choose_scenario(entrants, scenario, self.channels)
        scenarios = self.points(scenario)
        curves = [[entrant] * len(scenarios) for entrant in entrants] + list(local.values())
        firsts = enter([curve[0] for curve in curves])
        queues, modes = setting.has_queues(firsts, scenario), setting.choose_modes(firsts, self.offloading)
        n_slots = self.draws * (EPISODE_SLOTS if queues else 1)
        recording = setting.choose_channels(firsts, scenario, self.channels, n_slots)
        reward, function = setting.choose_reward(firsts, self.reward), setting.choose_function(firsts, self.channels)
        points = []
        for x, each in scenarios.items():
            probe = Trial(
                each, 1, self.seed, "test", queues or each.queue != scenario.queue, function=function, reward=reward
            )
            points.append((x, _trial(firsts, probe, recording, self.draws)))
        if recording or function:
            _check_effect(self.field, [trial for _, trial in points])

        warn_if_infeasible(true_slots(episode for _, trial in points for episode in trial.episodes))
        tasks = []
        for curve, mode in zip(curves, modes, strict=True):
            if curve[0].name in (f"optimum, {each}" for each in modes):
                raise InputError(f"{curve[0].name}: the reference's curve has that name; expected another label")
            if not all(curve[0].is_reference(trial) for _, trial in points):
                tasks += curve_tasks(curve, mode, self.offloading is None, points)
        tasks += [task for mode in dict.fromkeys(modes) for task in _reference_tasks(mode, points)]

        settings = {"field": self.field, "seed": self.seed}
        settings["scenario"] = scenario.model_dump(mode="json", exclude_defaults=True)
        if recording is not None:
            settings["channels"] = recording.describe("test") | {"contents": recording.contents()}
        if function is not None:
            settings["channels"] = {"function": function.attribute}
        if reward is not None:
            settings["reward"] = getattr(reward, "attribute", reward)
        look = Look({"": LABELS[self.field]}, reward_label(reward) if reward else RATE_LABEL, own_reward=bool(reward))
        return Study(tasks, look, "reward" if reward else "rate_mbps"), settings


def _trial(entrants: list[Entrant], probe: Trial, recording: Recording | None, draws: int) -> Trial:
    """A draw is one slot or, where slots are linked, one episode. Replayed slots are shared among the draws."""
    if recording is not None:
        reread = open_recording(probe.scenario, recording.file or recording)  # with this point's geometry
        assert reread is not None
        probe = replace(probe, channels=reread.block("test"))
    length = setting.choose_episode_slots(entrants, probe) or 1
    if probe.channels is not None:
        if not probe.queues:  # queues start empty, so a shorter episode would give another result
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
        raise InputError(
            f"{field}: it does not change replayed channels or those of your function; "
            "pass channels='drawn' (--channels drawn)"
        )


def curve_tasks(curve: list[Entrant], mode: str, unsaid: bool, points: Sequence[Point]) -> list[Task]:
    tasks: list[Task] = []
    envs = [entrant.envs_for(trial, mode) for entrant, (_, trial) in zip(curve, points, strict=True)]
    for index, (entrant, own_envs, (x, trial)) in enumerate(zip(curve, envs, points, strict=True)):
        if index == 0 or entrant is not curve[0]:
            players = [member.player for member in entrant.members]
            setting.count_seen(entrant, trial)
            identity, first_slots = _identity(entrant, trial, own_envs)
            if unsaid:
                setting.check_mode(entrant, first_slots)
        tasks += [
            Task(
                "",
                entrant.name,
                (x,),
                draw,
                partial(_sample, players, own_envs, episode),
                by=f"{identity}:{mode}{marks}",
                against=f"optimum, {mode}",
                may_miss=not entrant.keeps_floor(trial),
                lasting=trial.lasting,
                here=any(member.is_network for member in entrant.members),
            )
            for draw, (episode, marks) in enumerate(zip(trial.episodes, _marks(trial), strict=True))
        ]
    return tasks


def _reference_tasks(mode: str, points: list[Point]) -> list[Task]:
    return [
        Task("", f"optimum, {mode}", (x,), draw, partial(_reference_sample, episode, env), marks)
        for x, trial in points
        for env in [trial.env(mode)]
        for draw, (episode, marks) in enumerate(zip(trial.episodes, _marks(trial), strict=True))
    ]


def _identity(entrant: Entrant, trial: Trial, envs: list[EnvOptions]) -> tuple[str, list[Record]]:
    """What must be unchanged for stored draws to be used. One slot's outcome stands in for files that it reads."""
    if all(member.source for member in entrant.members):
        return "+".join(dict.fromkeys(member.source for member in entrant.members)), []
    pairs, records = list(zip(entrant.members, envs, strict=True)), []
    code = fingerprint([(member.player, dict(env)) for member, env in pairs])
    for member, env in pairs:
        with suppress(Exception):  # the sweep itself records failures
            records.append(play(member.player, replace(trial.episodes[0], n_slots=1), env))
    outcomes = [f"{record['rate_mbps'][0]:.5g} {record['sensing_sinr_db'][0]:.5g}" for record in records]
    return fingerprint([code, outcomes]), records


def _marks(trial: Trial) -> list[str]:
    """For each draw, what policies and the user's code have made of it, beyond the sweep's own settings."""
    usual = replace(trial, episode_slots=None)
    changed = trial.queues and trial.scenario.queue is None, trial.length != (1 if trial.independent else usual.length)
    mark = ":queues" * changed[0] + f":{trial.length}" * changed[1]
    # Release 0.1.0 stored a partial decision as the binary optimum for so many users.
    mark += ":many" * (trial.scenario.n_users > limits.EXACT_BINARY_USERS)
    mark += f":{fingerprint(trial.reward.value)[:16]}" if isinstance(trial.reward, Code) else ""
    return [f"{mark}:{each.digest}" if trial.function else mark for each in trial.episodes]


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


def _sample(players: list[Player], envs: list[EnvOptions], episode: Episode) -> Sample:
    servable = servable_slots(episode)
    try:
        return _summed(
            [play(player, episode, env) for player, env in zip(players, envs, strict=True)], servable, envs[0]
        )
    except Exception as error:
        return _failed(error, envs[0], int(servable.sum()))


def _reference_sample(episode: Episode, env: EnvOptions) -> Sample:
    try:
        record = reference_episode(episode, env)
    except Exception as error:
        return _failed(error, env, 1)
    return _summed([record], record["servable"], env)


def _failed(error: Exception, env: EnvOptions, weight: int) -> Sample:
    """A failed draw counts as 0. That may be a good reward, so a sweep of rewards ends instead."""
    if env.reward is not None:
        if isinstance(error, InputError):
            raise error
        raise InputError(" ".join([f"{type(error).__name__}: {error}.", *getattr(error, "__notes__", ())])) from error
    return failure(error, weight)


def _summed(records: list[Record], servable: Any, env: EnvOptions) -> Sample:
    values = [counted_mbps(record) if env.reward is None else record["reward"] for record in records]
    return Sample(
        [float(np.mean([each[servable].sum() for each in values]))],
        weight=int(servable.sum()),
        unconverged=sum(int(np.sum(~record["converged"])) for record in records),
        missed=float(np.mean([np.sum(~record["sensing_ok"][servable]) for record in records])),
    )

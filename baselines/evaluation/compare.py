"""Every policy on the same slots."""

from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np

from baselines.evaluation import setting
from baselines.evaluation.entrants import Entrant
from baselines.evaluation.play import Record, play_trial, reference, reward_bounds, true_slots
from baselines.evaluation.results.comparison import Comparison
from baselines.evaluation.results.findings import Entry, Measured
from baselines.evaluation.trial import Trial
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import ChannelsLike
from jcsmc_gym.parallel import HERE, Pool
from jcsmc_gym.system.family import Family
from jcsmc_gym.system.feasibility import warn_if_infeasible

_SLOTS = 1000


def compare(
    entrants: list[Entrant],
    scenario: Scenario | Source | None,
    family: Family | Source | None,
    offloading: str | None,
    n_slots: int | None,
    seed: int,
    episode_slots: int | None,
    channels: ChannelsLike,
    reward: Any,
    bound: bool,
    pool: Pool,
) -> Comparison:
    family, family_of = setting.choose_family(entrants, family, scenario, channels)
    scenario = setting.choose_scenario(entrants, scenario, channels, family)
    queues, modes = setting.has_queues(entrants, scenario, family), setting.choose_modes(entrants, offloading)
    reward, function = setting.choose_reward(entrants, reward), setting.choose_function(entrants, channels)
    if bound and not queues:
        raise InputError("bound: it is for queues; elsewhere the optimum of each slot already says what is left to win")
    if bound and reward is not None:
        raise InputError("bound: it holds for the default reward only; pass reward='default' (--reward default)")
    probe = Trial(scenario, 1, seed, "test", queues, None, episode_slots, family, function, reward)
    envs = [entrant.envs_for(probe, mode) for entrant, mode in zip(entrants, modes, strict=True)]
    recording = setting.choose_channels(entrants, scenario, channels, n_slots)
    recorded = recording.block("test") if recording else None
    if n_slots is None:
        n_slots = len(recorded) if recorded else _SLOTS
    trial = replace(probe, n_slots=n_slots, channels=recorded)
    if episode_slots is None:
        trial = replace(trial, episode_slots=setting.choose_episode_slots(entrants, trial))
    facts = [_facts(entrant, trial) for entrant in entrants]  # so that every warning comes before the work

    infeasible = warn_if_infeasible(true_slots(trial.episodes))
    entries = {}
    for entrant, own_envs, own_facts in zip(entrants, envs, facts, strict=True):
        records = records_of(entrant, own_envs, trial, pool)
        if ignored := sorted({key for member in entrant.members for key in getattr(member.player, "ignored", ())}):
            own_facts["changes_ignored"] = ignored
        entries[entrant.name] = Entry.of(records, own_envs[0], own_facts)
        if offloading is None:
            setting.check_mode(entrant, records)
    bounds = {}
    if bound:
        bounds["reward_bound"] = np.concatenate(
            pool.run([partial(reward_bounds, each) for each in trial.episodes], "bound")
        )
    optimum = {mode: Entry.of([reference(trial, mode, pool) | bounds], trial.env(mode), {}) for mode in modes}
    measured = Measured(
        trial.length,
        trial.independent,
        trial.lasting,
        recording.describe("test") if recording else {"function": function.name} if function else None,
        version("jcsmc-gym"),
        family.model_dump(mode="json", exclude_defaults=True) if family else None,
        None if reward is None else str(reward),
        [f"The family is the one that {family_of} was trained on."] * bool(family_of) + [infeasible] * bool(infeasible),
    )
    return Comparison(scenario, seed, measured, trial.first_slot().angles_deg, entries, optimum)


def records_of(entrant: Entrant, envs: list[EnvOptions], trial: Trial, pool: Pool) -> list[Record]:
    """One record for each training seed. A network is too fast to gain from being sent to a worker."""
    if entrant.is_reference(trial):
        return [reference(trial, env.offloading, pool) for env in envs]
    return [
        play_trial(member.player, trial, env, HERE if member.is_network else pool, entrant.name)
        for member, env in zip(entrant.members, envs, strict=True)
    ]


def _facts(entrant: Entrant, trial: Trial) -> dict[str, Any]:
    origins = [member.origin for member in entrant.members]
    facts = origins[0].facts | {"warm_start": any(origin.facts.get("warm_start") for origin in origins)}
    if "steps" in facts:
        facts["algorithm"] = ", ".join(dict.fromkeys(origin.facts.get("algorithm", "?") for origin in origins))
        facts["steps"] = [origin.facts.get("steps", 0) for origin in origins]
        facts["other_scenario"] = any(
            origin.scenario is not None and (origin.scenario, origin.family) != (trial.scenario, trial.family)
            for origin in origins
        )
    if all("learning" in origin.facts for origin in origins):
        facts["learning"] = [origin.facts["learning"] for origin in origins]
    else:
        facts.pop("learning", None)
    facts["keeps_floor"] = entrant.keeps_floor(trial)
    return facts | {"seen_slots": setting.count_seen(entrant, trial)}

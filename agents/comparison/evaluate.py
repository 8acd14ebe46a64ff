"""Play every policy on the same slots."""

from agents.comparison.entrants import Entrant, Policies, enter, setting_of
from agents.comparison.results import Comparison, Entry
from baselines.scoring import play_baseline, reference
from jcsmc_gym import Scenario
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.engine import ChannelsLike, recorded_slots
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.evaluation.trial import Record, Trial, first_angles_deg, play_policy
from jcsmc_gym.parallel import Pool

_SLOTS = 1000


def evaluate(
    policies: Policies,
    scenario: Scenario | Source | None = None,
    *,
    offloading: str | None = None,
    n_slots: int | None = None,
    seed: int = 0,
    episode_slots: int | None = None,
    channels: ChannelsLike = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Comparison:
    """Compare policies, given as a list or by name in a mapping.

    A policy is a baseline such as "wmmse:tolerance=3e-4", a shipped agent, a run folder, an object with
    `predict`, a list of such objects (training seeds), or `(object, env_options)`. Each plays in its own env
    options and is scored against the optimum of its own offloading mode. The scenario defaults to the
    agents' own, and `n_slots` to 1,000 or all of `channels`.
    """
    entrants, pool = enter(policies), Pool(workers, scheduler, progress)
    scenario, offloading, queues = setting_of(entrants, scenario, offloading)
    recorded = recorded_slots(scenario, channels)
    if n_slots is None:
        n_slots = _SLOTS if recorded is None else len(recorded)
    trial = Trial(scenario, n_slots, seed, "test", queues, recorded, episode_slots)
    envs = [entrant.env_in(scenario, offloading, queues) for entrant in entrants]
    entries = {
        entrant.name: Entry.of(
            _records(entrant, env, trial, pool), env, any(config.warm_start_slots for config in entrant.configs)
        )
        for entrant, env in zip(entrants, envs, strict=True)
    }
    optimum: dict[str, Entry] = {
        env.offloading: Entry.of([reference(trial, env.offloading, pool)], trial.env(env.offloading)) for env in envs
    }
    return Comparison(scenario, seed, trial.length, trial.independent, first_angles_deg(trial), entries, optimum)


def _records(entrant: Entrant, env: EnvOptions, trial: Trial, pool: Pool) -> list[Record]:
    if entrant.baseline is None:  # fast, or the user's own object: neither gains from being sent to a worker
        return [play_policy(policy, trial, env) for policy in entrant.policies]
    if entrant.is_reference(trial.scenario):
        return [reference(trial, env.offloading, pool)]
    return [play_baseline(entrant.baseline, entrant.options, trial, env.offloading, pool)]

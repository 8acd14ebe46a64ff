"""Choosing a baseline's settings on slots that no evaluation uses."""

import pandas as pd

from baselines.evaluation.evaluation_set import EvaluationSet, true_slots
from baselines.evaluation.problem import evaluation_named, evaluation_of
from baselines.experiments.tuner import Tuner, Tuning
from baselines.policies import parse_spec
from baselines.workers.pool import Pool
from jcsmc_gym import InputError, Scenario, limits
from jcsmc_gym.beamforming.feasibility import warn_if_infeasible
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.options import options_of_problem
from jcsmc_gym.envs.recording import ChannelsLike, open_recording
from jcsmc_gym.errors import unknown
from jcsmc_gym.registry import SECTIONS

_MOST_TRIES = 1_000_000


def tune(
    name: str,
    scenario: Scenario | Source,
    offloading: str | None = None,
    *,
    n_slots: int | None = None,
    seed: int = 0,
    episode_slots: int | None = None,
    channels: ChannelsLike = None,
    power_control: bool = False,
    extensions: object = (),
    tries: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Search for a baseline's best options, on slots that no evaluation uses.

    Args:
        name: "optimum", "heuristic" or "greedy", whose sensing margin is tuned, or "max-weight", whose weights and
            prices are.
            Options after a colon, as in "max-weight:starts=1", are kept, or are the start of the search. In a scenario
            with tasks, it is any baseline but "random".
        scenario: A `Scenario`, a preset's name, a file or a mapping.
        offloading: "partial" or "binary". The default is "partial", unless there are tasks.
        n_slots: The number of slots on which every setting is run. The default is 2,000, or 20,000 with tasks.
        seed: The seed of these slots.
        episode_slots: The length of an episode. The default is that of `agents.evaluate`.
        channels: A file, `Channels` or a function to use instead of the scenario's fading. Of a file with a split,
            the tuning block is used.
        power_control: Whether the baseline also chooses the users' powers.
        extensions: A list of your own changes to the system. The baseline is run under their default actions.
        tries: With tasks, the number of settings to try. The default is 40 for each option.
        workers: The number of local processes. The default is one for each core.
        scheduler: The address of a Dask cluster to run on instead.
        progress: Whether to show a progress bar.

    Returns:
        A row for each setting that was tried, with the best first. Its `merit` is the mean rate in Mbit/s, in which a
        violation of the sensing threshold counts as 0, or with queues or tasks the mean reward. With tasks, the rows
        are only the start and the search's last few estimates.

    Raises:
        InputError: If the baseline cannot be tuned, or an option or the scenario is not valid.
    """
    name, options = parse_spec(name)
    scenario = Scenario.load(scenario)
    pool = Pool(workers, scheduler, progress)
    problem_options = options_of_problem(scenario)
    tuner = evaluation_of(problem_options).tuner()
    _check_tunable(name, tuner)
    if tries is not None:
        tries = _checked_tries(tries, tuner)

    if n_slots is None:
        n_slots = tuner.default_slots
    replayed = None
    recording = open_recording(scenario, channels)
    if recording:
        replayed = recording.block("tuning")
    if replayed:
        n_slots = min(n_slots, len(replayed))
    system = problem_options.replace(
        queues=scenario.queue is not None,
        power_control=options.get("power_control", power_control),
        extensions=extensions,
    )
    function = CallableRef.of(channels)
    eval_set = EvaluationSet(scenario, n_slots, seed, "tuning", system, replayed, episode_slots, function=function)
    eval_set.warn_if_short()
    warn_if_infeasible(true_slots(eval_set.episodes))

    env = eval_set.options_for(offloading or system.offloading)
    tried = tuner.search(Tuning(name, options, eval_set, env, pool, tries))
    return pd.DataFrame(tried).sort_values("merit", ascending=False, kind="stable", ignore_index=True)


def _check_tunable(name: str, tuner: Tuner) -> None:
    if name in tuner.baselines:
        return
    for section in SECTIONS:
        if name in evaluation_named(section).tuner().own_baselines:
            raise unknown(f"tunable baseline without {section} in the scenario", name, tuner.baselines)
    raise unknown("tunable baseline", name, tuner.baselines)


def _checked_tries(tries: int, tuner: Tuner) -> int:
    if not tuner.takes_tries:
        sections = [section for section in SECTIONS if evaluation_named(section).tuner().takes_tries]
        raise InputError(f"tries: it is for a scenario with {' or '.join(sections)}; leave it out")
    return limits.check_count("tries", tries, _MOST_TRIES)

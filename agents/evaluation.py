"""`evaluate` and `sweep`, which add saved agents to the policies that `baselines` can evaluate."""

from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from agents.storage.code_argument import Code
from agents.storage.saved_agents import code_and_extensions, policy_groups
from baselines.evaluation.compare import compare
from baselines.evaluation.plan import Request
from baselines.evaluation.recognise import Policies
from baselines.evaluation.reference import read_reference
from baselines.evaluation.results.comparison import Comparison
from baselines.evaluation.systems import Systems, extensions_in, read_systems, shared_extensions
from baselines.workers.pool import Pool
from jcsmc_gym import Scenario
from jcsmc_gym.config.family import Family
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.recording import ChannelsLike


def evaluate(
    policies: Policies,
    scenario: Scenario | Source | None = None,
    *,
    systems: Systems | None = None,
    family: Family | Source | None = None,
    offloading: str | None = None,
    n_slots: int | None = None,
    seed: int = 0,
    episode_slots: int | None = None,
    channels: ChannelsLike = None,
    reward: Any = None,
    power_control: bool | None = None,
    extensions: Any = None,
    columns: Any = (),
    reference: Any = None,
    code: Code = (),
    bound: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Comparison:
    """Run policies on the same slots, and score each against a reference, which is usually the optimum.

    The score is a policy's summed computation rate over the reference's. A slot in which the policy violates the
    sensing threshold counts as 0, and slots in which no beamformer can meet it are left out.

    Tasks with deadlines have no optimum and no score. Their main metric is the rate of the bits that are finished on
    time. Violations do not lower it, and no slot is left out.

    Args:
        policies: A list of policies, or a mapping from labels to policies. A policy is a baseline such as
            "wmmse:tolerance=3e-4", an included agent's name, a run folder, a function of (scenario, channels) that
            returns a `Decision`, an object with `predict`, a pair (policy, env), or a list of training seeds. The
            policy of a pair may be the path of a file that Stable-Baselines3 saved. In the pair
            (policy, {"rule": function}), the function sets the action of an extension, and "off" removes it.
        scenario: A `Scenario`, a preset's name, a file or a mapping. The default is the policies' own, or the paper's.
        systems: A mapping from labels to changes, such as `{"NOMA": {}, "FDMA": {"access": "fdma"}}`. Each policy then
            has a row in each system, and is scored against that system's reference. A key is a scenario's field,
            "extensions", or an extension's argument such as "Ris.n_elements". An infeasible slot counts as rate 0.
        family: A `Family`, a preset's name, a file or a mapping. Each episode then has a scenario drawn from it.
        offloading: "partial" or "binary". The default is each policy's own mode.
        n_slots: The number of slots. The default is 1,000, or 20,000 with tasks, or the whole test block of replayed
            channels.
        seed: The seed of the slots.
        episode_slots: The length of an episode. The default is 100 if slots depend on each other, and otherwise 10,
            or 1 with a family. With tasks, it is at least five times the longest deadline.
        channels: A file or `Channels` to replay, or a function that draws channels. The default is what the policies
            were trained on, and "drawn" asks for the scenario's fading.
        reward: The reward to report, as the envs take it. The default is the one that the policies were trained on.
        power_control: Whether the users' powers can be chosen. The default is True if any policy was made for that.
        extensions: A list of your own changes to the system. The default is those that the policies were trained with.
        columns: More columns to show, as a list or as a mapping from headings. Each is "power", "fairness",
            "detection", "crb", or a function from one slot's info to a number. Its mean is reported with its interval.
        reference: What scores are shares of: the label of one of the policies, or any other policy. The default is
            "optimum", or "greedy" if an extension changes the links or the info. These two are run on the true
            channels in each offloading mode. Any other reference is run like the policies.
        code: Your functions and classes that a config or a run names, or the modules that hold them.
        bound: With queues, whether to report each policy's gap to an upper bound on the reward.
        workers: The number of local processes. The default is one for each core.
            Networks always run in this process.
        scheduler: The address of a Dask cluster to run on instead.
        progress: Whether to show a progress bar.

    Returns:
        The comparison, with its table, paired differences and report.

    Raises:
        InputError: If a policy is unknown or does not fit, or the policies disagree on something that you left open.

    Example:
        >>> comparison = evaluate({"agent": "general-partial", "heuristic": "heuristic"}, "paper", n_slots=20)
        >>> comparison.table()["score"].idxmax() in ("agent", "heuristic")
        True
    """
    pool = Pool(workers, scheduler, progress)
    all_systems = read_systems(systems)
    extensions = shared_extensions(extensions, all_systems)
    system = {"reward": reward, "power_control": power_control, "extensions": extensions}
    code = code_and_extensions(code, extensions) + extensions_in(all_systems)
    load = partial(policy_groups, code=code, reward=reward, channels=channels, curves=True)
    chosen_reference, groups = read_reference(reference, load(policies), load)
    request = Request(
        scenario=scenario,
        family=family,
        offloading=offloading,
        n_slots=n_slots,
        seed=seed,
        episode_slots=episode_slots,
        channels=channels,
        system_arguments=system,
        bound=bound,
        columns=columns,
        systems=all_systems,
        reference=chosen_reference,
    )
    return compare(groups, request, pool)


def sweep(
    field: str,
    values: Sequence[Any],
    policies: Policies,
    out: str | PathLike[str],
    scenario: Scenario | Source | None = None,
    *,
    systems: Systems | None = None,
    train: Mapping[str, Any] | None = None,
    offloading: str | None = None,
    draws: int = 100,
    seed: int = 0,
    episode_slots: int | None = None,
    channels: ChannelsLike = None,
    reward: Any = None,
    power_control: bool | None = None,
    extensions: Any = None,
    columns: Any = (),
    optimum: bool = True,
    reference: Any = None,
    code: Code = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Compare policies at several values of a scenario field, and write sweep.csv, sweep.png and sweep.pdf.

    If the sweep is stopped, the same call continues it, and more values, draws or systems extend it.

    Args:
        field: A field of `Scenario`, such as "bs_power_dbm" or "queue.arrival_mbps", or an argument of an extension,
            such as "Ris.n_elements".
        values: The field's values.
        policies: The policies, as for `evaluate`.
        out: The folder for the files.
        scenario: A `Scenario`, a preset's name, a file or a mapping. The default is the policies' own, or the paper's.
        systems: A mapping from labels to changes, as for `evaluate`. Each policy then has a curve in each system. One
            that sets `field` itself, or lacks its extension, is the same at every value.
        train: A mapping from labels to training configs. An agent of each is trained at every value, in every system.
        offloading: "partial" or "binary". The default is each policy's own mode.
        draws: The number of draws at each value. A draw is one slot, or one episode if slots depend on each other.
        seed: The seed of the draws.
        episode_slots: The slots of a draw. If slots depend on each other, the default is that of `evaluate`.
        channels: A file or `Channels` to replay, or a function that draws channels. The default is what the policies
            were trained on, and "drawn" asks for the scenario's fading.
        reward: A reward, as the envs take it, for the curves to show instead of the computation rate.
        power_control: Whether the users' powers can be chosen. The default is True if any policy was made for that.
        extensions: A list of your own changes to the system. The default is those that the policies were trained with.
        columns: More columns to draw, each in a figure of its own. They are those of `evaluate`, "violations", with
            queues "drop_rate" and "delay_ms", and with tasks any of their metrics, such as "latency_p95_ms".
        optimum: Whether to solve and draw the reference beside the policies.
        reference: The policy with which all others are paired for their bands, as for `evaluate`. It may also be a
            label of `train`.
        code: Your functions and classes that a config or a run names, or the modules that hold them.
        workers: The number of local processes. The default is one for each core.
        scheduler: The address of a Dask cluster to run on instead.
        progress: Whether to show a progress bar.

    Returns:
        A row for each curve, value and metric, with the mean and its 95% confidence interval. With `systems`, it also
        has the paired difference from the same policy in the first system.

    Raises:
        InputError: If a value or a policy is not valid, or the folder holds results of other settings.
    """
    from baselines.experiments.sweep import Sweep, run_sweep  # loads matplotlib

    all_systems = read_systems(systems)
    extensions = shared_extensions(extensions, all_systems)
    code = code_and_extensions(code, extensions) + extensions_in(all_systems)
    system = {"reward": reward, "power_control": power_control, "extensions": extensions}
    load = partial(policy_groups, code=code, reward=reward, channels=channels)
    groups = []
    if policies or not train:  # the agents that it trains are enough for a sweep
        groups = load(policies)
    chosen_reference, groups = read_reference(reference, groups, load, further_labels=train or ())
    request = Sweep(
        field=field.lower(),
        values=values,
        offloading=offloading,
        draws=draws,
        seed=seed,
        channels=channels,
        system=system,
        episode_slots=episode_slots,
        systems=all_systems,
        columns=columns,
        optimum=optimum,
        reference=chosen_reference,
    )
    pool = Pool(workers, scheduler, progress)
    if not train:
        return run_sweep(request.plan(groups, {}, scenario), Path(out), pool)
    from agents.training.sweep import sweep_with_training  # loads torch

    return sweep_with_training(request, groups, train, code, scenario, Path(out), pool)

"""`benchmark`, which runs a method under the protocol."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from agents.benchmarking.algorithms import ALGORITHMS
from agents.benchmarking.finished_runs import FinishedRuns, discard_results
from agents.benchmarking.scoring import score_policy, train_and_score
from agents.storage.code_argument import Code
from baselines.benchmark import protocol
from baselines.benchmark.result import RESULT_FILE, BenchmarkResult
from baselines.benchmark.runs import Method, Run
from baselines.workers.fingerprint import fingerprint
from baselines.workers.pool import Pool
from jcsmc_gym import InputError, limits
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.errors import unknown
from jcsmc_gym.io.safe import owning


def benchmark(
    train: Callable[[str, int, int], Any] | str | Mapping[str, Any],
    seeds: Sequence[int] | None = None,
    *,
    envs: Sequence[str] | None = None,
    steps: int | None = None,
    name: str | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    keep_runs: bool = False,
    code: Code = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> BenchmarkResult:
    """Train a method on each env of `jcsmc_gym.BENCHMARK`, and score it on that env's test episodes.

    A score is the mean episode return as a share of the best classical baseline's. docs/benchmark.md has the protocol.

    Args:
        train: A function of (env_id, steps, seed) that trains for at most so many steps and returns a policy, or the
            name of a built-in one, "ppo" or "sac". A policy is anything that `evaluate` takes, or a function from the
            observation to the action. To get learning curves, let the function yield pairs of (steps so far, policy).
            To score optimisers or trained policies, pass a mapping from env ids to policies or to lists of seeds.
        seeds: The training seeds. The default is 0, 1 and 2.
        envs: The ids of some of the envs, to run those alone.
        steps: The steps that the function is asked for. The default is the protocol's budget of a million.
        name: The method's name in tables and figures. The default is the function's.
        out: A folder for the result's files. Each run is kept there as it ends, so the same call continues a
            benchmark that was stopped, and more envs or seeds extend it. The result has all the folder's runs.
        overwrite: Whether to discard what is already in the folder.
        keep_runs: Whether to go on with the runs in the folder although the function has changed. The caption says so.
        code: Your functions and classes that a trained policy's run folder names, or the modules that hold them.
        workers: The number of local processes. The default is one for each core.
        scheduler: The address of a Dask cluster to run on instead.
        progress: Whether to show a progress bar.

    Returns:
        The result, which prints as a table.

    Raises:
        InputError: If an env is not of the benchmark, a policy does not fit its env, or the folder holds other runs.

    Example:
        >>> result = benchmark({"JCSMC-Tasks-v0": "edf"}, progress=False)
        >>> round(float(result.table()["score"]["JCSMC-Tasks-v0"]), 2)
        0.95
    """
    pool = Pool(workers, scheduler, progress)
    env_ids = _checked_envs(envs)
    with ExitStack() as stack:
        folder = None
        if out is not None:
            folder = Path(out)
            stack.enter_context(owning(folder))

        if isinstance(train, Mapping):
            _refuse_unused(seeds=seeds, steps=steps, envs=envs, keep_runs=keep_runs or None)
            _check_no_result(folder, overwrite)
            method = _score_trained(train, name or "Trained policies", pool, code)
            if overwrite:
                discard_results(folder)
        else:
            _refuse_code(code)
            function = _training_function(train)
            steps = limits.check_count("steps", protocol.STEPS if steps is None else steps, 10**12)
            wanted = [(env_id, seed) for seed in _checked_seeds(seeds) for env_id in env_ids]
            method = Method(name or function.name, [], identity=fingerprint([function.value, steps]))
            finished = FinishedRuns(folder, method.name, method.identity)
            if overwrite:
                discard_results(folder)
            runs = finished.read(keep_runs)
            if not runs:
                _check_no_result(folder, overwrite)
            missing = [key for key in wanted if key not in runs]
            jobs = [partial(train_and_score, function, env_id, steps, seed) for env_id, seed in missing]
            for run in pool.as_they_end(jobs, "runs"):
                finished.add(run)
                runs[run.env_id, run.seed] = run
            method = method._replace(runs=[runs[key] for key in sorted(runs)])

        result = BenchmarkResult(method)
        if folder is not None:
            result.save(folder)
    return result


def _score_trained(policies: Mapping[str, Any], name: str, pool: Pool, code: Code) -> Method:
    runs: list[Run] = []
    for env_id, policy in zip(_checked_envs(list(policies)), policies.values(), strict=True):
        runs += score_policy(name, policy, env_id, pool, code)
    return Method(name, runs)


def _training_function(train: object) -> CallableRef:
    if isinstance(train, str):
        if train.lower() not in ALGORITHMS:
            raise unknown("algorithm", train, ALGORITHMS)
        return CallableRef(train.upper(), ALGORITHMS[train.lower()])
    function = CallableRef.of(train)
    expected = "train: expected a function of (env_id, steps, seed), or a mapping from env ids to policies"
    if function is None:
        raise InputError(f"{expected}; got {type(train).__name__}")
    try:
        inspect.signature(function.value).bind("env_id", "steps", "seed")
    except TypeError as error:
        raise InputError(f"{expected}: {error}") from None
    return function


def _checked_envs(envs: Sequence[str] | None) -> list[str]:
    if envs is None:
        return list(protocol.ENVS)
    if isinstance(envs, str):
        envs = [envs]
    env_ids = [str(env_id).removeprefix("jcsmc_gym:") for env_id in envs]
    for env_id in env_ids:
        if env_id not in protocol.ENVS:
            raise unknown("env of the benchmark", env_id, protocol.ENVS)
    if not env_ids or len(set(env_ids)) < len(env_ids):
        raise InputError(f"envs: expected one or more, each once, got {env_ids}")
    return env_ids


def _checked_seeds(seeds: Sequence[int] | None) -> list[int]:
    if seeds is None:
        return list(protocol.SEEDS)
    if not hasattr(seeds, "__iter__"):
        raise InputError(f"seeds: expected a list such as [0, 1, 2], got {seeds!r}")
    checked = [limits.check_seed(seed) for seed in seeds]
    if not checked or len(set(checked)) < len(checked):
        raise InputError(f"seeds: expected one or more, each once, got {checked}")
    return checked


def _refuse_unused(**arguments: object) -> None:
    for key, value in arguments.items():
        if value is not None:
            raise InputError(f"{key}: it has no effect on policies that are already trained; leave it out")


def _refuse_code(code: Code) -> None:
    if code:
        raise InputError("code: it is only for policies that are already trained; leave it out")


def _check_no_result(folder: Path | None, overwrite: bool) -> None:
    if folder is not None and not overwrite and (folder / RESULT_FILE).exists():
        raise InputError(
            f"{folder}: it holds another result; choose another folder, or pass overwrite=True (--overwrite)"
        )

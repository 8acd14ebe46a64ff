"""The classical baselines of the benchmark: python benchmarks/classical.py [NAME ...] [ID ...] | margins

With no argument, it computes the returns of all of them again, and writes the package's files. Names and env ids limit
it to those. `margins` tunes the sensing margins for imperfect CSI, on other episodes than the benchmark's.
"""

import sys
import time
from dataclasses import replace

from agents.benchmarking.scoring import score_policy
from baselines.benchmark import protocol
from baselines.benchmark.classical import CANDIDATES, file_of
from baselines.benchmark.runs import Method, read_method, write_method
from baselines.evaluation.recognise import to_groups
from baselines.workers.pool import Pool
from jcsmc_gym import BENCHMARK

MARGINS_DB = (2, 2.25, 2.5, 2.75, 3)


def margins() -> None:
    """WMMSE-AO and `greedy` find nearly the beamformer of `optimum`, and so take its margin."""
    env_id = "JCSMC-Imperfect-CSI-v0"
    eval_set = replace(protocol.episodes_of(env_id), purpose="tuning", n_slots=10_000)
    for name in ("heuristic", "structured-search", "optimum"):
        for margin_db in MARGINS_DB:
            (group,) = to_groups(f"{name}:margin_db={margin_db}")
            ((returns, violations),) = protocol.run_episodes(group, env_id, eval_set, Pool())
            print(f"{group.name}: return {returns.mean():.2f}, violations {violations.mean():.2%}", flush=True)


def compute(name: str, env_id: str) -> None:
    start_s = time.perf_counter()
    (run,) = score_policy(name, CANDIDATES[name][env_id], env_id, Pool())
    print(f"{name} in {env_id}: {run.mean_return:.3f} in {time.perf_counter() - start_s:.0f} s", flush=True)
    runs = {}
    if file_of(name).exists():
        runs = {stored.env_id: stored for stored in read_method(file_of(name)).runs}
    runs[env_id] = run
    write_method(file_of(name), Method(name, [runs[each] for each in BENCHMARK if each in runs]))


def main(arguments: list[str]) -> None:
    if arguments == ["margins"]:
        margins()
        return
    if not set(arguments) <= {*CANDIDATES, *BENCHMARK}:
        sys.exit(__doc__)
    names = [name for name in CANDIDATES if name in arguments] or CANDIDATES
    env_ids = [env_id for env_id in BENCHMARK if env_id in arguments] or BENCHMARK
    for name in names:
        for env_id in env_ids:
            if env_id in CANDIDATES[name]:
                compute(name, env_id)


if __name__ == "__main__":
    main(sys.argv[1:])

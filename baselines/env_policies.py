"""`make_policy`, which lets a baseline step an env."""

from typing import Any

from baselines.evaluation.adapters import check_problem_of
from baselines.evaluation.problem import all_baselines, evaluation_of
from baselines.evaluation.run import naming
from baselines.evaluation.unwrap import unwrap
from baselines.policies import BaselinePolicy


def make_policy(name: str, env: Any, **options: Any) -> BaselinePolicy:
    """Turn a baseline into a policy for an env.

    A solver sees only the env's observation, as an agent does. With tasks, the baseline reads the base station's
    estimate from the env itself, so it can only decide that env's current slot.

    Args:
        name: One of `SOLVERS`, "max-weight" for an env with queues, or with tasks a scheduler such as "priced".
        env: A single or vector env of this package. Without tasks, it needs `observation="full"`.
        **options: The baseline's options.

    Returns:
        A policy with SB3's method `predict(observation)`, which returns the action and None.

    Raises:
        InputError: If the baseline or an option is unknown, or the baseline does not fit the env.

    Example:
        >>> env = gym.make("jcsmc_gym:JCSMC-Partial-v0")
        >>> action, _ = make_policy("heuristic", env).predict(env.reset(seed=0)[0])
    """
    found = unwrap(env)
    if name in all_baselines():
        with naming(name):
            check_problem_of(name, found.options)
    return evaluation_of(found.options).env_policy(name, env, found, options)

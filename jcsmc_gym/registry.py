"""The problems that the envs can pose, and the one place that chooses among them.

A problem has a part in each of three packages. The parts are named by text, as Gymnasium's entry points are, because
this package imports none of the others.

A new problem is for another kind of decision in the same system. To add one:

1. In a new folder of `jcsmc_gym/`, write its decisions as a named tuple of arrays, its action mapping and its
   `Problem`. It may reuse the observations and the plain `Workload` of the paper's problem.
2. In a new folder of `baselines/`, write its `ProblemEvaluation`, with a recorder, `Statistics`, a `SweepMethod` and a
   `Tuner`. `baselines/tasks/` is the example of a problem without an optimum.
3. Add it to `PROBLEMS`, with its id, a preset and the options that mean nothing to it. It needs a `SharedPolicyBase` of
   its own only to train with `policy: shared`.
4. Declare its settings under that name: a section of `Scenario`, a flag of `EnvOptions`, and labels in
   `plots/labels.py`. For `jcsmc list`, add a table to `jcsmc_cli/listing.py`.
"""

from collections.abc import Mapping
from typing import NamedTuple

from jcsmc_gym.errors import InputError


class Required(NamedTuple):
    """The only value that an option can have in a problem."""

    value: str
    reason: str


class Registration(NamedTuple):
    """Where a problem's parts are, and which env options it takes."""

    title: str  # for messages
    problem: str  # a `Problem`: the simulation and the spaces
    evaluation: str  # a `ProblemEvaluation`: the baselines, the reference, the recorder and the metrics
    shared_policy: str  # the network that `policy = "shared"` trains
    preset: str  # its usual scenario
    env_id: str | None = None  # with None, the id follows from the options
    default_options: Mapping[str, str] = {}
    required_options: Mapping[str, Required] = {}
    refused_options: Mapping[str, str] = {}  # each with the reason


# The paper's problem is the default. The name of any other is also that of its section of `Scenario`, and of its flag
# in `EnvOptions`.
DEFAULT = "rate"
PROBLEMS = {
    "rate": Registration(
        title="the paper's problem",
        problem="jcsmc_gym.rate.problem:RateProblem",
        evaluation="baselines.rate.evaluation:RateEvaluation",
        shared_policy="agents.policies.shared:SharedPolicy",
        preset="paper",
    ),
    "tasks": Registration(
        title="tasks with deadlines",
        problem="jcsmc_gym.tasks.problem:TaskProblem",
        evaluation="baselines.tasks.evaluation:TaskEvaluation",
        shared_policy="agents.policies.shared_tasks:SharedTaskPolicy",
        preset="deadlines",
        env_id="JCSMC-Tasks-v0",
        default_options={"offloading": "binary", "beam": "structured", "observation": "structured"},
        required_options={"offloading": Required("binary", "tasks with deadlines are indivisible")},
        refused_options={
            "queues": "they have queues of their own",
            "power_control": "the users' powers already follow from the rates in the action",
            "one_slot_episodes": "an action affects later slots",
        },
    ),
}
SECTIONS = tuple(name for name in PROBLEMS if name != DEFAULT)


def problem_name(settings: object) -> str:
    """The problem that a `Scenario` asks for by a section, or `EnvOptions` by a flag."""
    names = [name for name in SECTIONS if getattr(settings, name)]
    if len(names) > 1:
        raise InputError(f"{' and '.join(names)}: these are different problems; expected only one of them")
    if names:
        return names[0]
    return DEFAULT


def how_to_remove(section: str) -> str:
    """Advice for a caller whose scenario has a section that the paper's problem does not know."""
    return f"remove the section with scenario.replace({section}=None) (--set {section}=none)"

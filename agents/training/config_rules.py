"""What a training config's settings must be to go together. Each rule raises a `ValueError` that names a key."""

from itertools import pairwise

from agents.policies.compatibility import incompatibilities
from agents.training.config_fields import TrainFields
from jcsmc_gym import InputError, limits
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.envs.env_config import check_envs
from jcsmc_gym.envs.extensions.probe import describe_stages
from jcsmc_gym.envs.options import EnvOptions, check_same_problem
from jcsmc_gym.envs.problem import problem_of
from jcsmc_gym.envs.recording import ChannelFile
from jcsmc_gym.envs.spaces import observations_for
from jcsmc_gym.errors import warn
from jcsmc_gym.physics.sizes import check_batch
from jcsmc_gym.registry import DEFAULT, problem_name

_FLOAT32_BYTES = 4


def check_rules(config: TrainFields) -> None:
    """Apply the rules that need none of the user's code."""
    check_same_problem(config.largest_scenario, config.env)
    _check_common_random_numbers(config)
    _check_network(config)
    _check_actions(config)
    _check_family(config)
    _check_sizes(config)


def check_extensions(config: TrainFields) -> None:
    """Apply the rules that need the code of the user's extensions, which a config may only name."""
    if config.env.extensions:
        check_envs(config.largest_scenario, config.env, config.n_envs, "n_envs")
        _check_memory(config, config.env)
    stages = describe_stages(config.largest_scenario, config.env)
    if config.group_size > 1 and stages.links_slots:
        raise InputError(
            "group_size: it judges an action by its own slot, but an extension keeps a state. Use twin_envs or, if no "
            "slot depends on earlier ones, set links_slots = False in its class"
        )
    with_action = [extension for extension in stages.extensions if any(extension.action_entries)]
    if config.warm_start_slots and with_action:
        raise InputError("warm_start_slots: optimum does not choose an extension's action; expected 0")
    ignores_later_slots = dict(config.hyperparameters).get("gamma") == 0
    has_deadlines = problem_of(config.env).longest_deadline_slots(config.largest_scenario) > 0
    if has_deadlines and ignores_later_slots:
        warn("gamma: it is 0, but a task takes many slots; raise hyperparameters.gamma, as the preset tasks-agent does")
    acts_on_state = any(extension.links_slots for extension in with_action)
    if acts_on_state and ignores_later_slots:
        warn(
            "gamma: it is 0, so the agent ignores what its action does to an extension's later slots; raise "
            "hyperparameters.gamma or, if it does nothing to them, set links_slots = False in the class"
        )


def _may_be_ppo_or_a2c(config: TrainFields) -> bool:
    """Whether the algorithm is or extends one of these, or is a class of which only the name is known."""
    is_only_named = isinstance(config.algorithm, CallableRef) and config.algorithm.value is None
    return config.base in ("ppo", "a2c") or is_only_named


def _check_common_random_numbers(config: TrainFields) -> None:
    if config.twin_envs and (not _may_be_ppo_or_a2c(config) or config.n_envs % 2 != 0):
        raise ValueError("twin_envs: expected PPO or A2C, and an even n_envs")
    if config.group_size == 1:
        return
    if not _may_be_ppo_or_a2c(config) or config.n_envs % config.group_size != 0 or config.twin_envs:
        raise ValueError("group_size: expected PPO or A2C, a multiple of it as n_envs, and no twin_envs")
    workload = problem_of(config.env).workload(config.largest_scenario, config.env)
    if workload.links_slots or dict(config.hyperparameters).get("gamma"):
        raise ValueError("group_size: it judges an action by its own slot; expected no queues or tasks, and gamma 0")


def _check_network(config: TrainFields) -> None:
    has_structured_beam = config.env.beam == "structured"
    is_structured = has_structured_beam and config.env.observation == "structured"
    if config.policy == "shared" and not (_may_be_ppo_or_a2c(config) and is_structured):
        raise ValueError("policy: shared needs PPO or A2C, and `structured` as env.beam and env.observation")
    if config.warm_start_slots and (has_structured_beam or config.family is not None or not config.is_plain):
        raise ValueError(
            "warm_start_slots: it needs one scenario, the antenna or subspace beam, and the plain network of PPO, "
            "A2C, SAC, TD3 or DDPG; expected 0"
        )


def _check_actions(config: TrainFields) -> None:
    problem = problem_name(config.env)
    if problem != DEFAULT and (config.offloading_only or config.warm_start_slots):
        raise ValueError(f"{problem}: offloading_only and warm_start_slots are for the paper's problem; leave them out")
    if config.base == "dqn" and config.offloading_only != "discrete":
        raise ValueError("algorithm: DQN picks one of a few actions; expected offloading_only: discrete")
    if config.offloading_only is None:
        if config.beam_solver != TrainFields.model_fields["beam_solver"].default:
            raise ValueError("beam_solver: it has no effect while the agent picks the beam; set offloading_only")
        return
    if config.base in ("sac", "td3", "ddpg", "tqc", "crossq") or config.env.beam != "antenna":
        raise ValueError("offloading_only: expected DQN, PPO, A2C or recurrent-ppo, and no env.beam")
    if config.env.offloading != "binary":
        raise ValueError("offloading_only: choosing tiers is binary offloading; expected env.offloading: binary")
    config.actions_for(config.largest_scenario, config.env.replace(extensions=()))  # checks the solver


def _check_family(config: TrainFields) -> None:
    if config.family is None:
        return
    if isinstance(config.channels, ChannelFile):
        raise ValueError("family: a channel file is of one scenario; expected either channels or a family")
    for scenario in config.family.extremes(config.scenario):
        differences = incompatibilities(config, scenario, config.env)
        if differences:
            raise ValueError(
                f"family: one network does not fit all of it ({differences[0]}); expected policy: shared, with "
                "`structured` as env.beam and env.observation"
            )


def _check_sizes(config: TrainFields) -> None:
    if config.env.random_start and not isinstance(config.channels, ChannelFile):
        raise ValueError("env.random_start: it picks among replayed slots; expected channels too")
    if max(config.learning_rate) > 1:
        raise ValueError(f"learning_rate: expected at most 1, got {max(config.learning_rate):g}")
    check_batch(config.largest_scenario, config.n_envs, "n_envs")
    _check_memory(config, config.env.replace(extensions=()))
    if dict(config.hyperparameters).get("n_steps") == 1 and config.n_envs == 1:
        raise ValueError("hyperparameters.n_steps: expected n_steps times n_envs to be 2 or more")


def _check_memory(config: TrainFields, env: EnvOptions) -> None:
    """Refuse a network or a buffer that would be too large for the observations and actions of `env`."""
    scenario = config.largest_scenario
    n_inputs = observations_for(scenario, env).space.shape[0]
    n_outputs = 2 * scenario.n_antennas + scenario.n_users
    for extension in describe_stages(scenario, env).extensions:
        n_outputs += extension.action_entries.total(scenario.n_users)

    layers = (n_inputs, *config.hidden_units, n_outputs)
    n_weights = sum(before * after for before, after in pairwise(layers))
    if n_weights > limits.NETWORK_WEIGHTS:
        raise InputError(
            f"hidden_units: past the limit of {limits.NETWORK_WEIGHTS:,} weights a network, with {n_inputs:,} inputs "
            f"and {n_outputs:,} outputs; use narrower layers"
        )

    counts = {key: value for key, value in dict(config.hyperparameters).items() if isinstance(value, int)}
    rows_by_key = {
        "n_steps": counts.get("n_steps", 0) * config.n_envs,
        "buffer_size": 2 * counts.get("buffer_size", 0),  # it holds each observation and the next
        "batch_size": counts.get("batch_size", 0),
    }
    row_bytes = _FLOAT32_BYTES * (n_inputs + n_outputs)
    for key, n_rows in rows_by_key.items():
        limits.check_bytes(f"hyperparameters.{key}", n_rows * row_bytes, limits.DATA_BYTES)

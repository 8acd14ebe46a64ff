"""Checking new runs and describing them in their folders, before any of them learns."""

import math
import shlex
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agents.policies.models import apply_schedules, build_model
from agents.storage.run_folder import RunFolder
from agents.training.config import TrainConfig
from agents.training.config_rules import check_extensions
from agents.training.learner_env import LearnerEnv, evaluation_set_of, reward_centre
from baselines.evaluation.evaluation_set import true_slots
from baselines.evaluation.policy_groups import PolicyGroup
from baselines.evaluation.recognise import to_groups
from baselines.evaluation.reference import Reference, read_reference
from baselines.evaluation.validation import named_baselines, resolve_compared
from jcsmc_gym import Channels
from jcsmc_gym.beamforming.feasibility import warn_if_infeasible
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.envs.recording import Recording, open_recording
from jcsmc_gym.errors import InputError, warn
from jcsmc_gym.io.safe import owning
from jcsmc_gym.seeds import global_generators

_FEASIBILITY_SLOTS = 200


class _Findings(NamedTuple):
    """What the check of a config finds out, and its run records. It does not depend on the training seed."""

    reward_centre: float
    channels: dict[str, Any] | None  # the description of its channel file
    reference: str  # the name of the one that its scores are shares of


def start_runs(runs: dict[RunFolder, TrainConfig], overwrite: bool, given_policies: list[PolicyGroup]) -> None:
    """Check all runs and then describe all, so that a refusal changes no folder and every run can be resumed."""
    findings: dict[RunFolder, _Findings] = {}
    for run, config in runs.items():
        run.check_free(overwrite)
        alike = next((checked for checked in findings if _same_but_for_seed(runs[checked], config)), None)
        if alike is not None:
            findings[run] = findings[alike]
            continue
        with global_generators(0):
            findings[run] = _check(config, given_policies)

    command = shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]])
    for run, config in runs.items():
        with owning(run.path):
            run.start(config, command, findings[run]._asdict())


def compared_policies(config: TrainConfig, given_policies: list[PolicyGroup]) -> tuple[Reference, list[PolicyGroup]]:
    """The config's reference, and the policies that are drawn beside the agent.

    These are the config's baselines and those that the caller has given. A given policy that is labelled as the paper's
    algorithm replaces the one that the name `paper` adds.
    """
    labels = {group.name for group in given_policies}
    taken = labels & {"agent", "optimum", *config.eval_baselines}
    if taken:
        raise InputError(f"eval_policies: a curve named {taken.pop()!r} is drawn already; expected another label")
    baselines = named_baselines(config.eval_baselines, config.env.offloading)
    compared = [group for group in baselines if group.name not in labels] + given_policies
    try:
        return read_reference(config.reference, compared, to_groups)  # only baselines, so no stored file runs code
    except InputError as error:
        raise InputError(f"{error}. Pass any other policy in eval_policies (--eval-policy), with this label") from None


def _same_but_for_seed(first: TrainConfig, second: TrainConfig) -> bool:
    return first == second.replace(seed=first.seed)


def _check(config: TrainConfig, given_policies: list[PolicyGroup]) -> _Findings:
    """Try all that can be tried quickly."""
    if config.family is not None:
        config.family.check_queue(config.scenario)
    check_extensions(config)
    reference, compared = compared_policies(config, given_policies)
    one_slot = evaluation_set_of(config, 1, "validation", None)
    resolve_compared(compared, one_slot, config.env.offloading)
    reference = reference.in_systems([one_slot])

    recording = open_recording(config.scenario, config.channels)
    recorded = None
    if recording is not None:
        recorded = recording.block("training")
    first_slots = evaluation_set_of(config, _FEASIBILITY_SLOTS, "training", recorded)
    warn_if_infeasible(true_slots(first_slots.episodes))
    centre = reward_centre(config, recorded)
    _check_env_and_model(config, recorded)
    if recording is None:
        return _Findings(centre, None, reference.name)
    _check_split(recording)
    return _Findings(centre, recording.describe("training", "validation"), reference.name)


def _check_env_and_model(config: TrainConfig, recorded: Channels | None) -> None:
    env = LearnerEnv(config, recorded, reward_centre=0.0)
    if isinstance(config.env.reward, CallableRef):  # it may work for one env and not for a batch
        action_shape = env.action_space.shape or ()
        env.reset()
        env.step(np.zeros((config.n_envs, *action_shape)))
    exploration = apply_schedules(build_model(config, env), config)
    if math.isnan(exploration) and config.exploration != TrainConfig.model_fields["exploration"].default:
        raise InputError("exploration: it has no effect on this algorithm and action; leave it out")


def _check_split(recording: Recording) -> None:
    recording.block("validation")  # refuses an empty one
    if recording.span("test") == recording.span("training"):
        warn(
            "channels: with no split, training and validation use every slot and none is left to test on; "
            "pass one, such as --split 70,10,20"
        )

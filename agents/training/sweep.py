"""A sweep in which an agent is trained anew at each value."""

import json
from collections.abc import Callable, Iterable, Mapping
from itertools import product
from pathlib import Path

import pandas as pd

from agents.agent import untrained_agent
from agents.storage.code_argument import Code
from agents.storage.run_folder import RunFolder
from agents.storage.saved_agents import trained_group
from agents.storage.user_code import code_in, supplied
from agents.training.config import TrainConfig
from agents.training.config_rules import check_extensions
from agents.training.curves import folder_name
from agents.training.learning import finish_runs
from agents.training.starting import start_runs
from baselines.evaluation.choices import (
    choose_extensions,
    choose_function,
    choose_reward,
    choose_scenario,
    choose_system,
)
from baselines.evaluation.one_system import check_one_system
from baselines.evaluation.policy_groups import PolicyGroup
from baselines.evaluation.recognise import to_groups
from baselines.evaluation.systems import Extensions, Variant, extensions_in, is_argument, naming_system
from baselines.experiments.journal import XValue, check_settings
from baselines.experiments.sweep import Curves, Sweep, run_sweep
from baselines.workers.fingerprint import fingerprint
from baselines.workers.pool import Pool
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.recording import DRAWN
from jcsmc_gym.io.safe import read_json, write_json
from jcsmc_gym.io.versions import FORMAT_VERSIONS

Runs = dict[RunFolder, TrainConfig]
_MAY_DIFFER_WHEN_CONTINUED = ("total_steps", "schedule_steps", "eval_baselines")


def sweep_with_training(
    sweep: Sweep,
    groups: list[PolicyGroup],
    train: Mapping[str, TrainConfig | Source],
    code: Code,
    scenario: Scenario | Source | None,
    out: Path,
    pool: Pool,
) -> pd.DataFrame:
    """Train an agent of each config at each value, and compare them with the other policies.

    The runs go into `out`/runs/LABEL/VALUE, or LABEL/SYSTEM/VALUE. They learn on the sweep's reward and channels.
    """
    if not isinstance(train, Mapping):
        raise InputError("train: expected a mapping from labels to training configs")
    named_by_caller = sweep.system | {"scenario": scenario, "channels": sweep.channels}
    sweep = _completed_from_policies(sweep, groups)
    configs = {label: _config_in_sweep(label, source, sweep, code) for label, source in train.items()}
    placeholders = to_groups({label: untrained_agent(config) for label, config in configs.items()})
    scenario = choose_scenario(groups + placeholders, scenario, sweep.channels)
    system = choose_system(groups, scenario, None, sweep.system)
    check_one_system(groups, scenario, system, named_by_caller)

    extensions = choose_extensions(groups + placeholders, sweep.system["extensions"])
    variants = sweep.variants(scenario, extensions)
    if sweep.has_systems or is_argument(sweep.field):  # the trained agents will then not tell the unchanged extensions
        sweep = sweep._replace(system=sweep.system | {"extensions": extensions})

    folders = {label: out / "runs" / folder_name(label) for label in configs}
    runs_by_label: dict[str, dict[str, Runs]] = {label: {} for label in configs}  # and then by system
    runs: Runs = {}
    for (label, config), (system_label, by_value) in product(configs.items(), variants.items()):
        with naming_system(system_label):
            own_runs = _runs_at(by_value, config, extensions, folders[label] / folder_name(system_label))
        runs_by_label[label][system_label] = own_runs
        runs |= own_runs
    if len(runs) < len(configs) * len(variants) * len(sweep.values):
        raise InputError(
            "train: two labels or values would share a folder; expected them to differ in letters or digits"
        )

    # All that can be refused is refused before the training.
    untrained = _curves(runs_by_label, lambda label, run: to_groups({label: untrained_agent(runs[run])})[0])
    untrained_plan = sweep.plan(groups, untrained, scenario)
    check_settings(out / "sweep.jsonl", untrained_plan.settings)
    for label, config in configs.items():
        _check_code(folders[label] / "code.json", [*code_in(config), *extensions_in(sweep.systems)])

    finished_runs = _train(runs, pool)
    trained = _curves(runs_by_label, lambda label, run: trained_group(label, run.best, finished_runs[run]))
    return run_sweep(sweep.plan(groups, trained, scenario), out, pool)


def _curves(
    runs_by_label: Mapping[str, Mapping[str, Runs]], agent_of: Callable[[str, RunFolder], PolicyGroup]
) -> dict[str, Curves]:
    """The agent of each run, in the places of the runs."""
    curves: dict[str, Curves] = {}
    for label, by_system in runs_by_label.items():
        curves[label] = {system: [agent_of(label, run) for run in runs] for system, runs in by_system.items()}
    return curves


def _train(wanted_runs: Runs, pool: Pool) -> Runs:
    """Start the new runs and continue the others. Returns the configs with which they were finished."""
    runs = dict(wanted_runs)
    new_runs = {}
    for run, config in wanted_runs.items():
        if run.started:
            runs[run] = _continued(run, config)
        else:
            new_runs[run] = config
    start_runs(new_runs, overwrite=False, given_policies=[])
    finish_runs(runs, given_policies=[], pool=pool)
    return runs


def _completed_from_policies(sweep: Sweep, groups: list[PolicyGroup]) -> Sweep:
    """The sweep with the other policies' reward, extensions and channel function, where the caller chose none."""
    system = dict(sweep.system)
    if not system["reward"]:
        system["reward"] = choose_reward(groups, None)
    if system["extensions"] is None:
        system["extensions"] = choose_extensions(groups, None) or None  # None leaves each config its own
    function = choose_function(groups, sweep.channels)
    return sweep._replace(system=system, channels=function or sweep.channels)


def _runs_at(variants: Mapping[XValue, Variant], config: TrainConfig, unchanged: Extensions, folder: Path) -> Runs:
    """A run of the config at each of the sweep's values. `unchanged` are the extensions before any changes."""
    runs = {}
    for value, variant in variants.items():
        changes: dict[str, object] = {"scenario": variant.scenario}
        if variant.extensions is not unchanged:
            changes["env.extensions"] = variant.extensions
        own_config = config.replace(**changes)
        check_extensions(own_config)
        runs[RunFolder(folder / folder_name(str(value)))] = own_config
    return runs


def _config_in_sweep(label: str, source: TrainConfig | Source, sweep: Sweep, code: Code) -> TrainConfig:
    """The training config with the sweep's system and channels, and with its code."""
    config = TrainConfig.load(source)
    if config.family is not None:
        raise InputError(
            f"{label}: it trains on a family, and so needs no run at each value; pass its agent as a policy"
        )
    changes = {f"env.{key}": value for key, value in sweep.system.items() if value is not None}
    if isinstance(sweep.channels, str) and sweep.channels == DRAWN:
        changes["channels"] = None
    elif sweep.channels is not None:
        changes["channels"] = sweep.channels
    config = supplied(config.replace(**changes), label, code)
    check_extensions(config)  # before a network is built for it
    return config


def _check_code(path: Path, code: Iterable[CallableRef]) -> None:
    """Refuse agents that learnt with an earlier state of the user's code, and record its present state in the file."""
    digest = fingerprint([ref.value for ref in code])
    has_trained_agents = any(path.parent.glob("**/last*.zip"))
    if has_trained_agents and path.exists():
        with read_json(path, "sweep") as stored:
            if stored["code"] != digest:
                raise InputError(
                    "your code has changed since these agents were trained; remove its folder to train them again, "
                    "or choose another (--out)"
                )
    write_json(path, {"format_version": FORMAT_VERSIONS["sweep"], "code": digest})


def _continued(run: RunFolder, config: TrainConfig) -> TrainConfig:
    """The config with which a run that is already there goes on. More steps extend it."""
    stored = json.loads(run.read().config.model_dump_json())
    wanted = json.loads(config.model_dump_json())
    changed = [key for key in wanted if stored[key] != wanted[key] and key not in _MAY_DIFFER_WHEN_CONTINUED]
    if changed:
        raise InputError(
            f"{run.path}: it holds a run of other settings ({', '.join(changed)}); choose another folder (--out)"
        )
    run.extend(config.total_steps)
    return config.replace(schedule_steps=run.read().config.schedule_steps)

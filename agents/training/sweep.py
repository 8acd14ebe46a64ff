"""A sweep in which an agent is trained anew at each value."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from agents.agent import untrained_agent
from agents.storage.run_folder import RunFolder
from agents.storage.saved_agents import trained_group
from agents.storage.user_code import code_in, supplied
from agents.training.config import TrainConfig
from agents.training.config_rules import check_extensions
from agents.training.curves import folder_name
from agents.training.train import finish, start
from baselines.evaluation.one_system import check_one_system
from baselines.evaluation.policies import PolicyGroup, to_groups
from baselines.evaluation.resolve import (
    choose_extensions,
    choose_function,
    choose_reward,
    choose_scenario,
    choose_system,
)
from baselines.experiments.journal import check_settings
from baselines.experiments.study import run_study
from baselines.experiments.sweep import Sweep
from baselines.workers.fingerprint import fingerprint
from baselines.workers.pool import Pool
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.recording import DRAWN
from jcsmc_gym.io.safe import read_json, write_json
from jcsmc_gym.io.versions import FORMAT_VERSIONS


def sweep_with_training(
    sweep: Sweep,
    groups: list[PolicyGroup],
    train: Mapping[str, Any],
    code: Any,
    scenario: Scenario | Source | None,
    out: Path,
    pool: Pool,
) -> pd.DataFrame:
    """The runs go into `out`/runs/LABEL/VALUE. They learn in the sweep's system, on its reward and channels."""
    if not isinstance(train, Mapping):
        raise InputError("train: expected a mapping from labels to training configs")
    named = sweep.system | {"scenario": scenario, "channels": sweep.channels}
    reward, extensions = sweep.system["reward"] or choose_reward(groups, None), sweep.system["extensions"]
    extensions = choose_extensions(groups, None) or None if extensions is None else extensions
    system = sweep.system | {"reward": reward, "extensions": extensions}
    sweep = sweep._replace(system=system, channels=choose_function(groups, sweep.channels) or sweep.channels)
    configs = {label: _for_sweep(label, config, sweep, code) for label, config in train.items()}
    placeholders = to_groups({label: untrained_agent(config) for label, config in configs.items()})
    scenario = choose_scenario(groups + placeholders, scenario, sweep.channels)
    check_one_system(groups, scenario, choose_system(groups, scenario, None, system), named)
    points = sweep.points(scenario)
    runs = {
        label: {
            RunFolder(out / "runs" / folder_name(label) / folder_name(str(x))): config.replace(scenario=own)
            for x, own in points.items()
        }
        for label, config in configs.items()
    }
    every = {run: config for own in runs.values() for run, config in own.items()}
    if len(every) < len(points) * len(configs):
        raise InputError(
            "train: two labels or values would share a folder; expected them to differ in letters or digits"
        )

    # All that can be refused is refused before the training.
    untrained = {label: [to_groups({label: untrained_agent(own)})[0] for own in runs[label].values()] for label in runs}
    check_settings(out / "sweep.jsonl", sweep.plan(groups, untrained, scenario)[1])
    for label, config in configs.items():
        _check_code(out / "runs" / folder_name(label) / "code.json", config)
    for run, config in every.items():
        if run.started:
            every[run] = _continued(run, config)
    start({run: config for run, config in every.items() if not run.started}, False, [])
    finish(every, [], pool)

    trained = {label: [trained_group(label, run.best, every[run]) for run in own] for label, own in runs.items()}
    return run_study("sweep", *sweep.plan(groups, trained, scenario), out, pool)


def _for_sweep(label: str, source: Any, sweep: Sweep, code: Any) -> TrainConfig:
    config = TrainConfig.load(source)
    if config.family is not None:
        raise InputError(
            f"{label}: it trains on a family, and so needs no run at each value; pass its agent as a policy"
        )
    changes = {f"env.{key}": value for key, value in sweep.system.items() if value is not None}
    if sweep.channels is not None:
        changes["channels"] = None if isinstance(sweep.channels, str) and sweep.channels == DRAWN else sweep.channels
    config = supplied(config.replace(**changes), label, code)
    check_extensions(config)  # before a network is built for it
    return config


def _check_code(path: Path, config: TrainConfig) -> None:
    """Agents that learnt with the user's code as it was must not be drawn for the code as it is."""
    digest = fingerprint([each.value for each in code_in(config)])
    if any(path.parent.glob("*/last*.zip")) and path.exists():
        with read_json(path, "sweep") as stored:
            if stored["code"] != digest:
                raise InputError(
                    "your code has changed since these agents were trained; remove its folder to train them again, "
                    "or choose another (--out)"
                )
    write_json(path, {"format_version": FORMAT_VERSIONS["sweep"], "code": digest})


def _continued(run: RunFolder, config: TrainConfig) -> TrainConfig:
    """The config with which a run that is already there goes on. More steps extend it."""
    stored, wanted = (json.loads(each.model_dump_json()) for each in (run.read()[0], config))
    differing = [key for key in wanted if stored[key] != wanted[key]]
    if changed := [key for key in differing if key not in ("total_steps", "schedule_steps", "eval_baselines")]:
        raise InputError(
            f"{run.path}: it holds a run of other settings ({', '.join(changed)}); choose another folder (--out)"
        )
    run.extend(config.total_steps)
    return config.replace(schedule_steps=run.read()[0].schedule_steps)

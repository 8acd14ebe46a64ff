"""The files of a run."""

import platform
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from agents.storage.model_paths import newest, spare
from agents.training.config import TrainConfig
from agents.training.hyperparameters import FROM_CONTRIB
from jcsmc_gym.errors import InputError, warn
from jcsmc_gym.io.safe import read_json, write_json, write_text
from jcsmc_gym.io.versions import FORMAT_VERSIONS

_PACKAGES = ("jcsmc-gym", "gymnasium", "stable-baselines3", "torch", "numpy", "scipy")


class RunDescription(NamedTuple):
    """What run.json holds."""

    config: TrainConfig
    facts: dict[str, Any]  # command, seed, versions, reward_centre, channels and reference


@dataclass(frozen=True)
class RunFolder:
    """The folder of one run, with one training seed."""

    path: Path

    @property
    def best(self) -> Path:
        return newest(self.path / "best.zip")

    @property
    def last(self) -> Path:
        return newest(self.path / "last.zip")

    @property
    def tensorboard(self) -> Path:
        return self.path / "tensorboard"

    @property
    def started(self) -> bool:
        return (self.path / "run.json").exists()

    def check_free(self, overwrite: bool) -> None:
        """Refuse a folder in which a new run would destroy something."""
        if self.path.is_file():
            raise InputError(f"{self.path}: expected a folder, got a file")
        if self.started and not overwrite:
            raise InputError(
                f"{self.path}: a run is already there; resume it (--resume), overwrite it (--overwrite) "
                "or choose another folder (--out)"
            )
        if not self.started and any(not entry.name.startswith(".") for entry in self.path.glob("*")):
            raise InputError(f"{self.path}: the folder holds other files; expected a new or empty one (--out)")

    def start(self, config: TrainConfig, command: str, findings: dict[str, Any]) -> None:
        """Write the run's description, in place of any earlier run's files."""
        for model in (self.path / "last.zip", self.path / "best.zip"):
            spare(model).unlink(missing_ok=True)
            model.unlink(missing_ok=True)
        if self.tensorboard.exists():
            shutil.rmtree(self.tensorboard)
        facts = {
            "command": command,
            "seed": config.seed,
            "versions": _versions_for(config),
            **findings,
        }
        self._describe(config, facts)

    def extend(self, total_steps: int) -> None:
        """Raise the run's total. The schedules keep their length, so the added steps are at their last values."""
        config, facts = self.read()
        if total_steps < config.total_steps:
            raise InputError(
                f"total_steps: {self.path} was started for {config.total_steps:,}; expected as many or more"
            )
        if total_steps > config.total_steps:
            schedule_steps = config.schedule_steps or config.total_steps
            self._describe(config.replace(total_steps=total_steps, schedule_steps=schedule_steps), facts)

    def _describe(self, config: TrainConfig, facts: dict[str, Any]) -> None:
        settings = config.model_dump(mode="json")
        write_json(self.path / "run.json", {"format_version": FORMAT_VERSIONS["run"], **facts, "config": settings})
        config_file = {"format_version": FORMAT_VERSIONS["config"]} | settings
        write_text(self.path / "config.yaml", yaml.safe_dump(config_file, sort_keys=False, default_flow_style=None))

    def keep(self, name: str, save: Callable[[Path], None]) -> None:
        """Save best.zip or last.zip. On Windows a file that another process holds open cannot be replaced."""
        path = self.path / name
        if spare(path).exists():
            save(spare(path))
            with suppress(PermissionError):
                spare(path).replace(path)
            return
        try:
            save(path)
        except PermissionError:
            save(spare(path))
            warn(f"{path} is held open, so {spare(path).name} stands in for it until it is free")

    def read(self) -> RunDescription:
        """The settings that the run started with, and its other facts."""
        with read_json(self.path / "run.json", "run") as record:
            facts = {key: record[key] for key in ("command", "seed", "versions", "reward_centre")}
            facts["channels"] = record.get("channels")  # format 1 did not record them
            facts["reference"] = record.get("reference", "optimum")  # earlier releases had no other
            return RunDescription(TrainConfig(**record["config"]), facts)


def _versions_for(config: TrainConfig) -> dict[str, str]:
    """The versions of Python and of the packages on which a run depends."""
    versions = {"python": platform.python_version()}
    for name in _PACKAGES:
        versions[name] = version(name)
    if config.base in FROM_CONTRIB:
        versions["sb3-contrib"] = version("sb3-contrib")
    return versions


def runs_in(folder: Path) -> list[RunFolder]:
    """The run in a folder, or one for each of its seeds."""
    candidates = [RunFolder(path) for path in (folder, *sorted(folder.glob("seed-*")))]
    runs = [run for run in candidates if run.started]
    if not runs:
        raise InputError(f"{folder}: not a run folder; expected run.json in it")
    return runs

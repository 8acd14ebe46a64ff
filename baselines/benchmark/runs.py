"""What the benchmark keeps of each run, and the file that holds a method's runs."""

from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from baselines.benchmark import protocol
from jcsmc_gym import InputError
from jcsmc_gym.errors import unknown
from jcsmc_gym.io.safe import read_json, write_json
from jcsmc_gym.io.versions import FORMAT_VERSIONS


@dataclass(frozen=True)
class Run:
    """One policy on the test episodes of one env."""

    env_id: str
    seed: int  # of the training. Policies that were given as trained are numbered from 0
    steps: int | None  # that it learnt from, or None if they are not known
    returns: list[float]  # of each test episode
    violations: list[float]  # the share of each one's slots
    hyperparameters: dict[str, Any] = field(default_factory=dict)
    curve: list[list[float]] = field(default_factory=list)  # the steps and the mean return at each checkpoint
    training_s: float | None = None
    kept: bool = False  # from before a change of the training function or of its steps

    def __post_init__(self) -> None:
        if self.env_id not in protocol.ENVS:
            raise unknown("env of the benchmark", self.env_id, protocol.ENVS)
        n_episodes = protocol.ENVS[self.env_id].n_test_episodes
        for values in (self.returns, self.violations):
            if np.shape(values) != (n_episodes,) or not np.isfinite(values).all():
                raise InputError(f"{self.env_id}: expected a finite result for each of its {n_episodes} test episodes")

    @property
    def mean_return(self) -> float:
        return float(np.mean(self.returns))


class Method(NamedTuple):
    """The contents of a file."""

    name: str
    runs: list[Run]
    package_version: str = version("jcsmc-gym")
    identity: str = ""  # a digest of the training function and its steps, which a continued benchmark must have too


def write_method(path: Path, method: Method) -> None:
    contents = {
        "format_version": FORMAT_VERSIONS["benchmark"],
        "protocol_version": protocol.VERSION,
        **method._asdict(),
        "runs": [asdict(run) for run in method.runs],
    }
    write_json(path, contents, indent=None)


def read_method(path: Path) -> Method:
    with read_json(path, "benchmark") as contents:
        if contents["protocol_version"] != protocol.VERSION:
            raise InputError(f"it follows version {contents['protocol_version']} of the protocol; upgrade jcsmc-gym")
        runs = [Run(**run) for run in contents["runs"]]
        if not runs:
            raise InputError("it holds no run")
        return Method(str(contents["name"]), runs, contents["package_version"], contents["identity"])

"""A base station that senses a radar target and computes its users' tasks, as Gymnasium environments.

The system combines NOMA, integrated sensing and communication (ISAC) and multi-tier mobile edge computing (MEC).
Importing this package registers the env ids. In shapes, N is the number of antennas, K the number of users and M the
number of clutter sources, and `...` stands for any batch axes.
"""

from importlib.metadata import version as _version

from jcsmc_gym import sources as _sources  # noqa: F401  (it reads the files now, so that later edits are noticed)
from jcsmc_gym.channels import Channels
from jcsmc_gym.config.family import Family
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.ids import BENCHMARK
from jcsmc_gym.envs.ids import register_ids as _register_ids
from jcsmc_gym.envs.single import JCSMCEnv
from jcsmc_gym.envs.vector import JCSMCVectorEnv
from jcsmc_gym.errors import InputError
from jcsmc_gym.extension import Extension
from jcsmc_gym.moved import keep_old_names as _keep_old_names
from jcsmc_gym.sensing_metrics import angle_crb_rad2, detection_probability
from jcsmc_gym.simulation import Decision, Outcome, beampattern, simulate
from jcsmc_gym.tasks.schedule import Schedule

__version__ = _version("jcsmc-gym")
__all__ = [
    "BENCHMARK",
    "Channels",
    "Decision",
    "Extension",
    "Family",
    "InputError",
    "JCSMCEnv",
    "JCSMCVectorEnv",
    "Outcome",
    "Scenario",
    "Schedule",
    "angle_crb_rad2",
    "beampattern",
    "detection_probability",
    "simulate",
]

_keep_old_names()
_register_ids()

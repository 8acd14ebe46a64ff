"""The TensorBoard logger for any training loop."""

from os import PathLike
from pathlib import Path
from typing import Any, Self

from agents.policies.memory import longest_episode_slots
from agents.storage.saved_agents import policy_groups
from agents.training.base_logger import BaseLogger
from agents.training.tensorboard import TensorBoardLog, open_writer
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.policy_groups import PolicyGroup
from baselines.evaluation.problem import evaluation_of
from baselines.evaluation.recognise import Policies
from baselines.evaluation.reference import read_reference
from baselines.evaluation.unwrap import EnvDescription, unwrap
from baselines.evaluation.validation import Validation, named_baselines
from baselines.workers.pool import Pool
from jcsmc_gym import InputError, limits
from jcsmc_gym.envs.extensions.probe import describe_stages
from jcsmc_gym.envs.options import EnvOptions


class TensorBoardLogger(BaseLogger):
    """Show the system's own quantities in TensorBoard, and any policy's validation score beside the baselines.

    It needs no Stable-Baselines3 model, but a `TensorBoardCallback` can be given it. Close it, or use it in `with`.

    Args:
        env: The env that you train on, under any wrappers that `evaluate` can copy. It may be a single env, a vector
            env or one with several agents.
        folder: Where the runs are written: yours into the folder "agent" inside it, and each baseline into another.
        baselines: The policies to show beside yours, given as to `evaluate`. The default is that of
            `TensorBoardCallback`.
        reference: What the score is a share of, as for `evaluate`.
        eval_slots: The number of validation slots. The default is that of `TensorBoardCallback`.
        progress: Whether to show a progress bar while the baselines are run, which happens once, here.
        purge_step: Give it to continue an earlier run in this folder. TensorBoard then hides that run's points from
            this step on, as with PyTorch's `SummaryWriter`. Without it, a folder that already holds a run is refused.

    Attributes:
        scores: What `validate` has returned, by the number of steps.

    Raises:
        InputError: If the env is not one of this package, a baseline does not fit it, or the folder holds a run.

    Example:
        >>> env = gym.make("jcsmc_gym:JCSMC-Partial-v0")
        >>> with TensorBoardLogger(env, "runs/mine", [], eval_slots=5, progress=False) as logger:
        ...     logger.validate("heuristic", step=0) > 0.9
        True
    """

    def __init__(
        self,
        env: Any,
        folder: str | PathLike[str],
        baselines: Policies | None = None,
        *,
        reference: Any = None,
        eval_slots: int | None = None,
        progress: bool = True,
        purge_step: int | None = None,
    ) -> None:
        if eval_slots is not None:
            limits.check_count("eval_slots", eval_slots, 10**12)
        agent_folder = Path(folder) / "agent"
        if purge_step is not None:
            limits.check_count("purge_step", purge_step, 10**15, least=0)
        elif any(agent_folder.glob("events.*")):
            raise InputError(
                f"folder: {folder} already holds a run, and the two would be drawn as one; choose another folder, or "
                "continue that run with purge_step, the step from which its points are to be hidden"
            )
        validation = validation_for(env, baselines, reference, eval_slots, progress)
        self._env = env
        self._writer = open_writer(agent_folder, purge_step)
        super().__init__(validation, TensorBoardLog(self._writer, Path(folder), validation, purge_step))

    def validate(self, policy: Any, step: int) -> float:
        """Run a policy on the validation slots, and add a point for it and for every baseline.

        Args:
            policy: One policy, given as to `evaluate`. It is run in this logger's env, through that env's wrappers.
            step: The number of env steps so far.

        Returns:
            The score as a share of the reference or, with tasks, the share of the offered bits that is on time. It is
            NaN if an extension makes the reference violate the sensing threshold.
        """
        self._validate((policy, self._env), step)
        return float(self.scores[step])

    def close(self) -> None:
        """Write all points to the disk, and close the files."""
        super().close()
        self._writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def validation_for(
    env: Any, baselines: Policies | None, reference: Any, n_slots: int | None, progress: bool, model: object = None
) -> Validation:
    """The validation for training on this env. The episodes are limited if the `model` or a wrapper has a memory."""
    found = unwrap(env)
    n_slots = n_slots or _default_eval_slots(found)
    recorded = None
    if found.recordings:
        recorded = found.recordings[0].block("validation")
        n_slots = min(n_slots, len(recorded))
    eval_set = EvaluationSet(
        found.scenario,
        n_slots,
        system=found.options.system,
        channels=recorded,
        episode_slots=longest_episode_slots(model, found.episode_slots, found.wrappers),
        function=found.function,
    )
    reference, compared = read_reference(reference, _compared(baselines, found.options), policy_groups)
    return Validation(eval_set, found.options.offloading, compared, reference, Pool(workers=1, progress=progress))


def _compared(baselines: Policies | None, options: EnvOptions) -> list[PolicyGroup]:
    if baselines is None:
        return named_baselines(evaluation_of(options).validation_baselines(options), options.offloading)
    if not baselines:
        return []
    return policy_groups(baselines)


def _default_eval_slots(env: EnvDescription) -> int:
    links_slots = describe_stages(env.scenario, env.options).links_slots
    return evaluation_of(env.options).validation_slots(links_slots)

"""An episode in progress. Every policy's decisions are timed, simulated and recorded here."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from baselines.evaluation.evaluation_set import Episode
from baselines.evaluation.policy import PolicyInput, PolicyOutput, for_all_episodes, input_of_one
from baselines.evaluation.problem import Step, evaluation_of
from baselines.evaluation.score import Record
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.reward import reward_for
from jcsmc_gym.envs.trials import Trials
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch, repeated
from jcsmc_gym.slot_batches import to_channels


class EpisodeRun:
    """Call `ask` and `answer` in turn until it `is_over`. The time from one to the other is the policy's run time.

    With `sees_truth`, the policy is shown the true channels in place of their estimate, as the reference is.
    """

    def __init__(self, episode: Episode, env_options: EnvOptions, sees_truth: bool = False) -> None:
        evaluation = evaluation_of(env_options)
        self._simulator = episode.start(env_options)
        self._reward = reward_for(episode.scenario, env_options)
        self._read_answer = evaluation.answer_reader(episode.scenario, env_options)
        self._recorder = evaluation.recorder(episode, self._simulator.stages)
        self._sees_truth = sees_truth
        self.slots_left = episode.n_slots

    @property
    def is_over(self) -> bool:
        return self.slots_left == 0

    def ask(self) -> PolicyInput:
        """The policy's input for the current slot. This starts its clock."""
        policy_input = self._policy_input()
        self._asked_at_s = time.perf_counter()
        return policy_input

    def answer(self, answer: object) -> Info:
        """Stop the clock, apply the policy's answer to the true channels, and record the slot. Returns its info."""
        decision_ms = 1e3 * (time.perf_counter() - self._asked_at_s)
        if not isinstance(answer, PolicyOutput):
            answer = self._read_answer(answer, self._simulator.now.truth)
        truth, info = self._simulate(answer)
        reward = self._reward.compute(info)
        self._recorder.add(Step(truth, answer.decisions, info, reward, decision_ms, answer.converged))
        self.slots_left -= 1
        return info

    def record(self) -> Record:
        return self._recorder.record()

    def _policy_input(self) -> PolicyInput:
        shown = self._simulator.now.estimate
        if self._sees_truth:
            shown = self._simulator.now.truth
        if shown.shape:  # episodes that run side by side
            return PolicyInput(None, shown.details, self._simulator.estimate_under)
        trials = partial(Trials, self._simulator, self._sees_truth)
        return PolicyInput(to_channels(shown), shown.details, self._simulator.estimate_under, trials)

    def _simulate(self, output: PolicyOutput) -> tuple[SlotBatch, Info]:
        """Returns the true slot under the policy's controls, and what its decisions achieve there."""
        truth = self._simulator.under(output.controls).truth
        return truth, self._simulator.step(output.decisions, truth)


class OneEpisodeOfBatch(EpisodeRun):
    """One of the episodes that run side by side, as if it ran alone.

    These episodes share their random generators. So the whole batch is simulated, with the other episodes idle, and
    this one gets the same channels and arrivals as it does under any other policy.
    """

    def __init__(self, episodes: Episode, env_options: EnvOptions, index: int) -> None:
        super().__init__(episodes, env_options)
        (self._n_episodes,) = episodes.shape
        self._index = index
        self._row = slice(index, index + 1)
        self._recorder = evaluation_of(env_options).recorder(replace(episodes, shape=(1,)), self._simulator.stages)

    def answer(self, answer: object) -> Info:
        info = super().answer(answer)
        return {name: values[0] for name, values in info.items()}

    def _policy_input(self) -> PolicyInput:
        return input_of_one(self._simulator.now.estimate, self._simulator.estimate_under, self._index)

    def _simulate(self, output: PolicyOutput) -> tuple[SlotBatch, Info]:
        truths = self._simulator.under(for_all_episodes(output.controls, self._n_episodes)).truth
        decisions = self._simulator.problem.idle_decisions(truths, beam_share=0.5)
        for of_all, own in zip(decisions, output.decisions, strict=True):
            of_all[self._row] = own
        info = self._simulator.step(decisions, truths)
        truth = repeated(truths, np.array([self._index]))
        return truth, {name: values[self._row] for name, values in info.items()}

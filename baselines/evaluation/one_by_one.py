"""Running a policy that takes one slot at a time on episodes that run side by side."""

import numpy as np

from baselines.evaluation.policy import Policy, PolicyFactory, PolicyInput, PolicyOutput, input_of_one
from baselines.evaluation.problem import evaluation_of
from jcsmc_gym import Scenario
from jcsmc_gym.envs.decisions import joined
from jcsmc_gym.envs.options import EnvOptions


def one_by_one(factory: PolicyFactory, scenario: Scenario, env_options: EnvOptions) -> Policy:
    """A policy for the whole batch, which asks one of the `factory`'s policies for each episode."""
    read_answer = evaluation_of(env_options).answer_reader(scenario, env_options)
    policies: list[Policy] = []

    def decide(policy_input: PolicyInput) -> PolicyOutput:
        batch = policy_input.batch(scenario)
        (n_episodes,) = batch.shape
        while len(policies) < n_episodes:
            policies.append(factory(scenario, env_options))

        outputs = []
        for index, policy in enumerate(policies):
            own_input = input_of_one(batch, policy_input.under, index)
            answer = policy(own_input)
            if not isinstance(answer, PolicyOutput):
                answer = read_answer(answer, own_input.batch(scenario))
            outputs.append(answer)
        return _joined(outputs)

    return decide


def _joined(outputs: list[PolicyOutput]) -> PolicyOutput:
    decisions = joined([output.decisions for output in outputs])
    controls = {}
    for key in outputs[0].controls:
        controls[key] = np.concatenate([output.controls[key] for output in outputs])
    return PolicyOutput(decisions, controls)

"""What the TensorBoard callback draws, and how often."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from support import scalars, tiny_training
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import agents
from jcsmc_gym import InputError

ID = "JCSMC-Structured-Partial-v0"
N_STEPS = 8


def model_on(env, folder):
    return PPO(
        "MlpPolicy",
        env,
        n_steps=N_STEPS,
        batch_size=N_STEPS,
        n_epochs=1,
        policy_kwargs={"net_arch": [4]},
        tensorboard_log=str(folder),
        seed=0,
    )


def new_callback(eval_slots=2):
    return agents.TensorBoardCallback([], eval_slots=eval_slots, progress=False)


def steps_of(folder, tag):
    return [event.step for event in EventAccumulator(str(folder)).Reload().Scalars(tag)]


def test_a_second_end_adds_no_point(tmp_path):
    callback = new_callback()
    model_on(gym.make(ID), tmp_path).learn(N_STEPS, callback)
    callback.on_training_end()
    assert steps_of(tmp_path / "PPO_1", "eval/score") == [0, N_STEPS]
    assert steps_of(tmp_path / "PPO_1", "env/reward") == [N_STEPS]


def test_an_end_after_a_failed_start_does_nothing(tmp_path):
    callback = new_callback()
    with pytest.raises(InputError, match="JCSMC environment"):
        model_on(gym.make("Pendulum-v1"), tmp_path).learn(N_STEPS, callback)
    callback.on_training_end()
    assert callback.scores == {}


@pytest.mark.parametrize(("anew", "run", "steps"), [(True, "PPO_2", [0, 8]), (False, "PPO_1", [0, 8, 16])])
def test_the_callback_can_be_used_again(tmp_path, anew, run, steps):
    callback = new_callback()
    model = model_on(gym.make(ID), tmp_path).learn(N_STEPS, callback)
    callback.on_training_end()
    model.learn(N_STEPS, callback, reset_num_timesteps=anew)
    assert sorted(steps_of(tmp_path / run, "eval/score")) == steps
    assert list(callback.scores) == steps


class Counting(gym.Wrapper):
    """Adds entries of many types to the info, some of them only in every second step."""

    n_steps = 0

    def step(self, action):
        *rest, info = self.env.step(action)
        self.n_steps += 1
        is_even = self.n_steps % 2 == 0
        info |= {"count": self.n_steps, "flag": is_even, "of_users": [1, 2, 3], "small": np.full(3, 100, np.int8)}
        info |= {"mixed": 0, "optional": None, "text": "a", "ragged": [[1], [1, 2]], "complex": 1j}
        if is_even:
            info |= {"mixed": 0.5, "optional": 3, "rare": self.n_steps}
        return *rest, info


@pytest.fixture(scope="module")
def counting_charts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("counting")
    model_on(Counting(gym.make(ID)), folder).learn(N_STEPS, new_callback())
    return scalars(folder / "PPO_1")


@pytest.mark.parametrize(
    ("name", "mean"),
    [("count", 4.5), ("flag", 0.5), ("of_users", 6), ("small", 300), ("mixed", 0.25), ("optional", 3), ("rare", 5)],
)
def test_whole_numbers_flags_and_rare_entries_have_their_means(counting_charts, name, mean):
    assert counting_charts[f"env/{name}"][N_STEPS] == mean


@pytest.mark.parametrize(
    "name", ["text", "ragged", "complex", "episode", "terminal_observation", "TimeLimit.truncated"]
)
def test_other_entries_have_no_chart(counting_charts, name):
    assert f"env/{name}" not in counting_charts


def test_a_batch_of_envs_charts_the_tasks_whole_numbers(tmp_path):
    ages = []

    class Recording(agents.JCSMCVecEnv):
        def _report(self, rewards, info):
            ages.append(info["task_age_slots"].sum(-1))
            return super()._report(rewards, info)

    envs = Recording(4, "deadlines", tasks=True)
    model_on(envs, tmp_path).learn(4 * N_STEPS, new_callback(eval_slots=100))
    charts = scalars(tmp_path / "PPO_1")
    assert charts["env/task_age_slots"][4 * N_STEPS] == pytest.approx(np.mean(ages))
    assert np.mean(ages) > 0
    assert not {"env/choice", "env/latency_ms"} & set(charts)


def test_the_trainer_charts_flags(tmp_path):
    run = agents.train(tiny_training(total_steps=128, eval_slots=2), tmp_path, workers=1)
    charts = scalars(run / "tensorboard" / "agent")
    assert charts["env/sensing_ok"][128] == pytest.approx(1 - charts["env/miss_rate"][128])
    assert 0 < charts["env/sensing_ok"][128] < 1

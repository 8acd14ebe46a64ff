"""Training runs: what they hold, resuming them, and the included agents that they made."""

import errno
import json
import pickle
import shutil
import signal
import sys
import zipfile
from pathlib import Path
from typing import NamedTuple

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3
import torch
from support import IDS, JCSMC, background, tiny_training, wait_until
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import agents
import baselines
from agents.storage.model_files import read_record
from agents.storage.model_paths import PRETRAINED, model_paths
from agents.training.learner_env import evaluation_set_of
from baselines.evaluation.recognise import to_groups
from baselines.evaluation.reference import Reference
from baselines.evaluation.score import score
from baselines.evaluation.validation import Validation
from baselines.workers.pool import IN_PROCESS
from jcsmc_gym import InputError


def events(run, name="agent"):
    return EventAccumulator(str(run / "tensorboard" / name)).Reload()


def values_of(log, tag):
    return [event.value for event in log.Scalars(tag)]


def steps_in(path):
    _, record = read_record(path)
    return record["steps"]


def weights_in(source):
    return agents.load(source).model.policy.parameters_to_vector()


def replay_in(path):
    with zipfile.ZipFile(path) as archive, archive.open("replay/observations.npy") as member:
        return np.load(member)


@pytest.fixture(scope="module", params=["ppo", "sac", "td3", "a2c"])
def run(request, tmp_path_factory):
    """A finished run of each algorithm, which tests only read."""
    return agents.train(tiny_training(request.param), tmp_path_factory.mktemp("run"), workers=1)


@pytest.fixture(scope="module")
def ppo_run(tmp_path_factory):
    """A finished run, alone in its parent folder, which tests must leave as it is."""
    return agents.train(tiny_training(), tmp_path_factory.mktemp("parent") / "run", workers=1)


def test_the_charts_of_the_env_reach_the_last_step(run):
    log = events(run)
    for name in ("reward", "bs_rate_mbps", "cloud_rate_mbps", "sensing_sinr_db", "miss_rate", "beam_power_w"):
        assert log.Scalars(f"env/{name}")[-1].step == 512


def test_the_charts_of_the_tiers_add_up_to_the_rate(run):
    log = events(run)
    bs_mbps = values_of(log, "env/bs_rate_mbps")[0]
    cloud_mbps = values_of(log, "env/cloud_rate_mbps")[0]
    assert bs_mbps + cloud_mbps == pytest.approx(values_of(log, "env/rate_mbps")[0])


def test_the_miss_rate_is_a_share(run):
    assert 0 < values_of(events(run), "env/miss_rate")[0] < 1


def test_each_validation_has_a_score_and_a_beampattern(run):
    log = events(run)
    assert [event.step for event in log.Scalars("eval/score")] == [0, 256, 512]
    assert len(log.Images("eval/beampattern")) == 3


def test_the_baselines_are_drawn_beside_the_agent(run):
    assert values_of(events(run, "optimum"), "eval/score") == [1, 1, 1]
    assert values_of(events(run, "heuristic"), "eval/rate_mbps")[0] > 450


def test_the_settings_are_shown_in_tensorboard(run):
    assert "_hparams_/session_start_info" in events(run).PluginTagToContent("hparams")


def test_the_final_score_is_the_best_one(run):
    log = events(run)
    assert values_of(log, "final/score")[0] == max(values_of(log, "eval/score"))


def test_a_run_records_how_it_was_made(run):
    record = json.loads((run / "run.json").read_text())
    assert {"format_version", "command", "seed", "versions", "reward_centre"} <= set(record)
    assert agents.load(run).config == agents.TrainConfig.load(run / "config.yaml")


def test_loading_leaves_the_generator_of_torch_alone(run):
    state = torch.get_rng_state()
    agents.load(run)
    assert torch.equal(state, torch.get_rng_state())


@pytest.fixture
def forbid_unpickling(monkeypatch):
    def forbid():
        monkeypatch.setattr(pickle, "loads", None)
        monkeypatch.setattr(cloudpickle, "loads", None)

    return forbid


def test_an_agent_loads_without_unpickling_and_acts_as_when_sb3_loads_it(run, forbid_unpickling):
    algorithm = getattr(stable_baselines3, agents.TrainConfig.load(run / "config.yaml").algorithm.upper())
    sb3_model = algorithm.load(run / "best.zip")
    forbid_unpickling()
    agent = agents.load(run)
    observation, _ = agent.make_env().reset(seed=0)
    expected, _ = sb3_model.predict(observation, deterministic=True)
    np.testing.assert_allclose(agent.predict(observation)[0], expected, atol=1e-6)


def test_a_run_reloads_to_its_best_score(run, forbid_unpickling):
    forbid_unpickling()
    agent = agents.load(run)
    eval_set = evaluation_set_of(agent.config, agent.config.eval_slots, "validation", None)
    validation = Validation(eval_set, agent.config.env.offloading, [], Reference(), IN_PROCESS)
    record = validation.run(to_groups([agent])[0])
    assert score(record, validation.reference) == pytest.approx(max(values_of(events(run), "eval/score")))


class ResumedRun(NamedTuple):
    folder: Path
    total_steps: int
    stopped_at: int
    stopped_checkpoint: Path  # a copy of last.zip from before the run was resumed
    stderr: bytes  # of the stopped command
    exit_status: int


def stop_and_resume(parent, algorithm, total_steps, stop_signal):
    """Send the signal to `jcsmc train` after its first checkpoint, and then resume the run."""
    folder = parent / "run"
    last = folder / "last.zip"
    config = tiny_training(
        algorithm, total_steps=total_steps, checkpoint_every_steps=1024, eval_every_steps=total_steps // 2
    )
    (parent / "config.json").write_text(json.dumps(config))
    with background(*JCSMC, "train", parent / "config.json", "--out", folder, "--workers", 1) as process:
        wait_until(lambda: last.exists() and steps_in(last) > 0)
        process.send_signal(stop_signal)
        stderr = b""
        if stop_signal == signal.SIGINT:
            stderr = process.stderr.read()
        exit_status = process.wait()
    stopped_checkpoint = Path(shutil.copy(last, parent / "stopped.zip"))
    agents.resume(folder, workers=1)
    return ResumedRun(folder, total_steps, steps_in(stopped_checkpoint), stopped_checkpoint, stderr, exit_status)


@pytest.fixture(scope="module")
def killed_sac(tmp_path_factory):
    return stop_and_resume(tmp_path_factory.mktemp("killed"), "sac", 6144, signal.SIGKILL)


@pytest.fixture(scope="module")
def interrupted_ppo(tmp_path_factory):
    return stop_and_resume(tmp_path_factory.mktemp("interrupted"), "ppo", 24576, signal.SIGINT)


@pytest.fixture(params=["killed_sac", "interrupted_ppo"])
def resumed(request):
    return request.getfixturevalue(request.param)


def test_an_interrupted_run_says_how_to_resume(interrupted_ppo):
    assert b"--resume" in interrupted_ppo.stderr
    assert interrupted_ppo.exit_status == 130


def test_a_stopped_run_resumes_to_its_total(resumed):
    assert 0 < resumed.stopped_at < resumed.total_steps
    assert steps_in(resumed.folder / "last.zip") == resumed.total_steps


def test_the_charts_of_a_resumed_run_have_each_step_once(resumed):
    steps = [event.step for event in events(resumed.folder).Scalars("env/reward")]
    assert steps == sorted(set(steps))
    assert steps[0] < resumed.stopped_at < steps[-1] == resumed.total_steps


@pytest.mark.parametrize(("tag", "first", "last"), [("exploration", 0.3, 0.03), ("learning_rate", 1e-3, 1e-4)])
def test_the_schedules_go_on_in_a_resumed_run(resumed, tag, first, last):
    for event in events(resumed.folder).Scalars(f"train/{tag}"):
        share_done = event.step / resumed.total_steps
        assert event.value == pytest.approx(first * (last / first) ** share_done, rel=0.02)


def test_a_resumed_run_keeps_its_replay_buffer(killed_sac):
    before = replay_in(killed_sac.stopped_checkpoint)
    after = replay_in(killed_sac.folder / "last.zip")
    assert len(after) == killed_sac.total_steps // 16
    np.testing.assert_array_equal(after[: len(before)], before)


def test_nothing_overwrites_a_run_unasked(ppo_run):
    before = (ppo_run / "last.zip").read_bytes()
    with pytest.raises(InputError, match="already there"):
        agents.train(tiny_training(), ppo_run)
    with pytest.raises(InputError, match="other files"):
        agents.train(tiny_training(), ppo_run.parent, overwrite=True)
    with pytest.raises(InputError, match="unknown baseline"):
        agents.train(tiny_training(eval_baselines="best"), ppo_run, overwrite=True)
    agents.resume(ppo_run)
    assert (ppo_run / "last.zip").read_bytes() == before


@pytest.fixture(scope="module")
def two_seeds(tmp_path_factory):
    """A folder of two runs that workers have trained, with a function of the user's drawn beside them."""
    rivals = {"mine": lambda scenario, channels: baselines.solve("heuristic", scenario, channels)}
    folder = tmp_path_factory.mktemp("seeds")
    return agents.train(tiny_training(), folder, seeds=[0, 1], eval_policies=rivals, workers=2)


def test_a_seed_repeats_in_a_worker(ppo_run, two_seeds):
    expected = weights_in(ppo_run / "last.zip")
    np.testing.assert_allclose(weights_in(two_seeds / "seed-0" / "last.zip"), expected, atol=1e-6)


def test_another_seed_gives_other_weights(ppo_run, two_seeds):
    assert (weights_in(two_seeds / "seed-1" / "last.zip") != weights_in(ppo_run / "last.zip")).any()


def test_a_folder_of_seeds_is_one_policy(two_seeds):
    assert agents.evaluate([two_seeds], n_slots=10, workers=1).table()["seeds"].item() == 2


def test_overwriting_leaves_no_old_seed_behind(two_seeds):
    with pytest.raises(InputError, match="seed-1 would stay"):
        agents.train(tiny_training(), two_seeds, seeds=[0], overwrite=True)


def test_a_users_function_is_drawn_beside_the_agent(two_seeds):
    scores = values_of(events(two_seeds / "seed-1", "mine"), "eval/score")
    assert scores == values_of(events(two_seeds / "seed-1", "heuristic"), "eval/score")
    assert len(scores) == 3


def test_divergence_is_one_message(tmp_path, monkeypatch):
    monkeypatch.setattr("agents.training.starting.reward_centre", lambda *_: 1e300)
    with pytest.warns(RuntimeWarning, match="overflow|invalid value"), pytest.raises(InputError, match="diverged"):
        agents.train(tiny_training(), tmp_path / "run", workers=1)


def test_a_warm_start_imitates_the_optimum_and_is_labelled(tmp_path):
    config = tiny_training(warm_start_slots=200, hidden_units=[16], learning_rate=1e-6)
    run = agents.train(config, tmp_path / "run", workers=1)
    table = agents.evaluate({"warm": run, "cold": f"{run}:untrained=true"}, n_slots=50, workers=1).table()
    assert table["warm_start"].tolist() == [True, False]
    assert table["score"]["warm"] > table["score"]["cold"]


def test_loading_names_the_difference_of_an_env_that_does_not_fit():
    with pytest.raises(InputError, match="beam is antenna, but it was trained with subspace"):
        agents.load("ppo-partial", gym.make(IDS[0], observation="summary"))


def test_make_env_names_the_difference_of_a_scenario_that_does_not_fit():
    with pytest.raises(InputError, match="n_users is 4, but it was trained with 3"):
        agents.load("ppo-partial").make_env(scenario={"n_users": 4})


def test_an_agent_is_not_evaluated_in_the_other_offloading_mode():
    with pytest.raises(InputError, match="offloading is binary"):
        agents.evaluate(["ppo-partial"], offloading="binary")


def test_an_observation_of_another_shape_is_refused():
    observation, _ = gym.make(IDS[0]).reset()
    with pytest.raises(InputError, match="observation: expected shape"):
        agents.load("ppo-partial").predict(observation)


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("ppo-partial", 0.997),
        ("ppo-binary", 0.99),
        ("sac-partial", 0.994),
        ("sac-binary", 0.985),
        ("ppo-mobile", 0.985),
    ],
)
def test_included_agents_hold_their_scores(name, target):
    table = agents.evaluate([name], n_slots=200, episode_slots=5, workers=1).table()
    assert table["score"][name] >= target


@pytest.mark.parametrize(("name", "key"), [("ppo-imperfect-csi", "rate_share"), ("ppo-bursty", "reward_share")])
def test_included_agents_beat_the_plain_optimum_where_it_is_not_the_best_policy(name, key):
    comparison = agents.evaluate([name, "optimum"], n_slots=400, workers=1)
    assert comparison.difference(name, "optimum")[key] > 0


@pytest.mark.parametrize("name", PRETRAINED)
def test_included_agents_were_made_by_their_presets(name):
    agent = agents.load(name)
    assert agent.command.startswith(f"jcsmc train {name}")
    assert agent.config == agents.TrainConfig.load(name)


@pytest.mark.parametrize("name", PRETRAINED)
def test_included_agents_are_small_sb3_models(name):
    (path,) = model_paths(name)
    algorithm = type(agents.load(name).model)
    assert path.stat().st_size < 1e6
    assert type(algorithm.load(path)) is algorithm


def assert_holds_its_last_learning_rate(path):
    agent = agents.load(path)
    first, last = agent.config.learning_rate
    share_done = min(agent.model.num_timesteps / agent.config.total_steps, 1)
    expected = first * (last / first) ** share_done
    loaded_by_sb3 = type(agent.model).load(path)
    assert agent.model.lr_schedule(1) == pytest.approx(expected)
    assert loaded_by_sb3.lr_schedule(1) == pytest.approx(expected)


def test_a_checkpoint_holds_its_last_learning_rate(ppo_run):
    assert_holds_its_last_learning_rate(ppo_run / "last.zip")


@pytest.mark.parametrize("name", PRETRAINED)
def test_included_agents_hold_their_last_learning_rate(name):
    assert_holds_its_last_learning_rate(model_paths(name)[0])


def test_a_checkpoint_that_is_held_open_does_not_end_the_run(ppo_run, tmp_path, monkeypatch):
    real_replace = Path.replace

    def replace_as_on_windows(draft, path):
        if path.exists() and path.name in ("best.zip", "last.zip"):
            raise PermissionError(errno.EACCES, "Access is denied")
        return real_replace(draft, path)

    monkeypatch.setattr(Path, "replace", replace_as_on_windows)
    monkeypatch.setattr("jcsmc_gym.io.safe._RETRY_WAITS_S", (0,))
    with pytest.warns(UserWarning, match="held open"):
        held = agents.train(tiny_training(), tmp_path / "held", workers=1)
    assert steps_in(held / "last.new.zip") == 512
    np.testing.assert_array_equal(weights_in(held), weights_in(ppo_run))


def test_each_seeds_steps_are_shown_from_the_start_in_a_notebook_too(tmp_path, capsys, monkeypatch, recwarn):
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    config = {"total_steps": 4096, "eval_slots": 2, "eval_every_steps": 4096}
    agents.train(config, tmp_path, seeds=[0, 1], workers=1, progress=True)
    shown = capsys.readouterr().err.split("\r")
    assert "steps of each: 0 0" in shown[1]
    assert "steps of each: 4.10k 4.10k" in shown[-1]
    assert not list(tmp_path.rglob(".steps"))
    assert not [warning for warning in recwarn if "ipywidgets" in str(warning.message)]

import errno
import json
import pickle
import signal
import sys
import zipfile
from pathlib import Path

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
from baselines.evaluation.policies import to_groups
from baselines.evaluation.score import score
from baselines.evaluation.validation import Validation
from baselines.workers.pool import IN_PROCESS
from jcsmc_gym import InputError


def events(run, name="agent"):
    return EventAccumulator(str(run / "tensorboard" / name)).Reload()


def replay_of(path):
    with zipfile.ZipFile(path) as archive, archive.open("replay/observations.npy") as member:
        return np.load(member)


@pytest.mark.parametrize("algorithm", ["ppo", "sac", "td3", "a2c"])
def test_a_run_holds_its_curves_and_reloads_to_its_score(tmp_path, monkeypatch, algorithm):
    run = agents.train(tiny_training(algorithm), tmp_path / "run", workers=1)
    log = events(run)
    for name in ("reward", "bs_rate_mbps", "cloud_rate_mbps", "sensing_sinr_db", "miss_rate", "beam_power_w"):
        assert log.Scalars(f"env/{name}")[-1].step == 512
    tiers = [log.Scalars(f"env/{name}_mbps")[0].value for name in ("bs_rate", "cloud_rate", "rate")]
    assert tiers[0] + tiers[1] == pytest.approx(tiers[2])
    assert 0 < log.Scalars("env/miss_rate")[0].value < 1
    assert [event.step for event in log.Scalars("eval/score")] == [0, 256, 512]
    assert [event.value for event in events(run, "optimum").Scalars("eval/score")] == [1, 1, 1]
    assert events(run, "heuristic").Scalars("eval/rate_mbps")[0].value > 450
    assert len(log.Images("eval/beampattern")) == 3
    assert "_hparams_/session_start_info" in log.PluginTagToContent("hparams")
    best = max(event.value for event in log.Scalars("eval/score"))
    assert log.Scalars("final/score")[0].value == best

    record = json.loads((run / "run.json").read_text())
    assert {"format_version", "command", "seed", "versions", "reward_centre"} <= set(record)
    theirs = getattr(stable_baselines3, algorithm.upper()).load(run / "best.zip")
    for module in (pickle, __import__("cloudpickle")):
        monkeypatch.setattr(module, "loads", None)
    state = torch.get_rng_state()
    agent = agents.load(run)
    assert torch.equal(state, torch.get_rng_state())
    assert agent.config == agents.TrainConfig.load(run / "config.yaml")
    observation = agent.make_env().reset(seed=0)[0]
    np.testing.assert_allclose(
        agent.predict(observation)[0], theirs.predict(observation, deterministic=True)[0], atol=1e-6
    )

    validation = Validation(
        evaluation_set_of(agent.config, agent.config.eval_slots, "validation", None),
        agent.config.env.offloading,
        [],
        IN_PROCESS,
    )
    assert score(validation.run(to_groups([agent])[0]), validation.optimum) == pytest.approx(best)


@pytest.mark.parametrize(("algorithm", "stop"), [("sac", signal.SIGKILL), ("ppo", signal.SIGINT)])
def test_a_killed_run_resumes_to_its_total(tmp_path, algorithm, stop):
    run, total = tmp_path / "run", 6144 if algorithm == "sac" else 24576
    config = tiny_training(algorithm, total_steps=total, checkpoint_every_steps=1024, eval_every_steps=total // 2)
    (tmp_path / "config.json").write_text(json.dumps(config))
    with background(*JCSMC, "train", tmp_path / "config.json", "--out", run, "--workers", 1) as process:
        wait_until(lambda: (run / "last.zip").exists() and read_record(run / "last.zip")[1]["steps"] > 0)
        process.send_signal(stop)
        if stop == signal.SIGINT:
            assert b"--resume" in process.stderr.read()
            assert process.wait() == 130
    stopped_at = read_record(run / "last.zip")[1]["steps"]
    assert 0 < stopped_at < total
    kept = replay_of(run / "last.zip") if algorithm == "sac" else None

    agents.resume(run, workers=1)
    assert read_record(run / "last.zip")[1]["steps"] == total
    steps = [event.step for event in events(run).Scalars("env/reward")]
    assert steps == sorted(set(steps))
    assert steps[0] < stopped_at < steps[-1] == total
    for tag, first, last in (("exploration", 0.3, 0.03), ("learning_rate", 1e-3, 1e-4)):
        for event in events(run).Scalars(f"train/{tag}"):
            assert event.value == pytest.approx(first * (last / first) ** (event.step / total), rel=0.02)
    if kept is not None:
        assert len(replay_of(run / "last.zip")) == total // 16
        np.testing.assert_array_equal(replay_of(run / "last.zip")[: len(kept)], kept)


def test_nothing_overwrites_a_run_unasked_and_a_seed_repeats(tmp_path):
    run = agents.train(tiny_training(), tmp_path / "run", workers=1)
    before, weights = (run / "last.zip").read_bytes(), agents.load(run / "last.zip").model.policy.parameters_to_vector()
    with pytest.raises(InputError, match="already there"):
        agents.train(tiny_training(), run)
    with pytest.raises(InputError, match="other files"):
        agents.train(tiny_training(), tmp_path, overwrite=True)
    with pytest.raises(InputError, match="unknown baseline"):
        agents.train(tiny_training(eval_baselines="best"), run, overwrite=True)
    agents.resume(run)
    assert (run / "last.zip").read_bytes() == before

    group = agents.train(tiny_training(), tmp_path / "group", seeds=[0, 1], workers=2)
    same, other = (
        agents.load(group / f"seed-{seed}" / "last.zip").model.policy.parameters_to_vector() for seed in (0, 1)
    )
    np.testing.assert_allclose(same, weights, atol=1e-6)
    assert (other != weights).any()
    assert agents.evaluate([group], n_slots=10, workers=1).table()["seeds"].item() == 2
    with pytest.raises(InputError, match="seed-1 would stay"):
        agents.train(tiny_training(), group, seeds=[0], overwrite=True)


def test_divergence_is_one_message(tmp_path, monkeypatch):
    monkeypatch.setattr("agents.training.starting.reward_centre", lambda *_: 1e300)
    with pytest.warns(RuntimeWarning), pytest.raises(InputError, match="diverged"):
        agents.train(tiny_training(), tmp_path / "run", workers=1)


def test_a_warm_start_imitates_the_optimum_and_is_labelled(tmp_path):
    config = tiny_training(warm_start_slots=200, hidden_units=[16], learning_rate=1e-6)
    run = agents.train(config, tmp_path / "run", workers=1)
    table = agents.evaluate({"warm": run, "cold": f"{run}:untrained=true"}, n_slots=50, workers=1).table()
    assert table["warm_start"].tolist() == [True, False]
    assert table["score"]["warm"] > table["score"]["cold"]


def test_an_env_that_does_not_fit_is_refused_with_the_difference():
    with pytest.raises(InputError, match="beam is antenna, but it was trained with subspace"):
        agents.load("ppo-partial", gym.make(IDS[0], observation="summary"))
    agent = agents.load("ppo-partial")
    with pytest.raises(InputError, match="n_users is 4, but it was trained with 3"):
        agent.make_env(scenario={"n_users": 4})
    with pytest.raises(InputError, match="offloading is binary"):
        agents.evaluate(["ppo-partial"], offloading="binary")
    with pytest.raises(InputError, match="observation: expected shape"):
        agent.predict(gym.make(IDS[0]).reset()[0])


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
def test_shipped_agents_hold_their_scores(name, target):
    assert agents.evaluate([name], n_slots=200, episode_slots=5, workers=1).table()["score"][name] >= target


def test_shipped_agents_beat_the_plain_optimum_where_it_is_not_the_best_policy():
    for name, key in (("ppo-imperfect-csi", "rate_share"), ("ppo-bursty", "reward_share")):
        assert agents.evaluate([name, "optimum"], n_slots=400, workers=1).difference(name, "optimum")[key] > 0


@pytest.mark.parametrize("name", PRETRAINED)
def test_shipped_agents_are_small_sb3_models_made_by_their_presets(name):
    agent, (path,) = agents.load(name), model_paths(name)
    assert path.stat().st_size < 1e6
    assert agent.command.startswith(f"jcsmc train {name}")
    assert agent.config == agents.TrainConfig.load(name)
    assert type(type(agent.model).load(path)) is type(agent.model)


def test_saved_models_hold_their_last_learning_rate(tmp_path):
    run = agents.train(tiny_training(), tmp_path / "run", workers=1)
    for path in (run / "last.zip", *(model_paths(name)[0] for name in PRETRAINED)):
        agent = agents.load(path)
        first, last = agent.config.learning_rate
        expected = first * (last / first) ** min(agent.model.num_timesteps / agent.config.total_steps, 1)
        for model in (agent.model, type(agent.model).load(path)):
            assert model.lr_schedule(1) == pytest.approx(expected)


def test_a_checkpoint_that_is_held_open_does_not_end_the_run(tmp_path, monkeypatch):
    real = Path.replace

    def as_on_windows(draft, path):
        if path.exists() and path.name in ("best.zip", "last.zip"):
            raise PermissionError(errno.EACCES, "Access is denied")
        return real(draft, path)

    free = agents.train(tiny_training(), tmp_path / "free", workers=1)
    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr("jcsmc_gym.io.safe._RETRY_WAITS_S", (0,))
    with pytest.warns(UserWarning, match="held open"):
        held = agents.train(tiny_training(), tmp_path / "held", workers=1)
    assert read_record(held / "last.new.zip")[1]["steps"] == 512
    np.testing.assert_array_equal(*(agents.load(run).model.policy.parameters_to_vector() for run in (free, held)))


def test_a_users_function_is_drawn_beside_the_agent(tmp_path):
    rivals = {"mine": lambda scenario, channels: baselines.solve("heuristic", scenario, channels)}
    run = agents.train(tiny_training(), tmp_path, seeds=[0, 1], eval_policies=rivals, workers=2) / "seed-1"
    mine, theirs = (
        [event.value for event in events(run, name).Scalars("eval/score")] for name in ("mine", "heuristic")
    )
    assert mine == theirs
    assert len(mine) == 3


def test_each_seeds_steps_are_shown_from_the_start_in_a_notebook_too(tmp_path, capsys, monkeypatch, recwarn):
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    config = {"total_steps": 4096, "eval_slots": 2, "eval_every_steps": 4096}
    agents.train(config, tmp_path, seeds=[0, 1], workers=1, progress=True)
    shown = capsys.readouterr().err.split("\r")
    assert "steps of each: 0 0" in shown[1] and "steps of each: 4.10k 4.10k" in shown[-1]
    assert not list(tmp_path.rglob(".steps")) and not [each for each in recwarn if "ipywidgets" in str(each.message)]

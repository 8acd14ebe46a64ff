"""Learning curves, sweeps that grow and train, finding things, and the examples."""

import re
import runpy
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
import typer
from support import ROOT, tiny_training
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

import agents
import baselines
import jcsmc_gym
from agents.storage.model_files import read_record
from agents.storage.model_paths import PRETRAINED
from jcsmc_cli.main import app
from jcsmc_gym import Family, InputError, Scenario


def test_learning_curves_are_the_runs_own_and_the_report_holds_them(jcsmc, tmp_path):
    agents.train(tiny_training(), "two", seeds=[0, 1], workers=1)
    assert jcsmc("curves", "Ours=two", "--out", "curves")[0] == 0
    assert {path.name for path in (tmp_path / "curves").iterdir()} >= {"learning.png", "learning.pdf"}
    table = pd.read_csv(tmp_path / "curves" / "learning.csv").set_index("series")
    logs = [EventAccumulator(f"two/seed-{seed}/tensorboard/agent").Reload() for seed in (0, 1)]
    scores = 100 * np.array([[event.value for event in log.Scalars("eval/score")] for log in logs])
    ours = table.loc["Ours (2 seeds, range)"]
    assert ours["steps"].tolist() == [0, 256, 512]
    np.testing.assert_allclose(ours[["mean", "low", "high"]].T, [scores.mean(0), scores.min(0), scores.max(0)])
    assert table.loc["optimum", "mean"].tolist() == [100, 100]
    assert table.loc["heuristic", "mean"].between(99, 100).all()

    assert min(logs[0].Tags()["scalars"]).startswith("agent_against_baselines/")
    started = logs[0].PluginTagToContent("hparams")["_hparams_/session_start_info"]
    assert {"scenario.n_users", "clip_range", "algorithm", "beam"} <= set(
        parse_session_start_info_plugin_data(started).hparams
    )
    agents.evaluate(["two"], n_slots=2, workers=1).save("out")
    shutil.rmtree("two")
    jcsmc("report", "out", "--out", "again")
    assert "Learning curves" in (tmp_path / "again" / "report.html").read_text()


def test_more_values_and_draws_extend_a_sweep(tmp_path):
    def swept(folder, values, draws):
        return agents.sweep("n_users", values, ["heuristic"], tmp_path / folder, draws=draws, workers=1)

    swept("grown", [2], 3)
    pd.testing.assert_frame_equal(swept("grown", [1, 2], 5), swept("whole", [1, 2], 5))
    assert len((tmp_path / "grown" / "sweep.jsonl").read_text().splitlines()) == 1 + 2 * 2 * 5


def test_a_sweep_trains_at_each_point_once_and_goes_on_from_there(tmp_path):
    def swept(values, **changes):
        train = {"a/b": tiny_training(scenario="sdma", **changes)}
        return agents.sweep("n_users", values, [], tmp_path, train=train, draws=3, workers=1).set_index(["series", "x"])

    first, run = swept([2]), tmp_path / "runs" / "a_b" / "2"
    written = (run / "last.zip").stat().st_mtime_ns
    table = swept([2, 4])
    assert (run / "last.zip").stat().st_mtime_ns == written
    assert table["mean"]["a/b", 2] == first["mean"]["a/b", 2]
    assert agents.load(run.with_name("4")).config.scenario == Scenario(access="sdma", n_users=4)
    alone = agents.sweep("n_users", [4], {"it": run.with_name("4")}, tmp_path / "alone", draws=3, workers=1)
    assert alone["mean"][0] == table["mean"]["a/b", 4]
    with pytest.raises(InputError, match=r"other settings \(seed"):
        swept([2], seed=1)
    swept([2], total_steps=640)
    assert read_record(run / "last.zip")[1]["steps"] == 640
    with pytest.raises(InputError, match="as many or more"):
        agents.resume(run, total_steps=512)


def test_a_sweep_never_draws_an_agent_for_another_reward_than_it_learnt(tmp_path):
    def swept(price):
        keywords = {"reward": lambda info: -price * info["beam_power_w"], "train": {"it": tiny_training()}}
        return agents.sweep("n_users", [2], [], tmp_path, draws=3, workers=1, **keywords)

    pd.testing.assert_frame_equal(swept(1), swept(1))
    with pytest.raises(InputError, match="code has changed"):
        swept(2)


def test_the_version_and_every_name_can_be_found(jcsmc):
    assert jcsmc("--version") == (0, f"jcsmc-gym {jcsmc_gym.__version__}\n")
    assert jcsmc("train", "-h") == jcsmc("train", "--help")
    listed = jcsmc("list")[1]
    presets = [*Scenario.presets(), *Family.presets(), *agents.TrainConfig.presets()]
    for name in [*presets, *PRETRAINED, *baselines.SOLVERS, "max-weight", *Scenario.model_fields]:
        assert re.search(rf"^ *{name} +\S+ +\S+", listed, re.MULTILINE), name
    assert all(agents.TrainConfig.about(name).endswith(".") for name in agents.TrainConfig.presets())
    assert "wmmse" not in jcsmc("list", "scenarios")[1]


def test_help_shows_the_default_of_every_option_that_takes_one_value():
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            if option.param_type_name == "option" and not (option.is_flag or option.multiple or option.required):
                assert option.default is not None or isinstance(option.show_default, str), (name, option.name)


@pytest.mark.parametrize(
    ("arguments", "flag"),
    [
        ("evaluate heuristic --slots 0", "--slots"),
        ("evaluate heuristic --episode-slots 0", "--episode-slots"),
        ("evaluate wmmse --offloading binary", "--offloading"),
        ("evaluate heuristic --set n_users=0", "--set n_users="),
        ("evaluate heuristc", "jcsmc list"),
        ("evaluate heuristic --scenario wide", "--family"),
        ("train --steps 0", "--steps"),
        ("train --set scenario.n_users=0", "--set scenario.n_users="),
        ("train --set hyperparameters.gamma=2", "--set hyperparameters.gamma="),
        ("sweep n_users heuristic --values 2 --draws 0", "--draws"),
    ],
)
def test_an_error_names_the_flag_that_mends_it(jcsmc, arguments, flag):
    assert flag in jcsmc(*arguments.split())[0]


def test_the_tutorial_runs_shortened(jcsmc, tmp_path):
    shutil.copytree(ROOT / "examples" / "tutorial", tmp_path, dirs_exist_ok=True)
    page, config = (ROOT / "docs" / "tutorial.md").read_text("utf-8"), tmp_path / "agent.yaml"
    files = re.findall(r"```(?:yaml|py)\n(.*?)```", page, re.DOTALL)
    for shown, name in zip(files, ("scenario.yaml", "idea.py", "agent.yaml"), strict=True):
        assert set(shown.splitlines()) <= set((tmp_path / name).read_text().splitlines())
    config.write_text(config.read_text().replace("6e5", "8192").replace("eval_slots: 100", "eval_slots: 4"))
    short = {
        "--slots 200": "--slots 4",
        "--draws 100": "--draws 3",
        "27,30,33,36": "27,30",
        "--workers 2": "--workers 1",
    }
    for command in re.findall(r"```bash\njcsmc (.*)\n```", page):
        for long, brief in short.items():
            command = command.replace(long, brief)
        assert jcsmc(*shlex.split(command))[0] == 0, command
    assert "Reward" in (tmp_path / "paper" / "table" / "table.tex").read_text()
    assert len(list(tmp_path.glob("paper/*/*.pdf"))) == 2
    assert set(pd.read_csv(tmp_path / "paper" / "sweep" / "sweep.csv")["metric"]) == {"reward"}


@pytest.mark.parametrize("name", ["offloading_only", "own_network"])
def test_the_examples_run_shortened(name, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [name, "200"])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(r"heuristic +0\.9", capsys.readouterr().out)

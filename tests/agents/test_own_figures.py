"""Learning curves, sweeps that grow and train, finding things, and the examples."""

import re
import runpy
import shlex
import shutil
from pathlib import Path
from typing import NamedTuple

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


@pytest.fixture(scope="module")
def two_seeds(tmp_path_factory):
    """A folder of two runs, which tests only read."""
    return agents.train(tiny_training(), tmp_path_factory.mktemp("seeds"), seeds=[0, 1], workers=1)


def agent_events(run):
    return EventAccumulator(str(run / "tensorboard" / "agent")).Reload()


def test_learning_curves_are_the_runs_own(two_seeds, jcsmc, tmp_path):
    assert jcsmc("curves", f"Ours={two_seeds}", "--out", "curves")[0] == 0
    assert {path.name for path in (tmp_path / "curves").iterdir()} >= {"learning.png", "learning.pdf"}
    table = pd.read_csv(tmp_path / "curves" / "learning.csv").set_index("series")

    scores = []
    for seed in (0, 1):
        events = agent_events(two_seeds / f"seed-{seed}").Scalars("eval/score")
        scores.append([100 * event.value for event in events])
    ours = table.loc["Ours (2 seeds, range)"]
    assert ours["steps"].tolist() == [0, 256, 512]
    np.testing.assert_allclose(ours["mean"], np.mean(scores, axis=0))
    np.testing.assert_allclose(ours["low"], np.min(scores, axis=0))
    np.testing.assert_allclose(ours["high"], np.max(scores, axis=0))
    assert table.loc["optimum", "mean"].tolist() == [100, 100]
    assert table.loc["heuristic", "mean"].between(99, 100).all()


def test_tensorboard_opens_on_the_comparison_with_the_baselines(two_seeds):
    tags = agent_events(two_seeds / "seed-0").Tags()["scalars"]
    assert min(tags).startswith("agent_against_baselines/")


def test_hparams_has_the_scenario_the_algorithm_and_the_env(two_seeds):
    session_start = agent_events(two_seeds / "seed-0").PluginTagToContent("hparams")["_hparams_/session_start_info"]
    shown = parse_session_start_info_plugin_data(session_start).hparams
    assert {"scenario.n_users", "clip_range", "algorithm", "beam"} <= set(shown)


def test_the_report_holds_the_learning_curves_once_the_runs_are_gone(two_seeds, jcsmc, tmp_path):
    shutil.copytree(two_seeds, "two")
    agents.evaluate(["two"], n_slots=2, workers=1).save("out")
    shutil.rmtree("two")
    jcsmc("report", "out", "--out", "again")
    assert "Learning curves" in (tmp_path / "again" / "report.html").read_text()


def test_more_values_and_draws_extend_a_sweep(tmp_path):
    def swept(folder, values, draws):
        return agents.sweep("n_users", values, ["heuristic"], tmp_path / folder, draws=draws, workers=1)

    swept("grown", [2], 3)
    pd.testing.assert_frame_equal(swept("grown", [1, 2], 5), swept("whole", [1, 2], 5))
    lines = (tmp_path / "grown" / "sweep.jsonl").read_text().splitlines()
    assert len(lines) == 1 + 2 * 2 * 5  # the settings, then each draw of two policies at two values


def sweep_training(folder, values, **changes):
    """The means of a sweep over the users that trains an agent at each value, by value."""
    train = {"a/b": tiny_training(scenario="sdma", **changes)}
    table = agents.sweep("n_users", values, [], folder, train=train, draws=3, workers=1)
    return table.set_index(["series", "x"])["mean"]["a/b"]


class GrownSweep(NamedTuple):
    """A sweep that trained at 2 users, and was then called again for 2 and 4."""

    folder: Path
    first_means: pd.Series
    first_written_ns: int  # when the checkpoint for 2 users was written by the first call
    means: pd.Series


def run_at(folder, n_users):
    return folder / "runs" / "a_b" / str(n_users)


@pytest.fixture(scope="module")
def grown_sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    first_means = sweep_training(folder, [2])
    first_written_ns = (run_at(folder, 2) / "last.zip").stat().st_mtime_ns
    return GrownSweep(folder, first_means, first_written_ns, sweep_training(folder, [2, 4]))


def test_a_sweep_trains_at_each_value_once(grown_sweep):
    assert (run_at(grown_sweep.folder, 2) / "last.zip").stat().st_mtime_ns == grown_sweep.first_written_ns
    assert grown_sweep.means[2] == grown_sweep.first_means[2]


def test_a_sweep_trains_in_the_scenario_of_each_value(grown_sweep):
    assert agents.load(run_at(grown_sweep.folder, 4)).config.scenario == Scenario(access="sdma", n_users=4)


def test_a_sweep_draws_the_agent_that_it_has_trained(grown_sweep, tmp_path):
    alone = agents.sweep("n_users", [4], {"it": run_at(grown_sweep.folder, 4)}, tmp_path, draws=3, workers=1)
    assert alone["mean"][0] == grown_sweep.means[4]


def test_a_sweep_refuses_runs_of_other_settings(grown_sweep):
    with pytest.raises(InputError, match=r"other settings \(seed"):
        sweep_training(grown_sweep.folder, [2], seed=1)


def test_more_steps_extend_the_runs_of_a_sweep(grown_sweep, tmp_path):
    folder = shutil.copytree(grown_sweep.folder, tmp_path / "copy")
    with pytest.warns(UserWarning, match="so drawn again"):
        sweep_training(folder, [2], total_steps=640)
    _, record = read_record(run_at(folder, 2) / "last.zip")
    assert record["steps"] == 640
    with pytest.raises(InputError, match="as many or more"):
        agents.resume(run_at(folder, 2), total_steps=512)


@pytest.mark.filterwarnings("ignore:No baseline here optimises")
def test_a_sweep_never_draws_an_agent_for_another_reward_than_it_learnt(tmp_path):
    def swept(price):
        return agents.sweep(
            "n_users",
            [2],
            [],
            tmp_path,
            train={"it": tiny_training()},
            reward=lambda info: -price * info["beam_power_w"],
            draws=3,
            workers=1,
        )

    pd.testing.assert_frame_equal(swept(1), swept(1))
    with pytest.raises(InputError, match="code has changed"):
        swept(2)


def test_the_command_shows_its_version(jcsmc):
    assert jcsmc("--version") == (0, f"jcsmc-gym {jcsmc_gym.__version__}\n")


def test_help_has_a_short_flag(jcsmc):
    assert jcsmc("train", "-h") == jcsmc("train", "--help")


def test_every_name_is_listed_with_a_description(jcsmc):
    _, listed = jcsmc("list")
    presets = [*Scenario.presets(), *Family.presets(), *agents.TrainConfig.presets()]
    for name in [*presets, *PRETRAINED, *baselines.SOLVERS, "max-weight", *Scenario.model_fields]:
        assert re.search(rf"^ *{name} +\S+ +\S+", listed, re.MULTILINE), name


def test_each_training_preset_is_described_in_a_whole_sentence():
    for name in agents.TrainConfig.presets():
        assert agents.TrainConfig.about(name).endswith(".")


def test_the_list_can_be_limited_to_one_kind(jcsmc):
    _, listed = jcsmc("list", "scenarios")
    assert "wmmse" not in listed


def test_help_shows_the_default_of_every_option_that_takes_one_value():
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            if option.param_type_name != "option" or option.is_flag or option.multiple or option.required:
                continue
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
    message, _ = jcsmc(*arguments.split())
    assert flag in message


TUTORIAL_FOLDER = ROOT / "examples" / "tutorial"
TUTORIAL_PAGE = ROOT / "docs" / "tutorial.md"


def test_the_tutorial_shows_its_own_files():
    blocks = re.findall(r"```(?:yaml|py)\n(.*?)```", TUTORIAL_PAGE.read_text("utf-8"), re.DOTALL)
    for shown, name in zip(blocks, ("scenario.yaml", "idea.py", "agent.yaml"), strict=True):
        assert set(shown.splitlines()) <= set((TUTORIAL_FOLDER / name).read_text().splitlines())


def test_the_tutorial_runs_shortened(jcsmc, tmp_path):
    shutil.copytree(TUTORIAL_FOLDER, tmp_path, dirs_exist_ok=True)
    config = tmp_path / "agent.yaml"
    config.write_text(config.read_text().replace("6e5", "8192").replace("eval_slots: 100", "eval_slots: 4"))
    shortenings = {
        "--slots 200": "--slots 4",
        "--draws 100": "--draws 3",
        "27,30,33,36": "27,30",
        "--workers 2": "--workers 1",
    }
    for command in re.findall(r"```bash\njcsmc (.*)\n```", TUTORIAL_PAGE.read_text("utf-8")):
        for long, short in shortenings.items():
            command = command.replace(long, short)
        assert jcsmc(*shlex.split(command))[0] == 0, command
    assert "Reward" in (tmp_path / "paper" / "table" / "table.tex").read_text()
    assert len(list(tmp_path.glob("paper/*/*.pdf"))) == 2
    assert set(pd.read_csv(tmp_path / "paper" / "sweep" / "sweep.csv")["metric"]) == {"reward"}


@pytest.mark.parametrize("name", ["offloading_only", "own_network"])
def test_the_examples_run_shortened(name, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [name, "200"])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(r"heuristic +0\.9", capsys.readouterr().out)

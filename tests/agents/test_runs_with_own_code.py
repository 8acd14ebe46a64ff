"""A run stores only the names of a user's code, and says what it needs to be loaded."""

import json
import shutil
import sys
import zipfile
from contextlib import redirect_stdout
from io import StringIO

import pytest
from own_functions import Mine, Net, cloud_only, flat
from support import ROOT, tiny_training

import agents
from agents.storage.model_files import read_record
from jcsmc_cli.main import main
from jcsmc_gym import InputError
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.user_code import load_module


@pytest.fixture
def modules(tmp_path, monkeypatch):
    """The modules a.py and b.py, whose `reward` returns 0 and 1."""
    monkeypatch.setattr("sys.path", sys.path.copy())
    loaded = []
    for value, name in enumerate(["a.py", "b.py"]):
        (tmp_path / name).write_text(f"import numpy\nPRICE = 1\nreward = lambda info: {value}")
        loaded.append(load_module(str(tmp_path / name)))
    return loaded


def test_a_stored_name_finds_its_own_file(modules):
    assert CallableRef("b.py:reward").found_in(modules).value(None) == 1


def test_a_stored_name_finds_a_renamed_file(modules):
    assert CallableRef("c.py:reward").found_in(modules[:1]).name == "a.py:reward"


def test_a_stored_name_that_fits_several_files_is_refused(modules):
    with pytest.raises(InputError, match="could be any of"):
        CallableRef("c.py:reward").found_in(modules)


@pytest.mark.parametrize("name", ["numpy.sum", "PRICE", "reward.__class__"])
def test_a_stored_name_finds_only_what_the_file_defines_as_code(modules, name):
    assert CallableRef(f"a.py:{name}").found_in(modules).value is None


TRAIN_COMMAND = (
    "jcsmc train tiny.json --reward idea.py:cloud_only --channels idea.py:flat --algorithm idea.py:Mine "
    "--policy idea.py:Net --set hyperparameters.depth=3 --set policy_kwargs.ortho_init=false --out run --workers 1"
)


@pytest.fixture(scope="module")
def trained_folder(tmp_path_factory):
    """A folder with idea.py, the run that the command has trained with it, and what it printed in printed.txt."""
    folder = tmp_path_factory.mktemp("own-code")
    shutil.copy(ROOT / "tests" / "own_functions.py", folder / "idea.py")
    (folder / "tiny.json").write_text(json.dumps(tiny_training()))
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(StringIO()) as printed:
        patch.chdir(folder)
        patch.setattr("sys.argv", TRAIN_COMMAND.split())
        with pytest.raises(SystemExit) as stop:
            main()
    assert stop.value.code == 0
    (folder / "printed.txt").write_text(printed.getvalue(), "utf-8")
    return folder


@pytest.fixture
def jcsmc_beside_run(jcsmc, trained_folder, tmp_path):
    """The command, in a copy of `trained_folder`."""
    shutil.copytree(trained_folder, tmp_path, dirs_exist_ok=True)
    return jcsmc


def test_training_names_the_algorithm_and_the_code_that_the_run_needs(trained_folder):
    printed = (trained_folder / "printed.txt").read_text("utf-8")
    assert printed.startswith("Training Mine on paper")
    assert printed.endswith("--code idea.py\n")


def test_a_model_file_holds_neither_a_path_nor_the_networks_class(trained_folder):
    model_file = trained_folder / "run" / "best.zip"
    _, record = read_record(model_file)
    with zipfile.ZipFile(model_file) as archive:
        sb3_data = json.loads(archive.read("data"))
    assert str(trained_folder) not in json.dumps(record["config"])
    assert "policy_class" not in sb3_data


def leave_a_trace_when_run(folder):
    """Returns the file that running idea.py makes from now on."""
    with (folder / "idea.py").open("a") as file:
        file.write("open('ran', 'w').close()")
    return folder / "ran"


@pytest.mark.parametrize(
    "command", ["evaluate run", "train --resume run", "train run/config.yaml", "sweep kappa run --values 1e-32"]
)
def test_a_command_says_in_one_line_what_code_it_needs_and_runs_none(jcsmc_beside_run, tmp_path, command):
    trace = leave_a_trace_when_run(tmp_path)
    error, _ = jcsmc_beside_run(*command.split())
    assert "idea.py:Mine as algorithm" in error
    assert "--code idea.py" in error
    assert "\n" not in error
    assert not trace.exists()


@pytest.mark.usefixtures("jcsmc_beside_run")
def test_loading_says_what_code_it_needs_and_runs_none(tmp_path):
    trace = leave_a_trace_when_run(tmp_path)
    with pytest.raises(InputError, match="cloud_only as env"):
        agents.load("run")
    assert not trace.exists()


def test_a_run_resumes_with_its_code_and_keeps_its_settings(jcsmc_beside_run):
    status, _ = jcsmc_beside_run("train", "--resume", "run", "--steps", 768, "--code", "idea.py", "--workers", 1)
    assert status == 0
    model = agents.load("run/last.zip", code=[cloud_only, flat, Mine, Net]).model
    assert model.num_timesteps == 768
    assert model.depth == 3
    assert model.gamma == 0
    assert not model.policy.ortho_init
    assert model.learning_rate == pytest.approx(1e-4)


def test_a_run_is_evaluated_with_its_reward_and_its_channels(jcsmc_beside_run):
    _, printed = jcsmc_beside_run("evaluate", "run", "heuristic", "--code", "idea.py", "--slots", 10, "--workers", 1)
    assert "drawn by idea.py:flat" in printed
    assert "The reward is idea.py:cloud_only" in printed


def test_solve_takes_a_channel_function(jcsmc_beside_run):
    status, _ = jcsmc_beside_run("solve", "--channels", "idea.py:flat")
    assert status == 0


def test_a_run_can_be_scored_without_its_reward_if_that_is_asked_for(tmp_path):
    run = agents.train(tiny_training(env={"reward": cloud_only}, channels=flat), tmp_path, workers=1)
    with pytest.raises(InputError, match="--channels drawn"):
        agents.evaluate([run], reward="default")
    text = agents.evaluate([run], reward="default", channels="drawn", n_slots=2, workers=1).caption
    assert "drawn from the scenario" in text
    assert "cloud_only" not in text

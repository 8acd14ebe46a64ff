"""The commands print what they should, and turn bad input into one line."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest
from support import DATA, JCSMC, OWN_FUNCTION, tiny_training

import agents
from jcsmc_cli.tables import show
from jcsmc_gym import user_code

SOLVE = ("solve", "wmmse:tolerance=1e-2", "--scenario", "sdma", "--set", "n_users=2", "--bound")


@pytest.fixture
def solved(jcsmc):
    _, printed = jcsmc(*SOLVE, "--json")
    return json.loads(printed)


def test_solve_takes_the_changed_scenario(solved):
    assert len(solved["bs_share"]) == 2


def test_the_history_of_solve_ends_at_its_rate(solved):
    assert solved["history_mbps"][-1] == pytest.approx(solved["rate_mbps"])


def test_the_bound_of_solve_is_above_its_rate(solved):
    assert solved["rate_mbps"] < solved["upper_bound_mbps"]


def test_solve_prints_the_same_rate_readably_and_as_json(jcsmc, solved):
    _, printed = jcsmc(*SOLVE)
    assert f"{solved['rate_mbps']:.2f} Mbit/s" in printed


def test_a_trained_run_brings_its_scenario_to_evaluate(jcsmc, tmp_path):
    (tmp_path / "tiny.json").write_text(json.dumps(tiny_training()))
    status, _ = jcsmc("train", "tiny.json", "--out", "my run", "--set", "scenario.n_users=2", "--workers", 1)
    assert status == 0
    status, _ = jcsmc("evaluate", "my run", "heuristic", "--slots", 10, "--out", "out", "--workers", 1)
    assert status == 0
    results = json.loads((tmp_path / "out" / "results.json").read_text())
    assert results["scenario"]["n_users"] == 2


def test_report_prints_what_evaluate_printed(jcsmc):
    _, evaluated = jcsmc("evaluate", "ppo-partial", "heuristic", "--slots", 10, "--out", "out", "--workers", 1)
    _, reported = jcsmc("report", "out")
    assert "heuristic" in reported
    assert evaluated.startswith(reported)


def test_evaluate_replaces_no_results_unasked(jcsmc, tmp_path):
    shutil.copytree(DATA / "format-4", tmp_path / "out")
    error, _ = jcsmc("evaluate", "heuristic", "--out", "out")
    assert "--overwrite" in error


@pytest.mark.parametrize(("command", "lengths"), [("evaluate", "else 10, or 1 in a family;"), ("sweep", "else 1;")])
def test_the_help_gives_the_default_lengths_of_episodes(jcsmc, command, lengths):
    _, printed = jcsmc(command, "--help")
    in_one_line = " ".join(printed.split())
    assert f"100 where slots are linked, {lengths}" in in_one_line


def test_a_dataset_brings_its_scenario(jcsmc):
    jcsmc("dataset", "d.mat", "--slots", 3, "--scenario", "overloaded", "--workers", 1)
    _, printed = jcsmc("solve", "--channels", "d.mat", "--slot", 2, "--json")
    assert len(json.loads(printed)["bs_share"]) == 6


def test_sweep_prints_its_table(jcsmc):
    _, printed = jcsmc("sweep", "n_users", "heuristic", "--values", "1,2", "--draws", 3, "--workers", 1)
    assert "optimum, partial" in printed


def test_tune_prints_the_best_setting(jcsmc):
    _, printed = jcsmc("tune", "heuristic", "--slots", 5, "--workers", 1)
    assert "Best: heuristic:margin_db=0\n" in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve --set n_user=2", "did you mean 'n_users'"),
        ("solve --set n_users", "expected key=value"),
        ("solve --scenario none.yaml", "none.yaml: no such file"),
        ("solve --seed -1", "seed"),
        ("solve --layout NKT", "expected --channels"),
        (f"solve --channels {DATA / 'octave.mat'} --slot 99", "--slot"),
        ("train ppo-partal", "did you mean 'ppo-partial'"),
        ("train --steps 1,5", "total_steps"),
        ("train --seeds 0,0", "seeds"),
        ("train --resume .", "not a run folder"),
        ("train --resume . --seed 5", "own settings"),
        ("evaluate heuristic --slots 0", "n_slots"),
        ("evaluate heuristic --workers 0", "workers"),
        ("evaluate none.py:fn", "none.py: no such file"),
        ("evaluate heuristic:binary", "heuristic:offloading=binary"),
        ("evaluate none.py", "none.py:my_function"),
        ("evaluate none:fn", "no module named 'none'"),
        ("evaluate json:dump_s", "did you mean 'dumps'"),
        ("evaluate json:dumps", "function of (scenario, channels)"),
        ("evaluate a=random a=heuristic", "own name"),
        ("evaluate random --split 70,10,20", "expected --channels"),
        (f"evaluate random --channels {DATA / 'octave.mat'} --split 70,10", "split: expected shares"),
        ("reproduce feasability", "did you mean 'feasibility'"),
        ("sweep power heuristic --values 1", "unknown key 'power'"),
        ("sweep n_users heuristic --values 2,2.0", "each once"),
        ("train --set n_users=4", "did you mean 'scenario.n_users'"),
        ("train --set beam=subspace", "did you mean 'env.beam'"),
        ("train --set gamma=0.9", "did you mean 'hyperparameters.gamma'"),
        ("evaluate random --set scenario.n_users=4", "did you mean 'n_users'"),
        ("evaluate random --set arrival_mbps=4", "did you mean 'queue.arrival_mbps'"),
        ("dataset d.csv", ".npz or .mat"),
    ],
)
def test_bad_input_gives_one_message(jcsmc, arguments, message):
    error, _ = jcsmc(*arguments.split())
    assert error.startswith("Error: ")
    assert message in error
    assert "\n" not in error


def test_an_error_exits_non_zero_without_a_traceback():
    result = subprocess.run([*JCSMC, "solve", "--set", "kappa=1,5"], capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.startswith("Error: kappa:")
    assert result.stderr.count("\n") == 1


def test_a_cp1252_stream_takes_any_text(tmp_path):
    def printed(*arguments):
        environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
        return subprocess.check_output([*JCSMC, *arguments], cwd=tmp_path, env=environment).decode("cp1252")

    assert "kappa" in printed("list")
    assert r"\u03b5-greedy" in printed("evaluate", "ε-greedy=heuristic", "--slots", "3", "--out", "out")
    assert agents.Comparison.load(tmp_path / "out").table().index.item() == "ε-greedy"


def test_results_are_saved_even_if_printing_fails(jcsmc, tmp_path, monkeypatch):
    def closed(*_, **__):
        raise OSError("the terminal has gone")

    monkeypatch.setattr("jcsmc_cli.compare.show", closed)
    error, _ = jcsmc("evaluate", "heuristic", "--slots", 3, "--out", "out")
    assert "terminal" in error
    assert agents.Comparison.load(tmp_path / "out").n_slots == 3


def test_the_hint_for_a_notebooks_code_can_be_followed(jcsmc, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    source = "def save_energy(info):\n    return -info['beam_power_w']"
    cell = {"__name__": "__main__"}
    exec(source, cell)
    monkeypatch.delattr(sys.modules["__main__"], "__file__", raising=False)
    agents.train(tiny_training(env={"reward": cell["save_energy"]}, total_steps=128), "run", workers=1)
    error, _ = jcsmc("evaluate", "run")
    assert "copy save_energy into a file such as my_code.py and add --code my_code.py" in error
    (tmp_path / "my_code.py").write_text(source)
    status, _ = jcsmc("evaluate", "run", "--code", "my_code.py", "--slots", 3)
    assert status == 0


@pytest.fixture(scope="module")
def own_policies_folder(tmp_path_factory):
    """A folder in which the command has compared the user's functions, baselines and a run, in two workers."""
    pytest.importorskip("torch")  # for the run
    folder = tmp_path_factory.mktemp("own-policies")
    (folder / "code").mkdir()
    (folder / "code" / "rules.py").write_text(OWN_FUNCTION)
    (folder / "code" / "mine.py").write_text("from rules import half")
    (folder / "module.py").write_text(OWN_FUNCTION)
    shutil.copytree(DATA / "format-1" / "run", folder / "lr=1")
    policies = [
        "code/mine.py:half",
        "Ours: K=3=module:half",
        "Safe=heuristic:margin_db=2",
        "heuristic:margin_db=1",
        "lr=1",
    ]
    command = [*JCSMC, "evaluate", *policies, "--slots", "20", "--workers", "2", "--out", "out"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder


def test_labels_on_the_command_line(own_policies_folder):
    table = agents.Comparison.load(own_policies_folder / "out").table()
    assert list(table.index) == ["code/mine.py:half", "Ours: K=3", "Safe", "heuristic:margin_db=1", "lr=1"]


def test_own_functions_on_the_command_line_score_as_in_python(own_policies_folder, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    scores = agents.Comparison.load(own_policies_folder / "out").table()["score"]
    function = user_code.load(f"{own_policies_folder / 'module.py'}:half")
    expected = agents.evaluate([function], n_slots=20, workers=1).table()["score"].item()
    assert scores["code/mine.py:half"] == expected
    assert scores["Ours: K=3"] == expected


@pytest.mark.parametrize("command", ["train ppo-partial", "evaluate heuristic"])
def test_another_package_named_agents_is_one_line(tmp_path, command):
    (tmp_path / "agents").mkdir()
    (tmp_path / "agents" / "__init__.py").touch()
    result = subprocess.run([*JCSMC, *command.split()], cwd=tmp_path, capture_output=True, text=True)
    assert result.stderr.startswith("Error: another package named 'agents'")
    assert result.stderr.count("\n") == 1


def test_two_files_never_share_a_neighbour_of_the_same_name(tmp_path, jcsmc, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    for folder in (tmp_path / "v1", tmp_path / "v2"):
        folder.mkdir()
        (folder / "solver.py").write_text("def fn(scenario, channels):\n    import shared_name")
        (folder / "shared_name.py").touch()
    error, _ = jcsmc("evaluate", "v1/solver.py:fn", "v2/solver.py:fn")
    assert "imports shared_name, but would get" in error


def test_a_wide_table_is_split_to_fit_the_terminal(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "60")
    values = [f"{index}.000 [0.000, 9.000]" for index in range(9)]
    show([["Policy", *"abcdefghi"], ["mine", *values]])
    printed = re.sub(r"\x1b\[\d+m", "", capsys.readouterr().out)
    assert all(len(line) <= 60 for line in printed.splitlines())
    assert printed.count("mine") == 3
    assert all(f"{index}.000" in printed for index in range(9))

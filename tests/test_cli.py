import json
import subprocess

import pytest
from support import DATA, JCSMC, tiny_training


def test_solve_prints_the_same_slot_readably_and_as_json(jcsmc):
    arguments = ("solve", "wmmse:tolerance=1e-2", "--scenario", "sdma", "--set", "n_users=2", "--bound")
    result = json.loads(jcsmc(*arguments, "--json")[1])
    assert len(result["bs_share"]) == 2
    assert result["history_mbps"][-1] == pytest.approx(result["rate_mbps"])
    assert result["rate_mbps"] < result["upper_bound_mbps"]
    assert f"{result['rate_mbps']:.2f} Mbit/s" in jcsmc(*arguments)[1]


def test_train_evaluate_and_report(jcsmc, tmp_path):
    (tmp_path / "tiny.json").write_text(json.dumps(tiny_training()))
    assert jcsmc("train", "tiny.json", "--out", "my run", "--set", "scenario.n_users=2", "--workers", 1)[0] == 0
    status, table = jcsmc("evaluate", "my run", "heuristic", "--slots", 10, "--out", "out", "--workers", 1)
    assert status == 0
    assert json.loads((tmp_path / "out" / "results.json").read_text())["scenario"]["n_users"] == 2
    assert table.startswith(jcsmc("report", "out")[1])
    assert "--overwrite" in jcsmc("evaluate", "heuristic", "--out", "out")[0]


def test_a_dataset_brings_its_scenario(jcsmc):
    jcsmc("dataset", "d.mat", "--slots", 3, "--scenario", "overloaded", "--workers", 1)
    assert len(json.loads(jcsmc("solve", "--channels", "d.mat", "--slot", 2, "--json")[1])["bs_share"]) == 6


def test_sweep_and_tune_print_their_tables(jcsmc):
    assert (
        "optimum, partial" in jcsmc("sweep", "n_users", "heuristic", "--values", "1,2", "--draws", 3, "--workers", 1)[1]
    )
    assert "Best: heuristic:margin_db=0\n" in jcsmc("tune", "heuristic", "--slots", 5, "--workers", 1)[1]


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
        ("train --resume . --steps 5", "own settings"),
        ("evaluate heuristic --slots 0", "n_slots"),
        ("evaluate heuristic --workers 0", "workers"),
        ("reproduce feasability", "did you mean 'feasibility'"),
        ("sweep power heuristic --values 1", "unknown key 'power'"),
        ("sweep n_users heuristic --values 2,2.0", "each once"),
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

"""A line break in a label or a heading stays inside its cell."""

import csv

import pandas as pd
import pytest

import agents
from jcsmc_gym.io.tables import on_one_line, write_csv
from jcsmc_gym.io.versions import FORMAT_VERSIONS

BREAKS = ["\n", "\r", "\r\n", "\v", "\f", "\x1c", "\x1d", "\x1e", "\x85", "\u2028", "\u2029"]
VERSION = str(FORMAT_VERSIONS["sweep"])


@pytest.mark.parametrize("place", ["heading", "label"])
@pytest.mark.parametrize("line_break", [*BREAKS, "".join(BREAKS)], ids=ascii)
def test_a_line_break_is_quoted(tmp_path, line_break, place):
    texts = {"heading": "policy", "label": "mine", place: f"a{line_break}=1+1"}
    write_csv(tmp_path / "table.csv", pd.DataFrame({texts["heading"]: [texts["label"]], "rate": [1.5]}), "sweep")

    lines = (tmp_path / "table.csv").read_bytes().decode().splitlines(keepends=True)
    assert list(csv.reader(lines)) == [[texts["heading"], "rate", "format_version"], [texts["label"], "1.5", VERSION]]


def test_a_table_without_line_breaks_has_no_quotes(tmp_path):
    write_csv(tmp_path / "table.csv", pd.DataFrame({"policy": ["mine"], "rate": [1.5]}), "sweep")
    assert (tmp_path / "table.csv").read_bytes().decode() == f"policy,rate,format_version\nmine,1.5,{VERSION}\n"


@pytest.mark.parametrize("line_break", BREAKS, ids=ascii)
def test_text_can_be_put_on_one_line(line_break):
    assert on_one_line(f"a{line_break}b") == "a" + " " * len(line_break) + "b"


def test_a_label_stays_in_its_row_of_the_latex_table(tmp_path):
    label = f"a{''.join(BREAKS)}b"
    agents.evaluate({label: "heuristic"}, n_slots=2, workers=1).save(tmp_path)
    lines = (tmp_path / "table.tex").read_bytes().decode().splitlines()
    (row,) = [line for line in lines if "partial &" in line]
    assert row.split()[:2] == ["{}a", "b"]

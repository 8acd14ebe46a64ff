"""A line break in a label or a heading stays inside its cell."""

import csv

import pandas as pd
import pytest

import agents
from jcsmc_gym.io.tables import on_one_line, write_csv
from jcsmc_gym.io.versions import FORMAT_VERSIONS

BREAKS = ["\n", "\r", "\r\n", "\v", "\f", "\x1c", "\x1d", "\x1e", "\x85", "\u2028", "\u2029"]
ALL_BREAKS = "".join(BREAKS)
VERSION = str(FORMAT_VERSIONS["sweep"])


def csv_text(folder, heading, label):
    """What `write_csv` makes of a table with one row, which has a label and a rate."""
    table = pd.DataFrame({heading: [label], "rate": [1.5]})
    write_csv(folder / "table.csv", table, "sweep")
    return (folder / "table.csv").read_bytes().decode()


def rows_of(text):
    """The rows as a reader sees them that ends a line at every kind of line break."""
    return list(csv.reader(text.splitlines(keepends=True)))


@pytest.mark.parametrize("line_break", [*BREAKS, ALL_BREAKS], ids=ascii)
def test_a_line_break_in_a_heading_is_quoted(tmp_path, line_break):
    heading = f"a{line_break}=1+1"
    text = csv_text(tmp_path, heading, "mine")
    assert rows_of(text) == [[heading, "rate", "format_version"], ["mine", "1.5", VERSION]]


@pytest.mark.parametrize("line_break", [*BREAKS, ALL_BREAKS], ids=ascii)
def test_a_line_break_in_a_label_is_quoted(tmp_path, line_break):
    label = f"a{line_break}=1+1"
    text = csv_text(tmp_path, "policy", label)
    assert rows_of(text) == [["policy", "rate", "format_version"], [label, "1.5", VERSION]]


def test_a_table_without_line_breaks_has_no_quotes(tmp_path):
    assert csv_text(tmp_path, "policy", "mine") == f"policy,rate,format_version\nmine,1.5,{VERSION}\n"


@pytest.mark.parametrize("line_break", BREAKS, ids=ascii)
def test_text_can_be_put_on_one_line(line_break):
    spaces = " " * len(line_break)
    assert on_one_line(f"a{line_break}b") == f"a{spaces}b"


def test_a_label_stays_in_its_row_of_the_latex_table(tmp_path):
    label = f"a{ALL_BREAKS}b"
    comparison = agents.evaluate({label: "heuristic"}, n_slots=2, workers=1)
    comparison.save(tmp_path)
    lines = (tmp_path / "table.tex").read_bytes().decode().splitlines()
    (row,) = [line for line in lines if line.startswith("a ")]
    assert row.startswith("a b & ")

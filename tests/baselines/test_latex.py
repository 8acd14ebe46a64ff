"""table.tex: its layout, its short caption and its mathematics."""

import re
import shutil
import subprocess
from dataclasses import replace

import pytest
from support import DATA

import agents
from baselines.evaluation.results.comparison import statistics_of
from baselines.evaluation.results.latex import latex_table
from baselines.evaluation.results.text import summary_cells
from jcsmc_gym.io.marked_math import SYMBOLS

MARKED = r"Ours, \(\rho_0 = 10^{-3}\)"
NUMBER = r"\d+\.\d+"


@pytest.fixture(scope="module")
def usual():
    return statistics_of(agents.evaluate(["heuristic", "random"], n_slots=20, workers=1))


def with_labels(statistics, labels, **facts):
    """The first policy under each of these labels."""
    record = statistics.records["heuristic"]
    return replace(statistics, records=dict.fromkeys(labels, record._replace(facts=record.facts | facts)))


def with_conditions(statistics, **changes):
    return replace(statistics, conditions=statistics.conditions._replace(**changes))


def with_columns(statistics, n_columns):
    return with_conditions(statistics, columns={f"Power {number} (W)": "power_w" for number in range(n_columns)})


def printed(statistics):
    """The file without the comments at its top."""
    return latex_table(statistics, "test").split("\n", 2)[2]


def caption_of(statistics):
    return re.search(r"\\caption\{(.*)\}\\label", printed(statistics))[1].replace(r"\allowbreak{}", "")


def test_the_usual_table_takes_one_column(usual):
    assert r"\begin{table}" in printed(usual)


def test_a_wide_table_takes_both_columns(usual):
    assert r"\begin{table*}" in printed(with_columns(usual, 4))


@pytest.mark.parametrize(("n_policies", "n_columns"), [(2, 0), (2, 20), (40, 20)])
def test_every_number_is_printed_once(usual, n_policies, n_columns):
    statistics = with_columns(with_labels(usual, map(str, range(n_policies))), n_columns)
    rows = " ".join(re.findall(r"\\midrule(.*?)\\bottomrule", printed(statistics), re.DOTALL))
    assert sorted(re.findall(NUMBER, rows)) == sorted(re.findall(NUMBER, str(summary_cells(statistics))))


def test_the_usual_caption_is_short_and_explains_the_numbers(usual):
    caption = caption_of(usual)
    assert len(caption) < 180
    for phrase in ("20 slots", "partial", "share of the optimum", r"95\% intervals"):
        assert phrase in caption


@pytest.mark.parametrize(
    ("warning", "short_form"),
    [
        ("There is no score: an extension changes sensing. Compare the rates.", "There is no score."),
        ("The return is that of 0.5 episodes. Use more.", "The return is that of 0.5 episodes."),
        ("In FDMA: There is no score: it is broken.", "In FDMA: There is no score."),
        ("Untuned: edf.", "Untuned: edf."),
    ],
)
def test_a_warning_opens_the_caption_in_short(usual, warning, short_form):
    assert caption_of(with_conditions(usual, warnings=[warning])).startswith(f"{short_form} 20 slots")


def test_a_warning_about_policies_opens_the_caption_once(usual):
    statistics = with_labels(usual, ["a", "b"], seen_slots=7)
    assert caption_of(statistics).startswith("TRAINED ON 7 OF THESE SLOTS: a, b. 20 slots")


def test_notes_stand_under_the_table(usual):
    statistics = with_conditions(with_labels(usual, ["a"], full_power=True), notes=["It does not plan ahead."])
    below = printed(statistics).partition(r"\end{tabular*}")[2]
    assert "It does not plan ahead. With all users at full power: a." in below


def test_marked_mathematics_survives_saving_and_loading(tmp_path):
    agents.evaluate({MARKED: "heuristic"}, n_slots=3, workers=1).save(tmp_path)
    loaded = agents.Comparison.load(tmp_path)
    assert r"\(\rho _{0}=10^{-3}\)" in printed(statistics_of(loaded))
    for text in (str(loaded), (tmp_path / "report.html").read_text("utf-8")):
        assert "Ours, ρ₀=10⁻³" in text


def test_mathematics_that_is_not_understood_is_escaped_with_a_warning(usual):
    with pytest.warns(UserWarning, match="as text"):
        latex = printed(with_labels(usual, [r"\(a&b\)"]))
    assert r"\textbackslash{}(a\&b\textbackslash{})" in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_tables_fit_a_page_of_ieeetran(usual, tmp_path):
    if subprocess.run(["kpsewhich", "IEEEtran.cls"], capture_output=True).returncode:
        pytest.skip("needs IEEEtran")
    awkward = ["[a]_$%&#{~^\\", "*", "W" * 70, "runs/" * 30, "ρ ≤ 1", MARKED, r"\(\hat\mathbf{h}_\sqrt2^\text{a b}\)"]
    cases = [
        usual,
        with_columns(with_labels(usual, map(str, range(40)), full_power=True), 20),
        with_labels(usual, awkward, full_power=True),
        with_labels(usual, [f"\\(x^{command}\\)" for command in SYMBOLS]),
        *(with_columns(usual, n_columns) for n_columns in (1, 6, 7, 20)),
        *(statistics_of(agents.Comparison.load(path)) for path in sorted(DATA.glob("format-*/results.json"))),
    ]
    lines = [r"\documentclass{IEEEtran}\usepackage{booktabs,amsmath,amssymb}\begin{document}"]
    for number, statistics in enumerate(cases):
        (tmp_path / f"{number}.tex").write_text(latex_table(statistics, str(number)), "utf-8")
        lines.append(rf"Text.\input{{{number}}}\clearpage")
    lines.append(r"\begin{table}\caption{Inside a float of the user's}\input{0}\end{table}\end{document}")
    (tmp_path / "paper.tex").write_text("\n".join(lines))
    result = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper"], cwd=tmp_path, capture_output=True)
    assert result.returncode == 0
    assert not re.findall(rb"Overfull.*|Float too large.*", result.stdout)

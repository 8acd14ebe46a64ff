"""A method's scores as plain text and as a LaTeX table."""

import math
import textwrap

from baselines.benchmark import protocol
from baselines.benchmark.runs import Method
from baselines.benchmark.scores import departures, mean_score, score_table
from baselines.evaluation.results.latex_text import paragraph, span_of
from baselines.evaluation.results.text import interval_text
from jcsmc_gym.io.tables import on_one_line
from jcsmc_gym.io.versions import FORMAT_VERSIONS

_HEADINGS = ["Environment", "Score (%)", "Violations (%)", "Best baseline"]
_LINE_CHARACTERS = 80


def percent_text(value: float, low: float = math.nan, high: float = math.nan) -> str:
    return interval_text(100 * value, 100 * low, 100 * high, ".1f")


def plain_text(method: Method) -> str:
    rows = [_HEADINGS, *_rows(method)]
    env_width, score_width, violations_width, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = []
    for env, score, violations, baseline in rows:
        line = f"{env:<{env_width}}  {score:>{score_width}}  {violations:>{violations_width}}  {baseline}"
        lines.append(line.rstrip())
    return "\n".join([textwrap.fill(_caption(method), _LINE_CHARACTERS), "", *lines])


def latex_table(method: Method) -> str:
    """A float for one column of IEEEtran."""
    rows = _rows(method)
    for row in rows:
        if row[0] in protocol.ENVS:
            row[0] = protocol.ENVS[row[0]].title
    heading, *body = (_latex_row(row) for row in [_HEADINGS, *rows])
    lines = [
        f"% jcsmc-gym benchmark, format_version {FORMAT_VERSIONS['benchmark']}. Needs \\usepackage{{booktabs}}.",
        r"\begin{table}[!t]",
        f"\\caption{{{paragraph(_caption(method))}}}\\label{{tab:benchmark}}",
        r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        r"\begin{tabular}{@{}lrrl@{}}",
        r"\toprule",
        heading,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _latex_row(cells: list[str]) -> str:
    env, score, *others = cells
    spans = map(span_of, [env, score.replace("-", "−"), *others])
    return " & ".join(span.latex for span in spans) + r" \\"


def _rows(method: Method) -> list[list[str]]:
    table = score_table(method.runs)
    rows = []
    for env_id, row in table.iterrows():
        score = percent_text(row["score"], row["score_low"], row["score_high"])
        rows.append([str(env_id), score, f"{100 * row['violations']:.2f}", row["reference"]])
    mean = mean_score(method.runs)
    if not math.isnan(mean.value):
        rows.append(["Mean", percent_text(*mean), f"{100 * table['violations'].mean():.2f}", ""])
    return rows


def _caption(method: Method) -> str:
    sentences = [
        f"{on_one_line(method.name)} on the jcsmc-gym benchmark, protocol version {protocol.VERSION}.",
        "A score is the mean episode return as a share of the best classical baseline's.",
    ]
    if score_table(method.runs)["n_seeds"].max() > 1:
        sentences.append("Brackets hold 95% confidence intervals over the training seeds.")
    return " ".join(sentences + departures(method.runs))

"""table.tex: a comparison's table, laid out for a page of IEEEtran.

Each interval stands under its value, and long headings and labels are broken into lines. The table takes one column
of the page if it then fits, and otherwise both. What is still too wide or too high goes on in further parts.
"""

import math
import re
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from baselines.evaluation.results.caption import caption
from baselines.evaluation.results.latex_text import FONT_PT, Span, paragraph, span_of, widest_pt, wrapped
from baselines.evaluation.results.short_caption import short_caption, table_notes
from baselines.evaluation.results.statistics import Statistics
from baselines.evaluation.results.text import Cells, marked_summary_cells, name_and_unit, text_headings
from jcsmc_gym.errors import warn
from jcsmc_gym.io.marked_math import readable
from jcsmc_gym.io.versions import FORMAT_VERSIONS

_COLUMN_PT = 252
_PAGE_PT = 516
_INTERVAL_FONT_PT = 7  # \scriptsize
_THIN_SPACE_PT = 1.2
_LEAST_GAP_PT = 4  # between two columns
_HEADING_PT = 40  # a heading may be this wide above narrower numbers
_MOST_LABEL_PT = 150
_LINES_OF_TEXT = 3  # about as many as a long heading or label is broken into
_LINES_OF_A_PAGE = 50  # with room for the caption and the notes
_NOTHING = Span("", 0)

Cell = list[Span]  # its lines


class _Column(NamedTuple):
    heading: Cell
    cells: list[Cell]  # one for each policy

    @property
    def width_pt(self) -> float:
        return max(widest_pt(cell) for cell in [self.heading, *self.cells])


def latex_table(statistics: Statistics, name: str) -> str:
    """The contents of table.tex. The paper refers to the table as `tab:<name>`."""
    headings, *rows = marked_summary_cells(statistics)
    labels = _labels(statistics, rows)
    _warn_of_unread_marks(headings + labels)
    columns = []
    for index in range(len(text_headings(statistics)), len(headings)):
        columns.append(_number_column(headings[index], [row[index] for row in rows]))

    least_label_pt = max(map(_least_width_pt, ["Policy", *labels]))
    environment = "table"
    width_pt = _COLUMN_PT
    if least_label_pt + _needed_pt(columns) > _COLUMN_PT:
        environment = "table*"
        width_pt = _PAGE_PT
    tabulars = []
    for block in _blocks(columns, width_pt - least_label_pt):
        tabulars += _tabulars(labels, block, width_pt)

    reference = "tab:" + re.sub(r"[^A-Za-z0-9.-]+", "-", name)
    title = f"\\caption{{{paragraph(short_caption(statistics))}}}\\label{{{reference}}}"
    lines = []
    for page in _pages(tabulars):
        lines += _float(environment, title, page + _notes(statistics))
        title = f"\\caption{{Table~\\ref{{{reference}}}, continued.}}"
    body = "\n".join(lines)
    return (
        f"% jcsmc-gym results, format_version {FORMAT_VERSIONS['results']}. Needs \\usepackage{{{_packages(body)}}}.\n"
        f"% {caption(statistics)}\n{body}\n"
    )


def _warn_of_unread_marks(texts: Sequence[str]) -> None:
    for text in dict.fromkeys(texts):
        if re.search(r"\\[()]", readable(text)):
            warn(
                f"table.tex shows {text} as text, since its mathematics is unbalanced or has a command that is not "
                "supported. Use letters, Greek letters, common signs, scripts, accents, fonts, \\frac and \\sqrt"
            )


# The cells.


def _labels(statistics: Statistics, rows: Cells) -> list[str]:
    """The first cell of each row. Modes that differ join it, and one that all policies share is left to the caption."""
    modes = statistics.table["offloading"]
    if modes.nunique() == 1:
        return [row[0] for row in rows]
    return [f"{row[0]} ({mode})" for row, mode in zip(rows, modes, strict=True)]


def _number_column(heading: str, texts: Sequence[str]) -> _Column:
    cells = [_number_cell(text) for text in texts]
    name, unit = name_and_unit(heading)
    width_pt = max(_HEADING_PT, _least_width_pt(name), *map(widest_pt, cells))
    return _Column(wrapped(name, width_pt) + (wrapped(unit, width_pt) or [_NOTHING]), cells)


def _number_cell(text: str) -> Cell:
    """The value, and under it any interval."""
    with_minus_signs = re.sub(r"(?<!e)-", "−", text)
    value, _, interval = with_minus_signs.partition(" ")
    if not interval:
        return [span_of(value)]
    low, high = map(span_of, interval.split())
    width_pt = (low.width_pt + high.width_pt) * _INTERVAL_FONT_PT / FONT_PT + _THIN_SPACE_PT
    return [span_of(value), Span(f"\\scriptsize{low.latex}\\,{high.latex}", width_pt)]


def _least_width_pt(text: str) -> float:
    """The width that holds each word of the text, and all of it in a few lines."""
    of_few_lines_pt = min(span_of(text).width_pt / _LINES_OF_TEXT, _MOST_LABEL_PT)
    return max(of_few_lines_pt, widest_pt(wrapped(text, 0)))


# The layout.


def _needed_pt(columns: Sequence[_Column]) -> float:
    return sum(_LEAST_GAP_PT + column.width_pt for column in columns)


def _blocks(columns: list[_Column], width_pt: float) -> list[list[_Column]]:
    """The columns in as few blocks of this width as hold them, with about as many in each."""
    for n_blocks in range(1, len(columns) + 1):
        size = math.ceil(len(columns) / n_blocks)
        blocks = [columns[start : start + size] for start in range(0, len(columns), size)]
        if max(map(_needed_pt, blocks)) <= width_pt:
            break
    return blocks


def _tabulars(labels: Sequence[str], block: list[_Column], width_pt: float) -> list[list[str]]:
    """The lines of a block's tabular, or of several if the policies do not fit on one page."""
    label_pt = min(width_pt - _needed_pt(block), _MOST_LABEL_PT)
    policies = _Column([span_of("Policy"), _NOTHING], [wrapped(label, label_pt) for label in labels])
    columns = [policies, *block]
    n_heading_lines = max(len(column.heading) for column in columns)
    headings = [[_NOTHING] * (n_heading_lines - len(column.heading)) + column.heading for column in columns]
    head = [
        f"\\begin{{tabular*}}{{\\linewidth}}{{@{{\\extracolsep{{\\fill}}}}l{'r' * len(block)}@{{}}}}",
        r"\toprule",
        *_row(headings),
        r"\midrule",
    ]

    bodies: list[list[str]] = [[]]
    for cells in zip(*(column.cells for column in columns), strict=True):
        row = _row(cells)
        if len(bodies[-1]) + len(row) > _LINES_OF_A_PAGE:
            bodies.append([])
        if bodies[-1]:
            bodies[-1][-1] += r" \addlinespace[2pt]"
        bodies[-1] += row
    return [[*head, *body, r"\bottomrule", r"\end{tabular*}%"] for body in bodies]


def _row(cells: Sequence[Cell]) -> list[str]:
    lines = []
    for spans in zip_longest(*cells, fillvalue=_NOTHING):
        line = " & ".join(span.latex for span in spans)
        if line.startswith(("[", "*")):  # either would join the command above it
            line = "{}" + line
        lines.append(f"{line} \\\\")
    return lines


def _pages(tabulars: Sequence[list[str]]) -> list[list[str]]:
    """The tabulars one below the other, as far as a page holds them."""
    pages = [tabulars[0]]
    for tabular in tabulars[1:]:
        if len(pages[-1]) + len(tabular) > _LINES_OF_A_PAGE:
            pages.append(tabular)
        else:
            pages[-1] = [*pages[-1], r"\par\medskip", *tabular]
    return pages


# What surrounds the numbers.


def _notes(statistics: Statistics) -> list[str]:
    notes = table_notes(statistics)
    if not notes:
        return []
    return [r"\par\smallskip", f"\\parbox{{\\linewidth}}{{\\scriptsize\\raggedright {paragraph(notes)}}}%"]


def _float(environment: str, title: str, content: Sequence[str]) -> list[str]:
    """The content as a float, unless the file is read inside one, which then supplies the caption."""
    return [
        r"\def\jcsmcTable{{\footnotesize",
        f"\\setlength{{\\tabcolsep}}{{{_LEAST_GAP_PT / 2:g}pt}}%",
        *content,
        "}}%",
        r"\ifcsname @captype\endcsname\jcsmcTable\else % inside a table of your own, it takes your caption",
        f"\\begin{{{environment}}}[!t]",
        title,
        r"\centering\jcsmcTable",
        f"\\end{{{environment}}}",
        r"\fi",
    ]


def _packages(latex: str) -> str:
    if re.search(r"\\(text\{|mathbb|boldsymbol)", latex):
        return "booktabs,amsmath,amssymb"
    return "booktabs"

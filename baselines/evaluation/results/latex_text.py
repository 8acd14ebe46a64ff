"""A user's text in LaTeX: how it is escaped, how wide it is, and where its lines break."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jcsmc_gym.io.marked_math import SYMBOLS, Formula, split_marked

FONT_PT = 8  # IEEEtran's \footnotesize
_LONGEST_WORD_PT = 90  # a longer one may be broken anywhere
_BREAKS_AFTER = (" ", "-", "/", r"\_")

_ESCAPES = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "−": "$-$",
}
# pdfLaTeX stops at a Greek letter or a sign that is typed as such.
_ESCAPES |= {sign: f"${command}$" for command, sign in SYMBOLS.items() if not sign.isascii()}

# The widths of Times, rounded up to a few classes. Any other character counts as 1 em.
_CHARACTERS_BY_WIDTH_EM = {
    0.25: ".,",
    0.28: "ijlt/:;",
    0.34: "frI()[]-!'",
    0.35: " ",  # IEEEtran widens it
    0.45: "acesz?J",
    0.5: "0123456789bdghknopquvxy_*$#⁰¹²³⁴⁵⁶⁷⁸⁹₀₁₂₃₄₅₆₇₈₉",
    0.62: "EFLPSTZ+=⁺⁻₊₋",
    0.73: "ABCDGHKNOQRUVXYwαβγδεζηθικλμνξπρστυφχψω",
    0.84: "m%&−",
}
_WIDTHS_EM = {char: width_em for width_em, chars in _CHARACTERS_BY_WIDTH_EM.items() for char in chars}
_MATH_STRETCH = 1.25  # mathematics has a wider font, with no narrow letters
_OPERATORS = "+-=<>:*≤≥≠≈∼≪≫∈→↑↓±×·∗⋆∘†∑∏⊥"
_OPERATOR_EM = 1.6  # with the space around it


class Span(NamedTuple):
    """A piece of a line, ready for LaTeX."""

    latex: str
    width_pt: float  # an estimate, which for plain text is never too low


def span_of(text: str) -> Span:
    """The text on one line. All of it is escaped, except for its marked mathematics."""
    return _joined(_glyphs(text))


def wrapped(text: str, width_pt: float) -> list[Span]:
    """The text on lines of at most this width. A word or a formula that is wider gets a line of its own."""
    lines: list[list[Span]] = []
    for word in _words(text):
        if lines and _line(lines[-1] + word).width_pt <= width_pt:
            lines[-1] += word
        else:
            lines.append(word)
    return [_line(glyphs) for glyphs in lines]


def paragraph(text: str) -> str:
    """The text for LaTeX to break into lines, which it may also do within a long path."""
    words = [_joined(word).latex for word in _words(text)]
    latex = r"\allowbreak{}".join(words).replace(r" \allowbreak{}", " ")
    return re.sub(r'"([^"]*)"', r"``\1''", latex)  # LaTeX prints " as a closing quotation mark


def widest_pt(spans: Sequence[Span]) -> float:
    return max((span.width_pt for span in spans), default=0.0)


def _glyphs(text: str) -> list[Span]:
    """A span for each character and each formula."""
    glyphs = []
    for part in split_marked(" ".join(text.split())):
        if isinstance(part, Formula):
            glyphs.append(Span(f"\\({part.latex}\\)", FONT_PT * _formula_em(part)))
        else:
            glyphs += [Span(_ESCAPES.get(char, char), FONT_PT * _WIDTHS_EM.get(char, 1)) for char in part]
    return glyphs


def _formula_em(formula: Formula) -> float:
    width_em = 0.0
    for char in formula.plain:
        if char in _OPERATORS:
            width_em += _OPERATOR_EM
        else:
            width_em += _MATH_STRETCH * max(_WIDTHS_EM.get(char, 0.85), 0.5)
    return width_em


def _words(text: str) -> list[list[Span]]:
    """The glyphs between the places where a line may break."""
    words: list[list[Span]] = []
    may_break = True
    for glyph in _glyphs(text):
        if may_break and glyph.latex != " ":
            words.append([])
        words[-1].append(glyph)
        may_break = glyph.latex in _BREAKS_AFTER or _joined(words[-1]).width_pt > _LONGEST_WORD_PT
    return words


def _line(glyphs: list[Span]) -> Span:
    if glyphs[-1].latex == " ":
        return _joined(glyphs[:-1])
    return _joined(glyphs)


def _joined(spans: Sequence[Span]) -> Span:
    return Span("".join(span.latex for span in spans), sum(span.width_pt for span in spans))

r"""Mathematics in a user's label, marked as \( ... \).

A marked part is parsed and written anew, so LaTeX gets only the commands that are listed here, with all their
arguments. A part that cannot be parsed stays text.
"""

import re
import string
import unicodedata
from collections import deque
from typing import NamedTuple

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega varepsilon vartheta varrho varphi"
)
_SIGNS = {
    "le": "≤", "leq": "≤", "ge": "≥", "geq": "≥", "ne": "≠", "neq": "≠", "approx": "≈", "sim": "∼", "ll": "≪",
    "gg": "≫", "in": "∈", "to": "→", "rightarrow": "→", "uparrow": "↑", "downarrow": "↓", "pm": "±", "times": "×",
    "cdot": "·", "ast": "∗", "star": "⋆", "circ": "∘", "dagger": "†", "infty": "∞", "ell": "ℓ", "partial": "∂",
    "nabla": "∇", "sum": "∑", "prod": "∏", "top": "⊤", "perp": "⊥", "|": "‖", "{": "{", "}": "}", "%": "%",
    ",": " ", ";": " ", " ": " ", "!": "",
}  # fmt: skip
_FUNCTIONS = ("min", "max", "arg", "log", "ln", "exp", "det", "sin", "cos", "tan", "Pr")
# How each command with arguments reads in plain text. The accents are combining characters.
_FORMS = {
    r"\frac": "{}/{}",
    r"\sqrt": "√{}",
    r"\hat": "{}\u0302",
    r"\tilde": "{}\u0303",
    r"\bar": "{}\u0304",
    r"\overline": "{}\u0305",
    r"\dot": "{}\u0307",
}
_FONTS = (r"\mathrm", r"\mathbf", r"\mathit", r"\mathsf", r"\mathcal", r"\mathbb", r"\boldsymbol")
_SCRIPTS = {
    "_": dict(zip("0123456789+-", "₀₁₂₃₄₅₆₇₈₉₊₋", strict=True)),
    "^": dict(zip("0123456789+-∘", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻°", strict=True)),
}
_CHARACTERS = frozenset(string.ascii_letters + string.digits + "+-=<>()[]|/*.,:;!")

_MARKED = re.compile(r"(\\\((?:(?!\\\().){1,200}?\\\))")
_TOKEN = re.compile(r"\\text\{[A-Za-z0-9 .,/()-]*\}|\\[A-Za-z]+|\\.|\S")


def _greek_letter(name: str) -> str:
    case = "small"
    if name[0].isupper():
        case = "capital"
    unicode_name = name.removeprefix("var").lower().replace("lambda", "lamda")
    return unicodedata.lookup(f"greek {case} letter {unicode_name}")


# What each command without arguments stands for.
SYMBOLS = {f"\\{name}": _greek_letter(name) for name in _GREEK_NAMES.split()}
SYMBOLS |= {f"\\{name}": sign for name, sign in _SIGNS.items()}
SYMBOLS |= {f"\\{name}": name for name in _FUNCTIONS}


class Formula(NamedTuple):
    """A piece of mathematics in two forms."""

    latex: str  # without the marks
    plain: str


class _NotUnderstoodError(Exception):
    """A marked part is unbalanced, or has a command or a character that is not listed."""


def split_marked(text: str) -> list[str | Formula]:
    """The text's parts in their order: a `Formula` for each marked part that is understood, and text for the rest."""
    parts: list[str | Formula] = []
    for part in _MARKED.split(text):
        parts.append(_formula_in(part) or part)
    return parts


def readable(text: str) -> str:
    r"""The text with its mathematics in plain characters, such as "ρ=10⁻³" for "\(\rho = 10^{-3}\)"."""
    pieces = []
    for part in split_marked(text):
        if isinstance(part, Formula):
            pieces.append(part.plain)
        else:
            pieces.append(part)
    return "".join(pieces)


def _formula_in(part: str) -> Formula | None:
    if not _MARKED.fullmatch(part):
        return None
    tokens = deque([*_TOKEN.findall(part[2:-2]), "}"])
    try:
        formula = _read_group(tokens)
    except _NotUnderstoodError:
        return None
    if tokens:  # a brace closed more than was opened
        return None
    return formula


def _read_group(tokens: deque[str]) -> Formula:
    """Take the tokens up to and with the closing brace."""
    latex = ""
    plain = ""
    scripts: list[str] = []  # of the latest symbol, which may have only one of each kind
    ends_in_name = False  # a letter right after a function or a script would seem to belong to it
    while (token := _take(tokens)) != "}":
        if token in scripts:
            raise _NotUnderstoodError
        if token in _SCRIPTS:
            scripts.append(token)
            item = _read_script(token, tokens)
        else:
            scripts.clear()
            item = _read_item(token, tokens)
        if ends_in_name and item.plain[:1].isalpha():
            plain += " "
        ends_in_name = token.removeprefix("\\") in _FUNCTIONS or item.plain.startswith(tuple(_SCRIPTS))
        latex += item.latex
        plain += item.plain
    return Formula(latex, plain)


def _read_script(sign: str, tokens: deque[str]) -> Formula:
    script = _read_argument(tokens)
    small_characters = _SCRIPTS[sign]
    plain = sign + _bracketed(script.plain)
    if set(script.plain) <= small_characters.keys():
        plain = "".join(small_characters[character] for character in script.plain)
    return Formula(sign + script.latex, plain)


def _read_item(token: str, tokens: deque[str]) -> Formula:
    """A symbol, a group in braces, or a command with its arguments."""
    if token in _CHARACTERS:
        return Formula(token, token)
    if token in SYMBOLS:
        return Formula(f"{token} ", SYMBOLS[token])
    if token.startswith(r"\text{"):
        return Formula(token, token.removeprefix(r"\text{").removesuffix("}"))
    if token == "{":
        group = _read_group(tokens)
        return Formula(f"{{{group.latex}}}", group.plain)
    if token in _FONTS:
        argument = _read_argument(tokens)
        return Formula(token + argument.latex, argument.plain)
    if token in _FORMS:
        form = _FORMS[token]
        arguments = [_read_argument(tokens) for _ in range(form.count("{}"))]
        latex = token + "".join(argument.latex for argument in arguments)
        return Formula(latex, form.format(*(_bracketed(argument.plain) for argument in arguments)))
    raise _NotUnderstoodError


def _read_argument(tokens: deque[str]) -> Formula:
    """The next item, always in braces."""
    token = _take(tokens)
    item = _read_item(token, tokens)
    if token == "{":
        return item
    return Formula(f"{{{item.latex}}}", item.plain)


def _take(tokens: deque[str]) -> str:
    if not tokens:
        raise _NotUnderstoodError
    return tokens.popleft()


def _bracketed(plain: str) -> str:
    """In plain text, brackets take the place of the braces around more than a sign, a number or a word."""
    if len(plain) == 1 or plain.isalpha() or plain.isdigit():
        return plain
    return f"({plain})"

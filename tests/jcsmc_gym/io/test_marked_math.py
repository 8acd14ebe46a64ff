"""Mathematics in a label."""

import pytest

from jcsmc_gym.io.marked_math import Formula, readable, split_marked


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        (r"SIC, \(\rho = 10^{-3}\)", "SIC, ρ=10⁻³"),
        (r"\(P_\mathrm{BS}\) and \(\Lambda_0^2\)", "P_BS and Λ₀²"),
        (r"\(\frac{a+b}{2} \le x_{k+1}\)", "(a+b)/2≤x_(k+1)"),
        (r"\(\min_k r_k \log x\)", "min_k r_k log x"),
        (r"\(\mathrm{sinr}_\mathrm{target}\)", "sinr_target"),
        (r"\(R_\text{on time}\)", "R_(on time)"),
    ],
)
def test_marked_mathematics_reads_as_plain_characters(label, expected):
    assert readable(label) == expected


@pytest.mark.parametrize(
    "label",
    [
        r"$\rho$_1 50%",
        r"\(\rho",
        r"\(x_{1\)",
        r"\(x}{\)",
        r"\(x^a^b\)",
        r"\(x^\)",
        r"\(\frac{1}\)",
        r"\(a & b\)",
        r"\(a \\ b\)",
        r"\(a % b\)",
        r"\(a $ b\)",
        r"\(\text{a & b}\)",
        r"\(\end{tabular}\)",
        r"\(\input{notes}\)",
        r"\(^^5cinput\)",
    ],
)
def test_all_else_stays_text(label):
    assert not any(isinstance(part, Formula) for part in split_marked(label))
    assert readable(label) == label

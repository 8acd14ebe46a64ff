"""Write docs/benchmark-results.md, its figure and the README's table from the results: python benchmarks/table.py"""

import re
from pathlib import Path
from typing import NamedTuple

from baselines.benchmark import classical, figure, protocol, scores
from baselines.benchmark.runs import Method, read_method
from baselines.benchmark.text import percent_text

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs/benchmark-results.md"
README = ROOT / "README.md"
FIGURE = ROOT / "docs/images/benchmark.png"
INCLUDED_AGENTS = {
    "JCSMC-Imperfect-CSI-v0": "structured-imperfect-csi",
    "JCSMC-SDMA-Crowded-v0": "structured-sdma-crowded",
    "JCSMC-Bursty-v0": "structured-bursty",
    "JCSMC-Tasks-v0": "tasks-agent",
    "JCSMC-Tasks-Crowded-v0": "tasks-agent",
}
# Each file in benchmarks/results, with the command whose benchmark.json it is.
ROWS = {
    "ppo.json": "jcsmc benchmark ppo",
    "sac.json": "jcsmc benchmark sac",
    "zero-action.json": 'jcsmc benchmark examples/zero_action.py:train --seeds 0 --name "All-zero action"',
    "included-agents.json": 'jcsmc benchmark --name "Included agents"'
    + "".join(f" \\\n    --policy {env_id}={agent}" for env_id, agent in INCLUDED_AGENTS.items()),
}
CLASSICAL_IN_README = ("WMMSE-AO", "ADMM-AO", "heuristic")


class Groups(NamedTuple):
    """The methods, in the order of the tables."""

    learning: list[Method]  # under the protocol
    fixed: list[Method]  # which learn nothing
    classical: list[Method]
    apart: list[Method]  # which learn, but depart from the protocol

    @classmethod
    def read(cls) -> "Groups":
        groups = cls([], [], [read_method(classical.file_of(name)) for name in classical.CANDIDATES], [])
        for file in ROWS:
            method = read_method(ROOT / "benchmarks/results" / file)
            if all(run.steps == 0 for run in method.runs):
                groups.fixed.append(method)
            elif scores.departures(method.runs):
                groups.apart.append(method)
            else:
                groups.learning.append(method)
        return groups


def as_text(name: str) -> str:
    """A method's name on one line, with nothing that Markdown or HTML would read."""
    return re.sub(r"([^\w ,.()-]|_)", lambda match: f"&#{ord(match[0])};", " ".join(name.split()))


def table(rows: list[list[str]]) -> str:
    headings = ["Method", *(env.title for env in protocol.ENVS.values()), "Mean"]
    lines = [f"| {' | '.join(row)} |" for row in [headings, *rows]]
    lines.insert(1, "|---" * len(headings) + "|")
    return "\n".join(lines)


def score_row(method: Method, with_intervals: bool, note: str = "") -> list[str]:
    of_envs = scores.score_table(method.runs).reindex(protocol.ENVS)
    intervals = [*of_envs[["score", "score_low", "score_high"]].to_numpy(), scores.mean_score(method.runs)]
    if not with_intervals:
        intervals = [interval[:1] for interval in intervals]
    cells = [percent_text(*interval).replace("n/a", "").replace("-", "−") for interval in intervals]
    return [as_text(method.name) + note, *cells]


def violation_row(method: Method) -> list[str]:
    shares = scores.score_table(method.runs).reindex(protocol.ENVS)["violations"]
    cells = [f"{100 * share:.2f}".replace("nan", "") for share in [*shares, shares.mean(skipna=False)]]
    return [as_text(method.name), *cells]


def reference_row() -> list[str]:
    return ["Best baseline (100)", *(f"`{classical.reference_of(env_id).name}`" for env_id in protocol.ENVS), ""]


def page(groups: Groups) -> str:
    within = [*groups.learning, *groups.fixed, *groups.classical]
    with_violations = [method for method in within + groups.apart if any(any(run.violations) for run in method.runs)]
    notes = [f"**{as_text(method.name)}:** {' '.join(scores.departures(method.runs))}" for method in groups.apart]
    commands = [f"{command}  # {file}" for file, command in ROWS.items()]
    parts = [
        "<!-- benchmarks/table.py writes this page from the result files. -->\n# Benchmark results",
        f"These are the scores under version {protocol.VERSION} of [the protocol](benchmark.md), in percent. Brackets "
        "hold intervals over the training seeds, and a cell is empty where a baseline does not apply or was not run.",
        table([*(score_row(method, True) for method in within), reference_row()]),
        "PPO and SAC have plain networks and little tuning, so they are rows to beat and not the best that learning "
        "can do. `agents/benchmarking/algorithms.py` has their settings. WMMSE-AO and ADMM-AO are at the authors' "
        "stopping rule.",
        "## Over the budget of steps",
        table([score_row(method, True) for method in groups.apart]),
        *notes,
        "## Violations",
        "These are percentages of the slots. The methods that are not listed had none.",
        table([violation_row(method) for method in with_violations]),
        "## Learning curves",
        "![The scores against the training steps in each environment](images/benchmark.png)",
        "## Commands",
        "The classical baselines' files are in `baselines/benchmark/`, and the others are in `benchmarks/results/`.",
        "\n".join(["```bash", "python benchmarks/classical.py", *commands, "```"]),
    ]
    return "\n\n".join(parts) + "\n"


def readme(groups: Groups) -> str:
    shown = [method for method in groups.classical if method.name in CLASSICAL_IN_README]
    rows = [score_row(method, False) for method in [*groups.learning, *groups.fixed, *shown]]
    rows += [score_row(method, False, ", with more steps") for method in groups.apart]
    before, start, rest = README.read_text("utf-8").partition("<!-- table: scores -->\n")
    _, end, after = rest.partition("<!-- end -->")
    return f"{before}{start}\n{table([*rows, reference_row()])}\n\n{end}{after}"


def main() -> None:
    groups = Groups.read()
    PAGE.write_text(page(groups), "utf-8")
    README.write_text(readme(groups), "utf-8")
    figure.save(figure.draw(groups.learning), FIGURE)


if __name__ == "__main__":
    main()

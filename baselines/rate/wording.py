"""The printed columns and the caption's sentences for the paper's problem."""

import pandas as pd

from baselines.evaluation.results.parts import CaptionParts, Column
from baselines.evaluation.results.statistics import Statistics
from baselines.solvers.registry import GREEDY

_REWARD = Column("Reward", "reward", decimals=4)
_SCORE = Column("Score (%)", "score", decimals=2, factor=100)
_RATE = Column("Rate (Mbit/s)", "rate_mbps", decimals=1)
_VIOLATIONS = Column("Violations (%)", "miss_rate", decimals=2, factor=100)
_WORST_SCORE = Column("Worst 5% (%)", "worst5_score", decimals=1, factor=100, in_brief_table=False)
_WORST_RATE = Column("Worst 5% (Mbit/s)", "worst5_mbps", decimals=1, in_brief_table=False)
_DROPS = Column("Drops (%)", "drop_rate", decimals=1, factor=100)
_DELAY = Column("Delay (ms)", "delay_ms", decimals=2)
_GAP_TO_BOUND = Column("Gap to the bound (%)", "left_to_win", decimals=2, factor=100)


def summary_columns(statistics: Statistics) -> list[Column]:
    if statistics.has_queues:
        return _columns_with_queues(statistics)
    if statistics.conditions.has_score and statistics.conditions.systems:  # only the rate compares the systems
        return [_RATE, _SCORE, _VIOLATIONS, _WORST_SCORE]
    if statistics.conditions.has_score:
        return [_SCORE, _RATE, _VIOLATIONS, _WORST_SCORE]
    return [_RATE, _VIOLATIONS, _WORST_RATE]


def _columns_with_queues(statistics: Statistics) -> list[Column]:
    columns = [_REWARD]
    if statistics.conditions.has_score:
        columns.append(_SCORE)
    columns += [_RATE, _VIOLATIONS, _WORST_RATE, _DROPS, _DELAY]
    if _GAP_TO_BOUND.key in statistics.table:
        columns.append(_GAP_TO_BOUND)
    return columns


def label_notes(row: pd.Series) -> list[str]:
    if row["unconverged"] > 0:
        return [f"{row['unconverged']} unconverged"]
    return []


def method_sentences(statistics: Statistics) -> list[str]:
    sentences = ["A slot that violates the sensing threshold counts as rate 0."]
    if statistics.conditions.has_score:
        sentences.append(_score_sentence(statistics))
        has_greedy = any(record.reference_name == GREEDY for record in statistics.optimum.values())
        if has_greedy and statistics.has_own_reward and not _policy_mode(statistics):
            sentences.append(f"As the reference, {GREEDY} is run separately, and maximises the default reward.")
    sentences.append("Time is the median run time per decision.")
    return sentences


def _infeasible_clause(statistics: Statistics) -> str:
    if not statistics.conditions.systems:
        return f"{statistics.n_infeasible:,} infeasible ones are left out"
    clause = "one that is infeasible in a system counts there as a violation, with rate 0"
    shares = statistics.table.groupby("system", sort=False)["infeasible_rate"].first()
    counts = [f"{share * statistics.n_slots:,.0f} in {system}" for system, share in shares.items() if share]
    return f"{clause} ({', '.join(counts) or 'there are none'})"


def reference_phrase(statistics: Statistics) -> str:
    """Such as "the optimum", or "the optimum or greedy" if the systems' references differ."""
    phrases = []
    for record in statistics.optimum.values():
        if record.reference_name != "optimum" or "run_as_policy_in" in record.facts:
            phrases.append(record.reference_name)
        elif statistics.has_queues:
            phrases.append("the one-slot optimum")
        else:
            phrases.append("the optimum")
    return " or ".join(dict.fromkeys(phrases))


def _policy_mode(statistics: Statistics) -> str:
    """The offloading mode of a reference that was run like any other policy, or "" for one on the true channels."""
    first = next(iter(statistics.optimum.values()))
    return str(first.facts.get("run_as_policy_in", ""))


def _score_sentence(statistics: Statistics) -> str:
    reference = reference_phrase(statistics)
    systems = statistics.conditions.systems
    if mode := _policy_mode(statistics):
        where = f"in {mode} offloading"
        if systems:
            where += " and in the same system, in that system's feasible slots"
        return f"Scores are shares of the rate of {reference} {where}."
    if not systems:
        return f"Scores are shares of {reference} of the same mode on the true channels."
    sentence = f"Scores are shares of {reference} of the same mode and system, in that system's feasible slots and"
    sentence += " on the true channels."
    rows = statistics.records.values()
    by_greedy = dict.fromkeys(row.system for row in rows if statistics.optimum_for(row).reference_name == GREEDY)
    if 0 < len(by_greedy) < len(systems):
        sentence += f" The reference is {GREEDY} in {' and '.join(by_greedy)}."
    return sentence


def _essentials(statistics: Statistics) -> str:
    violations = "A sensing violation counts as rate 0."
    if not statistics.conditions.has_score:
        return violations
    score = f"Score: share of {reference_phrase(statistics)}'s rate"
    same = []
    if not _policy_mode(statistics):
        score += " with perfect CSI"
        if statistics.table["offloading"].nunique() > 1:
            same.append("mode")
    if statistics.conditions.systems:
        same.append("system")
    if same:
        score += f", in the same {' and '.join(same)}"
    return f"{score}. {violations}"


def caption_parts(statistics: Statistics) -> CaptionParts:
    column_notes = []
    if "reward_bound" in statistics.table:
        bound = statistics.table["reward_bound"].iloc[0]
        column_notes.append(f"The gap to the bound is a share of {bound:.4f}, a reward that no policy can exceed.")
    advice = []
    if statistics.conditions.lasting_episodes:
        advice.append("Each episode is one draw of the geometry or fade, so more and shorter ones narrow them.")
    return CaptionParts(
        left_out=_infeasible_clause(statistics),
        intervals="Brackets are 95% intervals that allow for violations too rare to be seen.",
        column_notes=column_notes,
        fairness=(
            "Fairness is the mean of Jain's index of the users' computation rates in each slot. "
            "It leaves out violations and slots with no rate."
        ),
        advice=advice,
        essentials=_essentials(statistics),
    )

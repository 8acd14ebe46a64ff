"""The words of table.tex: a caption of about three lines, and notes under the table if there is more to know.

Both are made of the full caption's sentences. A warning opens the caption, cut to its `_gist`, so it must say what
matters first. A note stands whole under the table.
"""

import re

from baselines.evaluation.results.caption import (
    channels_sentence,
    column_sentences,
    has_intervals,
    policy_phrases,
    scenario_sentence,
)
from baselines.evaluation.results.statistics import Statistics
from baselines.evaluation.results.systems_wording import systems_sentences

_WARNING_START = re.compile(r"[A-Z]{2,} [A-Z]{2,}")
_MOST_SCENARIO_CHARACTERS = 50  # a longer sentence goes under the table


def short_caption(statistics: Statistics) -> str:
    """Any warnings, the sample, the scenario, and what the numbers and the brackets are."""
    warnings = list(statistics.conditions.warnings)
    warnings += filter(_WARNING_START.match, statistics.earlier_release.method)
    sentences = [_gist(warning) for warning in warnings]
    sentences += _policy_remarks(statistics, are_warnings=True)
    scenario = scenario_sentence(statistics)
    if len(scenario) > _MOST_SCENARIO_CHARACTERS:
        scenario = "Scenario: see below."
    sentences += [_sample_sentence(statistics), scenario, statistics.caption_parts().essentials]
    if has_intervals(statistics):
        sentences.append("Brackets: 95% intervals.")
    else:
        sentences.append("Too few episodes for intervals.")
    return " ".join(sentences)


def table_notes(statistics: Statistics) -> str:
    """What else changes how the numbers are read. For the usual comparison, it is empty."""
    parts = statistics.caption_parts()
    sentences = []
    scenario = scenario_sentence(statistics)
    if len(scenario) > _MOST_SCENARIO_CHARACTERS:
        sentences.append(scenario)
    sentences += systems_sentences(statistics)
    if "infeasible_rate" in statistics.table and statistics.table["infeasible_rate"].any():
        sentences.append(f"Of the slots, {parts.left_out}.")
    sentences += statistics.conditions.notes
    if statistics.conditions.channels is not None:
        sentences.append(channels_sentence(statistics))
    sentences += [sentence for sentence in statistics.earlier_release.method if not _WARNING_START.match(sentence)]
    sentences += column_sentences(statistics, parts)
    sentences += _policy_remarks(statistics, are_warnings=False)
    return " ".join(sentences)


def _gist(text: str) -> str:
    """The first sentence, up to a colon that a small letter follows. A colon after the first word ends nothing."""
    first_word, space, rest = text.partition(" ")
    start = re.split(r": (?=[a-z])|\. (?=[A-Z])", rest)[0]
    return f"{first_word}{space}{start}".removesuffix(".") + "."


def _sample_sentence(statistics: Statistics) -> str:
    conditions = statistics.conditions
    text = f"{statistics.n_slots:,} slots"
    if not conditions.independent_slots:
        text += f" in episodes of {min(conditions.episode_slots, statistics.n_slots):,}"
    if statistics.n_infeasible:
        text += f", less {statistics.n_infeasible:,} infeasible"
    modes = statistics.table["offloading"].unique()
    if statistics.shows_mode and len(modes) == 1:
        text += f", {modes[0]} offloading"
    return f"{text}."


def _policy_remarks(statistics: Statistics, are_warnings: bool) -> list[str]:
    """A sentence for each phrase, with all the policies of which it is said."""
    names_by_phrase: dict[str, list[str]] = {}
    for name, record in statistics.records.items():
        phrases = policy_phrases(statistics, record.facts)
        if record.facts.get("other_scenario"):
            phrases.append("trained in another scenario")
        for phrase in phrases:
            if bool(_WARNING_START.match(phrase)) != are_warnings:
                continue
            if are_warnings:
                phrase, _, _ = phrase.partition(", with ")
            names_by_phrase.setdefault(phrase, []).append(name)
    comma = ", "
    if statistics.conditions.systems:  # each label then holds a comma itself
        comma = "; "
    return [f"{phrase[0].upper()}{phrase[1:]}: {comma.join(names)}." for phrase, names in names_by_phrase.items()]

"""What was measured, in words."""

import json
from typing import Any

from baselines.evaluation.results.parts import CaptionParts
from baselines.evaluation.results.statistics import Facts, Statistics
from baselines.evaluation.results.systems_wording import systems_sentences
from baselines.evaluation.sensing_columns import SENSING_COLUMNS
from baselines.solvers.registry import GREEDY
from jcsmc_gym import Scenario
from jcsmc_gym.io.marked_math import readable
from jcsmc_gym.registry import SECTIONS

_KEYS_OF_EVERY_CHANNEL_FILE = ("path", "sha256", "n_slots", "split", "test")


def caption(statistics: Statistics) -> str:
    """The caption as one line, even if a policy's name has line breaks."""
    conditions = statistics.conditions
    parts = statistics.caption_parts()
    sentences = [
        *conditions.warnings,
        scenario_sentence(statistics),
        *systems_sentences(statistics),
        *conditions.notes,
        channels_sentence(statistics),
        _sample_sentence(statistics, parts),
        *_method_sentences(statistics),
        _intervals_sentence(statistics, parts),
        *column_sentences(statistics, parts),
        *parts.advice,
        *_policy_sentences(statistics),
        f"Measured with jcsmc-gym {conditions.version}.",
    ]
    words = " ".join(sentences).split()
    return readable(" ".join(words))


def scenario_text(scenario: Scenario) -> str:
    """The nearest preset, and the fields that differ from it."""
    fields = _flat_fields(scenario)
    changes_by_preset = {}
    for name in ("paper", *Scenario.presets()):  # the first one wins a tie
        preset = _flat_fields(Scenario.load(name))
        if preset.keys() == fields.keys():
            changed_keys = [key for key in fields if fields[key] != preset[key]]
            changes_by_preset[name] = [f"{key}={json.dumps(fields[key])}" for key in changed_keys]
    nearest = min(changes_by_preset, key=lambda name: len(changes_by_preset[name]))
    changes = changes_by_preset[nearest]
    if not changes:
        return nearest
    return f"{nearest} with {', '.join(changes)}"


def _flat_fields(scenario: Scenario) -> dict[str, object]:
    """The scenario's fields, with those of a problem's section named `section.field`."""
    fields = scenario.model_dump(mode="json")
    for section in SECTIONS:
        section_fields = fields.pop(section)
        if section_fields is not None:
            for key, value in section_fields.items():
                fields[f"{section}.{key}"] = value
    return fields


def scenario_sentence(statistics: Statistics) -> str:
    text = scenario_text(statistics.scenario)
    if statistics.family is not None:
        text = f"one of the family {statistics.family} in each episode, and otherwise {text}"
    if statistics.has_queues:
        text += ", with queues"
    elif statistics.scenario.queue is not None:
        text += ", without its queues"
    return f"Scenario: {text}."


def channels_sentence(statistics: Statistics) -> str:
    source = statistics.conditions.channels
    if statistics.earlier_release.channels:
        text = statistics.earlier_release.channels
    elif source is None:
        text = "drawn from the scenario"
    elif "function" in source:
        text = f"drawn by {source['function']}"
    else:
        text = _replayed_channels_text(source)
    return f"Channels: {text}."


def _replayed_channels_text(source: dict[str, Any]) -> str:
    details = []
    if "sha256" in source:
        details.append(f"SHA-256 {source['sha256'][:12]}")
    for key, value in source.items():
        if key not in _KEYS_OF_EVERY_CHANNEL_FILE:
            details.append(f"{key}={value}")

    text = source.get("path", "given as arrays")
    if details:
        text += f" ({', '.join(details)})"
    if "split" not in source:
        return f"{text}, with no split"
    shares = "/".join(f"{share:g}" for share in source["split"])
    first_slot, compute_outcome = source["test"]
    return f"{text}, the test block of a {shares} split (slots {first_slot:,} to {compute_outcome - 1:,})"


def _sample_sentence(statistics: Statistics, parts: CaptionParts) -> str:
    episode_slots = statistics.conditions.episode_slots
    episodes = "one episode"
    if statistics.n_slots > episode_slots:
        episodes = f"episodes of {episode_slots:,}"
    text = f"{statistics.n_slots:,} slots in {episodes}, seed {statistics.seed}"
    if parts.left_out:
        text += f"; {parts.left_out}"
    return f"{text}."


def _method_sentences(statistics: Statistics) -> list[str]:
    if statistics.earlier_release.method:
        return list(statistics.earlier_release.method)
    return statistics.method_sentences()


def has_intervals(statistics: Statistics) -> bool:
    return bool(statistics.table["rate_mbps_low"].notna().any())


def _intervals_sentence(statistics: Statistics, parts: CaptionParts) -> str:
    if not has_intervals(statistics):
        return "Too few episodes for intervals; use more slots or shorter episodes."
    return parts.intervals


def column_sentences(statistics: Statistics, parts: CaptionParts) -> list[str]:
    """What the columns mean that not every table has."""
    sentences = []
    reward = statistics.conditions.reward
    if reward is not None:
        if reward == "energy-efficiency":
            reward += ", in Gbit/J less the penalties"
        others = "the baselines"
        if any(record.facts.get("baseline") == GREEDY for record in statistics.records.values()):
            others += f" other than {GREEDY}"
        sentences.append(f"The reward is {reward}; {others} still maximise the rate.")
    sentences += parts.column_notes
    added_keys = statistics.conditions.columns.values()
    if "power_w" in added_keys:
        sentences.append("Power is that of the base station's beamformer and CPU.")
    if "fairness" in added_keys:
        sentences.append(parts.fairness)
    for key in statistics.conditions.sensing_columns:
        sentences.append(SENSING_COLUMNS[key].sentence)
    return sentences


def _policy_sentences(statistics: Statistics) -> list[str]:
    """A sentence for each policy of which there is something to say."""
    sentences = []
    for name, record in statistics.records.items():
        phrases = _training_phrases(record.facts) + policy_phrases(statistics, record.facts)
        if phrases:
            sentences.append(f"{name}: {', '.join(phrases)}.")
    return sentences


def _training_phrases(facts: Facts) -> list[str]:
    """How an agent was trained."""
    phrases = []
    if "steps" in facts:
        fewest_steps = min(facts["steps"])
        most_steps = max(facts["steps"])
        steps = f"{fewest_steps:,}"
        if most_steps != fewest_steps:
            steps += f" to {most_steps:,}"
        training = f"{facts['algorithm']} after {steps} steps"
        if facts["other_scenario"]:
            training += " in another scenario"
        phrases.append(training)
    return phrases


def policy_phrases(statistics: Statistics, facts: Facts) -> list[str]:
    """What a policy decides and how it was run. A phrase that begins with two words in capitals is a warning."""
    phrases = []
    if facts.get("beam_solver"):
        phrases.append(f"choosing only the tiers, with the beam by {facts['beam_solver']}")
    return phrases + statistics.policy_phrases(facts) + _running_phrases(facts)


def _running_phrases(facts: Facts) -> list[str]:
    """How a policy was run. What may mislead a reader of the table is in capitals."""
    phrases = []
    if facts.get("rule"):
        phrases.append(facts["rule"])
    if facts.get("full_power"):
        phrases.append("with all users at full power")
    if facts.get("wrappers"):
        phrases.append(f"run through {', '.join(facts['wrappers'])}")
    if facts.get("wrappers_left_out"):
        phrases.append(f"RUN WITHOUT {', '.join(facts['wrappers_left_out'])}")
    if facts.get("changes_ignored"):
        phrases.append(f"ITS WRAPPERS' CHANGES TO {', '.join(facts['changes_ignored'])} ARE IGNORED")
    if facts.get("seen_slots"):
        phrases.append(f"TRAINED ON {facts['seen_slots']:,} OF THESE SLOTS")
    return phrases

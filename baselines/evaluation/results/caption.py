"""What was measured, in words."""

import json
from typing import Any

from baselines.evaluation.results.statistics import Conditions, Statistics
from jcsmc_gym import Scenario

_WHERE = ("path", "sha256", "n_slots", "split", "test")


def caption(statistics: Statistics) -> str:
    """One line, whatever the policies' names hold."""
    conditions, by_policy = statistics._conditions, statistics._records
    queues = statistics._has_queues
    where = scenario_text(statistics.scenario)
    if statistics.family is not None:
        where = f"one of the family {statistics.family} in each episode, and otherwise {where}"
    if queues or statistics.scenario.queue is not None:
        where += ", with queues" if queues else ", without its queues"
    sentences = [
        *conditions.warnings,
        f"Scenario: {where}.",
        *conditions.notes,
        f"Channels: {channels_text(conditions.channels)}.",
        *(_method_with_tasks if statistics._has_tasks else _method)(statistics),
    ]
    if statistics.table()["rate_mbps_low"].isna().all():
        sentences[-1] = "Too few episodes for intervals; use more slots or shorter episodes."
    if conditions.reward is not None:
        unit = ", in Gbit/J less the penalties" * (conditions.reward == "energy-efficiency")
        sentences.append(f"The reward is {conditions.reward}{unit}; the baselines still maximise the rate.")
    if "reward_bound" in (table := statistics.table()):
        bound = table["reward_bound"].iloc[0]
        sentences.append(f"The gap to the bound is a share of {bound:.4f}, a reward that no policy can exceed.")
    if "power_w" in conditions.columns.values():
        sentences.append("Power is that of the base station's beamformer and CPU.")
    if "fairness" in conditions.columns.values():
        of_what = "on-time bits in each episode" if statistics._has_tasks else "computation rates in each slot"
        left_out = "episodes with no task on time" if statistics._has_tasks else "violations and slots with no rate"
        sentences.append(f"Fairness is the mean of Jain's index of the users' {of_what}. It leaves out {left_out}.")
    if conditions.lasting_episodes and not statistics._has_tasks:
        sentences.append("Each episode is one draw of the geometry or fade, so more and shorter ones narrow them.")
    sentences += [f"{name}: {text}." for name, record in by_policy.items() if (text := _policy_text(record.facts))]
    return " ".join(" ".join([*sentences, f"Measured with jcsmc-gym {conditions.version}."]).split())


def _sample_text(statistics: Statistics) -> str:
    episode_slots = statistics._conditions.episode_slots
    episodes = f"episodes of {episode_slots:,}" if statistics.n_slots > episode_slots else "one episode"
    return f"{statistics.n_slots:,} slots in {episodes}, seed {statistics.seed}"


def _method(statistics: Statistics) -> list[str]:
    conditions = statistics._conditions
    optimum = "one-slot optimum" if statistics._has_queues else "optimum"
    scores = [f"Scores are shares of the {optimum} of the same mode on the true channels."]
    return [
        f"{_sample_text(statistics)}; {statistics.n_unservable:,} infeasible ones are left out.",
        "A slot that violates the sensing threshold counts as rate 0.",
        *(scores if conditions.has_score else []),
        "Time is the median from observation to action, which flatters agents."
        if conditions.version == "0.1.0"
        else "Time is the median run time per decision.",
        "Brackets are 95% intervals that allow for violations too rare to be seen.",
    ]


def _method_with_tasks(statistics: Statistics) -> list[str]:
    return [
        f"{_sample_text(statistics)}.",
        *_counting_text(statistics._conditions),
        "Latencies and the tiers' shares are those of on-time tasks, and energy is the users' for each on-time bit.",
        "Violations of the sensing threshold do not lower the rate.",
        "Time is the median run time per decision, with many episodes side by side where the policy allows it.",
        "Brackets are 95% intervals over the episodes.",
    ]


def _counting_text(conditions: Conditions) -> list[str]:
    """Which slots and tasks count."""
    if conditions.warm_up_slots is None:
        return [
            "MEASURED BY AN EARLIER METHOD, which can overstate the rate and hide violations: each task that arrived "
            "within an episode was followed to its end, in further slots whose time and violations were not counted.",
            "Dropped tasks count as late.",
            "Any added columns and other rewards are means over slots, after a warm-up of the longest deadline.",
        ]
    return [
        f"The return is that of a whole episode. All else is counted after a warm-up of {conditions.warm_up_slots:,} "
        "slots in each episode.",
        "A task counts when it ends, and dropped tasks count as late.",
    ]


def scenario_text(scenario: Scenario) -> str:
    """The nearest preset, and the fields that differ from it."""
    own, changes = _fields_of(scenario), {}
    for name in ("paper", *Scenario.presets()):
        preset = _fields_of(Scenario.load(name))
        if preset.keys() == own.keys():
            changes[name] = [f"{key}={json.dumps(value)}" for key, value in own.items() if value != preset[key]]
    nearest = min(changes, key=lambda name: len(changes[name]))
    return f"{nearest} with {', '.join(changes[nearest])}" if changes[nearest] else nearest


def _fields_of(scenario: Scenario) -> dict[str, Any]:
    fields = scenario.model_dump(mode="json")
    tasks = fields.pop("tasks") or {}
    return fields | {f"tasks.{key}": value for key, value in tasks.items()}


def channels_text(facts: dict[str, Any] | None) -> str:
    if facts is None or "unrecorded" in facts:
        return "drawn from the scenario" if facts is None else "not recorded"
    if "function" in facts:
        return f"drawn by {facts['function']}"
    notes = [f"SHA-256 {facts['sha256'][:12]}"] if "sha256" in facts else []
    notes += [f"{key}={value}" for key, value in facts.items() if key not in _WHERE]
    text = facts.get("path", "given as arrays") + (f" ({', '.join(notes)})" if notes else "")
    if "split" not in facts:
        return f"{text}, with no split"
    shares, (first, end) = "/".join(f"{share:g}" for share in facts["split"]), facts["test"]
    return f"{text}, the test block of a {shares} split (slots {first:,} to {end - 1:,})"


def _policy_text(facts: dict[str, Any]) -> str:
    parts = []
    if "steps" in facts:
        steps = " to ".join(f"{each:,}" for each in sorted({min(facts["steps"]), max(facts["steps"])}))
        parts.append(f"{facts['algorithm']} after {steps} steps{' in another scenario' * facts['other_scenario']}")
    if facts.get("beam_solver"):
        parts.append(f"choosing only the tiers, with the beam by {facts['beam_solver']}")
    if facts.get("slot_by_slot"):
        parts.append("solving each slot alone, with weights for urgency")
    if facts.get("batched") is False:
        parts.append("timed one slot at a time, which is slower than in a batch")
    if facts.get("tuned_for"):
        parts.append(f"NOT TUNED HERE, with options that were tuned for {facts['tuned_for']}")
    if facts.get("rule"):
        parts.append(facts["rule"])
    if facts.get("full_power"):
        parts.append("with all users at full power")
    if facts.get("wrappers"):
        parts.append(f"run through {', '.join(facts['wrappers'])}")
    if facts.get("wrappers_left_out"):
        parts.append(f"RUN WITHOUT {', '.join(facts['wrappers_left_out'])}")
    if facts.get("changes_ignored"):
        parts.append(f"ITS WRAPPERS' CHANGES TO {', '.join(facts['changes_ignored'])} ARE IGNORED")
    if facts.get("seen_slots"):
        parts.append(f"TRAINED ON {facts['seen_slots']:,} OF THESE SLOTS")
    return ", ".join(parts)

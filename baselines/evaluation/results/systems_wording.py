"""What a caption says of several systems."""

from baselines.evaluation.results.statistics import Statistics


def systems_sentences(statistics: Statistics) -> list[str]:
    """How the systems differ, and what cannot be compared between them. It is empty without systems."""
    systems = statistics.conditions.systems
    if not systems:
        return []
    changes = [f"{label} ({facts['changes']})" for label, facts in systems.items()]
    with_other_fading = [label for label, facts in systems.items() if not facts["same_fading"]]
    if with_other_fading:
        sentences = [
            f"Systems: {', '.join(changes)}.",
            f"The fading in {' and '.join(with_other_fading)} is not that in {next(iter(systems))}.",
        ]
    else:
        sentences = [f"Systems, on the same fading: {', '.join(changes)}."]
    if not statistics.has_one_reward_scale:
        sentences.append("The reward has another scale in some systems, so compare it only within a system.")
    return sentences

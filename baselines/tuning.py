"""Choosing a baseline's settings on slots that no evaluation uses."""

from functools import partial
from itertools import product

import pandas as pd

from baselines.evaluation.play import merit, play_trial
from baselines.evaluation.players import solver_player
from baselines.evaluation.trial import Trial
from jcsmc_gym import Scenario
from jcsmc_gym.config.code import Code
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.recording import ChannelsLike, open_recording
from jcsmc_gym.errors import unknown
from jcsmc_gym.parallel import Pool

_MARGINS_DB: dict[str, tuple[float, ...]] = {"margin_db": (0, 0.25, 0.5, 1, 1.5, 1.75, 2, 2.25, 2.5, 3, 4, 6)}
_GRIDS: dict[str, dict[str, tuple[float, ...]]] = {
    "optimum": _MARGINS_DB,
    "heuristic": _MARGINS_DB,
    "max-weight": {
        "backlog_weight": (0, 1, 2, 4, 8),
        "energy_price": (25, 50, 100, 200, 400),
        "base_price": (0, 50, 100, 150, 300),
    },
}


def tune(
    name: str,
    scenario: Scenario | Source,
    offloading: str = "partial",
    *,
    n_slots: int = 2000,
    seed: int = 0,
    channels: ChannelsLike = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Search the sensing margin of `optimum` or `heuristic`, or the settings of `max-weight`.

    It moves along one setting at a time until none improves. The rows are the settings tried, best first,
    with their merit: the mean rate, 0 for a missed floor, or with queues the mean reward. Of split `channels`,
    it uses the tuning block.
    """
    if name not in _GRIDS:
        raise unknown("tunable baseline", name, _GRIDS)
    scenario, grid, pool = Scenario.load(scenario), _GRIDS[name], Pool(workers, scheduler, progress)
    recording = open_recording(scenario, channels)
    recorded = recording.block("tuning") if recording else None
    n_slots = min(n_slots, len(recorded)) if recorded else n_slots
    trial = Trial(scenario, n_slots, seed, "tuning", scenario.queue is not None, recorded, function=Code.of(channels))
    merits: dict[tuple[float, ...], float] = {}
    best, previous = tuple(values[len(values) // 2] for values in grid.values()), None
    while best != previous:
        previous = best
        for axis, values in enumerate(grid.values()):
            for point in product(*[values if index == axis else (kept,) for index, kept in enumerate(best)]):
                if point not in merits:
                    player = partial(solver_player, name, dict(zip(grid, point, strict=True)))
                    merits[point] = merit(play_trial(player, trial, trial.env(offloading), pool, name), trial)
            best = max(merits, key=merits.__getitem__)
    table = pd.DataFrame([(*point, value) for point, value in merits.items()], columns=[*grid, "merit"])
    return table.sort_values("merit", ascending=False, kind="stable", ignore_index=True)

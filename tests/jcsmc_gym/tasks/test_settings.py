"""The `tasks` section of a scenario, and the settings that tasks rule out."""

import gymnasium as gym
import pytest

from jcsmc_gym import InputError, Scenario

ID = "JCSMC-Tasks-v0"


def test_a_dotted_field_keeps_the_rest_of_the_section(recwarn):
    scenario = Scenario.load("deadlines-crowded", **{"tasks.queue_length": 5})
    assert scenario.tasks.arrival_probability == 0.07
    assert not recwarn


def test_a_new_section_that_resets_nothing_draws_no_warning(recwarn):
    scenario = Scenario.load("deadlines-crowded", tasks={"arrival_probability": 0.09})
    assert scenario.tasks.arrival_probability == 0.09
    assert not recwarn


def test_a_new_section_warns_of_what_it_resets():
    with pytest.warns(UserWarning, match="arrival_probability is no longer 0.07"):
        Scenario.load("deadlines-crowded", tasks={"queue_length": 5})


def test_a_dotted_field_is_refused_in_a_config():
    with pytest.raises(InputError, match="write it in its section"):
        Scenario.load({"tasks.queue_length": 5})


@pytest.mark.parametrize(
    ("changes", "keywords", "message"),
    [
        ({"tasks.arrival_probability": 1.5}, {}, "arrival_probability"),
        ({"tasks.arrival_probability": [0.1, 0.2]}, {}, "arrival_probability"),
        ({"tasks.size_range_mbit": [2, 1]}, {}, "size_range_mbit"),
        ({"tasks.size_range_mbit": [1e5, 9e5]}, {}, "never be done in 0.02 s; expected sizes in Mbit"),
        ({"tasks.size_range_mbit": [100, 900]}, {}, "expected sizes in Mbit"),
        ({"tasks.deadline_range_slots": [0, 5]}, {}, "deadline_range_slots"),
        ({"tasks.deadline_range_slots": [2, 5.5]}, {}, "deadline_range_slots"),
        ({"tasks.deadline_range_slots": [2, 10**6]}, {}, "deadline_range_slots"),
        ({"tasks.queue_length": 65}, {}, "queue_length.*64"),
        ({"tasks.battery_j": 0}, {}, "battery_j"),
        ({"tasks.recharge_w": float("nan")}, {}, "recharge_w"),
        ({"tasks.deadline": 4}, {}, "deadline_range_slots"),
        ({"cycles_per_bit": 100}, {}, "cycles_per_bit_range"),
        ({"weights": 2}, {}, "no effect"),
        ({"queue": {}}, {}, "queues of their own"),
        ({"tasks": None}, {}, "deadlines"),
        ({}, {"queue_length": 5}, r"load\('deadlines', \*\*{'tasks.queue_length': 5}"),
        ({}, {"power_control": True}, "already follow"),
        ({}, {"offloading": "partial"}, "indivisible"),
        ({}, {"id": "JCSMC-Partial-v0"}, "JCSMC-Tasks-v0"),
    ],
)
def test_impossible_settings_are_named(changes, keywords, message):
    arguments = {"id": ID} | keywords
    with pytest.raises(InputError, match=message):
        gym.make(**arguments, scenario=Scenario.load("deadlines", **changes))

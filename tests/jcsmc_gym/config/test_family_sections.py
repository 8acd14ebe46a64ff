"""The `tasks` and `queue` sections of a family."""

import pytest

import agents
from jcsmc_gym import Family, InputError, Scenario

# Ways to give a section to only some of a family's scenarios.
ONLY_SOME = [
    {"choice": [None, {}]},
    [{}, "none"],
    {"choice": [{}, {"choice": [{}, None]}]},
]
QUEUE_IN_ONLY_SOME = {"queue": {"choice": [None, {}]}}


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        (None, False),
        ({"choice": [None]}, False),
        ({"choice": [{"choice": [None]}, "none"]}, False),
        ({}, True),
        ({"choice": [{}]}, True),
        ({"choice": [None, {}]}, True),
    ],
)
def test_a_family_knows_whether_it_gives_a_section(spec, expected):
    assert Family(tasks=spec).has_tasks is expected
    assert Family(queue=spec).has_queue is expected


@pytest.mark.parametrize("spec", ONLY_SOME)
def test_an_evaluation_refuses_tasks_in_only_some_scenarios(spec):
    with pytest.raises(InputError, match=r"only some.*second family"):
        agents.evaluate(["heuristic"], family={"tasks": spec}, workers=1)


@pytest.mark.parametrize("spec", ONLY_SOME)
def test_training_refuses_tasks_in_only_some_scenarios(spec):
    with pytest.raises(InputError, match=r"only some.*second family"):
        agents.TrainConfig(family={"tasks": spec}, policy="shared")


@pytest.mark.parametrize("spec", ONLY_SOME)
def test_a_queue_in_only_some_scenarios_is_refused(spec):
    with pytest.raises(InputError, match=r"only some.*second family"):
        Family(queue=spec).check_queue(Scenario())


def test_an_evaluation_refuses_a_queue_in_only_some_scenarios():
    with pytest.raises(InputError, match="only some"):
        agents.evaluate(["heuristic"], family=QUEUE_IN_ONLY_SOME, n_slots=1)


def test_training_refuses_a_queue_in_only_some_scenarios(tmp_path):
    with pytest.raises(InputError, match="only some"):
        agents.train({"family": QUEUE_IN_ONLY_SOME}, tmp_path / "run")


def test_a_family_may_not_remove_the_scenarios_tasks():
    with pytest.raises(InputError, match="removes this section"):
        Family(tasks=None).extremes(Scenario.load("deadlines"))


def test_a_family_may_not_remove_the_scenarios_queue():
    with pytest.raises(InputError, match="removes this section"):
        Family(queue=None).check_queue(Scenario.load("bursty"))


@pytest.mark.parametrize(
    ("family", "base"),
    [
        ({"tasks": {}, "queue": {}}, "paper"),
        ({"tasks": {}}, "bursty"),
        ({"queue": {}}, "deadlines"),
    ],
)
def test_tasks_with_a_queue_are_refused(family, base):
    with pytest.raises(InputError, match="tasks have queues of their own"):
        Family(**family).extremes(Scenario.load(base))


def family_with_a_choice_of_tasks():
    sections = [{"queue_length": 2, "cloud_delay_slots": 1}, {"queue_length": 5, "cloud_delay_slots": 1}]
    return Family(tasks={"choice": sections})


def test_each_section_of_a_choice_is_drawn():
    scenarios = family_with_a_choice_of_tasks().extremes(Scenario())
    assert {scenario.tasks.queue_length for scenario in scenarios} == {2, 5}


def test_what_the_sections_of_a_choice_share_is_fixed():
    family = family_with_a_choice_of_tasks()
    assert family.fixed_in(Scenario()) == Scenario(tasks={"cloud_delay_slots": 1})


def test_the_fixed_part_of_a_queue_section_is_kept():
    family = Family(queue={"arrival_mbps": {"range": [50, 90]}, "drop_cost": 3})
    assert family.fixed_in(Scenario()) == Scenario(queue={"drop_cost": 3})

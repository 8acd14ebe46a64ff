"""The `tasks` and `queue` sections of a family."""

import pytest

import agents
from jcsmc_gym import Family, InputError, Scenario

ONLY_SOME = [{"choice": [None, {}]}, [{}, "none"], {"choice": [{}, {"choice": [{}, None]}]}]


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


def test_evaluation_and_training_refuse_such_a_queue(tmp_path):
    family = {"queue": {"choice": [None, {}]}}
    with pytest.raises(InputError, match="only some"):
        agents.evaluate(["heuristic"], family=family, n_slots=1)
    with pytest.raises(InputError, match="only some"):
        agents.train({"family": family}, tmp_path / "run")


def test_a_family_may_not_remove_the_scenarios_section():
    with pytest.raises(InputError, match="removes this section"):
        Family(tasks=None).extremes(Scenario.load("deadlines"))
    with pytest.raises(InputError, match="removes this section"):
        Family(queue=None).check_queue(Scenario.load("bursty"))


@pytest.mark.parametrize(
    ("family", "base"), [({"tasks": {}, "queue": {}}, "paper"), ({"tasks": {}}, "bursty"), ({"queue": {}}, "deadlines")]
)
def test_tasks_with_a_queue_are_refused(family, base):
    with pytest.raises(InputError, match="tasks have queues of their own"):
        Family(**family).extremes(Scenario.load(base))


def test_a_choice_of_sections_is_drawn_and_fixes_what_they_share():
    sections = [{"queue_length": 2, "cloud_delay_slots": 1}, {"queue_length": 5, "cloud_delay_slots": 1}]
    family = Family(tasks={"choice": sections})
    assert {each.tasks.queue_length for each in family.extremes(Scenario())} == {2, 5}
    assert family.fixed_in(Scenario()) == Scenario(tasks={"cloud_delay_slots": 1})


def test_the_fixed_part_of_a_queue_section_is_kept():
    family = Family(queue={"arrival_mbps": {"range": [50, 90]}, "drop_cost": 3})
    assert family.fixed_in(Scenario()) == Scenario(queue={"drop_cost": 3})

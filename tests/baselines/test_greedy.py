"""`greedy` finds each slot's best reward, knows only what an agent knows, and leaves the system as it was."""

import runpy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from plain_sqp import PlainSqp, SelfInterferenceLinks, SeveralTargetsLinks
from support import ROOT

import agents
import baselines
from baselines.evaluation.adapters import solver_policy
from baselines.evaluation.episode_run import EpisodeRun
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.run import run_episode
from baselines.evaluation.score import counted_mbps
from jcsmc_gym import Channels, Extension, InputError, JCSMCEnv, Scenario, angle_crb_rad2
from jcsmc_gym.envs.options import EnvOptions

QUICK = {"effort": 0.3}
PAPER = Scenario()


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def episode_of(scenario, n_slots, options, channels=None):
    (episode,) = EvaluationSet(scenario, n_slots, system=options, channels=channels, episode_slots=n_slots).episodes
    return episode


def record_of(name, own_options, scenario=PAPER, n_slots=3, channels=None, **system):
    options = EnvOptions(**system)
    episode = episode_of(scenario, n_slots, options, channels)
    return run_episode(partial(solver_policy, name, own_options), episode, options)


def fair(info):
    """It is −∞ for an action that leaves a user with nothing."""
    served_mbps = info["bs_rate_mbps"] + info["cloud_rate_mbps"]
    fairness = np.log(served_mbps).mean(-1)
    return fairness - info["beam_power_w"] - 5 * info["cost"]


@pytest.mark.parametrize("offloading", ["partial", "binary"])
@pytest.mark.parametrize(
    "system", [{}, {"reward": fair}, {"reward": "energy-efficiency"}], ids=["rate", "fair", "energy"]
)
def test_in_no_slot_is_it_worse_than_a_fast_baseline(offloading, system):
    greedy = record_of("greedy", {"effort": 0.01}, offloading=offloading, **system)
    for name in ("heuristic", "structured-search", "optimum"):
        assert (greedy["reward"] >= record_of(name, {}, offloading=offloading, **system)["reward"] - 1e-12).all()


def test_it_lowers_the_users_powers_where_that_pays():
    system = {"reward": "energy-efficiency", "power_control": True}
    chosen = record_of("greedy", QUICK, **system)
    at_full_power = record_of("greedy", QUICK | {"power_control": False}, **system)
    assert (chosen["reward"] > 1.05 * at_full_power["reward"]).all()
    np.testing.assert_allclose(at_full_power["user_power_w"], 3 * PAPER.user_power_w)


def test_more_effort_finds_more():
    system = {"reward": "energy-efficiency"}
    assert (
        record_of("greedy", {}, **system)["reward"].sum()
        > record_of("greedy", {"effort": 0.01}, **system)["reward"].sum()
    )


@pytest.mark.parametrize(("n_targets", "least_share"), [(1, 0.995), (2, 0.995), (3, 0.99)])
def test_it_reaches_an_sqp_on_the_changed_equations(n_targets, least_share):
    if n_targets == 1:
        scenario = PAPER
        extension = example("self_interference")["SelfInterference"](-110)
        dense_links = partial(SelfInterferenceLinks, residual=1e-11)
    else:
        several = example("several_targets")
        scenario = Scenario(**several["SCENARIO"])
        extension = several["SeveralTargets"](n_targets)
        dense_links = partial(SeveralTargetsLinks, n_targets=n_targets)
    channels = Channels.draw(scenario, 3, seed=8)
    found_mbps = counted_mbps(record_of("greedy", {}, scenario, channels=channels, extensions=[extension]))
    rng = np.random.default_rng(0)
    sqp_mbps = [PlainSqp(dense_links(scenario, slot)).best_mbps(False, 4, rng) for slot in channels]
    assert least_share * sum(sqp_mbps) <= found_mbps.sum() <= 1.001 * sum(sqp_mbps)


class CrbLimit(Extension):
    """The verdict has no slope that would lead a search toward it."""

    links_slots = False

    def change_links(self, channels, decision, links):
        links["sensing_ok"] = angle_crb_rad2(PAPER, channels, decision.beam) <= np.radians(0.08) ** 2


def test_it_meets_a_limit_that_takes_most_of_the_budget():
    assert record_of("greedy", QUICK, extensions=[CrbLimit()])["sensing_ok"].all()


class Dial(Extension):
    """The uplinks are best where the action equals a setting, which is drawn anew for each slot."""

    action_size = 1
    links_slots = False

    def reset(self, scenario, n_envs, rng):
        self.shape = (n_envs, 1)
        self.draw = lambda: rng.uniform(-1, 1, self.shape)
        self.state = {"setting": self.draw(), "slots": np.zeros(n_envs)}

    def apply(self, channels, action):
        miss = action - self.state["setting"]
        return replace(channels, uplink=channels.uplink * np.exp(-8 * miss**2)[:, :, None])

    def update(self, info, action):
        info["miss"] = abs(action - self.state["setting"])[:, 0]
        self.state["setting"][:] = self.draw()
        self.state["slots"] += 1


def infos_of(scenario, extensions, n_slots, decide, **system):
    """The infos of an episode in which `decide` is given greedy, another baseline and the policy's input."""
    options = EnvOptions(extensions=extensions, **system)
    greedy = solver_policy("greedy", QUICK, scenario, options)
    other = solver_policy("heuristic", {}, scenario, options)
    run = EpisodeRun(episode_of(scenario, n_slots, options), options)
    return [run.answer(decide(greedy, other, run.ask())) for _ in range(n_slots)]


def by_greedy(greedy, other, policy_input):
    return greedy(policy_input)


def by_other(greedy, other, policy_input):
    return other(policy_input)


def by_other_after_greedy(greedy, other, policy_input):
    greedy(policy_input)
    return other(policy_input)


def test_it_searches_an_extensions_entries():
    assert max(info["miss"] for info in infos_of(PAPER, [Dial()], 3, by_greedy)) < 0.15  # the mean miss of 0 is 0.5


def noisy_reward(info):
    return info["rate_mbps"] + np.random.random(np.shape(info["rate_mbps"]))  # noqa: NPY002


@pytest.mark.parametrize("system", [{}, {"queues": True}, {"power_control": True}], ids=str)
def test_its_search_leaves_the_episode_as_it_was(system):
    scenario = Scenario(csi_error_variance=0.01)
    searched = infos_of(scenario, [Dial()], 3, by_other_after_greedy, **system)
    np.testing.assert_equal(searched, infos_of(scenario, [Dial()], 3, by_other, **system))


def test_running_it_changes_no_other_policys_slots():
    def heuristics_slots(policies):
        comparison = agents.evaluate(policies, extensions=[Dial()], reward=noisy_reward, n_slots=3, workers=1)
        return comparison.slots().query("policy == 'heuristic'")[["rate_mbps", "sensing_sinr_db", "reward"]].to_numpy()

    np.testing.assert_array_equal(heuristics_slots(["greedy:effort=0.1", "heuristic"]), heuristics_slots(["heuristic"]))


class Lottery(Extension):
    """The rate doubles if the action has the sign of a number that is drawn only after the decision."""

    action_size = 1
    links_slots = False

    def reset(self, scenario, n_envs, rng):
        self.rng = rng

    def update(self, info, action):
        info["won"] = action[:, 0] * self.rng.normal(size=len(action)) > 0
        info["rate_mbps"] = info["rate_mbps"] * (1 + info["won"])


def test_it_does_not_know_the_random_numbers_to_come():
    n_won = sum(info["won"] for info in infos_of(PAPER, [Lottery()], 20, by_greedy))
    assert 4 <= n_won <= 16


def test_it_knows_only_the_estimate():
    scenario = Scenario(target_angle_error_deg=2)
    assert not record_of("greedy", QUICK, scenario, n_slots=10)["sensing_ok"].all()


def test_a_margin_raises_its_sensing_sinr():
    np.testing.assert_allclose(record_of("greedy", QUICK | {"margin_db": 2})["sensing_sinr_db"], 32, atol=0.3)


def test_with_queues_it_earns_no_less_in_a_slot_than_the_baseline_whose_state_it_shares():
    def rewards(decide_last):
        deciders = iter([by_other, by_other, by_other, decide_last])
        infos = infos_of(Scenario(queue={"burst_share": 1}), [], 4, lambda *given: next(deciders)(*given), queues=True)
        return infos[-1]["rate_mbps"]

    assert rewards(by_greedy) >= 0.999 * rewards(by_other) > 0


class ListOfEnvs(Extension):
    """Its state cannot be repeated for a batch."""

    links_slots = False

    def reset(self, scenario, n_envs, rng):
        self.losses_db = [3.0] * n_envs

    def change_links(self, channels, decision, links):
        for env, loss_db in enumerate(self.losses_db):
            links["sensing_sinr_db"][env] -= loss_db


def test_a_state_that_cannot_be_repeated_is_tried_row_by_row():
    with pytest.warns(UserWarning, match="ListOfEnvs could not be repeated"):
        record = record_of("greedy", {"effort": 0.05}, n_slots=1, extensions=[ListOfEnvs()])
    assert record["sensing_ok"].all()


def test_workers_give_the_same_results():
    def rewards(workers):
        comparison = agents.evaluate(
            ["greedy:effort=0.1"], reward=fair, extensions=[Dial()], n_slots=22, workers=workers
        )
        return comparison.slots()["reward"]

    np.testing.assert_allclose(rewards(2), rewards(1), rtol=1e-9)


def test_with_tasks_it_points_to_the_tuned_schedulers():
    with pytest.raises(InputError, match=r"greedy: .*use the tuned schedulers priced, max-weight, edf"):
        agents.evaluate(["greedy"], "deadlines")


@pytest.mark.parametrize(
    "call",
    [
        lambda: baselines.solve("greedy", PAPER, Channels.draw(PAPER)),
        lambda: baselines.make_policy("greedy", JCSMCEnv()),
    ],
)
def test_where_there_is_no_running_system_it_points_to_evaluate(call):
    with pytest.raises(InputError, match=r"give its name to agents\.evaluate"):
        call()


@pytest.mark.parametrize("spec", ["greedy:effort=0", "greedy:tries=5"])
def test_a_wrong_option_is_refused(spec):
    with pytest.raises(InputError, match="options of greedy"):
        agents.evaluate([spec])


def test_the_tracking_example_needs_a_margin():
    tracking = example("tracking")
    run = partial(record_of, scenario=Scenario(**tracking["SCENARIO"]), n_slots=20, extensions=[tracking["Tracker"]()])
    assert run("greedy", QUICK | {"margin_db": 2})["sensing_ok"].all()
    assert run("heuristic", {})["sensing_ok"].mean() < 0.8


@pytest.mark.parametrize("name", ["self_interference", "several_targets", "tracking"])
def test_an_example_has_under_80_lines(name):
    assert len((ROOT / "examples" / f"{name}.py").read_text("utf-8").splitlines()) < 80


@pytest.mark.parametrize("name", ["self_interference", "several_targets"])
@pytest.mark.filterwarnings("ignore:margin_db. all margins")  # none helps with three targets
def test_an_example_ends_in_a_table_against_it(name, capsys):
    example(name)["main"](n_slots=3)
    assert "Scores are shares of greedy" in " ".join(capsys.readouterr().out.split())


def test_the_tracking_example_ends_in_its_lead(tmp_path, capsys):
    example("tracking")["main"](tmp_path, steps=1000, n_slots=4)
    assert "PPO leads greedy by" in capsys.readouterr().out


def test_it_meets_such_a_limit_however_low_the_threshold_is():
    usual = record_of("greedy", {}, extensions=[CrbLimit()])
    lowered = record_of("greedy", {}, Scenario(min_sensing_sinr_db=-90), extensions=[CrbLimit()])
    assert lowered["sensing_ok"].all()
    assert lowered["rate_mbps"].sum() == pytest.approx(usual["rate_mbps"].sum(), rel=0.01)


def test_tuning_says_when_no_margin_makes_a_difference():
    with pytest.warns(UserWarning, match="do equally well"):
        baselines.tune("optimum", {"min_sensing_sinr_db": -90}, extensions=[CrbLimit()], n_slots=2, workers=1)

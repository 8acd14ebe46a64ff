"""The benchmark: its protocol, its stored returns, running a method, and the result's files."""

import json
import runpy
import time
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from own_extensions import Halved
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize
from support import ROOT

import agents
from agents.benchmarking.algorithms import ALGORITHMS
from baselines.benchmark import classical, protocol
from baselines.benchmark.runs import Method, Run, read_method
from baselines.evaluation.recognise import to_groups
from baselines.workers.pool import IN_PROCESS
from jcsmc_gym import BENCHMARK, Decision, InputError, Scenario
from jcsmc_gym.multi_agent import parallel_env
from jcsmc_gym.seeds import PURPOSES, derive_seed

PARTIAL, BINARY, IMPERFECT_CSI, SDMA, BURSTY, TASKS, TASKS_CROWDED = BENCHMARK
QUIET = {"progress": False, "workers": 1}


def constant(env_id, value):
    shape = gym.make(env_id).action_space.shape
    return lambda observation: np.full(observation.shape[:-1] + shape, value)


def noisy(env_id, steps, seed):
    """Its policy depends on the seed through NumPy's global generator."""
    return constant(env_id, 0.1 * np.random.rand())  # noqa: NPY002


def stored(name, env_id):
    (run,) = [run for run in read_method(classical.file_of(name)).runs if run.env_id == env_id]
    return run


def test_the_seven_envs_are_those_of_the_protocol():
    described = []
    for env_id in BENCHMARK:
        env = gym.make(env_id)
        options = env.unwrapped._config.options
        assert env.spec.max_episode_steps == 100
        described.append((env.unwrapped.scenario, options.offloading, options.beam, options.power_control))
    assert described == [
        (Scenario(), "partial", "antenna", False),
        (Scenario(), "binary", "antenna", False),
        (Scenario.load("imperfect-csi"), "partial", "structured", False),
        (Scenario.load("sdma-crowded"), "partial", "structured", True),
        (Scenario.load("bursty"), "partial", "structured", False),
        (Scenario.load("deadlines"), "binary", "structured", False),
        (Scenario.load("deadlines-crowded"), "binary", "structured", False),
    ]
    assert tuple(protocol.ENVS) == BENCHMARK


def test_no_other_purpose_draws_the_test_episodes():
    test_seeds = [episode.seed for env_id in BENCHMARK for episode in protocol.episodes_of(env_id).episodes]
    other_purposes = set(PURPOSES) - {"benchmark"}
    others = {
        derive_seed(seed, purpose, index) for purpose in other_purposes for seed in range(7) for index in range(40)
    }
    assert len(set(test_seeds)) == len(test_seeds)
    assert not others & set(test_seeds)


@pytest.mark.parametrize("env_id", BENCHMARK)
def test_a_return_is_that_of_the_env_itself(env_id):
    first = protocol.episodes_of(env_id).episodes[0]
    policy = constant(env_id, 0.2)
    (group,) = to_groups({"p": (policy, gym.make(env_id))})
    first_alone = replace(protocol.episodes_of(env_id), n_slots=100 * int(np.prod(first.shape)))
    ((returns, violations),) = protocol.run_episodes(group, env_id, first_alone, IN_PROCESS)

    env = gym.make_vec(env_id, first.shape[0]) if first.is_batch else gym.make(env_id)
    observation, _ = env.reset(seed=first.seed)
    rewards = []
    costs = []
    for _ in range(100):
        observation, reward, _, _, info = env.step(policy(observation))
        rewards.append(reward)
        costs.append(info["cost"])
    assert returns == pytest.approx(np.ravel(np.sum(rewards, axis=0)))
    assert violations == pytest.approx(np.ravel(np.mean(costs[first.warm_up_slots :], axis=0)))


@pytest.mark.parametrize(
    ("name", "env_id", "n_episodes"),
    [
        ("optimum", PARTIAL, 1),
        ("optimum", BINARY, 1),
        ("optimum", IMPERFECT_CSI, 1),
        ("known-angle", IMPERFECT_CSI, 1),
        ("max-weight", BURSTY, 1),
        ("priced", TASKS, 200),
        ("priced", TASKS_CROWDED, 200),
    ],
)
def test_the_stored_returns_are_what_the_baselines_earn(name, env_id, n_episodes):
    eval_set = replace(protocol.episodes_of(env_id), n_slots=100 * n_episodes)
    (group,) = to_groups([classical.CANDIDATES[name][env_id]])
    ((returns, _),) = protocol.run_episodes(group, env_id, eval_set, IN_PROCESS)
    assert returns.mean() == pytest.approx(np.mean(stored(name, env_id).returns[:n_episodes]), rel=2e-3)


def test_the_protocol_is_frozen():
    """The committed scores of the all-zero action come out again, in every env."""
    train = runpy.run_path(str(ROOT / "examples/zero_action.py"))["train"]
    committed = agents.BenchmarkResult.load(ROOT / "benchmarks/results/zero-action.json")
    pd.testing.assert_frame_equal(agents.benchmark(train, [0], **QUIET).table(), committed.table(), rtol=1e-4)


@pytest.mark.parametrize("env_id", BENCHMARK)
def test_the_reference_is_the_best_of_all_candidates(env_id):
    names = [name for name, specs in classical.CANDIDATES.items() if env_id in specs]
    runs = {name: stored(name, env_id) for name in names}
    for name, run in runs.items():
        given = classical.CANDIDATES[name][env_id]
        assert callable(given) or run.hyperparameters == {"baseline": given}
    assert classical.reference_of(env_id).mean_return == max(np.mean(run.returns) for run in runs.values()) > 0


def with_scores(scores_by_seed, steps=protocol.STEPS, name="mine"):
    """A result with a score for each seed and env."""
    runs = []
    for seed, scores in enumerate(scores_by_seed):
        for env_id, score in zip(BENCHMARK, scores, strict=False):
            n_episodes = protocol.ENVS[env_id].n_test_episodes
            returns = [score * classical.reference_of(env_id).mean_return] * n_episodes
            runs.append(Run(env_id, seed, steps, returns, [0.25] * n_episodes))
    return agents.BenchmarkResult(Method(name, runs))


def test_the_mean_has_students_interval_over_the_seeds():
    scores = np.random.default_rng(0).uniform(0.8, 1.1, (3, 7))
    result = with_scores(scores)
    interval = stats.ttest_1samp(scores.mean(axis=1), 0).confidence_interval()
    assert result.table()["score"].tolist() == pytest.approx(scores.mean(axis=0))
    assert result.mean_score == pytest.approx((scores.mean(), *interval))
    assert result.departures == []
    assert f"{100 * scores.mean():.1f} [" in str(result)
    assert max(map(len, str(result).splitlines())) <= 80


@pytest.mark.parametrize(
    ("shape", "steps", "said"),
    [
        ((3, 6), 10**6, "only 6 of"),
        ((2, 7), 10**6, "fewer than 3"),
        ((3, 7), 2 * 10**6, "over"),
        ((3, 7), None, "known"),
    ],
)
def test_a_departure_from_the_protocol_is_stated(shape, steps, said):
    result = with_scores(np.ones(shape), steps)
    (sentence,) = result.departures
    assert said in sentence
    assert sentence in " ".join(str(result).split())
    assert np.isnan(result.mean_score[0]) == (shape[1] < 7)


def test_other_seeds_than_the_protocols_are_stated():
    result = agents.benchmark(noisy, [0, 1, 7], envs=[PARTIAL], **QUIET)
    assert "seeds are not those" in result.departures[-1]


def test_a_saved_result_opens_again_and_its_name_stays_text(tmp_path):
    result = with_scores(np.full((3, 7), 0.9), name="50% \\input{x} $a$")
    path = result.save(tmp_path)
    pd.testing.assert_frame_equal(agents.BenchmarkResult.load(tmp_path).table(), result.table())
    assert {file.suffix for file in tmp_path.iterdir()} == {".json", ".csv", ".tex", ".png", ".pdf"}
    assert "\\input" not in path.with_suffix(".tex").read_text()
    contents = json.loads(path.read_text())
    for change, message in [
        ({"format_version": 2}, "newer"),
        ({"protocol_version": 2}, "protocol"),
        ({"runs": []}, "no run"),
    ]:
        path.write_text(json.dumps(contents | change))
        with pytest.raises(InputError, match=message):
            agents.BenchmarkResult.load(path)


def test_the_scores_do_not_depend_on_the_workers():
    keywords = {"seeds": [0, 1], "envs": [PARTIAL], "progress": False}
    alone = agents.benchmark(noisy, workers=1, **keywords).runs()["score"]
    assert alone.tolist() == agents.benchmark(noisy, workers=2, **keywords).runs()["score"].tolist()
    assert alone[0] != alone[1]


def test_a_stopped_benchmark_continues_and_another_method_is_refused(tmp_path):
    out = tmp_path / "out"
    calls = tmp_path / "calls"

    def train(env_id, steps, seed):
        with calls.open("a") as file:
            file.write(str(seed))
        if calls.read_text() == "01":
            raise KeyboardInterrupt
        return noisy(env_id, steps, seed)

    keywords = {"envs": [PARTIAL], "out": out, **QUIET}
    with pytest.raises(KeyboardInterrupt):
        agents.benchmark(train, [0, 1], **keywords)
    with pytest.raises(InputError, match="keep_runs"):
        agents.benchmark(noisy, [0, 1], **keywords)
    continued = agents.benchmark(train, [0, 1], **keywords)
    assert calls.read_text() == "011"
    with pytest.raises(InputError, match="overwrite"):
        agents.benchmark(train, [0, 1], steps=5, **keywords)
    with pytest.raises(InputError, match="overwrite"):
        agents.benchmark({PARTIAL: "heuristic"}, out=out, **QUIET)
    extended = agents.benchmark(noisy, [2], keep_runs=True, **keywords)
    assert extended.runs()["seed"].tolist() == [0, 1, 2]
    assert "before a change" in "".join(extended.departures)
    anew = agents.benchmark(noisy, [0, 1], overwrite=True, **keywords)
    pd.testing.assert_frame_equal(continued.table(), anew.table())


def test_a_run_is_kept_as_it_ends_although_an_earlier_one_fails(tmp_path):
    second_runs_file = tmp_path / "finished" / f"{PARTIAL}-seed-1.json"

    def train(env_id, steps, seed):
        if seed == 1:
            return noisy(env_id, steps, seed)
        deadline_s = time.monotonic() + 120
        while not second_runs_file.exists() and time.monotonic() < deadline_s:
            time.sleep(0.05)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        agents.benchmark(train, [0, 1], envs=[PARTIAL], out=tmp_path, workers=2, progress=False)
    assert second_runs_file.exists()


def test_overwriting_leaves_nothing_of_the_earlier_method(tmp_path):
    def stopped(env_id, steps, seed):
        raise KeyboardInterrupt

    keywords = {"seeds": [0], "envs": [PARTIAL], "out": tmp_path, **QUIET}
    agents.benchmark(noisy, **keywords)
    agents.benchmark({TASKS: "edf"}, out=tmp_path, overwrite=True, **QUIET)
    with pytest.raises(InputError, match="another result"):
        agents.benchmark(noisy, **keywords)
    with pytest.raises(KeyboardInterrupt):
        agents.benchmark(stopped, overwrite=True, **keywords)
    assert not list(tmp_path.glob("benchmark.*"))


@pytest.mark.parametrize(
    ("env_id", "keywords", "message"),
    [
        ("JCSMC-Structured-Partial-v0", {}, "beam='structured'"),
        (PARTIAL, {"observation": "summary"}, "observation='summary'"),
        (PARTIAL, {"power_control": True}, "power_control=True"),
        ("JCSMC-Queue-Partial-v0", {}, "queues=True"),
        (PARTIAL, {"extensions": [Halved()]}, "with extensions"),
    ],
)
def test_a_wrapped_model_of_another_env_is_refused(env_id, keywords, message):
    model = PPO("MlpPolicy", gym.wrappers.TransformAction(gym.make(env_id, **keywords), np.tanh, None))
    with pytest.raises(InputError, match=message):
        agents.benchmark({PARTIAL: model}, **QUIET)


@pytest.mark.filterwarnings("ignore:.*made for binary offloading")
def test_a_model_of_the_other_mode_is_refused():
    with pytest.raises(InputError, match="it is for binary offloading"):
        agents.benchmark({PARTIAL: PPO("MlpPolicy", gym.make(BINARY))}, **QUIET)


def test_a_step_of_several_agents_is_one_slot():
    model = PPO("MlpPolicy", agents.UsersVecEnv(2), n_steps=16, batch_size=192, n_epochs=1, seed=0).learn(1)
    env = parallel_env()
    runs = agents.benchmark({TASKS: [model, (dict.fromkeys(env.possible_agents, model), env)]}, **QUIET).runs()
    assert runs["steps"].tolist() == [2 * 16, 2 * 16]
    assert runs["hyperparameters"][1]["user_5"]["n_steps"] == 16


def test_a_runs_best_model_counts_the_steps_of_the_whole_run():
    agent = agents.load("tasks-agent")
    assert agent.model.num_timesteps < agent.config.total_steps
    runs = agents.benchmark({TASKS: ["tasks-agent", "tasks-agent:untrained=true"]}, **QUIET).runs()
    assert runs["steps"].tolist() == [agent.config.total_steps, 0]


def test_a_model_brings_its_steps_its_hyperparameters_and_its_normalisation():
    envs = VecNormalize(agents.JCSMCVecEnv(4))
    model = PPO("MlpPolicy", envs, n_steps=16, gamma=0.25, seed=0).learn(64)
    result = agents.benchmark({PARTIAL: model}, **QUIET)
    by_hand = agents.benchmark(
        {PARTIAL: lambda seen: model.predict(envs.normalize_obs(seen), deterministic=True)}, **QUIET
    )
    (run,) = result.runs().to_dict("records")
    assert (run["steps"], run["hyperparameters"]["gamma"], run["hyperparameters"]["n_envs"]) == (64, 0.25, 4)
    assert run["returns"] == pytest.approx(by_hand.runs()["returns"][0], rel=1e-4)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_built_in_algorithm_learns_within_its_steps(name):
    checkpoints = [(steps, model.lr_schedule(1)) for steps, model in ALGORITHMS[name](BURSTY, 9000, 0)]
    steps, learning_rates = np.array(checkpoints).T
    assert 8000 < steps[-1] <= 9000
    assert (np.diff(steps) > 0).all()
    assert (np.diff(learning_rates) < 0).all()


def test_a_function_that_yields_gets_a_learning_curve():
    def train(env_id, steps, seed):
        yield 10, constant(env_id, 0.0)
        yield 20, constant(env_id, 0.3)

    result = agents.benchmark(train, [5], envs=[TASKS], **QUIET)
    first, last = result.curves().to_dict("records")
    assert (first["seed"], first["steps"], last["steps"]) == (5, 10, 20)
    assert first["score"] != last["score"] == result.table()["score"][TASKS]


def test_a_policy_that_is_returned_after_the_checkpoints_is_the_one_that_counts():
    def train(env_id, steps, seed):
        yield 10, constant(env_id, 0.3)
        return constant(env_id, 0.0)

    zero_action = agents.BenchmarkResult.load(ROOT / "benchmarks/results/zero-action.json").table()["score"]
    result = agents.benchmark(train, [0], envs=[TASKS], steps=20, **QUIET)
    assert result.curves()["steps"].tolist() == [10, 20]
    assert result.table()["score"][TASKS] == pytest.approx(zero_action[TASKS], rel=1e-4)


def test_an_optimiser_can_say_that_it_learns_nothing():
    def aim(scenario, channels):
        return Decision(np.full(8, 0.25), bs_share=np.full(3, 0.6))

    assert "not known" in agents.benchmark({PARTIAL: aim}, **QUIET).departures[-1]
    aim.num_timesteps = 0
    (only_one_env,) = agents.benchmark({PARTIAL: aim}, **QUIET).departures
    assert "only 1 of" in only_one_env


def test_users_that_exchange_nothing_can_be_scored():
    table = agents.benchmark({TASKS: ["tasks-users", "tasks-agent"]}, **QUIET).runs()
    assert 1 < table["score"][0] < table["score"][1]


@pytest.mark.parametrize(
    ("train", "keywords", "message"),
    [
        ("pp0", {}, "did you mean 'ppo'"),
        (lambda env_id: None, {}, r"\(env_id, steps, seed\)"),
        (noisy, {"envs": ["JCSMC-Queue-Partial-v0"]}, "env of the benchmark"),
        (noisy, {"seeds": [1, 1]}, "each once"),
        (noisy, {"seeds": 3}, "expected a list"),
        (lambda env_id, steps, seed: None, {}, "got NoneType"),
        (lambda env_id, steps, seed: (each for each in [1]), {}, "yield pairs"),
        ({PARTIAL: "heuristic"}, {"seeds": [0]}, "no effect"),
        ({PARTIAL: "heuristic:offloading=binary"}, {}, "for binary offloading"),
        ({PARTIAL: "general-partial"}, {}, "beam"),
        ({PARTIAL: ("general-partial", {"beam": "structured"})}, {}, "which has the antenna beam"),
    ],
)
def test_bad_input_is_refused(train, keywords, message):
    with pytest.raises(InputError, match=message):
        agents.benchmark(train, **keywords, **QUIET)


def test_the_command_runs_a_function_and_scores_a_policy(jcsmc, tmp_path):
    status, printed = jcsmc(
        "benchmark", f"{ROOT}/examples/zero_action.py:train", "--env", TASKS, "--seeds", 0, "--steps", "1e3"
    )
    assert status == 0
    assert len(list(tmp_path.glob("runs/*/benchmark.json"))) == 1
    assert "only 1 of the 7" in " ".join(printed.split())
    _, printed = jcsmc("benchmark", "--policy", f"{TASKS}=priced")
    assert "100.0" in printed
    assert "either a method" in jcsmc("benchmark")[0]


def test_the_manuals_tables_are_those_of_the_result_files():
    script = runpy.run_path(str(ROOT / "benchmarks/table.py"))
    groups = script["Groups"].read()
    assert script["PAGE"].read_text("utf-8") == script["page"](groups)
    assert script["README"].read_text("utf-8") == script["readme"](groups)
    assert set(script["ROWS"]) == {path.name for path in (ROOT / "benchmarks/results").iterdir()}

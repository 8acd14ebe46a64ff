"""The architecture, the public names and the manual."""

import ast
import re
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter
from importlib import import_module

import pytest
from support import ROOT

import agents
from jcsmc_gym import Family, Scenario
from jcsmc_gym.config.scenario import Queue
from jcsmc_gym.config.tasks import Tasks
from jcsmc_gym.envs.options import EnvOptions

LAYERS = ["jcsmc_gym", "baselines", "agents", "jcsmc_cli"]
FOLDERS_OF_TASKS = ("jcsmc_gym.tasks", "baselines.tasks", "baselines.schedulers", "agents.policies.shared_tasks")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES_WITH_EXAMPLES = [page for page in PAGES if "```python" in page.read_text("utf-8")]
PUBLIC = {
    "jcsmc_gym": "BENCHMARK Channels Decision Extension Family InputError JCSMCEnv JCSMCVectorEnv Outcome Scenario "
    "Schedule angle_crb_rad2 beampattern detection_probability simulate",
    "baselines": "SOLVERS Dataset Solution make_policy reproduce solve tune upper_bound",
    "agents": "Agent Comparison JCSMCVecEnv TensorBoardCallback TrainConfig evaluate learning_curves "
    "BenchmarkResult benchmark TensorBoardLogger UsersVecEnv load offloading_only resume sweep train",
}


@cache
def source_trees():
    """The syntax tree of each of the project's modules, by its name."""
    trees = {}
    for package in LAYERS:
        for path in (ROOT / package).rglob("*.py"):
            parts = path.relative_to(ROOT).with_suffix("").parts
            name = ".".join(parts).removesuffix(".__init__")
            trees[name] = ast.parse(path.read_text("utf-8"))
    return trees


def imported_by(module):
    """The project's modules that it imports anywhere in its text."""
    trees = source_trees()
    imported = set()
    for node in ast.walk(trees[module]):
        if isinstance(node, ast.Import):
            imported |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                imported.add(submodule if submodule in trees else node.module)
    return imported & trees.keys()


def layer_of(module):
    package, _, _ = module.partition(".")
    return LAYERS.index(package)


def test_a_package_imports_only_those_before_it():
    assert "jcsmc_gym.dynamics.fading" in imported_by("jcsmc_gym.channels")
    for module in source_trees():
        assert all(layer_of(other) <= layer_of(module) for other in imported_by(module)), module


def test_no_modules_import_each_other():
    graph = {module: imported_by(module) for module in source_trees()}
    TopologicalSorter(graph).prepare()  # raises, with the circle, if there is one


def knows_tasks(module):
    """Whether it imports a module of tasks, or reads the section or the flag."""
    if any(other.startswith(FOLDERS_OF_TASKS) for other in imported_by(module)):
        return True
    attributes = {node.attr for node in ast.walk(source_trees()[module]) if isinstance(node, ast.Attribute)}
    return bool(attributes & {"tasks", "has_tasks"})


def test_tasks_stay_in_their_own_folders():
    outside = [module for module in source_trees() if not module.startswith(FOLDERS_OF_TASKS)]
    assert {module for module in outside if knows_tasks(module)} == {
        "jcsmc_gym",  # it exports `Schedule`
        "jcsmc_gym.config.scenario",  # it has their section
        "jcsmc_cli.listing",  # it has a table of the schedulers
    }


@pytest.mark.parametrize(
    "code",
    [
        "import gymnasium, baselines; env = gymnasium.make('jcsmc_gym:JCSMC-Partial-v0')",
        "import sys, agents; agents.evaluate(['heuristic'], n_slots=1); del sys.modules['numba']",
        "from jcsmc_cli.main import app; app(['--help'], standalone_mode=False)",
    ],
)
def test_heavy_libraries_are_not_loaded_early(code):
    check = "import sys; assert not {'torch', 'cvxpy', 'matplotlib', 'numba'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", f"{code}; {check}"], check=True, capture_output=True)


@pytest.mark.parametrize("package", PUBLIC)
def test_released_names_stay(package):
    module = import_module(package)
    assert set(PUBLIC[package].split()) == set(module.__all__)
    assert all(getattr(module, name) for name in module.__all__)
    assert set(module.__all__) <= set(dir(module))


@pytest.mark.filterwarnings("ignore:general-partial. it is run outside its training family")  # training.md says so
@pytest.mark.parametrize("page", PAGES_WITH_EXAMPLES, ids=lambda page: page.name)
def test_the_manuals_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for example in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(example, page.name, "exec"), names)
    assert len(names) > 2
    if page.name == "README.md":  # its first example is stock PPO
        check_first_example(names["comparison"].table(), capsys.readouterr().out)


def check_first_example(table, printed):
    assert table["score_low"]["PPO"] > table["score_high"]["untrained"] + 0.03
    assert f"{100 * table['score']['PPO']:.2f}" in printed
    assert max(map(len, printed.splitlines())) <= 80


def test_the_manual_names_every_setting():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    for settings in (Scenario, Queue, Tasks, Family, EnvOptions, agents.TrainConfig):
        assert [name for name in settings.model_fields if f"`{name}`" not in manual] == []


def test_the_manuals_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"

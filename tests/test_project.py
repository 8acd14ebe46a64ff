"""The architecture, the public names and the manual."""

import ast
import re
import subprocess
import sys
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
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {
    "jcsmc_gym": "Channels Decision Extension Family InputError JCSMCEnv JCSMCVectorEnv Outcome Scenario Schedule "
    "beampattern simulate",
    "baselines": "SOLVERS Dataset Solution make_policy reproduce solve tune upper_bound",
    "agents": "Agent Comparison JCSMCVecEnv TensorBoardCallback TrainConfig evaluate learning_curves "
    "load offloading_only resume sweep train",
}


def imports():
    """For each of the project's modules, those that it imports anywhere in its text."""
    paths = [path for package in LAYERS for path in (ROOT / package).rglob("*.py")]
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path for path in paths}
    graph = {name: set() for name in modules}
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[name] |= {each if each in modules else node.module for each in inner}
    return {name: imported & set(modules) for name, imported in graph.items()}


def test_imports_run_one_way_between_packages_and_between_files():
    graph = imports()
    assert "jcsmc_gym.dynamics.fading" in graph["jcsmc_gym.channels"]
    for name, imported in graph.items():
        assert all(LAYERS.index(each.split(".")[0]) <= LAYERS.index(name.split(".")[0]) for each in imported), name
    TopologicalSorter(graph).prepare()  # raises, with the circle, if there is one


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


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_the_manuals_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for example in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(example, page.name, "exec"), names)
    assert len(names) > 2
    if page.name == "README.md":  # its first example is stock PPO
        table, printed = names["comparison"].table(), capsys.readouterr().out
        assert table["score_low"]["PPO"] > table["score_high"]["untrained"] + 0.03
        assert f"{100 * table['score']['PPO']:.2f}" in printed and max(map(len, printed.splitlines())) <= 80


def test_the_manual_names_every_setting_and_its_links_lead_somewhere():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    for settings in (Scenario, Queue, Tasks, Family, EnvOptions, agents.TrainConfig):
        assert [name for name in settings.model_fields if f"`{name}`" not in manual] == []
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"

"""The architecture, the public names and the manual."""

import ast
import re
import subprocess
import sys
from importlib import import_module

import pytest
from support import ROOT

import agents
from jcsmc_gym import Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.system.scenario import Queue

LAYERS = ["jcsmc_gym", "baselines", "agents", "jcsmc_cli"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {
    "jcsmc_gym": "Channels Decision InputError JCSMCEnv JCSMCVectorEnv Outcome Scenario beampattern simulate",
    "baselines": "SOLVERS Dataset Solution make_policy reproduce solve tune upper_bound",
    "agents": "Agent Comparison JCSMCVecEnv TrainConfig evaluate load resume sweep train",
}


@pytest.mark.parametrize("package", LAYERS)
def test_imports_run_one_way(package):
    imported = set()
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                imported |= {name.split(".")[0] for name in names}
    assert package in imported
    assert not imported & set(LAYERS[LAYERS.index(package) + 1 :])


@pytest.mark.parametrize(
    "code",
    [
        "import gymnasium; env = gymnasium.make('jcsmc_gym:JCSMC-Partial-v0'); env.reset()",
        "from jcsmc_cli.main import app; app(['--help'], standalone_mode=False)",
    ],
)
def test_heavy_libraries_are_not_loaded_early(code):
    check = "import sys; assert not {'torch', 'cvxpy', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", f"{code}; {check}"], check=True, capture_output=True)


@pytest.mark.parametrize("package", PUBLIC)
def test_released_names_stay(package):
    module = import_module(package)
    assert set(PUBLIC[package].split()) == set(module.__all__)
    assert all(getattr(module, name) for name in module.__all__)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_the_manuals_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for example in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(example, page.name, "exec"), names)
    assert len(names) > 2


def test_the_manual_names_every_setting_and_its_links_lead_somewhere():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    for settings in (Scenario, Queue, EnvOptions, agents.TrainConfig):
        assert [name for name in settings.model_fields if f"`{name}`" not in manual] == []
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"

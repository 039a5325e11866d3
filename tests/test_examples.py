"""Examples use public names alone, and one that gives a published figure runs."""

import ast
import importlib
import runpy

import pytest
from places import ROOT

FOLDER = ROOT / "examples"
# These time parts that have no public name.
INSIDERS = {
    FOLDER / "benchmark" / f"{name}.py" for name in ("release_rollouts", "gradients", "learning")
}
SCRIPTS = sorted(set(FOLDER.rglob("*.py")) - INSIDERS)
PUBLIC = ("mpomdp_agents", "mpomdp_envs", "mpomdp_envs.compiled")


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: str(path.relative_to(FOLDER)))
def test_it_uses_public_names_only(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            assert all(a.name in PUBLIC for a in node.names if a.name.startswith("mpomdp"))
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("mpomdp"):
            if not node.module.startswith("mpomdp_envs.bridges."):  # Each needs its own library.
                assert node.module in PUBLIC
                public = importlib.import_module(node.module).__all__
                assert {a.name for a in node.names} <= set(public)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
            assert node.attr.startswith("__") or not node.attr.startswith("_"), node.lineno


def test_planning_takes_longer_than_the_calls_to_a_python_model_within_it(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    script = runpy.run_path(str(FOLDER / "python_overhead.py"))
    for problem in ("Machines", "MaskedMachines"):
        ratio, step_seconds = script["measure"](script[problem], 2, "w-pomcp")
        assert ratio > 1 and step_seconds > 0

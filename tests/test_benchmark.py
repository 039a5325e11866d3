"""The benchmark runs, on public names alone."""

import ast
import importlib
import subprocess
import sys

import pytest
from places import ROOT

FOLDER = ROOT / "examples" / "benchmark"
PUBLIC = ("mpomdp_agents", "mpomdp_envs", "mpomdp_envs.compiled")


def run_short(*sections):
    command = [sys.executable, FOLDER, "--short", *sections]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return [line.split(" | ") for line in run.stdout.splitlines() if line.startswith("| ")][1:]


def test_a_short_run_gives_a_figure_in_every_row():
    sections = "steps maximizers agents budget parallel vector overhead limits memory start"
    rows = run_short(*sections.split())
    assert len(rows) > 50
    assert all(any(map(str.isdigit, result)) and "nan" not in result for _, result, _ in rows)


@pytest.mark.extras
def test_a_short_run_against_pomdp_py():
    pytest.importorskip("pomdp_py")
    assert len(run_short("peer")) == 1


@pytest.mark.extras
def test_a_short_run_of_the_environments():
    pytest.importorskip("supersuit")
    assert len(run_short("supersuit")) == 2
    if subprocess.run(["git", "-C", ROOT, "cat-file", "-e", "5489c15"]).returncode == 0:
        assert len(run_short("step")) == 7


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.py")), ids=lambda path: path.name)
def test_it_uses_public_names_only(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            assert all(a.name in PUBLIC for a in node.names if a.name.startswith("mpomdp"))
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("mpomdp"):
            assert node.module in PUBLIC
            assert {a.name for a in node.names} <= set(importlib.import_module(node.module).__all__)
        elif isinstance(node, ast.Attribute):
            assert node.attr.startswith("__") or not node.attr.startswith("_"), node.lineno

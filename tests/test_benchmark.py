"""The benchmark runs."""

import os
import shutil
import subprocess
import sys

import pytest
from places import ROOT

FOLDER = ROOT / "examples" / "benchmark"


def run_short(*sections):
    return rows_of(FOLDER, "--short", *sections)


def rows_of(*command):
    environment = {k: v for k, v in os.environ.items() if k != "MPOMDP_MODELS"}  # They are slow.
    run = subprocess.run(
        [sys.executable, *command], capture_output=True, text=True, env=environment
    )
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


@pytest.mark.extras
def test_a_short_run_against_pyrddlgym():
    pytest.importorskip("pyRDDLGym")
    assert len(run_short("rddl", "rddl-load")) == 2


@pytest.mark.learners
def test_a_short_run_against_pytorch():
    pytest.importorskip("torch")
    assert "PyTorch" in run_short("gradients")[0][0]


@pytest.mark.learners
def test_a_short_run_against_recurrent_ppo():
    pytest.importorskip("sb3_contrib")
    assert all(float(result.split()[0]) > 0 for _, result, _ in run_short("learning"))


@pytest.mark.extras
def test_a_short_run_of_preparing():
    pytest.importorskip("pomdp_py", reason="it is slow, so it runs with the benchmark extra")
    (_, ratio, _), (_, seconds, memory) = run_short("prepare-cores", "prepare-growth")
    assert float(ratio.split()[0]) > 0 and seconds.endswith(" s") and " MB" in memory


def test_a_short_run_against_the_last_release():
    if subprocess.run(["git", "-C", ROOT, "cat-file", "-e", "88f4873"]).returncode:
        pytest.skip("it needs the project's git history")
    kinds = ("rollouts", "fs-w-pomcp", "cold", "own-model")  # The rest would compile for a minute.
    kinds += ("step-FFG-4", "evaluate-FFG-4", "report", "resume")
    rows = run_short("files", *(f"release:{name}" for name in kinds))
    assert len(rows) == 2 + len(kinds)
    assert all(float(result.split()[0]) > 0 for _, result, _ in rows)


def test_without_history_the_comparison_says_what_it_needs(tmp_path):
    copy = shutil.copytree(FOLDER, tmp_path / "examples" / "benchmark")
    run = subprocess.run([sys.executable, copy, "release:cold"], capture_output=True, text=True)
    assert run.returncode == 1 and "a clone with the commit 88f4873" in run.stderr


def test_a_short_run_of_the_small_problems():
    script, tiger = FOLDER / "small_problems.py", ROOT / "examples" / "models" / "tiger.pomdp"
    ((_, lower, upper, *_),) = rows_of(script, "gaps", "--seconds", "0.05")
    assert float(lower) <= 19.3714 and float(upper) >= 19.3713  # Tiger's known value
    (row,) = rows_of(script, "returns", f"{tiger}:3", "--decisions", "30", "--seconds", "1")
    assert row[:2] == ["| tiger", "3"]

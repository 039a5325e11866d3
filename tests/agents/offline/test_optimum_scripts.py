"""The scripts behind the figures on small problems run, and print the right values."""

import re
import runpy
import sys

import pytest
from model_files import PUMP, TIGER, brute_force, dense, load_text, random_file
from places import ROOT

import mpomdp_envs


@pytest.fixture
def run(monkeypatch, capsys):
    def printed(script, *arguments):
        monkeypatch.delenv("MPOMDP_MODELS", raising=False)
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
        return capsys.readouterr().out

    return printed


@pytest.mark.parametrize("seed", [None, 0, 1, 2])
def test_the_exact_return_of_an_optimal_policy_is_the_optimum(run, tmp_path, seed):
    path = PUMP
    if seed is not None:
        load_text(tmp_path, random_file(seed, 1)[0])
        (path,) = tmp_path.iterdir()
    optimum = brute_force(dense(mpomdp_envs.load(path)), 1, 3)
    printed = run("exact_return.py", path, "--horizon", 3, "--planner", "offline", "--seeds", 1)
    found = re.match(r"optimum (\S+)\nseed 0: (\S+),", printed).groups()
    assert list(map(float, found)) == pytest.approx([optimum] * 2, abs=1e-4)


def test_the_tables_of_small_problems(run):
    script = "benchmark/small_problems.py"
    assert "| tiger | 19.3713" in run(script, "gaps")
    row = run(script, "returns", f"{TIGER}:2:1", "--decisions", 100).splitlines()[-1]
    assert row.startswith("| tiger | 2 | 1 | -2.000 ± 0.000 | 10 | -2.000 |")
    tigers = runpy.run_path(str(ROOT / "examples" / script))["manual_tigers"]()
    assert [mpomdp_envs.make(build()).model.name for build in tigers.values()] == ["Tiger"] * 2

"""The script that writes the tasks' scores."""

import json
import runpy
import shutil
import sys

import pytest
from places import ROOT

import mpomdp_agents
import mpomdp_envs
from mpomdp_agents.studies.study_files import find_study, read_study


def test_it_writes_what_evaluate_finds(tmp_path, monkeypatch):
    run_study = mpomdp_agents.run_study

    def with_a_small_budget(name, **options):
        study = read_study(find_study(name))
        for grid in study["grid"]:
            grid["options"] = {"simulations": 2, "particles": 20, "depth": 1}
        return run_study(study, progress=False, **options)

    for folder in ("docs", "mpomdp_envs"):
        (tmp_path / folder).mkdir()
    shutil.copy(ROOT / "docs/benchmark.md", tmp_path / "docs")
    words = [tmp_path / "r.jsonl", "--root", tmp_path, "--episodes", 2, "--jobs", 1]
    monkeypatch.setattr(sys, "argv", ["task_scores.py", *map(str, words)])
    monkeypatch.setattr(mpomdp_agents, "run_study", with_a_small_budget, raising=False)
    runpy.run_path(str(ROOT / "examples/task_scores.py"), run_name="__main__")

    scores = json.loads((tmp_path / "mpomdp_envs/task_scores.json").read_text())["tasks"]
    assert list(scores) == list(mpomdp_envs.TASKS)
    result = mpomdp_agents.evaluate(mpomdp_envs.make("FFG-16"), "random", episodes=2)
    written = scores["mpomdp/FFG-16-v0"]["random"]
    expected = [result.mean, result.ci, result.undiscounted_returns.mean()]
    names = ["discounted", "discounted_ci", "undiscounted"]
    assert [written[name] for name in names] == pytest.approx(expected, abs=1e-4)
    before, after = ((root / "docs/benchmark.md").read_text("utf-8") for root in (ROOT, tmp_path))
    assert f"{-result.mean:.2f} ± {result.ci:.2f}" in after
    assert after.count("\n") == before.count("\n")

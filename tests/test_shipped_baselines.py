"""The shipped runs of MAPPO and QMIX, and what the manual says of them."""

import json

import numpy as np
import pytest
from places import ROOT

import mpomdp_agents
import mpomdp_envs

FILES = sorted((ROOT / "examples" / "baselines" / "results").glob("*.gz"))
TASKS = [task.name for task in mpomdp_envs.TASKS.values() if task.recommended]


def test_they_cover_the_recommended_tasks_and_the_manual_gives_their_means():
    manual, arrays = (
        (ROOT / "docs" / "benchmark.md").read_text(encoding="utf-8"),
        mpomdp_agents.score_arrays(FILES),
    )
    assert set(arrays) == {"MAPPO", "QMIX"}
    for name, scores in arrays.items():
        assert scores.shape == (3, len(TASKS))
        assert f"| {name} | {scores.mean():.2f} [" in manual


def test_a_new_method_stands_beside_them(tmp_path):
    mine, scores = tmp_path / "mine.jsonl", []
    for task in TASKS:
        result = mpomdp_agents.evaluate(mpomdp_envs.make(task), "blind", episodes=3, progress=False)
        mpomdp_agents.save_results(result, mine, label="mine", training_seed=0, training_steps=10)
        scores.append(result.normalized)
    assert mpomdp_agents.score_arrays([*FILES, mine])["mine"][0] == pytest.approx(np.array(scores))
    table = mpomdp_agents.report([*FILES, mine], aggregate=True, task_scores=True, format="json")
    for name in ("mine", "MAPPO", "QMIX", "open-loop", "decentralized", "auto"):
        assert name in json.dumps(json.loads(table))

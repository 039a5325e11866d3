import runpy
import sys

import numpy as np
import pytest
from places import ROOT


@pytest.mark.extras
def test_the_examples_dataset_replays_in_the_environment_that_minari_recovers(
    tmp_path, monkeypatch
):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    words = ["MARS-7x7-3", "--planner", "guide", "--episodes", "3", "--jobs", "1"]
    monkeypatch.setattr(sys, "argv", ["minari_dataset.py", *words])
    runpy.run_path(str(ROOT / "examples" / "minari_dataset.py"), run_name="__main__")
    dataset = minari.load_dataset("mpomdp/MARS-7x7-3/guide-v0")
    env, stored = dataset.recover_environment(), dataset.storage.get_episode_metadata(range(3))
    for episode, metadata in zip(dataset, stored, strict=True):
        assert np.array_equal(env.reset(seed=int(metadata["seed"]))[0], episode.observations[0])
        for at, action in enumerate(episode.actions):
            observation, *outcome, info = env.step(action)
            assert np.array_equal(observation, episode.observations[at + 1])
            assert np.array_equal(info["action_mask"], episode.infos["action_mask"][at + 1])
            kept = episode.rewards, episode.terminations, episode.truncations
            assert outcome == [column[at] for column in kept]

"""`mpomdp record`."""

import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageSequence
from places import ROOT

import mpomdp_agents
import mpomdp_envs
from mpomdp_agents.cli import main
from mpomdp_agents.reports.recording import play_frames, write_gif
from mpomdp_envs.rendering.frames import as_frame
from mpomdp_envs.rendering.scene import Particles

TIGER = str(ROOT / "examples" / "models" / "tiger.pomdp")


def frames_in(path):
    with Image.open(path) as gif:
        return [np.array(frame.convert("RGB")) for frame in ImageSequence.Iterator(gif)]


@pytest.mark.parametrize("planner", ["auto", "random"])
@pytest.mark.parametrize("problem", ["FFG", "MARS", "CaptureTarget", TIGER])
def test_the_recording_is_the_episode_that_evaluate_plays(problem, planner, tmp_path, capsys):
    path = tmp_path / "an episode.gif"
    flags = ["--planner", planner, "--simulations", "30", "--max-cycles", "4", "--seed", "5"]
    assert main(["record", problem, *flags, "--episode", "1", "--out", str(path)]) == 0
    env = (mpomdp_envs.load if problem == TIGER else mpomdp_envs.make)(problem, max_cycles=4)
    result = mpomdp_agents.evaluate(env, planner, episodes=2, seed=5, jobs=1, simulations=30)
    assert f"{result.steps[1]} steps, return {result.returns[1]:.2f}" in capsys.readouterr().out
    assert len(frames_in(path)) == result.steps[1] + 1
    assert list(tmp_path.iterdir()) == [path]


def test_each_frame_pairs_a_state_with_the_belief_about_it(tmp_path):
    env = mpomdp_envs.make("CaptureTarget", max_cycles=3)
    policy = mpomdp_agents.make("fs-w-pomcp", env, seed=0, simulations=30)
    frames = []
    for frame in play_frames(env, policy, "me", seed=0):
        frames.append(frame)
        if env.agents:
            # Agents know their own cells, so a belief from another step would differ there.
            assert (policy.belief.states[:, :-2] == env.state()[:-2]).all()
            assert np.array_equal(frame, as_frame(env._scene(), Particles(*policy.belief), "me"))
    write_gif(frames, tmp_path / "a.gif", 2)
    errors = np.abs(np.array(frames_in(tmp_path / "a.gif"), int) - frames)
    assert (errors > 32).mean() < 1e-3  # The palette moves every colour a little.


@pytest.mark.parametrize("problem", ["FFG", "MARS", "CaptureTarget"])
def test_an_empty_belief_is_drawn_at_the_same_size(problem):
    env = mpomdp_envs.make(problem)
    env.reset(seed=0)
    beliefs = [Particles(env.sample_starts(count, 0), np.ones(count)) for count in (0, 1)]
    empty, full = (as_frame(env._scene(), belief) for belief in beliefs)
    assert empty.shape == full.shape
    assert not np.array_equal(empty, full)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--out", "results.jsonl"], ".gif file"),
        (["--out", "nowhere/a.gif"], "folder"),
        (["--fps", "0"], "--fps"),
        (["--max-cycles", "100000"], "--max-cycles"),
        (["--planner", "pomcpp"], "did you mean"),
    ],
)
def test_bad_flags_are_named_and_nothing_is_lost(flags, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("episode.gif").write_text("earlier")
    assert main(["record", "FFG", *flags]) == 1
    assert cause in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_missing_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "PIL.Image", None)
    assert main(["record", "FFG"]) == 1
    assert "pip install '.[render]'" in capsys.readouterr().err

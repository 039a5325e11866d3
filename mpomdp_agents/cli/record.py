"""`mpomdp record`: a GIF of one episode."""

import argparse
import os
from pathlib import Path

from mpomdp_agents.cli import arguments as shared

_MOST_STEPS = 500  # Every frame is held in memory.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s PROBLEM [--planner NAME] [--out FILE.gif] [options]"
    parser.add_argument(
        "--planner",
        default="auto",
        metavar="NAME",
        help="a name, or MODULE:CLASS or FILE.py:CLASS (default: auto)",
    )
    parser.add_argument(
        "--out", default="episode.gif", metavar="FILE.gif", help="default: episode.gif"
    )
    parser.add_argument("--seed", type=shared.integer, default=0, metavar="N", help="default: 0")
    parser.add_argument(
        "--episode",
        type=shared.integer,
        default=0,
        metavar="N",
        help="which episode of `mpomdp run` with this seed (default: 0)",
    )
    parser.add_argument(
        "--fps", type=float, default=2, metavar="X", help="steps shown per second (default: 2)"
    )
    shared.add_problem_arguments(parser)
    shared.add_planner_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from tqdm import tqdm

    from mpomdp_agents.evaluation.crashes import crashes_explained
    from mpomdp_agents.evaluation.episodes import episode_seed
    from mpomdp_agents.evaluation.evaluate import MAX_EPISODES, MAX_SEED
    from mpomdp_agents.reports.recording import play_frames, write_gif
    from mpomdp_envs.extras import import_extra
    from mpomdp_envs.validation import check_float, check_int

    import_extra("PIL.Image", "render", "mpomdp record")
    path, fps = _checked_path(arguments.out), check_float("--fps", arguments.fps, 0.1, 50)
    seed = episode_seed(
        check_int("--seed", arguments.seed, 0, MAX_SEED),
        check_int("--episode", arguments.episode, 0, MAX_EPISODES - 1),
    )
    env = shared.make_env(arguments, seed)
    steps = check_int("--max-cycles, for a recording,", env.unwrapped.max_cycles, 1, _MOST_STEPS)
    with crashes_explained():
        policy = shared.make_policy(arguments, arguments.planner, env, seed)
        playing = play_frames(env, policy, arguments.planner, seed)
        frames = list(tqdm(playing, total=steps + 1, unit="frame", leave=False, disable=None))
    # An earlier recording stays whole until the new one is.
    draft = path.with_name(f".{os.getpid()}.gif.part")
    try:
        write_gif(frames, draft, fps)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    scene = env.unwrapped._scene()
    print(f"wrote {path}: {scene.steps} steps, return {scene.discounted_return:.2f}")
    return 0


def _checked_path(name: str) -> Path:
    path = Path(name).expanduser()
    if path.suffix.lower() != ".gif" or path.is_dir():
        raise ValueError(f"--out must name a .gif file, not {name!r}")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"--out needs a folder that exists and is writable, not {path.parent}")
    return path

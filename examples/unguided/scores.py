"""Score planners on a problem of this folder, beside its scripted expert and doing nothing.

    python examples/unguided/scores.py orchard 9 --planners random auto

Each problem's `guide` is its expert, whose thresholds are the best of a small grid with seed 1000.
The other planners get the model without it. `FFG 64` or `MARS 4` takes a built-in problem.
"""

import argparse
import dataclasses
import importlib
import time

import numpy as np

import mpomdp_agents
import mpomdp_envs

PROBLEMS = ["cables", "mill", "mounds", "orchard", "ringers", "trawlers"]


def idle(env):
    actions = dict(zip(env.possible_agents, env.model.params.idle.tolist(), strict=True))
    return lambda observations: actions


def scores(model, planners, episodes, seed=0):
    """Yield each planner's name and evaluation, on the same episodes."""
    unguided = dataclasses.replace(model, guide=None)
    runs = [("expert", model, "guide"), ("idle", unguided, "blind" if model.blind else idle)]
    for name, given, planner in runs + [(name, unguided, name) for name in planners]:
        yield (
            name,
            mpomdp_agents.evaluate(given, planner, episodes=episodes, seed=seed, progress=False),
        )


def compare(model, planners, episodes, seed):
    if "auto" in planners:
        began = time.process_time()
        print(mpomdp_agents.make("auto", dataclasses.replace(model, guide=None)).explanation)
        print(f"Making it took {time.process_time() - began:.1f} s of CPU.")
    expert = None
    for name, result in scores(model, planners, episodes, seed):
        expert = expert or result
        leads = result.returns - expert.returns
        print(
            f"{name:>10}: {result.mean:.1f} ± {result.ci:.1f}, against the expert "
            f"{leads.mean():+.1f} ± {1.96 * np.std(leads, ddof=1) / episodes**0.5:.1f}, "
            f"{1000 * result.seconds.sum() / result.steps.sum():.1f} ms a decision"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problem", choices=[*PROBLEMS, "FFG", "MARS"])
    parser.add_argument("sizes", nargs="*", type=int, help="the first arguments of its `build`")
    parser.add_argument("--planners", nargs="*", default=["random", "auto"])
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--seed", type=int, default=777, help="nothing was tuned on this one")
    arguments = parser.parse_args()
    if arguments.problem not in PROBLEMS:
        options = zip(("n_agents", "size", "n_rocks"), arguments.sizes, strict=False)
        model = mpomdp_envs.make(arguments.problem, **dict(options)).model
    else:
        model = importlib.import_module(arguments.problem).build(*arguments.sizes)
    compare(model, arguments.planners, arguments.episodes, arguments.seed)


if __name__ == "__main__":
    main()

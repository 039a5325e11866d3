"""Score planners on a problem of this folder, beside its hand-written expert and doing nothing.

    python examples/unguided/scores.py orchard 9 --planners random auto

Each problem's `guide` is its expert, whose thresholds are the best of a small grid with seed 1000.
The other planners get the model without it.
"""

import argparse
import dataclasses
import importlib

import mpomdp_agents

PROBLEMS = ["cables", "mill", "mounds", "orchard", "ringers", "trawlers"]


def idle(env):
    actions = dict(zip(env.possible_agents, env.model.params.idle.tolist(), strict=True))
    return lambda observations: actions


def scores(model, planners, episodes):
    """Yield each planner's name and evaluation, on the same episodes."""
    unguided = dataclasses.replace(model, guide=None)
    runs = [("expert", model, "guide"), ("idle", unguided, idle)]
    for name, given, planner in runs + [(name, unguided, name) for name in planners]:
        yield name, mpomdp_agents.evaluate(given, planner, episodes=episodes, seed=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problem", choices=PROBLEMS)
    parser.add_argument("sizes", nargs="*", type=int, help="the first arguments of its `build`")
    parser.add_argument("--planners", nargs="*", default=["random", "auto"])
    parser.add_argument("--episodes", type=int, default=100)
    arguments = parser.parse_args()
    model = importlib.import_module(arguments.problem).build(*arguments.sizes)
    for name, result in scores(model, arguments.planners, arguments.episodes):
        print(f"{name:>10}: {result.mean:.1f} ± {result.ci:.1f}")


if __name__ == "__main__":
    main()

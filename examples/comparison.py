"""What the training examples share: their flags, and the table that they end with."""

import argparse

import mpomdp_agents


def read_flags(description: str, steps: int, short_steps: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--short", action="store_true", help="only check that everything runs")
    parser.add_argument("--steps", type=int, help=f"environment steps to train on ({steps})")
    parser.add_argument("--episodes", type=int, help="episodes to compare on (100)")
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    if flags.steps is None:
        flags.steps = short_steps if flags.short else steps
    if flags.episodes is None:
        flags.episodes = 3 if flags.short else 100
    return flags


def compare(env, name: str, make_learner, flags: argparse.Namespace) -> None:
    """One seed gives every policy the same episodes."""
    policies = {name: make_learner, "auto": "auto", "blind": "blind", "random": "random"}
    results = {
        label: mpomdp_agents.evaluate(env, policy, episodes=flags.episodes, seed=flags.seed)
        for label, policy in policies.items()
    }
    print(f"\nDiscounted return over the same {flags.episodes} episodes, with 95% intervals")
    for label, result in results.items():
        print(f"{label:8}{result.mean:8.2f} +/- {result.ci:.2f}")

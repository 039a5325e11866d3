"""A planner's expected return on a model file, by following every observation it can receive.

    python examples/exact_return.py examples/models/pump.dpomdp --horizon 4 --planner auto

Sampled episodes need tens of thousands of runs to resolve a few per cent on problems like these.
Here the only noise is the planner's own, so a few seeds suffice. Returns are undiscounted.
"""

import argparse
import copy

import numpy as np

import mpomdp_agents
import mpomdp_envs
from mpomdp_agents.offline.problem import Problem
from mpomdp_envs.tabular.tabulating import tabulate


def expected_return(problem, model, policy, observations, belief, steps_left):
    """`belief` is the chance of each state together with the history so far."""
    action = np.ravel_multi_index(policy(observations), model.n_actions)
    total = problem.rewards[action] @ belief
    if steps_left > 1:
        rows = slice(action * len(belief), (action + 1) * len(belief))
        joint = problem.observations[rows].toarray().T * (belief @ problem.transitions[rows])
        for observation in np.flatnonzero(joint.any(axis=1)):
            seen, branch = model.params.observation_parts[observation], copy.deepcopy(policy)
            total += expected_return(
                problem, model, branch, seen, joint[observation], steps_left - 1
            )
    return total


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--horizon", type=int, default=4)
    parser.add_argument("--planner", default="auto")
    parser.add_argument("--simulations", type=int)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    env = mpomdp_envs.load(arguments.file, discount=1, max_cycles=arguments.horizon)
    problem = Problem.of(tabulate(env.model, env.max_cycles), 1)
    start, nothing_seen = problem.starts.toarray()[0], np.zeros(env.model.n_agents, int)
    print(f"optimum {mpomdp_agents.solve(env).lower:.4f}")
    for seed in range(arguments.seeds):
        options = {"seed": seed, "simulations": arguments.simulations}
        policy = mpomdp_agents.make(arguments.planner, env, **options)
        value = expected_return(problem, env.model, policy, nothing_seen, start, env.max_cycles)
        print(
            f"seed {seed}: {value:.4f}, {policy.last_search.seconds:.2f} s for the first decision"
        )


if __name__ == "__main__":
    main()

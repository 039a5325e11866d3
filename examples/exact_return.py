"""A planner's expected return on a model file, by following every observation it can receive.

    python examples/exact_return.py examples/models/pump.dpomdp --horizon 4 --planner auto

Sampled episodes need tens of thousands of runs to resolve a few per cent on problems like these.
Here the only noise is the planner's own, so a few seeds suffice. Returns are undiscounted.
"""

import argparse
import copy
import math
import re
import tempfile
from pathlib import Path

import numpy as np

import mpomdp_agents
import mpomdp_envs


class Tables:
    """A model's exact tables, read from its export. Actions and observations are the team's."""

    def __init__(self, env):
        self.n_actions = env.model.n_actions
        self.n_observations = [size for (size,) in env.model.observation_sizes]
        with tempfile.TemporaryDirectory() as folder:
            mpomdp_envs.export(env, Path(folder, "team.pomdp"))
            text = Path(folder, "team.pomdp").read_text(encoding="utf-8")
        self.start = np.array(re.search("^start:\n(.*)", text, re.MULTILINE)[1].split(), float)
        a, s, o = math.prod(self.n_actions), len(self.start), math.prod(self.n_observations)
        by_observation = re.search(r"^R:.* \d+ \S+$", text, re.MULTILINE)
        self.transitions = read_table(text, "T", (a, s, s))
        self.observations = read_table(text, "O", (a, s, o))
        rewards = read_table(text, "R", (a, s, s, o if by_observation else 1))
        self.rewards = np.einsum("ast,ato,asto->as", self.transitions, self.observations, rewards)


def read_table(text, letter, shape):
    table = np.zeros(shape)
    for cell, value in re.findall(rf"^{letter}: (.*) (\S+)$", text, re.MULTILINE):
        table[tuple(slice(None) if i == "*" else int(i) for i in cell.split(" : "))] = float(value)
    return table


class Apart:
    """A decentralised team. Each agent is asked only once about each of its own histories."""

    def __init__(self, team):
        self.histories = [(agent,) for agent in range(team.model.n_agents)]
        self.known = {own: (team.for_agent(*own), None) for own in self.histories}

    def __deepcopy__(self, memo):
        return copy.copy(self)

    def __call__(self, seen):
        self.histories = [(*own, last) for own, last in zip(self.histories, seen, strict=True)]
        for own in self.histories:
            if own not in self.known:
                agent = copy.deepcopy(self.known[own[:-1]][0])
                self.known[own] = agent, agent([own[-1]])
        return [self.known[own][1] for own in self.histories]


def expected_return(tables, policy, observation, belief, steps_left):
    """`belief` is the chance of each state together with the history so far."""
    seen = np.array(np.unravel_index(observation, tables.n_observations))
    action = np.ravel_multi_index(policy(seen), tables.n_actions)
    total = tables.rewards[action] @ belief
    if steps_left > 1:
        joint = tables.observations[action].T * (belief @ tables.transitions[action])
        for later in np.flatnonzero(joint.any(axis=1)):
            branch = copy.deepcopy(policy)
            total += expected_return(tables, branch, later, joint[later], steps_left - 1)
    return total


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--horizon", type=int, default=4)
    parser.add_argument("--planner", default="auto")
    parser.add_argument("--simulations", type=int)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--decentralized", action="store_true", help="the seeds then train auto")
    arguments = parser.parse_args()
    env = mpomdp_envs.load(arguments.file, discount=1, max_cycles=arguments.horizon)
    # The tables do not depend on the discount, and exporting an undiscounted model gives a warning.
    tables = Tables(mpomdp_envs.load(arguments.file, discount=0.5))
    if arguments.decentralized:
        for seed in range(arguments.seeds):
            team = mpomdp_agents.make("auto", env, decentralized=True, training_seed=seed, seed=0)
            value = expected_return(tables, Apart(team), 0, tables.start, env.max_cycles)
            print(f"seed {seed}: {value:.4f}, by {team.method}")
        return
    print(f"optimum {mpomdp_agents.solve(env).lower:.4f}")
    for seed in range(arguments.seeds):
        options = {"seed": seed, "simulations": arguments.simulations}
        policy = mpomdp_agents.make(arguments.planner, env, **options)
        value = expected_return(tables, policy, 0, tables.start, env.max_cycles)
        print(
            f"seed {seed}: {value:.4f}, {policy.last_search.seconds:.2f} s for the first decision"
        )


if __name__ == "__main__":
    main()

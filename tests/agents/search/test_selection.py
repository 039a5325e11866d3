"""The short cuts in choosing among tried actions never change which bound is highest."""

import math

import numpy as np
import pytest

import mpomdp_agents
import mpomdp_envs
from mpomdp_agents.search.root_values import root_rows


def by_action(tree):
    rows = root_rows([tree.statistics])
    return {int(row["code"]): (int(row["count"]), float(row["value"])) for row in rows}


@pytest.mark.parametrize(
    ("problem", "n_agents", "exploration"),
    [("FFG", 4, 0.0), ("FFG", 4, 5.0), ("FFG", 4, 100.0), ("CaptureTarget", 2, 0.5)],
)
def test_each_simulation_takes_an_action_with_the_highest_bound(problem, n_agents, exploration):
    env = mpomdp_envs.make(problem, n_agents=n_agents)
    policy = mpomdp_agents.make("w-pomcp", env, simulations=3, exploration=exploration, seed=0)
    observations, _ = env.reset(seed=0)
    for _ in range(3):  # The later roots have been moved.
        observations = env.step(policy(observations))[0]
        (tree,) = policy._trees
        for _ in range(1500):
            before = by_action(tree)
            if not tree.run(1, math.inf):  # It had to grow first.
                continue
            (chosen,) = (code for code, row in by_action(tree).items() if row != before.get(code))
            counts, values = np.array([before.get(code, (0, 0.0)) for code in range(16)]).T
            bounds = values + exploration * np.sqrt(np.log(counts.sum() + 1) / (counts + 1))
            assert bounds[chosen] >= bounds.max() - 1e-6 * (1 + exploration)

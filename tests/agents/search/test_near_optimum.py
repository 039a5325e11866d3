"""Online planning, with its default settings for a file, against the exact optimum."""

import pytest
from model_files import public

import mpomdp_agents
import mpomdp_envs


@pytest.mark.parametrize(
    ("name", "steps", "optimum"), [("dectiger", 4, 22.70112), ("recycling", 5, 17.53086)]
)
def test_weighted_pomcp_reaches_the_optimum(name, steps, optimum):
    env = mpomdp_envs.load(public(f"{name}.dpomdp"), discount=1, max_cycles=steps)
    result = mpomdp_agents.evaluate(env, "w-pomcp", episodes=200, seed=0, jobs=1)
    three_errors = 1.5 * result.ci
    assert abs(result.mean - optimum) <= three_errors < optimum / 5

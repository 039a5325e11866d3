"""The decentralised candidates that use no network, against exact values."""

import dataclasses
import itertools

import numpy as np
import pytest
from model_files import PUMP, dense

import mpomdp_agents
import mpomdp_envs
from mpomdp_agents.auto.effort import SECOND, Effort, UnfitError
from mpomdp_agents.auto.trial import fresh_seeds
from mpomdp_agents.decentralized.imagining import imagine
from mpomdp_agents.decentralized.table import TablePolicy, new_tables
from mpomdp_agents.decentralized.table_training import PACES, add_gradient, new_group, train_tables
from mpomdp_agents.open_loop.playing import new_space

PAIRS = list(itertools.product(range(2), repeat=2))  # joint actions, or joint observations
# Each hears the side rightly nine times in ten. Training is a local search, so one right answer
# must pay too.
SIDES = """agents: 2
discount: 0.9
values: reward
states: 2
start: 0.6 0.4
actions:
2
2
observations:
2
2
T: * :
identity
O: * :
0.81 0.09 0.09 0.01
0.01 0.09 0.09 0.81
R: 0 1 : * : * : * : 0.4
R: 1 0 : * : * : * : 0.4
R: 0 0 : 0 : * : * : 1
R: 1 1 : 1 : * : * : 1
"""


def exact_return(env, chances):
    """Exact. `chances(agent, seen, played)` are those of its actions after its own history."""
    start, transitions, observations, rewards = dense(env)
    expected = np.einsum("ast,ato,asto->as", transitions, observations, rewards)

    def value(belief, seen, played):
        own = [chances(i, [o[i] for o in seen], [a[i] for a in played]) for i in range(2)]
        total = 0.0
        for action, chance in enumerate(np.outer(*own).ravel()):
            total += chance * expected[action] @ belief
            children = (belief @ transitions[action]) * observations[action].T
            for pair, child in zip(PAIRS, children, strict=True):
                if chance and len(seen) < env.max_cycles:
                    later = value(child, [*seen, pair], [*played, PAIRS[action]])
                    total += chance * env.discount * later
        return total

    return value(start, [(0, 0)], [])


def weights_of(weights, n_steps, agent, seen, played):
    step, own, last = len(played), n_steps + seen[-1], [-1, *played][-1]
    rows = step, own, own + 2 * (2 + last)
    return weights[agent, rows].prod(axis=0)


def test_the_sampled_gradient_is_that_of_the_exact_return():
    env, random = mpomdp_envs.load(PUMP, max_cycles=2), np.random.default_rng(0)
    runtime, tables = env.model.bind(), new_tables(env.model, 2)
    logits = random.normal(0, 0.4, tables.weights.shape)

    def exact(logits):
        def chances(*history):
            weights = weights_of(np.exp(logits), 2, *history)
            return weights / weights.sum()

        return exact_return(env, chances)

    nudges = 1e-6 * np.eye(logits.size).reshape(-1, *logits.shape)
    slopes = [(exact(logits + nudge) - exact(logits)) / 1e-6 for nudge in nudges]
    tables.weights[:], total, group = np.exp(logits), np.zeros_like(logits), new_group(env.model, 2)
    seeds = fresh_seeds(random, 100_000)
    add_gradient(runtime.rules, tables, new_space(runtime), seeds, group, total)
    # An episode is part of its group's mean, which takes away one episode's worth.
    sampled = total.ravel() / (len(seeds) * (len(group.lengths) - 1))
    np.testing.assert_allclose(sampled, slopes, atol=0.02 * np.abs(slopes).max())


def test_training_finds_the_best_of_all_decentralised_policies(tmp_path):
    (tmp_path / "sides.dpomdp").write_text(SIDES)
    env = mpomdp_envs.load(tmp_path / "sides.dpomdp", max_cycles=2)
    trees = itertools.product(itertools.product(range(2), repeat=3), repeat=2)

    def value_of(tree):
        return exact_return(
            env, lambda i, seen, _: np.eye(2)[tree[i][len(seen) // 2 * (1 + seen[-1])]]
        )

    values = {tree: value_of(tree) for tree in trees}
    blind = max(value for tree, value in values.items() if all(own[1] == own[2] for own in tree))
    sequence, random = np.zeros((2, 2), np.int32), np.random.default_rng(0)
    tables = train_tables(env.model.bind(), 2, sequence, PACES[0], Effort(SECOND / 2), random)
    policy, played = TablePolicy(env.model, 2, 0, tables), []
    for seen in range(2):
        policy.reset()
        played.append([policy(np.zeros(2, int)), policy(np.full(2, seen))])
    found = tuple(zip(played[0][0], played[0][1], played[1][1], strict=True))
    assert values[found] == pytest.approx(max(values.values()))
    assert values[found] > blind


def test_tables_keep_to_the_masks():
    env, random = mpomdp_envs.make("MARS-5x5-2"), np.random.default_rng(0)
    west, brief = np.full((env.max_cycles, 2), 3, np.int32), Effort(SECOND / 4)
    tables = train_tables(env.model.bind(), env.max_cycles, west, PACES[1], brief, random)
    tables.weights[:, : env.max_cycles, 3] *= 1e30
    policy, (observations, infos) = TablePolicy(env.model, env.max_cycles, 0, tables), env.reset()
    assert not infos["agent_0"]["action_mask"][3]
    assert infos["agent_0"]["action_mask"][policy(observations)["agent_0"]]


def test_what_is_too_large_is_refused():
    with pytest.raises(UnfitError, match="entries"):
        new_tables(mpomdp_envs.make("MARS-11x11-4-fresh").model, 40)
    with pytest.raises(UnfitError, match="no time"):
        imagine(mpomdp_envs.make("FFG-256").model.bind(), np.random.default_rng(0))


def imagining(env, particles=8):
    made = imagine(env.model.bind(), np.random.default_rng(0))
    return dataclasses.replace(made, particles=particles).alone(env.model, env.max_cycles, 0)


def returns(env, policy):
    return np.array(
        mpomdp_agents.evaluate(env, lambda _: policy, episodes=20, progress=False).returns
    )


def test_an_agent_with_no_team_to_imagine_plays_the_guide():
    env = mpomdp_envs.make("MARS", n_agents=1, size=7, n_rocks=5, rocks="fresh")
    guide = mpomdp_agents.make("guide", env)
    np.testing.assert_array_equal(returns(env, imagining(env)), returns(env, guide))


def test_agents_that_imagine_each_other_share_out_a_map_that_is_new_to_them():
    env = mpomdp_envs.make("MARS-11x11-4-fresh")
    guide = mpomdp_agents.make("guide", env)
    assert returns(env, imagining(env)).mean() > 0.85 * returns(env, guide).mean()

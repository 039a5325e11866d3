"""A tiny compiled problem with its exact answers, and ways to watch a policy play."""

import itertools
import math
from collections import Counter

import numpy as np

import mpomdp_envs
from mpomdp_envs.compiled import FloatMatrix, Struct, kernel
from mpomdp_envs.model import Model

FLAT = ["pomcp", "w-pomcp", "sparse-pft", "pomcpow"]
FACTORED = ["fs-pomcp", "ft-pomcp", "fs-w-pomcp", "ft-w-pomcp", "fs-pft", "ft-pft"]
TREES = [*FLAT, *FACTORED]
HISTORY_TREES = [name for name in TREES if name.endswith("pomcp")]
PLANNERS = [*TREES, "auto"]

# Three agents. The first waits or bets on a side; the others only watch. State 2 is the end.
WAIT, BET_0, BET_1 = range(3)
END, DISCOUNT = 2, 0.9
MOVES = np.array(
    [  # [action][state][next state]
        [[0.55, 0.05, 0.4], [0.1, 0.9, 0.0], [0, 0, 1]],
        [[0.3, 0.2, 0.5], [0.2, 0.2, 0.6], [0, 0, 1]],
        [[0.1, 0.1, 0.8], [0.25, 0.25, 0.5], [0, 0, 1]],
    ]
)
REWARDS = np.array([[0.0, 0.5, 50], [4, -5, 50], [-5, 3, 50]])  # A step past the end would show.
SIGNALS = np.array([[0.3, 0.7, 0.5], [0.4, 0.7, 0.5], [0.1, 0.3, 0.5]])  # [agent][state]: of a 1


class Tables(Struct):
    moves: FloatMatrix
    rewards: FloatMatrix
    signals: FloatMatrix


@kernel
def _start(params, rng, state):
    state[0] = rng.integers(2)


@kernel
def _step(params, state, actions, rng, next_state, outcome):
    row, point = params.moves[3 * actions[0] + state[0]], rng.random()
    after = int(point >= row[0]) + int(point >= row[0] + row[1])
    next_state[0] = after
    for agent in range(len(actions)):
        outcome.observations[agent, 0] = rng.random() < params.signals[agent, after]
    return params.rewards[actions[0], state[0]], after == END


@kernel
def _likelihood(params, agents, observations, state, actions):
    probability = 1.0
    for agent in agents:
        one = params.signals[agent, state[0]]
        probability *= one if observations[agent, 0] else 1 - one
    return probability


def bets(signals=SIGNALS, moves=MOVES, rewards=REWARDS, max_cycles=6):
    return Model(
        name="Bets",
        params=Tables(moves=np.reshape(moves, (9, 3)), rewards=rewards, signals=signals),
        n_actions=[3] + [1] * (len(signals) - 1),
        observation_sizes=[(2,)] * len(signals),
        state_sizes=[3],
        start=_start,
        step=_step,
        likelihood=_likelihood,
        discount=DISCOUNT,
        max_cycles=max_cycles,
    )


def bayes(belief, action, seen, agents=range(3), signals=SIGNALS):
    """The chance of each next state together with these signals, and of not having ended."""
    after = belief @ MOVES[action] * [1, 1, 0]
    for agent in agents:
        after = after * (signals[agent] if seen[agent] else 1 - signals[agent])
    return after


def expectimax(belief, depth):
    """The value of each action, for a belief that need not sum to 1."""
    values = REWARDS @ belief
    for action, seen in itertools.product(range(3), np.ndindex(2, 2, 2)):
        if depth > 1:
            values[action] += DISCOUNT * expectimax(bayes(belief, action, seen), depth - 1).max()
    return values


def signals(*seen):
    return {f"agent_{agent}": [value] for agent, value in enumerate(seen)}


def distribution(belief, entries=slice(None)):
    found = Counter()
    for state, weight in zip(belief.states, belief.weights, strict=True):
        found[tuple(np.asarray(state)[entries].tolist())] += weight
    assert math.isclose(sum(found.values()), 1)
    return found


def small_env(problem, n_agents, **options):
    sizes = {"FFG": {}, "MARS": {"size": 4, "n_rocks": 3}, "CaptureTarget": {"size": 6}}
    return mpomdp_envs.make(problem, n_agents=n_agents, **{**sizes[problem], **options})


def play(env, policy, seed=0):
    """Each decision of an episode: its actions and its report. No action may be masked."""
    observations, decisions = env.reset(seed=seed)[0], []
    while env.agents:
        actions = policy(observations)
        for agent, action in actions.items():
            assert env.action_mask(agent, observations[agent])[action]
        decisions.append((actions, policy.last_search))
        observations = env.step(actions)[0]
    return decisions


def trace(env, policy, seed=0):
    """What must repeat exactly when a seed does."""
    return [
        (actions, repr(search.value), search.steps, search.visits)
        for actions, search in play(env, policy, seed)
    ]

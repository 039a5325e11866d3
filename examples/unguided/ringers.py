"""Bird ringers, one to a copse: one flushes the birds toward a neighbour, who holds up a net.

Each bird has its own song, worth and restlessness, and prefers thick cover. A flushed bird that
meets no net settles in the neighbour's copse. A ringed bird is let go, and may settle anywhere.
"""

import numpy as np

import mpomdp_envs
from mpomdp_envs.compiled import FloatMatrix, Floats, IntMatrix, Ints, Struct, kernel

# FLUSH + k flushes toward a ringer's k-th neighbour. A ringer observes which songs it heard, and
# hears none while it nets or flushes. The state is each bird's copse.
NET, LISTEN, REST, FLUSH = range(4)


class Wood(Struct):
    toward: IntMatrix  # [ringer, action]: the neighbour that it flushes toward, or -1
    path: IntMatrix  # [ringer, neighbour]: the reward term of the pair
    hop: FloatMatrix  # [copse, next copse], for a bird that moves
    worth: Floats  # by bird, as is the next
    restlessness: Floats
    hearing: Floats  # by ringer
    cost: FloatMatrix  # [ringer, action]
    idle: Ints
    flush_above: float


@kernel
def song_chance(params, ringer, action, copse):
    if copse != ringer:
        return 0.04 * (action in (LISTEN, REST))
    return params.hearing[ringer] * (action == LISTEN) + 0.3 * (action == REST)


@kernel
def landing_chance(params, bird, copse, there, actions):
    to, moves = params.toward[copse, actions[copse]], params.restlessness[bird]
    if to >= 0:
        return 1 / len(actions) if actions[to] == NET else 1.0 * (there == to)
    return moves * params.hop[copse, there] + (1 - moves) * (there == copse)


@kernel
def start(params, rng, state):
    for bird in range(len(state)):
        state[bird] = rng.integers(len(params.idle))


@kernel
def step(params, state, actions, rng, next_state, outcome):
    n, reward = len(actions), 0.0
    if outcome.wants_terms:
        outcome.terms[:] = 0.0
    for bird, copse in enumerate(state):
        to, luck = params.toward[copse, actions[copse]], rng.random()
        if to >= 0 and actions[to] == NET:
            reward += params.worth[bird]
            if outcome.wants_terms:
                outcome.terms[params.path[copse, to]] += params.worth[bird]
        for there in range(n):
            next_state[bird] = there
            luck -= landing_chance(params, bird, copse, there, actions)
            if luck < 0:
                break
    for ringer, action in enumerate(actions):
        reward -= params.cost[ringer, action]
        if outcome.wants_terms:
            outcome.terms[ringer] = -params.cost[ringer, action]
        for bird, copse in enumerate(next_state):
            heard = rng.random() < song_chance(params, ringer, action, copse)
            outcome.observations[ringer, bird] = heard
    return reward, False


@kernel
def likelihood(params, agents, observations, state, actions):
    probability = 1.0
    for ringer in agents:
        for bird, copse in enumerate(state):
            chance = song_chance(params, ringer, actions[ringer], copse)
            probability *= chance if observations[ringer, bird] else 1 - chance
    return probability


# The expert keeps each bird's exact belief. It flushes the richest copses first, each toward the
# neighbour whose net is cheapest or already up. The others listen.
@kernel
def expert_start(params, observations, memory):
    memory[:] = 1 / len(params.idle)


@kernel
def expert_act(params, memory, rng, actions):
    riches, free = np.zeros(len(actions)), np.ones(len(actions), np.bool_)
    for bird, belief in enumerate(memory.reshape(-1, len(actions))):
        riches += params.worth[bird] * belief
    actions[:] = LISTEN
    for _ in range(len(actions)):
        ringer, best, least = np.argmax(riches * free), -1, np.inf
        for action, to in enumerate(params.toward[ringer]):
            if free[ringer] and to >= 0 and (free[to] or actions[to] == NET):
                cost = params.cost[ringer, action] + params.cost[to, NET] * free[to]
                if cost < least:
                    best, least = action, cost
        if best >= 0 and riches[ringer] > params.flush_above * least:
            to = params.toward[ringer, best]
            actions[ringer], actions[to], free[ringer], free[to] = best, NET, False, False
        riches[ringer] = 0.0


@kernel
def expert_update(params, memory, actions, observations):
    for bird, belief in enumerate(memory.reshape(-1, len(actions))):
        before = belief.copy()
        for there in range(len(actions)):
            belief[there] = 0.0
            for copse, chance in enumerate(before):
                belief[there] += chance * landing_chance(params, bird, copse, there, actions)
            for ringer, action in enumerate(actions):
                chance = song_chance(params, ringer, action, there)
                belief[there] *= chance if observations[ringer, bird] else 1 - chance
        belief /= belief.sum()


def build(n_ringers=10, flush_above=1.7):
    """The copses stand in rows of three, with a diagonal path from every second one."""
    layout, n, n_birds = np.random.default_rng(0), n_ringers, max(n_ringers // 3, 1)
    pairs = [[a, a + 1] for a in range(n - 1) if a % 3 < 2] + [[a, a + 3] for a in range(n - 3)]
    pairs += [[a, a + 4] for a in range(0, n - 4, 2) if a % 3 < 2]
    path = np.full((n, n), -1)
    for term, (one, other) in enumerate(pairs, start=n):
        path[one, other] = path[other, one] = term
    beside = [np.flatnonzero(row >= 0) for row in path]
    cover = (path >= 0) * layout.uniform(1, 3, n)
    return mpomdp_envs.Model(
        name="Ringers",
        params=Wood(
            toward=[np.pad(own, (FLUSH, 6 - len(own)), constant_values=-1) for own in beside],
            path=path,
            hop=cover / cover.sum(axis=1, keepdims=True),
            worth=layout.uniform(10, 24, n_birds),
            restlessness=layout.uniform(0.1, 0.35, n_birds),
            hearing=layout.uniform(0.7, 0.95, n),
            cost=[[net, 0.4, 0, *[flush] * 6] for net, flush in layout.uniform(1.5, 3.5, (n, 2))],
            idle=[REST] * n,
            flush_above=flush_above,
        ),
        n_actions=[FLUSH + len(own) for own in beside],
        observation_sizes=[[2] * n_birds] * n,
        state_sizes=[n] * n_birds,
        start=start,
        step=step,
        likelihood=likelihood,
        reward_terms=[[ringer] for ringer in range(n)] + pairs,
        guide=mpomdp_envs.Guide(
            memory_size=n_birds * n, start=expert_start, act=expert_act, update=expert_update
        ),
        max_cycles=24,
    )

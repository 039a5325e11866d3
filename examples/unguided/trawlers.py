"""Boats among islands: two neighbours catch the shoals in their channel by hauling one net.

Shoals swim round the islands with the tide, which turns now and then. A catch fills both holds for
a step, and its shoals are replaced anywhere. Boats differ in net, fuel and sonar; some have none.
"""

import numpy as np

import mpomdp_envs
from mpomdp_envs.compiled import FloatMatrix, Floats, IntMatrix, Ints, Struct, kernel

# A boat beside d channels hauls in one (0 to d - 1), idles (d), or sounds them all (d + 1).
# It observes the tide, its hold, then an echo from each channel.
# The state is the holds, the tide, then each shoal's channel.
TIDE, HOLD, ECHOES = range(3)
TURN_CHANCE, SOUNDING_COST = 0.1, 0.3


class Sea(Struct):
    ends: IntMatrix  # [channel]: its two boats
    channels: IntMatrix  # [boat, action]: where that action hauls, or -1
    idle: Ints
    current: FloatMatrix  # [tide * n_channels + channel, next channel]
    catch_value: Floats  # of a shoal, by channel
    fuel: Floats  # of a haul, by boat
    sonar_error: Floats
    n_shoals: int
    haul_above: float


@kernel
def netted(params, channel, actions, holds):
    for boat in params.ends[channel]:
        if holds[boat] or params.channels[boat, actions[boat]] != channel:
            return False
    return True


@kernel
def echo_chance(params, boat, side, state, actions):
    if not side < params.idle[boat] < actions[boat]:
        return 0.0
    for channel in state[len(actions) + 1 :]:
        if channel == params.channels[boat, side]:
            return 1 - 2 * params.sonar_error[boat]
    return params.sonar_error[boat]


@kernel
def start(params, rng, state):
    state[:] = 0
    for entry in range(len(params.idle) + 1, len(state)):
        state[entry] = rng.integers(len(params.ends))


@kernel
def step(params, state, actions, rng, next_state, outcome):
    n_boats, n_channels, reward = len(actions), len(params.ends), 0.0
    if outcome.wants_terms:
        outcome.terms[:] = 0.0
    next_state[:n_boats] = 0
    tide = next_state[n_boats] = state[n_boats] ^ (rng.random() < TURN_CHANCE)
    for entry in range(n_boats + 1, len(state)):
        channel, left = state[entry], rng.random()
        if netted(params, channel, actions, state):
            next_state[params.ends[channel, 0]] = next_state[params.ends[channel, 1]] = 1
            next_state[entry] = int(left * n_channels)
            reward += params.catch_value[channel]
            if outcome.wants_terms:
                outcome.terms[n_boats + channel] += params.catch_value[channel]
            continue
        for to in range(n_channels):
            next_state[entry] = to
            left -= params.current[tide * n_channels + channel, to]
            if left < 0:
                break
    for boat in range(n_boats):
        action, idle, seen = actions[boat], params.idle[boat], outcome.observations[boat]
        cost = params.fuel[boat] * (action < idle) + SOUNDING_COST * (action > idle)
        reward -= cost
        if outcome.wants_terms:
            outcome.terms[boat] = -cost
        seen[TIDE], seen[HOLD] = tide, next_state[boat]
        for side in range(len(seen) - ECHOES):
            seen[ECHOES + side] = rng.random() < echo_chance(
                params, boat, side, next_state, actions
            )
    return reward, False


@kernel
def likelihood(params, agents, observations, state, actions):
    probability = 1.0
    for boat in agents:
        seen = observations[boat]
        probability *= seen[TIDE] == state[len(actions)] and seen[HOLD] == state[boat]
        for side in range(params.idle[boat]):
            chance = echo_chance(params, boat, side, state, actions)
            probability *= chance if seen[ECHOES + side] else 1 - chance
    return probability


# The expert remembers the holds, and the expected number of shoals in each channel. It hauls where
# the expected catch is the greatest multiple of the fuel, and boats that are left over sound.
@kernel
def expert_start(params, observations, memory):
    memory[:] = params.n_shoals / len(params.ends)
    memory[: len(params.idle)] = 0


@kernel
def expert_act(params, memory, rng, actions):
    shoals, busy = memory[len(actions) :], memory[: len(actions)] > 0
    for boat, idle in enumerate(params.idle):
        actions[boat] = idle + (params.sonar_error[boat] > 0)
    fuel = params.fuel[params.ends[:, 0]] + params.fuel[params.ends[:, 1]]
    payback = shoals * params.catch_value / fuel
    while payback.max() > params.haul_above:
        channel = np.argmax(payback)
        payback[channel] = -np.inf
        if not (busy[params.ends[channel, 0]] or busy[params.ends[channel, 1]]):
            for boat in params.ends[channel]:
                actions[boat], busy[boat] = np.argmax(params.channels[boat] == channel), True


@kernel
def expert_update(params, memory, actions, observations):
    shoals, n_channels = memory[len(actions) :], len(params.ends)
    before, caught = shoals + 1e-9, observations[:, HOLD].sum() / 2
    for channel in range(n_channels):
        if netted(params, channel, actions, memory):
            before[channel] = 1e-9
    before *= (params.n_shoals - caught) / before.sum()
    shoals[:] = caught / n_channels
    for channel in range(n_channels):
        for to in range(n_channels):
            row = observations[0, TIDE] * n_channels + channel
            shoals[to] += before[channel] * params.current[row, to]
    for boat, idle in enumerate(params.idle):
        memory[boat], error = observations[boat, HOLD], params.sonar_error[boat]
        for side in range(idle if actions[boat] > idle else 0):
            channel, echo = params.channels[boat, side], observations[boat, ECHOES + side]
            odds = (1 - 2 * error) / error if echo else 2 * error / (1 - error)
            shoals[channel] *= odds / (1 + min(shoals[channel], 0.9) * (odds - 1))
    shoals *= params.n_shoals / shoals.sum()


def build(n_boats=9, haul_above=1.4):
    """The channels are a ring of at least four boats, with a short cut from every third."""
    layout, boats = np.random.default_rng(0), np.arange(n_boats)
    ends = [(boat, (boat + 1) % n_boats) for boat in range(n_boats)]
    ends = np.array(ends + [(boat, boat + 2) for boat in range(0, n_boats - 2, 3)])
    beside = [np.flatnonzero((ends == boat).any(axis=1)) for boat in boats]
    idle, has_sonar = np.array([len(own) for own in beside]), boats % 4 != 2
    flood = ends[:, 1, None] == ends[:, 0]  # The ebb runs the other way.
    current = [0.6 * np.eye(len(ends)) + 0.4 * to / to.sum(1)[:, None] for to in (flood, flood.T)]
    n_shoals = n_boats // 3
    return mpomdp_envs.Model(
        name="Trawlers",
        params=Sea(
            ends=ends,
            channels=[np.pad(own, (0, 5 - len(own)), constant_values=-1) for own in beside],
            idle=idle,
            current=np.vstack(current),
            catch_value=layout.uniform(6, 14, n_boats)[ends].sum(axis=1),
            fuel=layout.uniform(2, 4, n_boats),
            sonar_error=layout.uniform(0.03, 0.12, n_boats) * has_sonar,
            n_shoals=n_shoals,
            haul_above=haul_above,
        ),
        n_actions=(idle + 1 + has_sonar).tolist(),
        observation_sizes=[[2] * (ECHOES + len(own)) for own in beside],
        state_sizes=[2] * (n_boats + 1) + [len(ends)] * n_shoals,
        start=start,
        step=step,
        likelihood=likelihood,
        reward_terms=[[boat] for boat in range(n_boats)] + ends.tolist(),
        guide=mpomdp_envs.Guide(
            memory_size=n_boats + len(ends),
            start=expert_start,
            act=expert_act,
            update=expert_update,
        ),
        max_cycles=25,
    )

"""Crews of two or three each keep a buried cable live: they locate its fault, then dig it up.

A tester's pulse tells on which side of a joint the fault lies, and drains a battery. A dig mends
the right segment only while the tester isolates the cable. In town, a warden must also close the
road, and can otherwise listen over a segment.
"""

import numpy as np

import mpomdp_envs
from mpomdp_envs.compiled import FloatMatrix, Floats, IntMatrix, Ints, Struct, kernel

# On a cable of k segments, a digger digs at 0 to k - 1 or waits (k). A warden listens at 0 to
# k - 1, closes the road (k) or waits (k + 1). A tester's PULSE + j tests the joint after segment j.
ISOLATE, RECHARGE, PULSE = range(3)
DIGGER, TESTER, WARDEN = range(3)
FULL = 3  # pulses in a battery
DIG_COST, ACCIDENT_COST, CLOSING_COST, SEARCH_COST = 12.0, 40.0, 2.0, 0.3


class Cables(Struct):
    crews: IntMatrix  # [cable, role]: the agent, or -1
    cable_of: Ints  # by agent, as are the next two
    role_of: Ints
    idle: Ints
    segments: Ints  # by cable; also the value of its fault when there is none
    weakness: FloatMatrix  # [cable, segment]: the chance that a new fault is there
    outage_cost: Floats
    pulse_accuracy: Floats
    fault_chance: float
    dig_above: float


# The state is the batteries, then the faults from the last cable to the first. An agent observes
# a signal, and a gauge: the battery for a tester, and for the others whether the power is out.
@kernel
def new_fault(params, cable, rng):
    segment = np.searchsorted(np.cumsum(params.weakness[cable]), rng.random())
    return min(segment, params.segments[cable] - 1)


@kernel
def signal_chance(params, agent, action, fault):
    cable, role = params.cable_of[agent], params.role_of[agent]
    if fault == params.segments[cable]:
        return 0.0
    if role == TESTER and action >= PULSE:
        accuracy = params.pulse_accuracy[cable]
        return accuracy if fault > action - PULSE else 1 - accuracy
    if role == WARDEN and action < params.segments[cable]:
        return 0.7 if fault == action else 0.2
    return 0.0


@kernel
def gauge(params, agent, state):
    cable = params.cable_of[agent]
    if params.role_of[agent] == TESTER:
        return state[cable]
    return int(state[-1 - cable] < params.segments[cable])


@kernel
def start(params, rng, state):
    for cable in range(len(params.crews)):
        state[cable], state[-1 - cable] = FULL, new_fault(params, cable, rng)


@kernel
def first_observations(params, state, observations):
    for agent in range(len(observations)):
        observations[agent, 1] = gauge(params, agent, state)


@kernel
def mask(params, observations, allowed):
    for cable in range(len(params.crews)):
        digger, tester = params.crews[cable, DIGGER], params.crews[cable, TESTER]
        if observations[digger, 1] == 0:
            allowed[digger, : params.segments[cable]] = False
        if observations[tester, 1] == 0:
            allowed[tester, PULSE:] = False


@kernel
def step(params, state, actions, rng, next_state, outcome):
    reward = 0.0
    for cable in range(len(params.crews)):
        crew, none, fault = params.crews[cable], params.segments[cable], state[-1 - cable]
        dig, test, safe = actions[crew[DIGGER]], actions[crew[TESTER]], True
        cost = SEARCH_COST * (test >= PULSE)
        cost += params.outage_cost[cable] * (fault != none or test == ISOLATE)
        if crew[WARDEN] >= 0:
            safe = actions[crew[WARDEN]] == none
            cost += CLOSING_COST * safe + SEARCH_COST * (actions[crew[WARDEN]] < none)
        safe = safe and test == ISOLATE
        if dig != none:
            cost += DIG_COST + ACCIDENT_COST * (not safe)
        if fault == none:
            if rng.random() < params.fault_chance:
                fault = new_fault(params, cable, rng)
        elif safe and dig == fault:
            fault = none
        next_state[-1 - cable] = fault
        next_state[cable] = min(max(state[cable] + (test == RECHARGE) - (test >= PULSE), 0), FULL)
        if outcome.wants_terms:
            outcome.terms[cable] = -cost
        reward -= cost
    for agent in range(len(actions)):
        fault = next_state[-1 - params.cable_of[agent]]
        chance = signal_chance(params, agent, actions[agent], fault)
        outcome.observations[agent, 0] = rng.random() < chance
        outcome.observations[agent, 1] = gauge(params, agent, next_state)
    return reward, False


@kernel
def likelihood(params, agents, observations, state, actions):
    probability = 1.0
    for agent in agents:
        chance = signal_chance(params, agent, actions[agent], state[-1 - params.cable_of[agent]])
        probability *= chance if observations[agent, 0] else 1 - chance
        probability *= observations[agent, 1] == gauge(params, agent, state)
    return probability


# The expert bisects its exact belief, and digs once one segment is likely enough. Its memory has
# a row for each cable: the chance of each segment, whether the power is out, and the battery.
@kernel
def expert_start(params, observations, memory):
    rows = memory.reshape(len(params.crews), -1)
    rows[:, :-2], rows[:, -2], rows[:, -1] = params.weakness, 1, FULL


@kernel
def expert_act(params, memory, rng, actions):
    actions[:] = params.idle
    for cable, row in enumerate(memory.reshape(len(params.crews), -1)):
        crew, belief = params.crews[cable], row[: params.segments[cable]]
        if not row[-2]:
            continue
        likeliest = np.argmax(belief)
        sure = belief[likeliest] > params.dig_above
        if sure:
            actions[crew[DIGGER]], actions[crew[TESTER]] = likeliest, ISOLATE
        elif row[-1] > 0:
            actions[crew[TESTER]] = PULSE + np.argmin(np.abs(np.cumsum(belief[:-1]) - 0.5))
        if crew[WARDEN] >= 0:
            actions[crew[WARDEN]] = len(belief) if sure else likeliest


@kernel
def expert_update(params, memory, actions, observations):
    for cable, row in enumerate(memory.reshape(len(params.crews), -1)):
        crew, belief = params.crews[cable], row[: params.segments[cable]]
        row[-2], row[-1] = observations[crew[DIGGER], 1], observations[crew[TESTER], 1]
        if not row[-2]:
            row[:-2] = params.weakness[cable]
            continue
        dig, closed = actions[crew[DIGGER]], crew[WARDEN] < 0
        closed = closed or actions[crew[WARDEN]] == len(belief)
        if dig < len(belief) and closed and actions[crew[TESTER]] == ISOLATE:
            belief[dig] *= 1e-9  # Not 0, so that an impossible history leaves a belief.
        for agent in crew[crew >= 0]:
            for segment in range(len(belief)):
                chance = signal_chance(params, agent, actions[agent], segment)
                belief[segment] *= chance if observations[agent, 0] else 1 - chance
        belief /= belief.sum()


def build(n_cables=4, dig_above=0.6):
    """Every second cable is in town. The agents are the diggers, the testers, then the wardens."""
    layout, cables = np.random.default_rng(0), np.arange(n_cables)
    segments = np.resize([4, 6, 5], n_cables)
    weakness = layout.uniform(1, 3, (n_cables, 6)) * (np.arange(6) < segments[:, None])
    cable_of = np.concatenate([cables, cables, cables[1::2]])
    role_of = np.repeat([DIGGER, TESTER, WARDEN], [n_cables, n_cables, n_cables // 2])
    crews = np.full((n_cables, 3), -1)
    crews[cable_of, role_of] = np.arange(len(role_of))
    n_actions = segments[cable_of] + 1 + (role_of == WARDEN)
    return mpomdp_envs.Model(
        name="Cables",
        params=Cables(
            crews=crews,
            cable_of=cable_of,
            role_of=role_of,
            idle=np.where(role_of == TESTER, RECHARGE, n_actions - 1),
            segments=segments,
            weakness=weakness / weakness.sum(axis=1, keepdims=True),
            outage_cost=layout.uniform(4, 7, n_cables) + 2 * (cables % 2),
            pulse_accuracy=layout.uniform(0.8, 0.93, n_cables),
            fault_chance=0.08,
            dig_above=dig_above,
        ),
        n_actions=n_actions.tolist(),
        observation_sizes=[[2, FULL + 1 if role == TESTER else 2] for role in role_of],
        state_sizes=[FULL + 1] * n_cables + (segments[::-1] + 1).tolist(),
        start=start,
        step=step,
        likelihood=likelihood,
        first_observations=first_observations,
        mask=mask,
        reward_terms=[crew[crew >= 0].tolist() for crew in crews],
        state_blocks=mpomdp_envs.StateBlocks(
            block_of=np.concatenate([cables, cables[::-1]]),
            observed=np.tile(cable_of[:, None], n_actions.max()),
        ),
        guide=mpomdp_envs.Guide(
            memory_size=8 * n_cables, start=expert_start, act=expert_act, update=expert_update
        ),
        max_cycles=30,
    )

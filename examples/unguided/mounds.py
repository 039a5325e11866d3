"""Archaeologists cross a plain of mounds, each barren or with a find that is shallow or deep.

A dig removes one layer of the mound underfoot, so a deep find takes two, except with an excavator.
Radar tells whether a mound holds anything, not how deep, and is worse from afar. Crews differ in
their radar, their cost of digging and their camp. They do not see what a dig brings up.
"""

import numpy as np

import mpomdp_envs
from mpomdp_envs.compiled import Floats, IntMatrix, Ints, Struct, kernel

# SURVEY + m aims the radar at mound m. A crew observes its cell and an echo.
# The state is each mound's depth, then each crew's cell.
DIG, WAIT, SURVEY = 0, 5, 6  # Actions 1 to 4 walk.
BARREN, SHALLOW, DEEP = range(3)


class Plain(Struct):
    leads_to: IntMatrix  # [cell, action below SURVEY]
    distance: IntMatrix  # [cell, mound]
    worth: Floats  # by mound, as is the next
    find_chance: Floats  # Half of the finds are deep.
    camp: Ints  # by crew, as are the rest
    layers: Ints  # removed by one dig
    dig_cost: Floats
    radar_range: Floats  # the distance that halves its edge over a guess
    idle: Ints
    sure_above: float
    survey_within: int


@kernel
def accuracy(params, crew, cell, mound):
    return 0.5 + 0.45 * 0.5 ** (params.distance[cell, mound] / params.radar_range[crew])


@kernel
def echo_chance(params, crew, action, state):
    if action < SURVEY:
        return 0.0
    right = accuracy(params, crew, state[len(params.worth) + crew], action - SURVEY)
    return 1 - right if state[action - SURVEY] == BARREN else right


@kernel
def start(params, rng, state):
    for mound, chance in enumerate(params.find_chance):
        luck = rng.random()
        state[mound] = (luck < chance) + (luck < chance / 2)
    state[len(params.worth) :] = params.camp


@kernel
def first_observations(params, state, observations):
    observations[:, 0] = params.camp


@kernel
def step(params, state, actions, rng, next_state, outcome):
    next_state[:] = state
    cells, reward = next_state[len(params.worth) :], 0.0
    for crew, action in enumerate(actions):
        cell = cells[crew] = params.leads_to[cells[crew], min(action, WAIT)]
        earned = -params.dig_cost[crew] if action == DIG else -0.2 * (action != WAIT)
        mound = np.argmin(params.distance[cell]) if action == DIG else 0
        if action == DIG and params.distance[cell, mound] == 0 and next_state[mound] != BARREN:
            next_state[mound] = max(next_state[mound] - params.layers[crew], BARREN)
            earned += params.worth[mound] * (next_state[mound] == BARREN)
        if outcome.wants_terms:
            outcome.terms[crew] = earned
        reward += earned
    for crew, action in enumerate(actions):
        echo = rng.random() < echo_chance(params, crew, action, next_state)
        outcome.observations[crew, 0], outcome.observations[crew, 1] = cells[crew], echo
    return reward, False


@kernel
def likelihood(params, agents, observations, state, actions):
    probability = 1.0
    for crew in agents:
        seen, chance = observations[crew], echo_chance(params, crew, actions[crew], state)
        probability *= (seen[0] == state[crew - len(actions)]) * (chance if seen[1] else 1 - chance)
    return probability


# The expert remembers each mound's chance of a find, and of a deep one, then each crew's cell.
# Crews claim mounds, the best expected gain for the distance first. A crew that is unsure surveys
# its mound once it is near enough. Otherwise it walks there and digs.
@kernel
def expert_start(params, observations, memory):
    n = len(params.worth)
    memory[:n], memory[n : 2 * n] = params.find_chance, params.find_chance / 2
    memory[2 * n :] = params.camp


@kernel
def expert_act(params, memory, rng, actions):
    n, cells = len(params.worth), memory[-len(actions) :].astype(np.int64)
    gain = memory[:n] * (params.worth - params.dig_cost.reshape(-1, 1)) - 1
    appeal, actions[:] = gain / (2 + params.distance[cells]), WAIT
    while appeal.max() > 0:
        crew, mound = divmod(np.argmax(appeal), n)
        appeal[crew], appeal[:, mound] = 0.0, 0.0
        after = params.distance[:, mound][params.leads_to[cells[crew]]]
        unsure = memory[mound] < params.sure_above and after[WAIT] <= params.survey_within
        actions[crew] = SURVEY + mound if unsure else np.argmin(after)  # DIG wins a tie.


@kernel
def expert_update(params, memory, actions, observations):
    find, deep = memory[: len(params.worth)], memory[len(params.worth) : -len(actions)]
    memory[-len(actions) :] = observations[:, 0]
    for crew, cell in enumerate(observations[:, 0]):
        mound = np.argmin(params.distance[cell])
        if actions[crew] == DIG and params.distance[cell, mound] == 0:
            find[mound], deep[mound] = deep[mound] * (params.layers[crew] < DEEP), 0.0
    for crew, mound in enumerate(actions - SURVEY):
        if mound >= 0:
            right = accuracy(params, crew, observations[crew, 0], mound)
            odds = right / (1 - right) if observations[crew, 1] else (1 - right) / right
            factor = odds / (1 + find[mound] * (odds - 1))
            find[mound], deep[mound] = factor * find[mound], factor * deep[mound]


def build(width=8, n_crews=3, sure_above=0.8, survey_within=0):
    """There are twice `width` mounds. Every third crew has an excavator, and a poor radar."""
    layout, n, crews = np.random.default_rng(0), 2 * width, np.arange(n_crews)
    places = np.column_stack(np.divmod(np.arange(width**2), width))
    walks = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [0, 0]])
    sites, excavator = layout.permutation(width**2), crews % 3 == 1
    return mpomdp_envs.Model(
        name="Mounds",
        params=Plain(
            leads_to=np.clip(places[:, None] + walks, 0, width - 1) @ [width, 1],
            distance=np.abs(places[:, None] - places[sites[:n]]).sum(axis=2),
            worth=layout.uniform(12, 30, n),
            find_chance=layout.uniform(0.25, 0.6, n),
            camp=sites[n : n + n_crews],
            layers=1 + excavator,
            dig_cost=layout.uniform(3.5, 5, n_crews) + 3 * excavator,
            radar_range=layout.uniform(3, 5, n_crews) - 2 * excavator,
            idle=[WAIT] * n_crews,
            sure_above=sure_above,
            survey_within=survey_within,
        ),
        n_actions=[SURVEY + n] * n_crews,
        observation_sizes=[[width**2, 2]] * n_crews,
        state_sizes=[3] * n + [width**2] * n_crews,
        start=start,
        step=step,
        likelihood=likelihood,
        first_observations=first_observations,
        reward_terms=[[crew] for crew in range(n_crews)],
        state_blocks=mpomdp_envs.StateBlocks(
            block_of=np.arange(n + n_crews), observed=[[-1] * SURVEY + list(range(n))] * n_crews
        ),
        guide=mpomdp_envs.Guide(
            memory_size=2 * n + n_crews, start=expert_start, act=expert_act, update=expert_update
        ),
        discount=0.97,
        max_cycles=36,
    )

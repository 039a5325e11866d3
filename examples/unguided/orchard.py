"""Pickers and a scout walk the rows of an orchard, whose fruit ripens and spoils unseen.

Picking pays for ripe fruit, costs otherwise, and starts the tree again. A picker reaches and sees
only its own row, and empties its basket at the barn. The scout sees better and a row further, but
cannot pick.
"""

import numpy as np

import mpomdp_envs
from mpomdp_envs.compiled import Floats, Ints, Struct, kernel

# LOOK + t looks at tree t, and LOOK + n_trees + t picks it. An agent observes its row, the room in
# its basket, and whether a tree looked ripe. The state is the rooms, the trees, then the rows.
BACK, WAIT, FORWARD, LOOK = range(4)
ROW, ROOM, LOOKED_RIPE = range(3)
GREEN, RIPE, SPOILED = range(3)
STARTS_RIPE, SPOIL_CHANCE, DROP_CHANCE = 0.3, 0.05, 0.1
WALK_COST, LOOK_COST, WASTE_COST = 0.2, 0.1, 6.0


class Orchard(Struct):
    row_of: Ints  # by tree, as are the next two
    worth: Floats
    ripen_chance: Floats
    basket: Ints  # by agent, as are the next three
    sight: Ints
    accuracy: Floats
    idle: Ints
    barn: int  # the row where everyone starts
    pick_above: float
    distance_weight: float


@kernel
def change_chance(params, tree, stage):
    """Of passing to the next stage. Spoiled fruit drops, which leaves the tree green."""
    return (params.ripen_chance[tree], SPOIL_CHANCE, DROP_CHANCE)[stage]


@kernel
def ripe_look_chance(params, agent, state, actions):
    tree = actions[agent] - LOOK
    if not 0 <= tree < len(params.worth):
        return 0.0
    ripe = state[len(actions) + tree] == RIPE
    return params.accuracy[agent] if ripe else 1 - params.accuracy[agent]


@kernel
def start(params, rng, state):
    n_agents = len(params.basket)
    state[:n_agents], state[-n_agents:] = params.basket, params.barn
    for entry in range(n_agents, len(state) - n_agents):
        state[entry] = RIPE if rng.random() < STARTS_RIPE else GREEN


@kernel
def first_observations(params, state, observations):
    observations[:, ROW], observations[:, ROOM] = params.barn, params.basket


@kernel
def mask(params, observations, allowed):
    for agent in range(len(observations)):
        row, room = observations[agent, ROW], observations[agent, ROOM]
        allowed[agent, BACK], allowed[agent, FORWARD] = row > 0, row < params.row_of[-1]
        for tree, there in enumerate(params.row_of):
            allowed[agent, LOOK + tree] = abs(there - row) <= params.sight[agent]
            allowed[agent, LOOK + len(params.row_of) + tree] = there == row and room > 0


@kernel
def step(params, state, actions, rng, next_state, outcome):
    n_agents, n_trees, reward = len(actions), len(params.worth), 0.0
    next_state[:] = state
    trees, rows = next_state[n_agents:-n_agents], next_state[-n_agents:]
    for agent, action in enumerate(actions):
        if action < LOOK:
            rows[agent] = min(max(rows[agent] + action - WAIT, 0), params.row_of[-1])
            earned = -WALK_COST * (action != WAIT)
        elif action < LOOK + n_trees:
            earned = -LOOK_COST
        else:
            tree = action - LOOK - n_trees
            earned = params.worth[tree] if trees[tree] == RIPE else -WASTE_COST
            trees[tree], next_state[agent] = GREEN, max(state[agent] - 1, 0)
        if rows[agent] == params.barn:
            next_state[agent] = params.basket[agent]
        if outcome.wants_terms:
            outcome.terms[agent] = earned
        reward += earned
    for tree, stage in enumerate(trees):
        trees[tree] = (stage + (rng.random() < change_chance(params, tree, stage))) % 3
    for agent in range(n_agents):
        seen = outcome.observations[agent]
        seen[ROW], seen[ROOM] = rows[agent], next_state[agent]
        seen[LOOKED_RIPE] = rng.random() < ripe_look_chance(params, agent, next_state, actions)
    return reward, False


@kernel
def likelihood(params, agents, observations, state, actions):
    probability = 1.0
    for agent in agents:
        seen, chance = observations[agent], ripe_look_chance(params, agent, state, actions)
        probability *= seen[ROW] == state[agent - len(actions)] and seen[ROOM] == state[agent]
        probability *= chance if seen[LOOKED_RIPE] else 1 - chance
    return probability


# The expert's memory has a row for each agent, its last observation, and one for each tree, its
# exact belief. Each agent claims the best tree for its distance: a picker by expected worth, the
# scout by doubt. A picker looks until it is sure enough, and takes a full basket to the barn.
@kernel
def expert_start(params, observations, memory):
    table = memory.reshape(-1, 3)
    table[:, GREEN], table[:, RIPE], table[:, SPOILED] = 1 - STARTS_RIPE, STARTS_RIPE, 0
    for agent in range(len(observations)):
        table[agent, ROW], table[agent, ROOM] = params.barn, params.basket[agent]


@kernel
def expert_act(params, memory, rng, actions):
    table, unclaimed = memory.reshape(-1, 3), params.worth.copy()
    ripe = table[len(actions) :, RIPE]
    for agent in range(len(actions)):
        row, picker = int(table[agent, ROW]), params.basket[agent] > 0
        if picker and table[agent, ROOM] == 0:
            actions[agent] = WAIT + np.sign(params.barn - row)
            continue
        tree, best = 0, -1.0
        for other, there in enumerate(params.row_of):
            appeal = unclaimed[other] * ripe[other] * (1.0 if picker else 1 - ripe[other])
            appeal /= 1 + params.distance_weight * max(abs(there - row) - params.sight[agent], 0)
            if appeal > best:
                tree, best = other, appeal
        unclaimed[tree] = 0.0
        if abs(params.row_of[tree] - row) > params.sight[agent]:
            actions[agent] = WAIT + np.sign(params.row_of[tree] - row)
        else:
            actions[agent] = LOOK + tree + len(ripe) * (picker and ripe[tree] > params.pick_above)


@kernel
def expert_update(params, memory, actions, observations):
    table, n_trees = memory.reshape(-1, 3), len(params.worth)
    for tree in range(n_trees):
        belief = table[len(actions) + tree]
        if LOOK + n_trees + tree in actions:
            belief[GREEN], belief[RIPE], belief[SPOILED] = 1, 0, 0
        before = (belief[GREEN], belief[RIPE], belief[SPOILED])
        for stage in range(3):
            moved = before[stage] * change_chance(params, tree, stage)
            belief[stage] -= moved
            belief[(stage + 1) % 3] += moved
    for agent, action in enumerate(actions):
        table[agent, ROW], table[agent, ROOM] = observations[agent, ROW], observations[agent, ROOM]
        if LOOK <= action < LOOK + n_trees:
            belief = table[len(actions) + action - LOOK]
            odds = params.accuracy[agent] / (1 - params.accuracy[agent])
            belief[RIPE] *= odds if observations[agent, LOOKED_RIPE] else 1 / odds
            belief /= belief.sum()


def build(n_rows=5, n_pickers=2, pick_above=0.65, distance_weight=1.0):
    """A row has three trees. The scout is the last agent."""
    layout, n_trees, n_agents = np.random.default_rng(0), 3 * n_rows, n_pickers + 1
    basket = [2 + picker % 3 for picker in range(n_pickers)] + [0]
    walkers, trees = np.arange(n_agents), n_agents + np.arange(n_trees)  # their blocks
    observed = np.full((n_agents, LOOK + 2 * n_trees), -1)
    observed[:, LOOK : LOOK + n_trees] = trees
    return mpomdp_envs.Model(
        name="Orchard",
        params=Orchard(
            row_of=np.arange(n_trees) // 3,
            worth=layout.uniform(6, 16, n_trees),
            ripen_chance=layout.uniform(0.02, 0.07, n_trees),
            basket=basket,
            sight=[0] * n_pickers + [1],
            accuracy=[*layout.uniform(0.72, 0.85, n_pickers), 0.95],
            idle=[WAIT] * n_agents,
            barn=n_rows // 3,
            pick_above=pick_above,
            distance_weight=distance_weight,
        ),
        n_actions=[LOOK + 2 * n_trees] * n_pickers + [LOOK + n_trees],
        observation_sizes=[[n_rows, room + 1, 2] for room in basket],
        state_sizes=[room + 1 for room in basket] + [3] * n_trees + [n_rows] * n_agents,
        start=start,
        step=step,
        likelihood=likelihood,
        first_observations=first_observations,
        mask=mask,
        reward_terms=[[agent] for agent in range(n_agents)],
        state_blocks=mpomdp_envs.StateBlocks(
            block_of=np.concatenate([walkers, trees, walkers]), observed=observed
        ),
        guide=mpomdp_envs.Guide(
            memory_size=3 * (n_agents + n_trees),
            start=expert_start,
            act=expert_act,
            update=expert_update,
        ),
        discount=0.98,
        max_cycles=40,
    )

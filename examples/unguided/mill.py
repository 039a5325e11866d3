"""A mill's stages stand in series, each with machines in parallel that wear unseen.

The weakest stage sets the output, and any shortfall is costly. An overhaul stops its machine for a
step. Some machines have a rough alarm; the others say nothing unless their oil is sampled.
"""

import numpy as np

import mpomdp_envs
from mpomdp_envs.compiled import Floats, Ints, Struct, kernel

OVERHAUL, RUN, SAMPLE = range(3)  # A machine with an alarm cannot SAMPLE.
MOST_LEVELS, SAMPLE_COST, STANDSTILL_COST = 5, 1.0, 200.0


class Mill(Struct):
    stage_of: Ints  # by machine, as are all the arrays
    capacity: Floats  # as a share of the demand
    broken: Ints  # the last level of wear
    wear_chance: Floats
    overhaul_cost: Floats
    has_alarm: Ints
    idle: Ints
    sample_above: float
    overhaul_above: float


@kernel
def warning_chance(params, machine, wear, action):
    left = params.broken[machine] - wear
    if params.has_alarm[machine]:
        return (0.85, 0.55, 0.2, 0.1, 0.1)[left]
    return (0.98, 0.9, 0.25, 0.03, 0.03)[left] * (action == SAMPLE)


@kernel
def start(params, rng, state):
    for machine in range(len(state)):
        state[machine] = rng.integers(2)


@kernel
def step(params, state, actions, rng, next_state, outcome):
    n, reward, output, stage_output = len(actions), 0.0, 1.0, 0.0
    for machine, action in enumerate(actions):
        wear, cost = state[machine], SAMPLE_COST * (action == SAMPLE)
        if action == OVERHAUL:
            wear, cost = 0, params.overhaul_cost[machine]
        elif wear < params.broken[machine]:
            wear += rng.random() < params.wear_chance[machine]
            stage_output += params.capacity[machine] * (wear < params.broken[machine])
        if machine == n - 1 or params.stage_of[machine + 1] != params.stage_of[machine]:
            output, stage_output = min(output, stage_output), 0.0
        warned = rng.random() < warning_chance(params, machine, wear, action)
        next_state[machine], outcome.observations[machine, 0] = wear, warned
        if outcome.wants_terms:
            outcome.terms[machine] = -cost
        reward -= cost
    loss = STANDSTILL_COST * (1 - output)
    if outcome.wants_terms:
        outcome.terms[n] = -loss
    return reward - loss, False


@kernel
def likelihood(params, agents, observations, state, actions):
    probability = 1.0
    for machine in agents:
        chance = warning_chance(params, machine, state[machine], actions[machine])
        probability *= chance if observations[machine, 0] else 1 - chance
    return probability


# The expert keeps each machine's exact belief, and acts on its chance of being broken after the
# next step. In each stage it overhauls only the machine most at risk.
@kernel
def expert_start(params, observations, memory):
    memory[:] = 0.0
    memory[0::MOST_LEVELS] = memory[1::MOST_LEVELS] = 0.5


@kernel
def expert_act(params, memory, rng, actions):
    last = MOST_LEVELS * np.arange(len(actions)) + params.broken
    risks = memory[last] + params.wear_chance * memory[last - 1]
    actions[:] = RUN + (risks > params.sample_above) * (1 - params.has_alarm)
    for stage in range(params.stage_of[-1] + 1):
        worst = np.argmax(risks * (params.stage_of == stage))
        if params.stage_of[worst] == stage and risks[worst] > params.overhaul_above:
            actions[worst] = OVERHAUL


@kernel
def expert_update(params, memory, actions, observations):
    for machine, belief in enumerate(memory.reshape(-1, MOST_LEVELS)):
        for wear in range(params.broken[machine] - 1, -1, -1):
            belief[wear + 1] += belief[wear] * params.wear_chance[machine]
            belief[wear] *= 1 - params.wear_chance[machine]
        if actions[machine] == OVERHAUL:
            belief[0], belief[1:] = 1.0, 0.0
        for wear in range(params.broken[machine] + 1):
            chance = warning_chance(params, machine, wear, actions[machine])
            belief[wear] *= chance if observations[machine, 0] else 1 - chance
        belief /= belief.sum()


def build(n_stages=4, sample_above=0.04, overhaul_above=0.25):
    """Stages have two and three machines in turn. Each can nearly spare one of them."""
    layout, widths = np.random.default_rng(0), np.resize([2, 3], n_stages)
    stage_of = np.arange(n_stages).repeat(widths)
    n, each = len(stage_of), np.arange(len(stage_of))
    broken, has_alarm = layout.integers(3, MOST_LEVELS, n), (each % 3 == 1).astype(int)
    return mpomdp_envs.Model(
        name="Mill",
        params=Mill(
            stage_of=stage_of,
            capacity=layout.uniform(0.85, 1.15, n) / (widths[stage_of] - 1),
            broken=broken,
            wear_chance=layout.uniform(0.08, 0.2, n),
            overhaul_cost=layout.uniform(8, 22, n),
            has_alarm=has_alarm,
            idle=[RUN] * n,
            sample_above=sample_above,
            overhaul_above=overhaul_above,
        ),
        n_actions=(3 - has_alarm).tolist(),
        observation_sizes=[[2]] * n,
        state_sizes=(broken + 1).tolist(),
        start=start,
        step=step,
        likelihood=likelihood,
        reward_terms=[[machine] for machine in range(n)] + [list(range(n))],
        state_blocks=mpomdp_envs.StateBlocks(block_of=each, observed=np.tile(each[:, None], 3)),
        guide=mpomdp_envs.Guide(
            memory_size=MOST_LEVELS * n, start=expert_start, act=expert_act, update=expert_update
        ),
        max_cycles=35,
    )

"""The ring of machines from machines_python.py as a compiled model, with a guide.

The state has one entry for each machine, 1 if it is up. Run this file to check the model and
compare planners on it.
"""

import numpy as np

import mpomdp_agents
import mpomdp_envs
from mpomdp_envs.compiled import Floats, Struct, kernel

WAIT, REBOOT = range(2)


class Network(Struct):
    starts_up: float
    failure_chance: float
    contagion: float  # added to that chance for each neighbour that is down
    alarm_chance: Floats  # when down, and when up


@kernel
def survival_chance(params, up, machine):
    neighbours_down = 2 - up[machine - 1] - up[(machine + 1) % len(up)]
    return up[machine] * (1 - params.failure_chance - params.contagion * neighbours_down)


@kernel
def signal_chance(params, up, alarm):
    return params.alarm_chance[up] if alarm else 1 - params.alarm_chance[up]


@kernel
def start(params, rng, state):
    for machine in range(len(state)):
        state[machine] = rng.random() < params.starts_up


@kernel
def step(params, state, actions, rng, next_state, outcome):
    reward = 0.0
    for machine in range(len(state)):
        survives = rng.random() < survival_chance(params, state, machine)
        up = int(survives or actions[machine] == REBOOT)
        next_state[machine] = up
        outcome.observations[machine, 0] = rng.random() < params.alarm_chance[up]
        earned = -1 if actions[machine] == REBOOT else up
        if outcome.wants_terms:
            outcome.terms[machine] = earned
        reward += earned
    return reward, False


@kernel
def likelihood(params, agents, observations, state, actions):
    probability = 1.0
    for agent in agents:
        probability *= signal_chance(params, state[agent], observations[agent, 0])
    return probability


@kernel
def rollout(params, state, rng, actions):
    actions[:] = WAIT


# The guide remembers how likely each machine is to be up, and reboots those that probably are not.
@kernel
def guide_start(params, observations, memory):
    memory[:] = params.starts_up


@kernel
def guide_act(params, memory, rng, actions):
    for machine in range(len(actions)):
        actions[machine] = REBOOT if memory[machine] < 0.5 else WAIT


@kernel
def guide_update(params, memory, actions, observations):
    before = memory.copy()
    for machine in range(len(actions)):
        prior = 1.0 if actions[machine] == REBOOT else survival_chance(params, before, machine)
        up = prior * signal_chance(params, 1, observations[machine, 0])
        down = (1 - prior) * signal_chance(params, 0, observations[machine, 0])
        memory[machine] = up / (up + down)


def machines(n_agents=6):
    each = np.arange(n_agents)
    return mpomdp_envs.Model(
        name="Machines",
        params=Network(starts_up=0.8, failure_chance=0.05, contagion=0.25, alarm_chance=[0.9, 0.1]),
        n_actions=[2] * n_agents,
        observation_sizes=[[2]] * n_agents,
        state_sizes=[2] * n_agents,
        start=start,
        step=step,
        likelihood=likelihood,
        rollout=rollout,
        reward_terms=[[machine] for machine in range(n_agents)],
        state_blocks=mpomdp_envs.StateBlocks(
            block_of=each // 3, observed=np.column_stack([each // 3, each // 3])
        ),
        guide=mpomdp_envs.Guide(
            memory_size=n_agents, start=guide_start, act=guide_act, update=guide_update
        ),
        defaults=mpomdp_envs.PlannerDefaults(graph="ring", simulations=3000, depth=3),
    )


if __name__ == "__main__":
    mpomdp_envs.check_model(machines())
    env = mpomdp_envs.make(machines())
    for planner in ("random", "fs-w-pomcp", "guide", "auto"):
        result = mpomdp_agents.evaluate(env, planner, episodes=10, seed=0)
        print(f"{planner:>10}: {result.mean:.1f} ± {result.ci:.1f}")

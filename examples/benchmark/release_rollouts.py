"""Bare rollouts, by internal names that both versions have. The public way adds checks."""

import time

import numpy as np
from mpomdp_agents.search.simulation import Root, Simulation, fresh_gain, new_simulation, roll_out

import mpomdp_envs
from mpomdp_agents.beliefs.sampling import Sampler
from mpomdp_envs.compiled import IntMatrix
from mpomdp_envs.compiled.functions import compiled


@compiled
def _roll_out_each(simulation: Simulation, states: IntMatrix) -> None:
    gain = fresh_gain(simulation, 0)
    for row in range(len(states)):
        roll_out(simulation, states[row], simulation.outcome.observations, 10, 1.0, gain)


def seconds_per_step(count: int) -> float:
    runtime = mpomdp_envs.make("FFG", n_agents=64).model.bind()
    simulation = new_simulation(runtime, Root(belief=Sampler()), 0, False, False)
    states = np.random.default_rng(0).integers(3, size=(count, 65), dtype=np.int32)
    started = time.process_time()
    _roll_out_each(simulation, states)
    return (time.process_time() - started) / simulation.steps

"""A Python model whose agents differ in every size, and whose mask depends on what they saw."""

import mpomdp_envs


class Uneven(mpomdp_envs.PythonModel):
    n_actions, observation_sizes, max_cycles = (2, 4), ((3,), (2, 1000)), 5
    reward_terms = ((0,), (0, 1))

    def start(self, rng):
        return int(rng.integers(1000))

    def step(self, state, actions, rng):
        state = (state + 7 * actions[1] + int(rng.integers(3))) % 1000
        return state, [(state % 3,), (state % 2, state)], [1.0, float(actions[0])], False

    def mask(self, agent, observation):
        return [True] * 2 if agent == 0 else [True, True, True, observation[0] == 0]

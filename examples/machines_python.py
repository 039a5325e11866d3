"""A problem of your own in plain Python: keeping a ring of networked machines running.

A machine fails more often when its neighbours are down. Each has an agent, which hears a noisy
alarm and may reboot it. Run this file to check the model and compare planners on it.
"""

import mpomdp_agents
import mpomdp_envs

WAIT, REBOOT = range(2)


class Machines(mpomdp_envs.PythonModel):
    """A state is a tuple that tells, for each machine, whether it is up."""

    defaults = mpomdp_envs.PlannerDefaults(graph="ring", simulations=300, depth=3)

    def __init__(self, n_agents=6):
        self.n_actions = [2] * n_agents
        self.observation_sizes = [2] * n_agents
        self.reward_terms = [[machine] for machine in range(n_agents)]
        # Optional. Each group of three machines is tracked by the alarms of its own agents.
        groups = [machine // 3 for machine in range(n_agents)]
        self.state_sizes = [2] * n_agents
        self.state_blocks = mpomdp_envs.StateBlocks(
            block_of=groups, observed=[[group, group] for group in groups]
        )

    def start(self, rng):
        return tuple(rng.random() < 0.8 for _ in self.n_actions)

    def step(self, state, actions, rng):
        after, alarms, earnings = [], [], []
        for machine, action in enumerate(actions):
            neighbours_down = 2 - state[machine - 1] - state[(machine + 1) % len(state)]
            survives = state[machine] and rng.random() > 0.05 + 0.25 * neighbours_down
            up = survives or action == REBOOT
            after.append(up)
            alarms.append(rng.random() < alarm_chance(up))
            earnings.append(-1.0 if action == REBOOT else float(up))
        return tuple(after), alarms, earnings, False

    def likelihood(self, agent, observation, state, actions):
        chance = alarm_chance(state[agent])
        return chance if observation else 1 - chance

    def rollout(self, state, rng):
        """Optional. Uniform rollouts would reboot half of the machines at every step."""
        return [WAIT] * len(state)


def alarm_chance(up):
    return 0.1 if up else 0.9


if __name__ == "__main__":
    mpomdp_envs.check_model(Machines())
    env = mpomdp_envs.make(Machines())
    for planner in ("random", "fs-w-pomcp", "auto"):
        result = mpomdp_agents.evaluate(env, planner, episodes=10, seed=0)
        print(f"{planner:>10}: {result.mean:.1f} ± {result.ci:.1f}")

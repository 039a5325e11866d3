"""Shared by the tests of policies in other libraries' loops."""

import gymnasium

from mpomdp_agents.policies.baselines import RandomPolicy

# Small enough that random play ends some episodes early.
SMALL = {
    "FFG": {"n_agents": 4, "max_cycles": 6},
    "MARS": {"n_agents": 2, "size": 2, "n_rocks": 1, "max_cycles": 8},
    "CaptureTarget": {"n_agents": 2, "size": 5, "max_cycles": 6},
}


def team(**options):
    return gymnasium.make("mpomdp/FFG-v0", **options)


class Witness(RandomPolicy):
    """Plays at random, and notes what a planner in its place would be told."""

    episodes = ()

    def _begin(self, observations):
        self.episodes += ([observations.ravel().tolist()],)

    def _update(self, actions, observations):
        self.episodes[-1].extend([actions.tolist(), observations.ravel().tolist()])


def shown_episodes(witness):
    """For each episode: an observation, then actions and observations in turn."""
    return list(witness.episodes)

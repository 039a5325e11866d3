"""Small models of the kind that users write."""

import dataclasses
import runpy

from places import ROOT

import mpomdp_envs

EXAMPLES = ROOT / "examples"
LISTEN, OPEN_LEFT, OPEN_RIGHT = range(3)


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


class Doors(mpomdp_envs.PythonModel):
    """Two agents listen for a prize behind one of two doors. The first opens one, to end it."""

    n_actions = (3, 1)
    observation_sizes = (2, 2)
    max_cycles = 4
    discount = 1.0
    accuracy = 0.8

    def start(self, rng):
        return {"prize": "left" if rng.random() < 0.5 else "right"}

    def step(self, state, actions, rng):
        side = int(state["prize"] == "right")
        heard = [side if rng.random() < self.accuracy else 1 - side for _ in actions]
        if actions[0] == LISTEN:
            return dict(state), heard, -1, False
        return dict(state), heard, 10 if actions[0] == OPEN_LEFT + side else -20, True

    def likelihood(self, agent, observation, state, actions):
        return 0.8 if observation == (state["prize"] == "right") else 0.2


class SharedNoise(Doors):
    """Both agents hear the same."""

    likelihood = None

    def step(self, state, actions, rng):
        state, heard, reward, terminated = super().step(state, actions, rng)
        return state, heard[:1] * 2, reward, terminated

    def joint_likelihood(self, observations, state, actions):
        first, *others = observations.values()
        agree = all(other == first for other in others)
        return agree * Doors.likelihood(self, 0, first, state, actions)


@dataclasses.dataclass
class Places:
    cells: list


class Corridor(mpomdp_envs.PythonModel):
    """Two walkers seek the far end, and may not walk into a wall. It uses every optional part."""

    n_actions = (2, 3)  # back, forward, and for the second also stay
    observation_sizes = (4, (4, 2))  # the cell, and for the second also a coin
    reward_terms = ((0,), (1,))
    guide_memory_size = 2
    max_cycles = 6

    def start(self, rng):
        return Places(rng.integers(2, size=2).tolist())

    def first_observations(self, state):
        return state.cells[0], (state.cells[1], 0)

    def start_given(self, observations, rng):
        return Places(self.guide_start(observations))

    def step(self, state, actions, rng):
        moves = [(-1, 1, 0)[action] for action in actions]
        if not all(0 <= cell + move < 4 for cell, move in zip(state.cells, moves, strict=True)):
            raise AssertionError(f"the masked actions {actions} were played in {state}")
        cells = [cell + move for cell, move in zip(state.cells, moves, strict=True)]
        seen = {"agent_0": cells[0], "agent_1": (cells[1], rng.integers(2))}
        return Places(cells), seen, [cell == 3 for cell in cells], False

    def likelihood(self, agent, observation, state, actions):
        if agent == 0:
            return observation == state.cells[0]
        return (observation[0] == state.cells[1]) / 2

    def mask(self, agent, observation):
        cell = observation[0] if agent else observation
        return [cell > 0, cell < 3, True][: self.n_actions[agent]]

    def rollout(self, state, rng):
        return self.guide_act(state.cells, rng)

    def blind(self, step):
        return [1 - step % 2, 2]

    def guide_start(self, observations):
        return [observations[0], observations[1][0]]

    def guide_act(self, memory, rng):
        return [int(memory[0] < 3), 1 if memory[1] < 3 else 2]

    def guide_update(self, memory, actions, observations):
        return self.guide_start(observations)


def variant(base, **members):
    """An instance of `base` with some members replaced."""
    return type(base.__name__, (base,), members)()

"""What the two grid problems share."""

from mpomdp_envs.compiled import IntMatrix, Ints, kernel

MAX_SIZE = 1024
NORTH, EAST, SOUTH, WEST = range(4)
# An observation is the signal, then the agent's own position.
SIGNAL, OWN_X, OWN_Y = range(3)


def default_graph(n_agents: int) -> str:
    return "pairs" if n_agents % 2 == 0 else "line"


@kernel
def report(observations: IntMatrix, agent: int, signal: int, state: Ints) -> None:
    observations[agent, SIGNAL] = signal
    observations[agent, OWN_X] = state[2 * agent]
    observations[agent, OWN_Y] = state[2 * agent + 1]


@kernel
def position_agrees(observations: IntMatrix, agent: int, state: Ints) -> bool:
    same_x = observations[agent, OWN_X] == state[2 * agent]
    return same_x and observations[agent, OWN_Y] == state[2 * agent + 1]


@kernel
def report_positions(params: object, state: Ints, observations: IntMatrix) -> None:
    for agent in range(len(observations)):
        report(observations, agent, 0, state)


@kernel
def place_agents(observations: IntMatrix, state: Ints) -> None:
    for agent in range(len(observations)):
        state[2 * agent] = observations[agent, OWN_X]
        state[2 * agent + 1] = observations[agent, OWN_Y]

"""The end of a simulation that follows a single state."""

from mpomdp_agents.search.statistics import Statistics, record_return
from mpomdp_agents.simulation.stepping import Simulation, accumulate, fresh_gain, roll_out
from mpomdp_envs.compiled import IntMatrix, Ints
from mpomdp_envs.compiled.functions import compiled


@compiled
def roll_out_and_back_up(
    statistics: Statistics,
    simulation: Simulation,
    state: Ints,
    observations: IntMatrix,
    level: int,
    ended: bool,
) -> None:
    """The simulation has left the tree after `level` steps."""
    tail = fresh_gain(simulation, level)
    if not ended:
        roll_out(simulation, state, observations, simulation.root.depth - level, 1.0, tail)
    simulation.deepest = max(simulation.deepest, level)
    for back in range(level - 1, -1, -1):
        record_return(statistics, back, accumulate(simulation, back, simulation.rules.discount))

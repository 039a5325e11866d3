"""`rollout_returns`: the planners' rollouts, for a batch of states."""

import math
from typing import Any

import numpy as np

from mpomdp_agents.adapters.unwrapping import model_of
from mpomdp_agents.beliefs.sampling import Sampler
from mpomdp_agents.parts.seeds import Seed, generator_of
from mpomdp_agents.simulation.budget import in_batches
from mpomdp_agents.simulation.stepping import (
    Root,
    Simulation,
    advance,
    new_simulation,
    roll_out,
    spare_state,
)
from mpomdp_envs.compiled import FloatMatrix, IntMatrix
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.rng import draw_seed
from mpomdp_envs.model import Model
from mpomdp_envs.runtime.calls import copy
from mpomdp_envs.runtime.inputs import read_actions
from mpomdp_envs.validation import check_bool, check_int

_MAX_DEPTH = 100_000  # Ctrl-C has to wait for a rollout's end.


@compiled
def _play_rows(
    simulation: Simulation, states: IntMatrix, actions: IntMatrix, depth: int, gains: FloatMatrix
) -> None:
    outcome, discount = simulation.outcome, simulation.rules.discount
    for row in range(len(states)):
        copy(simulation.actions, actions[row])
        successor, outcome.wants_observations = spare_state(simulation), True
        if not advance(simulation, states[row], successor, 1.0, gains[row]):
            roll_out(simulation, successor, outcome.observations, depth - 1, discount, gains[row])


def rollout_returns(
    env: Any,
    states: Any,
    actions: Any,
    depth: int,
    *,
    seed: Seed = None,
    by_term: bool = False,
    return_steps: bool = False,
) -> Any:
    """From each state, the discounted return of playing `actions` and then rolling out.

    A rollout follows the model's rollout policy, or else is uniform over the unmasked actions. It
    runs in compiled code, as in the planners.

    Args:
        env: An environment, a model or a policy's `simulator`. Only its rules are used.
        states: An array [row, entry], or a list of a Python model's states.
        actions: The first step's: one joint action for all rows, or an array [row, agent].
        depth: The most steps to play, the first included.
        seed: An integer, or a NumPy generator to draw from.
        by_term: Give an array [row, term] for the model's `reward_terms`, and not [row].
        return_steps: Give `(returns, steps)`, with the number of steps played in all.
    """
    model, depth = model_of(env)[0], check_int("depth", depth, 1, _MAX_DEPTH)
    if check_bool("by_term", by_term) and len(model.reward_terms) == 0:
        raise ValueError(f"by_term needs the model's reward_terms, and {model.name} declares none")
    runtime = model.bind()
    rows = runtime.encode(states)
    joint = _for_each_row(model, actions, len(rows))
    simulation = new_simulation(runtime, Root(belief=Sampler()), 0, by_term, False)
    simulation.rng.state = draw_seed(generator_of(seed))
    gains, done = np.zeros((len(rows), simulation.gains.shape[1])), 0

    def work(count: int, deadline: float) -> int:
        nonlocal done
        batch, done = slice(done, done + count), done + count
        _play_rows(simulation, rows[batch], joint[batch], depth, gains[batch])
        runtime.retain([rows[done:]])
        return count

    in_batches(work, len(rows), math.inf)
    if not np.isfinite(gains).all():
        raise ValueError(f"{model.name} gave a reward that is not finite, or too large to add up")
    returns = gains[:, 1:] if by_term else gains[:, 0]
    return (returns, simulation.steps) if return_steps else returns


def _for_each_row(model: Model, actions: Any, count: int) -> IntMatrix:
    if np.asarray(actions, getattr(actions, "dtype", object)).ndim != 2:
        return np.tile(read_actions(model, actions), (count, 1))
    rows = read_actions(model, actions, batched=True)
    if len(rows) != count:
        raise ValueError(f"there are {count} states but {len(rows)} rows of actions")
    return rows

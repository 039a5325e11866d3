"""Playing an episode on the simulator, and the short races by which a method tunes itself."""

import copy
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpomdp_agents.auto.effort import SECOND, Effort, step_cost
from mpomdp_agents.auto.playing_ahead import Episode, Episodes
from mpomdp_agents.policies.base import Policy
from mpomdp_envs.compiled import Floats, Ints, Rng
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.rng import draw_seed
from mpomdp_envs.compiled.structs import Longs
from mpomdp_envs.runtime import Runtime
from mpomdp_envs.runtime.bound import Steps

_FEWEST, _MOST = 4, 1000  # episodes for each entrant
_ROUNDING = 1e-12
_NEGLIGIBLE = 1e-9  # a reward's weight, once it has been discounted
WORK_PER_DECISION = 140_000
_REPLAYS = 12  # Rebuilding a belief costs so many times the episode's filtering so far.
CLEAR = 3.0  # standard errors of a lead, at which a race is over


_Returns = Sequence[float] | Floats


class Entrant(NamedTuple):
    policy: Policy
    decision_cost: float
    simulation_cost: float = 0.0  # of each step that it simulates
    share: float = 1.0  # of the simulations that its candidate usually runs


class Verdict(NamedTuple):
    winner: int
    returns: list[list[float]]  # by entrant, for as long as it ran
    is_decided: bool = False  # whether all others dropped out

    def lead(self, one: int, other: int) -> float:
        """In the episodes that both played."""
        pairs = zip(self.returns[one], self.returns[other], strict=False)
        return float(np.mean([first - second for first, second in pairs] or 0))

    def episodes(self, one: int, other: int) -> int:
        return min(len(self.returns[one]), len(self.returns[other]))

    def describe(self, one: int, other: int) -> str:
        if not (count := self.episodes(one, other)):
            return "the budget was too small to compare them"
        first, second = (np.mean(self.returns[each][:count]) for each in (one, other))
        return f"{first:.4g} against {second:.4g} in {count} episode{'s' * (count > 1)}"


def gaps_of(returns: _Returns, others: _Returns) -> Floats:
    """In the episodes that both played. One that is only rounding error is 0."""
    count = min(len(returns), len(others))
    gaps = np.subtract(returns[:count], others[:count])
    return np.where(abs(gaps) <= _ROUNDING * np.abs(returns[:count]).max(initial=0), 0, gaps)


def sure_lead(returns: _Returns, others: _Returns, errors: float) -> float:
    """The mean lead in the episodes that both played, less so many standard errors."""
    gaps = gaps_of(returns, others)
    errors *= 1 + 4 / len(gaps)  # as Student's t would
    return float(gaps.mean() - errors * gaps.std(ddof=1) / math.sqrt(len(gaps)))


def hold_trial(
    runtime: Runtime,
    entrants: Sequence[Entrant],
    effort: Effort,
    random: np.random.Generator,
    margin: float = 0.0,
    spread: float = 0.0,
) -> Verdict:
    """The first entrant wins unless another leads it by `margin` standard errors.

    If the budget allows too few episodes, it wins with none on record.
    A lead must also survive one more episode that differs by `spread`: a short trial may well miss
    a rare loss, and then favours whoever ignores it.
    """
    returns, running = [list[float]() for _ in entrants], list(range(len(entrants)))
    budget, count, untried = effort.left, 0, Verdict(0, [[] for _ in entrants])
    episodes = Episodes(functools.partial(play_episode, runtime))

    def later_rounds() -> Iterator[Episode]:
        ahead = copy.deepcopy(random)
        for _ in range(_MOST):
            seeds = draw_seed(ahead), draw_seed(ahead)
            yield from (Episode(entrants[index], *seeds) for index in running)

    def lead(one: int, other: int, errors: float) -> float:
        return sure_lead(returns[one][:count], returns[other], errors) - spread / count

    while effort.left > 0 and len(running) > 1 and count < _MOST:
        seeds, count = (draw_seed(random), draw_seed(random)), count + 1
        this_round = [Episode(entrants[index], *seeds) for index in running]
        for place, index in enumerate(running):
            queue = itertools.chain(this_round[place:], later_rounds())
            returns[index].append(episodes.play_first(queue, effort))
            if count == 1 and (budget - effort.left) * _FEWEST > budget:
                return untried
        if effort.left < -SECOND:
            count -= 1
            break
        if count >= _FEWEST and count % 2 == 0:
            running.sort(key=lambda index: -sum(returns[index]))
            # The field narrows as the budget runs out, so that the best get the most episodes.
            room = max(2, math.ceil(len(entrants) * 1.5 * effort.left / budget))
            kept = running[:room] + [0] * (0 in running[room:])
            running = [i for i in kept if i == kept[0] or lead(kept[0], i, CLEAR) <= 0]
            if len(running) == 1:
                return Verdict(running[0], returns, is_decided=True)
    if count < _FEWEST:
        return untried
    best = max(running, key=lambda index: sum(returns[index][:count]))
    holds_title = 0 in running and lead(best, 0, margin) <= 0
    return Verdict(0 if holds_title else best, returns)


def fresh_seeds(random: np.random.Generator, count: int) -> Longs:
    return random.integers(2**63, size=count)


def steps_that_count(discount: float, max_cycles: int) -> int:
    """The whole episode, unless the discount leaves next to nothing of its later rewards."""
    if discount == 1:
        return max_cycles
    return min(max_cycles, 1 + int(math.log(_NEGLIGIBLE) / math.log(max(discount, _NEGLIGIBLE))))


def play_episode(
    runtime: Runtime, entrant: Entrant, seed: int, own_seed: int, effort: Effort
) -> float:
    """It breaks off once the effort is overdrawn by a second. Never compare such an episode."""
    policy, total, lost = entrant.policy, 0.0, 0
    for step, (_, result) in enumerate(steps_of(runtime, policy, seed, own_seed)):
        total += runtime.model.discount**step * float(result.rewards[0])
        simulated = policy.last_search.steps if policy.last_search else 0
        deciding = entrant.decision_cost + simulated * entrant.simulation_cost
        if simulated and policy.last_search and policy.last_search.deprivations > lost:
            lost, deciding = lost + 1, deciding + _REPLAYS * step * entrant.decision_cost
        effort.spend(WORK_PER_DECISION + step_cost(runtime) + deciding)
        if effort.left < -SECOND:
            break
    runtime.retain(())
    return total


def steps_of(
    runtime: Runtime, policy: Policy, seed: int, own_seed: int
) -> Iterator[tuple[Ints, Steps]]:
    """Each step's joint action and outcome. Under one `seed`, all policies meet the same noise."""
    policy.reset(own_seed)
    rng = Rng(state=seed)
    states = runtime.sample_starts(1, rng)
    observations = runtime.observe_starts(states)[0]
    for step in range(steps_that_count(runtime.model.discount, policy.max_cycles)):
        actions = policy._act(observations, None)
        rng.state = seed_of_step(seed, step)
        result = runtime.step(states, actions[None], rng)
        yield actions, result
        if result.terminated[0]:
            return
        states, observations = result.states, result.observations[0]


@compiled
def seed_of_step(seed: int, step: int) -> int:
    """So that a step's noise does not depend on how much was drawn before it."""
    return seed ^ (step + 1)

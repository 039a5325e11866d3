"""Choosing between policies by playing the same episodes with each."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpomdp_agents.auto.effort import SECOND, Effort, step_cost
from mpomdp_agents.policies.base import Policy
from mpomdp_envs.compiled import Floats, Rng
from mpomdp_envs.compiled.rng import draw_seed
from mpomdp_envs.runtime import Runtime

_FEWEST, _MOST = 4, 1000  # episodes for each entrant
_LONGEST = 200  # steps of an episode
_WORK_PER_DECISION = 140_000
_REPLAYS = 12  # Rebuilding a belief costs so many times the episode's filtering so far.
_CLEAR = 3.0  # standard errors behind the leader, at which an entrant drops out


class Entrant(NamedTuple):
    policy: Policy
    decision_cost: float
    simulation_cost: float = 0.0  # of each step that it simulates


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

    def lead(one: int, other: int, errors: float) -> float:
        errors *= 1 + 4 / count  # as Student's t would
        gaps: Floats = np.subtract(returns[one][:count], returns[other][:count])
        return float(gaps.mean() - errors * gaps.std(ddof=1) / math.sqrt(count) - spread / count)

    while effort.left > 0 and len(running) > 1 and count < _MOST:
        seeds, count = (draw_seed(random), draw_seed(random)), count + 1
        for index in running:
            returns[index].append(play_episode(runtime, entrants[index], *seeds, effort))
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
            running = [i for i in kept if i == kept[0] or lead(kept[0], i, _CLEAR) <= 0]
            if len(running) == 1:
                return Verdict(running[0], returns, is_decided=True)
    if count < _FEWEST:
        return untried
    best = max(running, key=lambda index: sum(returns[index][:count]))
    holds_title = 0 in running and lead(best, 0, margin) <= 0
    return Verdict(0 if holds_title else best, returns)


def hold_challenge(
    runtime: Runtime,
    holder: Entrant,
    challenger: Entrant,
    effort: Effort,
    random: np.random.Generator,
    spread: float,
) -> Verdict:
    """For a challenger that can afford only an episode or two. That is enough to show a rout:
    the holder, which is cheap, plays more to show how much returns vary."""
    seeds = [(draw_seed(random), draw_seed(random)) for _ in range(2 * _FEWEST)]
    held, challenged = list[float](), list[float]()
    for entrant, returns, share in ((holder, held, 0.5), (challenger, challenged, 1.0)):
        own = effort.share(share)
        for pair in seeds:
            if own.left > 0 or (entrant is holder and len(returns) < 2):
                total = play_episode(runtime, entrant, *pair, own)
                returns += [total] * (own.left >= -SECOND)
    verdict = Verdict(0, [held, challenged])
    if len(held) < 2 or not (count := verdict.episodes(0, 1)):
        return Verdict(0, [[], []])
    doubt = np.std(held, ddof=1) / math.sqrt(count) + spread / count
    return verdict._replace(winner=int(verdict.lead(1, 0) > doubt))


def play_episode(
    runtime: Runtime, entrant: Entrant, seed: int, own_seed: int, effort: Effort
) -> float:
    policy, rng, total = entrant.policy, Rng(state=seed), 0.0
    policy.reset(own_seed)
    lost = 0
    states = runtime.sample_starts(1, rng)
    observations = runtime.observe_starts(states)[0]
    for step in range(min(policy.max_cycles, _LONGEST)):
        rng.state = seed ^ (step + 1)  # The same noise at each step, whatever was drawn before.
        result = runtime.step(states, policy._act(observations, None)[None], rng)
        total += runtime.model.discount**step * float(result.rewards[0])
        simulated = policy.last_search.steps if policy.last_search else 0
        deciding = entrant.decision_cost + simulated * entrant.simulation_cost
        if policy.last_search and policy.last_search.deprivations > lost:
            lost, deciding = lost + 1, deciding + _REPLAYS * step * entrant.decision_cost
        effort.spend(_WORK_PER_DECISION + step_cost(runtime) + deciding)
        if result.terminated[0] or effort.left < -SECOND:  # Such an episode is never compared.
            break
        states, observations = result.states, result.observations[0]
    runtime.retain(())
    return total

"""Does each observation tell about the block that `state_blocks` says it does?"""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpomdp_envs.checking.probe import Probe
from mpomdp_envs.checking.walking import Case
from mpomdp_envs.compiled import IntMatrix, Ints
from mpomdp_envs.compiled.rng import seeded_rng

_AGENTS_PER_CASE = 8
_TRIALS, _STRANGERS = 10, 100
_MAX_BLOCKS = 2000  # that are searched for the right one


class _Trial(NamedTuple):
    """A step, and another state that a filter could hold after the same actions."""

    case: Case
    twin: Ints


def check_blocks(probe: Probe, cases: list[Case]) -> None:
    """An observation may depend on several blocks, as long as the declared one is among them."""
    assert probe.model.state_blocks is not None
    block_of = np.asarray(probe.model.state_blocks.block_of)
    observed = np.asarray(probe.model.state_blocks.observed)
    confirmed: set[tuple[int, int]] = set()
    elsewhere: dict[tuple[int, int], list[_Trial]] = defaultdict(list)
    for case, twin in _trials(probe, cases):
        for agent in probe.random.permutation(probe.model.n_agents)[:_AGENTS_PER_CASE].tolist():
            key = agent, int(case.actions[agent])
            if key not in confirmed:
                declared = block_of == observed[key]
                inside, outside = _matters(
                    probe, case, agent, twin, np.stack([declared, ~declared])
                )
                if inside:
                    confirmed.add(key)
                elif outside:
                    elsewhere[key].append(_Trial(case, twin))

    states = np.stack([case.result.state for case in cases])
    doubts = []
    for key in sorted(elsewhere.keys() - confirmed):
        trials, declared = elsewhere[key][:_TRIALS], block_of == observed[key]
        found = _blocks_that_matter(probe, key[0], trials, block_of)
        if observed[key] < 0 and len(found) != 1:  # No single block would be right.
            continue
        complaint = _complaint(key, int(observed[key]), found, block_of)
        # A block that all particles agree on, such as a known position, can still matter.
        strangers = states[probe.random.permutation(len(states))[:_STRANGERS]]
        if not any(_matters(probe, case, key[0], strangers, declared).any() for case, _ in trials):
            raise probe.mistake("state_blocks", complaint)
        doubts.append(complaint)
    if doubts:
        warnings.warn(f"{probe.model.name}.state_blocks {doubts[0]}", stacklevel=3)


def _trials(probe: Probe, cases: list[Case]) -> Iterator[_Trial]:
    runtime, rng = probe.runtime, seeded_rng(probe.random)
    everyone = np.arange(probe.model.n_agents)
    for case in cases:
        if case.is_first:
            twin = probe.start(case.seen if probe.model.start_given else None)
            seen = probe.first_observations(twin)
        if not runtime.masks(seen[None])[0][everyone, case.actions].all():
            twin = case.state
        with probe.naming("step"):
            steps = runtime.step(twin[None], case.actions[None], rng)
        twin, seen = steps.states[0], steps.observations[0]
        probe.check_outputs("step", {"state": twin, "observations": seen})
        if steps.terminated[0] or case.result.terminated:
            twin, seen = case.result.state, case.result.observations
        else:
            yield _Trial(case, twin)


def _matters(
    probe: Probe, case: Case, agent: int, other: IntMatrix, swapped: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """By row: whether taking the `swapped` entries from `other` changes the agent's likelihood."""
    state = case.result.state
    states = np.vstack([state, np.where(swapped, other, state)])
    actions = np.tile(case.actions, (len(states), 1))
    with probe.naming("likelihood"):
        agents = np.array([agent], np.int32)
        logs = probe.runtime.log_likelihoods(agents, case.result.observations, states, actions)
    return ~np.isclose(logs[1:], logs[0], rtol=0, atol=1e-9)


def _blocks_that_matter(
    probe: Probe, agent: int, trials: list[_Trial], block_of: Ints
) -> list[int]:
    found: set[int] = set()
    for case, twin in trials:
        blocks = np.unique(block_of[twin != case.result.state])[:_MAX_BLOCKS]
        found.update(
            blocks[_matters(probe, case, agent, twin, block_of == blocks[:, None])].tolist()
        )
    return sorted(found)


def _complaint(key: tuple[int, int], declared: int, found: list[int], block_of: Ints) -> str:
    agent, action = key
    claim = f"block {declared}" if declared >= 0 else "no block"
    truth, fix = "other blocks", "one of those"
    if found:
        entries = np.flatnonzero(np.isin(block_of, found)).tolist()
        truth = f"block {' and '.join(map(str, found[:5]))} (state entries {entries!r:.100})"
        fix = str(found[0]) if len(found) == 1 else fix
    return (
        f"says that agent {agent}'s observation after action {action} tells about {claim}, but by "
        f"the likelihood it tells about {truth}: set observed[{agent}][{action}] to {fix}, or "
        "correct block_of"
    )

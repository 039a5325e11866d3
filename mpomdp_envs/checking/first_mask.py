"""Without `first_observations`, the first mask is that of zeros. Is that what the user meant?"""

import warnings
from collections import defaultdict
from typing import Any

import numpy as np

from mpomdp_envs.checking.likelihoods import possible_observations
from mpomdp_envs.checking.probe import Probe
from mpomdp_envs.checking.snapshots import snapshot
from mpomdp_envs.checking.walking import Case
from mpomdp_envs.compiled import BoolMatrix, Ints

_MAX_AGENTS, _STARTS, _JOINT_ACTIONS = 6, 5, 5
_MIN_RETURNS = 10  # to states met before, to believe that the state decides the mask
_FIX = (
    "Define first_observations, which gives each agent its observation of the start state "
    "(or zeros, if that is what you mean)"
)

Allowed = frozenset[int]


def check_first_mask(probe: Probe, cases: list[Case]) -> None:
    model = probe.model
    first = probe.mask(np.zeros_like(model.observation_limits))
    running = [case.result for case in cases if not case.result.terminated]
    masks = [probe.runtime.masks(result.observations[None])[0] for result in running]
    keys = [_key(probe, result.state) for result in running]
    starts = {_key(probe, case.state): case.state for case in cases if case.is_first}
    unproven = []
    for agent in probe.random.permutation(model.n_agents)[:_MAX_AGENTS].tolist():
        at_first = _allowed(first, agent)
        forbids = len(at_first) < model.n_actions[agent]
        if not forbids and all(result.observations[agent].any() for result in running):
            continue  # Zeros stand for "nothing seen yet".
        by_state: dict[Any, set[Allowed]] = defaultdict(set)
        for key, mask in zip(keys, masks, strict=True):
            by_state[key].add(_allowed(mask, agent))
        is_noisy = any(len(each) > 1 for each in by_state.values())
        later = []
        if not is_noisy and len(keys) - len(by_state) >= _MIN_RETURNS:
            later = [(state, by_state[key]) for key, state in starts.items() if key in by_state]
        if forbids and not later and model.likelihood is not None:
            some = list(starts.values())[:_STARTS]
            later = [(state, _possible_masks(probe, cases, agent, state)) for state in some]
        for state, found in later:
            if found and at_first not in found:
                raise probe.mistake(
                    "mask",
                    f"allows agent {agent} the actions {sorted(at_first)} at the first step, "
                    f"because reset returns zeros, but {min(map(sorted, found))} when it observes "
                    f"the start state {probe.show(state)}. {_FIX}",
                )
        if forbids and not is_noisy and not any(found for _, found in later):
            unproven.append(agent)
    if unproven:
        warnings.warn(
            f"{model.name}.mask allows agent {min(unproven)} only the actions "
            f"{sorted(_allowed(first, min(unproven)))} at the first step, because reset returns "
            f"zeros. {_FIX}",
            stacklevel=3,
        )


def _key(probe: Probe, state: Ints) -> Any:
    return snapshot(probe.runtime.decode(state[None])[0])


def _allowed(mask: BoolMatrix, agent: int) -> Allowed:
    return frozenset(np.flatnonzero(mask[agent]).tolist())


def _possible_masks(probe: Probe, cases: list[Case], agent: int, state: Ints) -> set[Allowed]:
    """After each observation that the likelihood allows in this state."""
    return {
        _allowed(probe.runtime.masks(observations[None])[0], agent)
        for case in cases[:: len(cases) // _JOINT_ACTIONS + 1]
        for observations in possible_observations(probe, agent, state, case)
    }

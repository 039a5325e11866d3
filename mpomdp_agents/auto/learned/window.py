"""A batch of episodes, played some steps at a time in compiled code. Those steps are a *window*.

It keeps all that the gradients need, so the network runs forward only once for each step.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from mpomdp_agents.auto.learned.choosing import GREEDY, choose, new_table
from mpomdp_agents.auto.learned.layers import Cube, Matrix, clear
from mpomdp_agents.auto.learned.network import NO_ACTION, Network, remember, run_actor, write_inputs
from mpomdp_agents.auto.trial import seed_of_step, steps_that_count
from mpomdp_envs.compiled import FloatMatrix, Floats, IntMatrix, Outcome, Rng, Struct
from mpomdp_envs.compiled.functions import compiled, compiled_apart, compiled_view
from mpomdp_envs.compiled.rng import mix
from mpomdp_envs.compiled.structs import ArrayOf, Bools, FloatCube, IntCube, Longs
from mpomdp_envs.runtime import Runtime, calls
from mpomdp_envs.runtime.calls import Rules, copy, copy_rows

_BoolCube = Annotated[NDArray[np.bool_], ArrayOf(np.bool_, 3)]


class Moments(Struct):
    """Each row is a moment of an episode, just before a decision, from which play can go on."""

    states: IntMatrix
    observations: IntCube
    actions: IntMatrix  # the last that were played
    steps: Longs  # played so far
    inputs: Cube  # [row, unit, column] of the network, with the memory so far

    def take(self, rows: NDArray[np.intp] | slice, source: "Moments", at: NDArray | slice) -> None:
        for name in self._kinds:
            getattr(self, name)[rows] = getattr(source, name)[at]


def new_moments(runtime: Runtime, network: Network, count: int) -> Moments:
    model = runtime.model
    return Moments(
        states=np.zeros((count, len(model.state_sizes)), np.int32),
        observations=np.zeros((count, *model.observation_limits.shape), np.int32),
        actions=np.zeros((count, model.n_agents), np.int32),
        steps=np.zeros(count, np.int64),
        inputs=np.zeros((count, network.links.n_units, len(network.cell)), np.float32),
    )


class Window(Struct):
    """Arrays by *row* have the batch's episodes at each step in turn, and then after the last."""

    moments: Moments  # by row
    begins: Bools  # by row: whether an episode starts or restarts there
    restarted: Bools  # by row: whether its episode began from one of `restarts`
    gates: Cube  # by row and unit, as are the next two
    views: Cube
    hidden: Cube
    logits: Cube  # [row, agent, action], as are the next two
    allowed: _BoolCube
    chances: FloatCube  # It has one spare agent.
    noise: FloatMatrix  # [row, agent]: given
    drawn: IntMatrix  # [row, agent]: before any capacity made an agent give way
    lessons: IntMatrix  # [row, agent]: what the model's guide would play
    rewards: Floats  # by row
    terms: FloatMatrix  # [row, term], if they are wanted

    # By episode of the batch:
    seeds: Longs
    lean: Floats  # what is added to the logit of each agent's last action
    cut: Bools  # whether to start another episode at once
    restarts: Moments  # where the next one starts, if `restarting`
    restarting: Bools
    memories: FloatMatrix  # of the model's guide, while it teaches
    obeys: Bools  # whether to play what it teaches
    is_taught: bool

    table: FloatMatrix
    rng: Rng
    outcome: Outcome


def new_window(
    runtime: Runtime, network: Network, seeds: Longs, length: int, wants_terms: bool
) -> Window:
    model, batch, outcome = runtime.model, len(seeds), runtime.new_outcome()
    rows, (n_agents, n_actions) = (length + 1) * batch, model.existing_actions.shape
    outcome.wants_terms = wants_terms

    def by_unit(width: int) -> Cube:
        return np.zeros((rows, network.links.n_units, width), np.float32)

    return Window(
        moments=new_moments(runtime, network, rows),
        begins=np.zeros(rows, np.bool_),
        restarted=np.zeros(rows, np.bool_),
        gates=by_unit(network.cell.shape[1]),
        views=by_unit(len(network.cell)),
        hidden=by_unit(len(network.output)),
        logits=np.zeros((rows, n_agents, n_actions), np.float32),
        allowed=np.tile(model.existing_actions, (rows, 1, 1)),
        chances=np.zeros((rows, n_agents + 1, n_actions)),
        noise=np.full((rows, n_agents), GREEDY),
        drawn=np.zeros((rows, n_agents), np.int32),
        lessons=np.zeros((rows, n_agents), np.int32),
        rewards=np.zeros(rows),
        terms=np.zeros((rows, len(model.reward_terms) * wants_terms)),
        seeds=seeds.copy(),
        lean=np.zeros(batch),
        cut=np.ones(batch, np.bool_),
        restarts=new_moments(runtime, network, batch),
        restarting=np.zeros(batch, np.bool_),
        memories=np.zeros((batch, model.guide.memory_size if model.guide else 0)),
        obeys=np.zeros(batch, np.bool_),
        table=new_table(network.groups),
        rng=Rng(),
        outcome=outcome,
    )


def play_on(runtime: Runtime, network: Network, window: Window) -> None:
    """Play the next window, from where the last one ended."""
    batch = len(window.seeds)
    window.moments.take(slice(batch), window.moments, slice(-batch, None))
    window.begins[:batch], window.restarted[:batch] = False, window.restarted[-batch:]
    _play(runtime.rules, network, window)


@compiled_apart
def _begin(rules: Rules, window: Window, episode: int, row: int) -> None:
    moments, restarts = window.moments, window.restarts
    window.begins[row], window.restarted[row] = True, window.restarting[episode]
    window.seeds[episode], window.restarting[episode] = mix(window.seeds[episode]), False
    if window.restarted[row]:
        copy(moments.states[row], restarts.states[episode])
        copy_rows(moments.observations[row], restarts.observations[episode])
        copy(moments.actions[row], restarts.actions[episode])
        copy_rows(moments.inputs[row], restarts.inputs[episode])
        moments.steps[row] = restarts.steps[episode]
        return
    window.rng.state, moments.steps[row] = window.seeds[episode], 0
    calls.sample_start(rules, window.rng, moments.states[row])
    calls.observe_start(rules, moments.states[row], moments.observations[row])
    if window.is_taught:
        calls.start_guide(rules, moments.observations[row], window.memories[episode])
    for agent in range(moments.actions.shape[1]):
        moments.actions[row, agent] = NO_ACTION
    for unit in range(moments.inputs.shape[1]):
        clear(moments.inputs[row, unit])


@compiled
def _advance(rules: Rules, network: Network, window: Window, episode: int, row: int) -> None:
    moments, outcome, after = window.moments, window.outcome, row + len(window.seeds)
    logits, allowed, actions = window.logits[row], window.allowed[row], moments.actions[after]
    for agent in range(len(actions) * (moments.steps[row] > 0)):
        logits[agent, moments.actions[row, agent]] += window.lean[episode]
    if rules.mask:
        calls.fill_own_mask(rules, moments.observations[row], allowed)
    noise, chances = window.noise[row], window.chances[row]
    choose(network.groups, logits, allowed, noise, window.table, chances, actions)
    if window.is_taught:
        calls.guide_actions(rules, window.memories[episode], window.rng, window.lessons[row])
        if window.obeys[episode]:
            copy(actions, window.lessons[row])
    copy(window.drawn[row], actions)
    window.rng.state = seed_of_step(window.seeds[episode], moments.steps[row])
    calls.fit_capacities(rules, allowed, window.rng, actions)
    window.rewards[row], ended = calls.step(
        rules, moments.states[row], actions, window.rng, moments.states[after], outcome
    )
    copy(window.terms[row], outcome.terms[: window.terms.shape[1]])
    moments.steps[after] = moments.steps[row] + 1
    if ended or moments.steps[after] >= network.max_cycles:
        _begin(rules, window, episode, after)
        return
    window.begins[after], window.restarted[after] = False, window.restarted[row]
    copy_rows(moments.observations[after], outcome.observations)
    copy_rows(moments.inputs[after], window.views[row])
    if window.is_taught:
        calls.update_guide(rules, window.memories[episode], actions, outcome.observations)


@compiled_view
def _batch(cube: Cube, first: int, count: int, width: int) -> Matrix:
    return cube[first : first + count].reshape((-1, width))


@compiled
def _play(rules: Rules, network: Network, window: Window) -> None:
    moments, batch, width = window.moments, len(window.seeds), len(network.cell)
    for episode in range(batch):
        if window.cut[episode]:
            window.cut[episode] = False
            _begin(rules, window, episode, episode)
    for first in range(0, len(window.begins), batch):
        for row in range(first, first + batch):
            seen = moments.observations[row].reshape((-1,))
            write_inputs(
                network, seen, moments.actions[row], moments.steps[row], moments.inputs[row]
            )
        inputs, views = (
            _batch(moments.inputs, first, batch, width),
            _batch(window.views, first, batch, width),
        )
        remember(network, inputs, _batch(window.gates, first, batch, network.cell.shape[1]), views)
        if first + batch < len(window.begins):
            hidden = _batch(window.hidden, first, batch, len(network.output))
            run_actor(
                network, views, hidden, _batch(window.logits, first, batch, network.output.shape[1])
            )
            for episode in range(batch):
                _advance(rules, network, window, episode, first + episode)


def returns_of(
    runtime: Runtime, network: Network, seeds: Longs, random: np.random.Generator | None = None
) -> tuple[Floats, int]:
    """One episode's return for each seed, and the steps played. Without `random` it is greedy."""
    discount, length = runtime.model.discount, min(network.max_cycles, 5)
    window = new_window(runtime, network, seeds, length, wants_terms=False)
    returns, running, played = np.zeros(len(seeds)), np.ones(len(seeds), np.bool_), 0
    while running.any() and played < steps_that_count(discount, network.max_cycles):
        if random is not None:
            random.random(out=window.noise)
        play_on(runtime, network, window)
        runtime.retain([window.moments.states[-len(seeds) :]])
        rewards, begins = (
            window.rewards.reshape(length + 1, -1),
            window.begins.reshape(length + 1, -1),
        )
        for step in range(length):
            returns += running * discount**played * rewards[step]
            running, played = running & ~begins[step + 1], played + 1
    return returns, played * len(seeds)

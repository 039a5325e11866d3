"""Advantage actor-critic (Mnih and others, 2016): play a window, then take one gradient step.

The memory is also trained to predict the true state, which makes it a belief long before the
rewards alone would.
"""

import numpy as np

from mpomdp_agents.auto.learned.choosing import uniform_chances
from mpomdp_agents.auto.learned.coding import Code, encode
from mpomdp_agents.auto.learned.critic import Appraiser, Critic
from mpomdp_agents.auto.learned.design import Design
from mpomdp_agents.auto.learned.exploring import Explorer
from mpomdp_agents.auto.learned.heads import OUTPUT_PACE, QUIET, Head, new_weights
from mpomdp_agents.auto.learned.layers import (
    Cube,
    Links,
    Matrix,
    gate_gradient,
    messages_gradient,
    pass_messages,
)
from mpomdp_agents.auto.learned.network import Network
from mpomdp_agents.auto.learned.optimizer import DivergedError, Optimizer
from mpomdp_agents.auto.learned.recipe import WINDOW, Recipe
from mpomdp_agents.auto.learned.window import Window, new_window, play_on
from mpomdp_agents.auto.trial import fresh_seeds
from mpomdp_envs.compiled import IntMatrix
from mpomdp_envs.compiled.functions import compiled

_CELL_PACE = 3  # times the learning rate
_WARM_UP = 10  # updates, over which that rate rises
_ACTOR_SAY, _CRITIC_SAY = 0.3, 0.25  # in what the memory learns. Predicting the state has 1.
_IMITATION_SAY = 10  # times the actor's, as a lesson is far less noisy than a reward
_PREDICTOR_SIZE = 0.1  # of its first weights
_AVERAGING = 0.05  # the weight of a window in the advantages' variance


class Learner:
    def __init__(self, design: Design, batch: int, random: np.random.Generator) -> None:
        self.design, self.batch, self.updates = design, batch, 0
        runtime, units, sample = design.runtime, design.units, design.sample
        self.network = network = design.new_network(random)
        seeds, sizes, n_units = fresh_seeds(random, batch), units.sizes, units.links.n_units
        self._window = window = new_window(
            runtime, network, seeds, WINDOW, units.shares is not None
        )
        self._critic_inputs = np.zeros((len(window.begins), n_units, design.critic_width), "f4")
        self._cells = np.zeros((len(window.begins), units.predicted.size), np.int32)

        self._cell = Optimizer(network.cell, _CELL_PACE)
        self._actor = Head(network.hidden, network.output)
        self._actor.activations = window.hidden.reshape(-1, sizes.hidden)
        hidden = new_weights(design.critic_width, sizes.hidden, random)
        head = Head(hidden, new_weights(sizes.hidden, 2, random, QUIET))
        self._critic = Critic(head, n_units, network.max_cycles)
        weights = new_weights(1 + sizes.memory, design.state.width, random, _PREDICTOR_SIZE)
        self._predictor = Optimizer(weights, OUTPUT_PACE)
        n_cells, sampled = (
            n_units * len(design.state.knots),
            units.streams(sample.rewards, sample.terms),
        )
        self._explorer = Explorer(runtime, network, window, n_cells, sampled, random)

        groups, model = network.groups, runtime.model
        self._group_of = np.empty(model.n_agents, np.intp)
        self._group_of[groups.agents] = np.repeat(range(len(groups.limits)), np.diff(groups.firsts))
        by_group = units.credit[:, groups.agents]
        self._credit = np.maximum.reduceat(by_group, groups.firsts[:-1], axis=1)
        self._uniform = uniform_chances(groups, model.existing_actions).astype(np.float32)
        self._variance = 0.0

    def update(self, recipe: Recipe, progress: float) -> bool:
        """`progress` goes from 0 to 1 in a run. It returns whether the numbers stayed finite."""
        self.updates += 1
        try:
            with np.errstate(all="ignore"):
                self._update(recipe, progress)
        except DivergedError:
            return False
        return True

    def shared_arrays(self) -> list[np.ndarray]:
        """What copies of this learner must agree on, to go on as one."""
        own = [self._cell.weights, self._predictor.weights]
        return [*own, *self._actor.weights(), *self._critic.shared_arrays()]

    def reseed(self, random: np.random.Generator) -> None:
        """So that a copy plays other episodes."""
        self._window.seeds[:] = fresh_seeds(random, self.batch)
        self._explorer.random = random

    def appraiser(self) -> Appraiser:
        return self._critic.appraiser(self.design.state_row)

    def drop_episodes(self) -> None:
        """After other use of the runtime, which then no longer holds a Python model's states."""
        self._window.cut[:] = True
        self._explorer.drop_kept()

    def _update(self, recipe: Recipe, progress: float) -> None:
        window, width = self._window, len(self.network.cell)
        rate = recipe.rate_at(progress) * min(self.updates / _WARM_UP, 1)
        discount = min(recipe.discount_at(progress), self.design.runtime.model.discount)
        rewards = self._play(recipe, recipe.exploring_at(progress))

        steps = window.moments.steps.reshape(-1, self.batch)
        goes_on = ~window.begins.reshape(-1, self.batch)[1:]
        critic_inputs = self._critic_inputs.reshape(-1, self.design.critic_width)
        advantages, d_values = self._critic.advantages(
            critic_inputs, rewards, steps, goes_on, discount, recipe.trace
        )
        self._explorer.cut_idle(advantages, goes_on)
        if recipe.imitates:
            d_logits = self._imitation_gradient()
        else:
            d_logits = self._policy_gradient(advantages, recipe, progress)

        views, heard = window.views.reshape(-1, width), slice(self.network.first_memory, width)
        d_heard = _ACTOR_SAY * self._actor.descend(views, d_logits, heard, rate)
        d_heard += _CRITIC_SAY * self._critic.head.descend(critic_inputs, d_values, heard, rate)
        d_memory = self._predict_states(critic_inputs[: len(d_logits)], rate)
        messages_gradient(self.network.links, d_heard, d_memory)
        d_gates = through_time(self.network, window, d_memory)
        self._cell.descend(window.moments.inputs.reshape(-1, width)[: len(d_gates)], d_gates, rate)

    def _play(self, recipe: Recipe, exploring: float) -> np.ndarray:
        """Play a window, and fill in the critic's inputs. It gives [step, episode, stream]."""
        design, window, width = self.design, self._window, len(self.network.cell)
        self._explorer.prepare(recipe, exploring)
        window.is_taught = recipe.imitates
        window.obeys[:] = np.arange(self.batch) < exploring * self.batch
        play_on(design.runtime, self.network, window)
        inputs, links = self._critic_inputs, design.units.state_links
        inputs[..., :width] = window.views
        states = design.sample.reader.read(window.moments.states).view(np.int32)
        _encode_states(design.state, links, states, width, inputs, self._cells)
        rewards = design.units.streams(window.rewards, window.terms)
        rewards = rewards.reshape(WINDOW + 1, self.batch, -1)[:-1]
        if exploring:
            self._explorer.reshape(rewards, self._cells, recipe, exploring)
        design.runtime.retain([window.moments.states[-self.batch :], self._explorer.kept.states])
        return rewards

    def _policy_gradient(self, advantages: np.ndarray, recipe: Recipe, progress: float) -> Matrix:
        window, groups, played = self._window, self.network.groups, slice(WINDOW * self.batch)
        credited = advantages.reshape(played.stop, -1) @ self._credit  # [row, group]
        credited -= credited.mean()
        self._variance += max(1 / self.updates, _AVERAGING) * (credited.var() - self._variance)
        credited /= self._variance**0.5 or 1
        chances = window.chances[played, :-1].astype(np.float32)
        scores = (window.drawn[played, :, None] == np.arange(chances.shape[2])) - chances
        # How much likelier than usual the joint action was. Charging for it raises the entropy.
        likeliness = np.einsum("ria,ria->ri", scores, window.logits[played])
        if len(groups.limits) < len(groups.agents):
            likeliness = np.add.reduceat(likeliness[:, groups.agents], groups.firsts[:-1], axis=1)
        credited -= recipe.entropy_at(progress) * likeliness
        uniform = self._uniform
        if self.design.runtime.model.mask:
            uniform = uniform * window.allowed[played]
            uniform /= np.maximum(uniform.sum(axis=2, keepdims=True), np.finfo("f4").tiny)
        scores *= -credited.astype(np.float32)[:, self._group_of, None]
        scores += recipe.barrier_at(progress) * (chances - uniform)
        return scores.reshape(-1, self.network.output.shape[1])

    def _imitation_gradient(self) -> Matrix:
        """Toward the guide's actions, more and more in the learner's own episodes. That is DAgger
        (Ross, Gordon and Bagnell, 2011)."""
        window, played = self._window, slice(WINDOW * self.batch)
        chances = window.chances[played, :-1].astype(np.float32)
        chances -= window.lessons[played, :, None] == np.arange(chances.shape[2])
        return _IMITATION_SAY * chances.reshape(-1, self.network.output.shape[1])

    def _predict_states(self, critic_inputs: Matrix, rate: float) -> Matrix:
        """By least squares from the memory. It returns the memory's gradient."""
        first, width = self.network.first_memory, len(self.network.cell)
        memory = critic_inputs[:, first - 1 : first + self.design.units.sizes.memory].copy()
        memory[:, 0] = 1
        errors = memory @ self._predictor.weights
        errors -= critic_inputs[:, width : width + self.design.state.width]
        d_memory = errors @ self._predictor.weights[1:].T
        self._predictor.descend(memory, errors, rate)
        return d_memory


def through_time(network: Network, window: Window, d_memory: Matrix) -> Matrix:
    """The gates' gradient, from that of each played row's new memory, which it spoils."""
    first, size, batch = network.first_memory, d_memory.shape[1], len(window.seeds)
    goes_on = ~window.begins.reshape(-1, batch)[1:]
    carried = np.repeat(goes_on, network.links.n_units, axis=1)[..., None].astype(np.float32)
    gates = window.gates.reshape(len(goes_on) + 1, -1, 2 * size)
    inputs = window.moments.inputs.reshape(len(gates), -1, len(network.cell))
    by_step, d_gates = d_memory.reshape(len(goes_on), -1, size), np.empty_like(gates[:-1])
    recurrent = np.ascontiguousarray(network.cell[first:].T)
    for step in reversed(range(len(goes_on))):
        gate_gradient(gates[step], inputs[step], first, by_step[step], d_gates[step])
        if step:
            messages_gradient(network.links, d_gates[step] @ recurrent, by_step[step])
            by_step[step - 1] += by_step[step] * carried[step - 1]
    return d_gates.reshape(-1, 2 * size)


@compiled
def _encode_states(
    code: Code, links: Links, states: IntMatrix, first: int, inputs: Cube, cells: IntMatrix
) -> None:
    for row in range(len(states)):
        encode(code, states[row], inputs[row], first, cells[row])
        pass_messages(links, inputs[row], first, code.width)

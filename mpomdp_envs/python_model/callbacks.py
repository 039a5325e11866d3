"""The Python end of the kernels: call the user's method, and validate what it returns.

These run once per simulated step, so each tries the usual form first, and only then the general
readers, which also word the errors. The user's own call is never inside a `try`.
"""

import ctypes
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mpomdp_envs.compiled import Floats
from mpomdp_envs.compiled.structs import Longs
from mpomdp_envs.inputs import in_agent_order, read_actions, read_observation_rows
from mpomdp_envs.model import Model
from mpomdp_envs.python_model.interface import PythonModel
from mpomdp_envs.python_model.kernels import REWARD, TERMINATED, Bridge
from mpomdp_envs.python_model.states import StateTable

_MAX_PROBABILITY = 1 + 1e-6  # allows for rounding
_WRONG_FORM = (TypeError, ValueError, OverflowError)


class Callbacks:
    """Each `on_` method serves the kernel of that name, and returns a number."""

    def __init__(self, model: Model, source: PythonModel, table: StateTable) -> None:
        self._model, self._source, self._table = model, source, table
        self._rng = np.random.Generator(np.random.SFC64(0))
        limits = model.observation_limits
        self._hooks = {name: getattr(self, name) for name in dir(self) if name.startswith("on_")}
        self.bridge = bridge = Bridge(
            **{name: id(hook) for name, hook in self._hooks.items()},
            generator=_state_words(self._rng.bit_generator),
            n_actions=model.action_limits,
            observation_limits=limits,
            agents=np.zeros(model.n_agents),
            actions=np.zeros(model.n_agents),
            observations=np.zeros(limits.shape),
            changed=[1],
            results=np.zeros(2),
            sampled=np.zeros(limits.shape),
            terms=np.zeros(len(model.reward_terms)),
            chosen=np.zeros(model.n_agents),
            allowed=np.ones((model.n_agents, max(model.n_actions))),
            memory=np.zeros(model.guide.memory_size if model.guide else 0),
        )
        # Memory views are several times faster than arrays at handling single numbers.
        self._agents, self._actions = bridge.agents.data, bridge.actions.data
        self._changed, self._chosen = bridge.changed.data, bridge.chosen.data
        self._results: Any = bridge.results.data
        self._n_actions = tuple(model.action_limits.tolist())
        self._mask_rows = [row[:n] for row, n in zip(bridge.allowed, self._n_actions, strict=True)]
        # 0 for an agent whose observation is a plain integer.
        self._widths = [np.size(sizes) * np.ndim(sizes) for sizes in source.observation_sizes]
        self._plain = not any(self._widths)
        self._sampled = bridge.sampled[:, 0] if self._plain else bridge.sampled
        self._usual_shape = self._sampled.shape if limits.all() else None
        self._last_sampled: tuple[str, Any] = ("", None)
        self._sent: tuple[tuple[int, ...], tuple[Any, ...]] = ((), ())

    def on_start(self) -> int:
        return self._table.add(self._source.start(self._rng))

    def on_start_given(self) -> int:
        return self._table.add(self._source.start_given(self._received()[1], self._rng))

    def on_first_observations(self, handle: int) -> int:
        observations = self._source.first_observations(self._table.states[handle])
        self._put_observations("first_observations", observations)
        return 0

    def on_step(self, handle: int, wants_observations: int) -> int:
        table, results = self._table, self._results
        result = self._source.step(table.states[handle], tuple(self._actions.tolist()), self._rng)
        try:
            state, observations, reward, terminated = result
        except _WRONG_FORM:
            expected = "(next state, observations, reward, terminated)"
            raise self._wrong("step", expected, result) from None
        if self._model.reward_terms:
            reward = self._put_numbers("step", "a reward, by term,", self.bridge.terms, reward)
        try:
            finite = math.isfinite(reward)
        except _WRONG_FORM:
            finite = False
        if not finite:
            raise self._wrong("step", "a reward that is a finite number", reward)
        if terminated is not False and not _is_flag(terminated):
            raise self._wrong("step", "True or False for terminated", terminated)
        results[REWARD], results[TERMINATED] = reward, 1.0 if terminated else 0.0
        if wants_observations:
            self._put_observations("step", observations)
        return table.add(state)

    def on_bad_observations(self) -> int:
        method, observations = self._last_sampled
        self._read(method, _read_observations, observations)
        raise self._wrong(method, "observations within their sizes", observations)

    def on_likelihood(self, handle: int, count: int) -> float:
        actions, observations = self._received() if self._changed[0] else self._sent
        state, agents = self._table.states[handle], self._agents[:count]
        if self._model.correlated_observations:
            seen = {agent: observations[agent] for agent in agents}
            chance = self._source.joint_likelihood(seen, state, actions) if seen else 1.0
            return self._probability("joint_likelihood", chance)
        likelihood, product = self._source.likelihood, 1.0
        for agent in agents:
            chance = likelihood(agent, observations[agent], state, actions)
            if type(chance) is not float or not 0.0 <= chance <= 1.0:
                chance = self._probability("likelihood", chance)
            product *= chance
        return product

    def on_mask(self) -> int:
        for agent, observation in enumerate(self._received()[1]):
            allowed, row = self._source.mask(agent, observation), self._mask_rows[agent]
            try:
                flags = allowed.tolist() if isinstance(allowed, np.ndarray) else allowed
                ones = flags.count(True)
                valid = ones and ones + flags.count(False) == len(flags) == len(row)
            except (AttributeError, *_WRONG_FORM):
                valid = False
            if not valid:
                expected = f"{len(row)} booleans for agent {agent}, at least one of them true"
                raise self._wrong("mask", expected, allowed)
            row[:] = allowed
        return 0

    def on_rollout(self, handle: int) -> int:
        self._put_actions("rollout", self._source.rollout(self._table.states[handle], self._rng))
        return 0

    def on_guide_start(self) -> int:
        memory = self._source.guide_start(self._received()[1])
        self._put_numbers("guide_start", "a memory", self.bridge.memory, memory)
        return 0

    def on_guide_act(self) -> int:
        self._put_actions("guide_act", self._source.guide_act(self.bridge.memory.copy(), self._rng))
        return 0

    def on_guide_update(self) -> int:
        memory = self._source.guide_update(self.bridge.memory.copy(), *self._received())
        self._put_numbers("guide_update", "a memory", self.bridge.memory, memory)
        return 0

    def _received(self) -> tuple[tuple[int, ...], tuple[Any, ...]]:
        """The actions and observations. A filter sends the same ones for every particle."""
        if self._changed[0]:
            if self._plain:
                observations = self.bridge.observations.ravel().tolist()
            else:
                rows = zip(self.bridge.observations.tolist(), self._widths, strict=True)
                observations = [tuple(row[:width]) if width else row[0] for row, width in rows]
            self._sent = tuple(self._actions.tolist()), tuple(observations)
            self._changed[0] = 0
        return self._sent

    def _put_observations(self, method: str, observations: Any) -> None:
        """The kernel checks their range, and calls `on_bad_observations` if need be."""
        self._last_sampled = method, observations
        try:
            array = np.asarray(observations)
            if array.shape == self._usual_shape and array.dtype.kind in "iubf":
                self._sampled[...] = array
                return
        except _WRONG_FORM:
            pass
        self.bridge.sampled[...] = self._read(method, _read_observations, observations)

    def _put_actions(self, method: str, actions: Any) -> None:
        chosen, limits = self._chosen, self._n_actions
        try:
            listed = actions.tolist() if isinstance(actions, np.ndarray) else actions
            usual = isinstance(listed, list | tuple) and len(listed) == len(limits)
            if usual and min(listed) >= 0 and all(map(operator.lt, listed, limits)):
                for agent, action in enumerate(listed):
                    chosen[agent] = action
                return
        except _WRONG_FORM:
            pass
        self.bridge.chosen[:] = self._read(method, read_actions, actions)

    def _put_numbers(self, method: str, what: str, target: Floats, values: Any) -> float:
        """Returns their sum."""
        try:
            total = math.fsum(values.tolist() if isinstance(values, np.ndarray) else values)
            if math.isfinite(total) and len(values) == len(target):
                target[:] = values
                return total
        except _WRONG_FORM:
            pass
        raise self._wrong(method, f"{what} of {len(target)} finite numbers", values)

    def _probability(self, method: str, chance: Any) -> float:
        try:
            if 0 <= chance <= _MAX_PROBABILITY:
                return float(chance)
        except _WRONG_FORM:
            pass
        raise self._wrong(method, "a probability from 0 to 1", chance)

    def _read(self, method: str, reader: Callable[[Model, Any], Any], values: Any) -> Any:
        try:
            return reader(self._model, values)
        except ValueError as error:
            raise ValueError(f"in what {self._model.name}.{method} returned, {error}") from None

    def _wrong(self, method: str, expected: str, value: Any) -> ValueError:
        return ValueError(f"{self._model.name}.{method} must return {expected}, not {value!r:.200}")


def _is_flag(value: Any) -> bool:
    return isinstance(value, int | np.bool_ | np.integer) and value in (0, 1)


def _read_observations(model: Model, observations: Any) -> Any:
    if isinstance(observations, Mapping):
        observations = in_agent_order(model, "observation", observations)
    listed = observations.tolist() if isinstance(observations, np.ndarray) else observations
    if not isinstance(listed, list | tuple) or len(listed) != model.n_agents:
        raise ValueError(
            f"the observations must be a list of {model.n_agents}, not {observations!r:.200}"
        )
    return read_observation_rows(model, listed)


def _state_words(bits: np.random.BitGenerator) -> Longs:
    """SFC64's state as an array, which kernels can reseed far faster than Python can."""
    words = np.ctypeslib.as_array((ctypes.c_int64 * 5).from_address(bits.ctypes.state_address))
    known = [1, 2, 3, 4]
    bits.state = {**bits.state, "state": {"state": known}, "has_uint32": 1, "uinteger": 1}
    if words.tolist() != [*known, 2**32 + 1]:
        raise RuntimeError(f"Python models do not support the generators of NumPy {np.__version__}")
    return words

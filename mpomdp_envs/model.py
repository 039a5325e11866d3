"""What a problem is: sizes, parameters and kernels. See docs/models.md."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpomdp_envs.compiled.functions import Compiled
from mpomdp_envs.compiled.structs import Struct
from mpomdp_envs.runtime import Runtime
from mpomdp_envs.validation import check_float, check_int

MAX_AGENTS = 100_000
MAX_ACTIONS = 100_000

Kernel = Callable[..., Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class PlannerDefaults:
    """The settings that planners use on a model unless they are given others.

    Attributes:
        simulations: For each decision.
        depth: How many steps a simulation looks ahead.
        exploration: The constant of the upper confidence bound, in units of reward. None scales it
            to the returns seen.
        particles_per_edge: The size of the belief, for each edge of the graph.
        node_particles: The particles in each node of a particle filter tree.
        maximizer: How a joint action is chosen: "ve", which is exact, or "max-plus", which suits
            dense graphs.
        graph: Which agents must coordinate: "line", "ring", "pairs", "complete", or a list of
            edges between agent indices.
    """

    simulations: int = 1000
    depth: int = 20
    exploration: float | None = None
    particles_per_edge: int = 500
    node_particles: int = 10
    maximizer: str = "ve"
    graph: Any = "line"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Guide:
    """A cheap policy with memory. Its kernels see actions and observations, never the state.

    It runs alone as the planner "guide", and searches follow it beyond the steps that they try.
    Its kernels get the model's `params`; `memory` is float64 [memory_size], `actions` int32
    [agent] and `observations` int32 [agent, entry].

    Attributes:
        memory_size: How many numbers it remembers.
        start: `start(params, observations, memory)` fills the memory at reset.
        act: `act(params, memory, rng, actions)` fills `actions` with unmasked ones. Later calls
            may not rely on what it writes to the memory.
        update: `update(params, memory, actions, observations)` learns from a step with any
            actions, its own or not.
    """

    memory_size: int
    start: Kernel
    act: Kernel
    update: Kernel


@dataclasses.dataclass(frozen=True, kw_only=True)
class StateBlocks:
    """Parts of the state that are independent enough to be tracked separately.

    A belief then stays accurate in a large team. It ignores correlation between blocks, so any mix
    of blocks from two states must be a state too. For three machines with two state entries each,
    whose agents have two actions and see their own machine only after action 1:

        StateBlocks(block_of=[0, 0, 1, 1, 2, 2], observed=[[-1, 0], [-1, 1], [-1, 2]])

    Attributes:
        block_of: [state entry]: its block, counted from 0.
        observed: [agent, action]: the block that the agent's observation tells about after that
            action, or -1 for none. It has as many columns as any agent has actions.
    """

    block_of: ArrayLike
    observed: ArrayLike


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model:
    """A stateless problem, made of `@kernel` functions. `PythonModel` is its plain-Python twin.

    Give it to `check_model`, since nothing checks a kernel's indices later, and then to `make`.
    Kernels write into int32 arrays that arrive holding leftovers: a `state` is [entry], `actions`
    [agent] and `observations` [agent, entry]. `rng` is an `Rng`.

    Attributes:
        name: For tables and errors.
        params: A `Struct`, which every kernel gets and none may change.
        n_actions: [agent]: how many actions it has.
        observation_sizes: [agent][entry]: the number of values of each entry that it observes.
        state_sizes: [entry]: the number of values of each entry of a state.
        start: `start(params, rng, state)` draws a start state.
        step: `step(params, state, actions, rng, next_state, outcome)` fills `next_state` and
            `outcome.observations`, and returns `(reward, terminated)`. A reward lies within 1e100
            of 0.
        likelihood: `likelihood(params, agents, observations, state, actions)` returns the
            probability of the listed agents' rows, given the state after `actions`. Planners that
            weigh particles need it.
        correlated_observations: Whether that is more than the product of the agents' own.
        first_observations: `first_observations(params, state, observations)` writes over the
            zeros that reset would return.
        start_given: `start_given(params, observations, rng, state)` draws a start that agrees
            with those.
        mask: `mask(params, observations, allowed)` clears what is forbidden in `allowed`
            [agent, action], from that agent's own row.
        rollout: `rollout(params, state, rng, actions)` chooses unmasked actions for a search to
            play beyond its tree. Uniform without it.
        reward_terms: [term]: the agents near each part of the reward. `step` then also fills
            `outcome.terms`, and returns their sum.
        state_blocks: See `StateBlocks`.
        guide: See `Guide`.
        blind: A Python function from the step's number to the actions of a policy that never
            looks.
        features: A Python function from observations [row, entry], each one agent's, to more
            features [row, k] from -1 to 1, for `observations="features"`.
        discount: From 0 to 1.
        max_cycles: The steps after which an episode is truncated.
        defaults: See `PlannerDefaults`.
    """

    name: str
    params: Struct
    n_actions: Sequence[int]
    observation_sizes: Sequence[Sequence[int]]
    state_sizes: Sequence[int]
    start: Kernel
    step: Kernel
    likelihood: Kernel | None = None
    correlated_observations: bool = False
    first_observations: Kernel | None = None
    start_given: Kernel | None = None
    mask: Kernel | None = None
    rollout: Kernel | None = None
    reward_terms: Sequence[Sequence[int]] = ()
    state_blocks: StateBlocks | None = None
    guide: Guide | None = None
    blind: Callable[[int], ArrayLike] | None = None
    features: Callable[[NDArray[np.int32]], ArrayLike] | None = None
    discount: float = 0.95
    max_cycles: int = 20
    defaults: PlannerDefaults = PlannerDefaults()

    def __post_init__(self) -> None:
        if not isinstance(self.params, Struct):
            raise TypeError(f"params must be a Struct, not {type(self.params).__name__}")
        check_float("discount", self.discount, 0, 1)
        check_int("max_cycles", self.max_cycles, 1)
        self._check_sizes()
        self._check_kernels()
        self._check_structure()

    def __repr__(self) -> str:
        return f"<Model {self.name} with {self.n_agents} agents>"

    @property
    def n_agents(self) -> int:
        return len(self.n_actions)

    @functools.cached_property
    def agents(self) -> tuple[str, ...]:
        return tuple(f"agent_{index}" for index in range(self.n_agents))

    @functools.cached_property
    def action_limits(self) -> NDArray[np.int32]:
        return np.array(self.n_actions, np.int32)

    @functools.cached_property
    def observation_limits(self) -> NDArray[np.int32]:
        """[agent, entry]: the number of values, and 0 past the end of a shorter observation."""
        limits = np.zeros((self.n_agents, max(map(len, self.observation_sizes))), np.int32)
        for row, sizes in zip(limits, self.observation_sizes, strict=True):
            row[: len(sizes)] = sizes
        return limits

    def bind(self) -> Runtime:
        """Load the kernels for one user, such as an environment or a policy."""
        return Runtime(self)

    def _check_sizes(self) -> None:
        check_int("the number of agents", self.n_agents, 1, MAX_AGENTS)
        if len(self.observation_sizes) != self.n_agents:
            raise ValueError(
                f"observation_sizes has {len(self.observation_sizes)} rows, "
                f"but n_actions has {self.n_agents} agents"
            )
        for count in self.n_actions:
            check_int("each of n_actions", count, 1, MAX_ACTIONS)
        rows = [("observation_sizes", row) for row in self.observation_sizes]
        for name, row in [*rows, ("state_sizes", self.state_sizes)]:
            if not hasattr(row, "__len__") or len(row) == 0:
                raise ValueError(f"{name} needs a non-empty sequence of sizes, not {row!r}")
            for size in row:
                check_int(f"each of {name}", size, 1)

    def _check_kernels(self) -> None:
        optional = ("likelihood", "first_observations", "start_given", "mask", "rollout")
        kernels = {"start": self.start, "step": self.step}
        kernels |= {name: given for name in optional if (given := getattr(self, name)) is not None}
        if self.guide is not None:
            check_int("guide.memory_size", self.guide.memory_size, 0)
            kernels |= {f"guide.{n}": getattr(self.guide, n) for n in ("start", "act", "update")}
        for name, function in kernels.items():
            if not isinstance(function, Compiled):
                raise TypeError(f"{name} must be decorated with @kernel, but is {function!r}")

    def _check_structure(self) -> None:
        for agents in self.reward_terms:
            if len(agents) == 0 or len(set(agents)) != len(agents):
                raise ValueError(f"a reward term needs one or more distinct agents, not {agents}")
            for agent in agents:
                check_int("each agent of a reward term", agent, 0, self.n_agents - 1)
        if self.state_blocks is None:
            return
        block_of = np.asarray(self.state_blocks.block_of)
        observed = np.asarray(self.state_blocks.observed)
        for name, array, shape, low in (
            ("block_of", block_of, (len(self.state_sizes),), 0),
            ("observed", observed, (self.n_agents, max(self.n_actions)), -1),
        ):
            if array.shape != shape or array.dtype.kind not in "iu":
                raise ValueError(f"state_blocks.{name} must be integers of shape {shape}")
            for value in (array.min(), array.max()):
                last = min(int(block_of.max()), len(block_of) - 1)
                check_int(f"each of state_blocks.{name}", value, low, last)

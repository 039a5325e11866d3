"""What the three kinds of tree share: their parts, and growing within a memory limit."""

import abc
import inspect
import time
from collections.abc import Sequence

import numpy as np

from mpomdp_agents.coordination.graphs import Scope
from mpomdp_agents.options import Part
from mpomdp_agents.search.keys import new_keys
from mpomdp_agents.search.sparse_factors import select_sparse
from mpomdp_agents.search.statistics import CHUNK, forget_returns, new_statistics, order_factors
from mpomdp_agents.search.storage import Store, Table, has_room
from mpomdp_agents.settings import MEGABYTE, Settings, check_fits
from mpomdp_agents.simulation.stepping import Root, new_simulation
from mpomdp_envs.compiled import IntMatrix, Ints
from mpomdp_envs.compiled.linking import Link
from mpomdp_envs.runtime import Runtime

_SECONDS_PER_BYTE = 2e-9  # A cautious cost of growing.
_FIRST_BYTES = 5 * MEGABYTE  # What a store may take at first, for every 64 factors.


class Tree(abc.ABC):
    """One thread's search."""

    parts: tuple[Part, ...] = ()

    def __init__(
        self,
        runtime: Runtime,
        root: Root,
        settings: Settings,
        scopes: Sequence[Scope],
        tree_per_factor: bool,
    ) -> None:
        model = runtime.model
        check_fits(f"{settings.depth:,} levels of search", settings.depth * (32 + 16 * len(scopes)))
        self.settings = settings
        self.simulation = new_simulation(
            runtime, root, settings.depth, settings.local_credit, settings.use_guide
        )
        self.statistics = new_statistics(model, settings, scopes, tree_per_factor)
        everyone = (tuple(range(model.n_agents)),)
        self.keys = new_keys(model, order_factors(scopes)[0] if tree_per_factor else everyone)
        self.table = Table()
        # At each level a simulation may add a node to every tree, and a chunk to every list.
        n_sparse = len(scopes) - self.statistics.n_dense
        self.statistics.select_sparse = Link(select_sparse if n_sparse else None)
        per_level = int(self.statistics.node_sizes.sum()) + n_sparse * (1 + CHUNK)
        self.statistics.store.reserve = per_level * (settings.depth + 1)
        self._stores: list[Store] = [self.statistics.store, self.table, *self._assemble(runtime)]
        # Growing and re-rooting copy the tree, so half of the limit is kept for the copy.
        self._limit = settings.memory_limit * MEGABYTE / settings.threads / 2
        self._row_sizes = [store.size_at(1) for store in self._stores]
        needed = sum(store.size_at(2 * store.reserve) for store in self._stores)
        if needed > self._limit:
            raise ValueError(
                f"the smallest tree for this problem, graph and depth needs a memory_limit of "
                f"{np.ceil(needed / self._limit * settings.memory_limit):,.0f} MB, "
                f"not {settings.memory_limit:g}"
            )
        share = min(_FIRST_BYTES * max(1, len(scopes) / 64), (self._limit - needed) / 4)
        self._first_capacities = [self._fit(store, share) for store in self._stores]

    def _fit(self, store: Store, share: float) -> int:
        """Size the store for the whole budget, as far as `share` bytes above its least allow."""
        least = 2 * store.reserve
        extra = store.reserve * self.settings.simulations // self.settings.threads
        while store.size_at(least + extra) > store.size_at(least) + share:
            extra //= 2
        store.resize(least + extra)
        return store.capacity

    def reset(self) -> None:
        """Back to the first sizes, so that no episode depends on the ones before it."""
        self.clear()
        for store, capacity in zip(self._stores, self._first_capacities, strict=True):
            if store.capacity != capacity:
                store.resize(capacity)
        forget_returns(self.statistics)

    def clear(self) -> None:
        """Leave only a new root, which the next run makes."""
        for store in self._stores:
            store.clear()
        self.statistics.frozen = False

    def follow(self, actions: Ints, observations: IntMatrix) -> None:
        """The episode has moved on by one step."""
        self.clear()

    def run(self, count: int, deadline: float) -> int:
        """Up to `count` simulations, and how many were done."""
        done = self._simulate(count)
        if done < count:
            self.statistics.frozen = not all(
                inspect.unwrap(has_room)(store) or self._grow(store, deadline)
                for store in self._stores
            )
        return done

    def rows_in_use(self) -> list[IntMatrix]:
        """The states that the tree holds."""
        return []

    def bytes_in_use(self) -> int:
        return sum(
            size * store.used for size, store in zip(self._row_sizes, self._stores, strict=True)
        )

    def _grow(self, store: Store, deadline: float) -> bool:
        others = sum(other.size_at(other.capacity) for other in self._stores if other is not store)
        for capacity in (2 * store.capacity, store.capacity * 9 // 8 + store.reserve):
            size = store.size_at(capacity)
            in_time = time.perf_counter() + size * _SECONDS_PER_BYTE < deadline
            if others + size <= self._limit and in_time:
                store.resize(capacity)
                return True
        return False

    @abc.abstractmethod
    def _assemble(self, runtime: Runtime) -> list[Store]:
        """Make this kind's struct, set the table's reserve, and return any further stores."""

    @abc.abstractmethod
    def _simulate(self, count: int) -> int:
        """Stops early if a store lacks room and the tree is not frozen."""

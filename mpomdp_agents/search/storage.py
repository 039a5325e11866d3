"""Arrays that grow between batches of simulations, since compiled code allocates nothing."""

import math
from typing import Annotated, Any, ClassVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from mpomdp_envs.compiled import Struct
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.indexing import unsigned
from mpomdp_envs.compiled.rng import mix
from mpomdp_envs.compiled.structs import ArrayOf

ABSENT = -1
_CELL = np.dtype([("key", np.int64), ("item", np.int32), ("owner", np.int32)])
_Cells = Annotated[NDArray[Any], ArrayOf(_CELL)]


class Store(Struct):
    """Rows of the arrays named in `_columns`, handed out in order."""

    _columns: ClassVar[tuple[str, ...]] = ()
    used: int
    capacity: int
    reserve: int  # the most that one simulation can use

    def size_at(self, capacity: int) -> int:
        """In bytes."""
        arrays = [getattr(self, name) for name in self._columns]
        return capacity * sum(a.itemsize * math.prod(a.shape[1:]) for a in arrays)

    def resize(self, capacity: int) -> None:
        resized = {}
        for name in self._columns:
            old = getattr(self, name)
            resized[name] = np.zeros((capacity, *old.shape[1:]), old.dtype)
            resized[name][: self.used] = old[: self.used]
        for name, array in resized.items():
            setattr(self, name, array)
        self.capacity = capacity

    def clear(self) -> None:
        self.used = 0


@compiled
def has_room(store: Store) -> bool:
    return store.used + store.reserve <= store.capacity


class Table(Store):
    """A hash table from 64-bit keys to two integers, at most half full.

    Keys are hashes, and two that are equal are taken to mean the same thing. Among ten million
    keys, that is wrong for some pair with a chance of three in a million.
    """

    cells: _Cells

    def size_at(self, capacity: int) -> int:
        return _cell_count(capacity) * _CELL.itemsize

    def resize(self, capacity: int) -> None:
        larger = Table(cells=np.zeros(_cell_count(capacity), _CELL))
        _insert_all(self, larger)
        self.cells, self.capacity = larger.cells, len(larger.cells) // 2

    def clear(self) -> None:
        if self.used:
            self.cells.view(np.int64).fill(0)
        self.used = 0


def _cell_count(capacity: int) -> int:
    return 2 << (capacity - 1).bit_length()


@compiled
def combine(key: int, word: int) -> int:
    """A new key, never the 0 that marks an empty cell."""
    return mix(np.int64(np.uint64(key) + np.uint64(word))) | 1  # type: ignore[arg-type]


@intrinsic
def prefetch(typing_context: Any, array: Any, row: Any) -> Any:
    """Start loading a row into the cache. It need not exist."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view, byte, word = (
            context.make_array(array)(context, builder, values[0]),
            ir.IntType(8),
            ir.IntType(32),
        )
        index = context.cast(builder, values[1], row, types.intp)
        offset = builder.mul(index, builder.extract_value(view.strides, 0))
        address = builder.gep(builder.bitcast(view.data, byte.as_pointer()), [offset])
        function_type = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])  # Read, keep close, data.
        return context.get_dummy_value()

    return types.none(array, row), generate


@compiled
def home_of(cells: _Cells, key: int) -> int:
    return unsigned((key >> 1) & (len(cells) - 1))


@compiled
def locate(cells: _Cells, key: int) -> Any:
    """The cell that holds `key`, or else the empty one where it belongs."""
    last = np.uint64(len(cells) - 1)
    index = np.uint64(home_of(cells, key))
    # One test for "neither this key nor empty": as two, each would often be mispredicted.
    while min(unsigned(cells[index].key ^ key), unsigned(cells[index].key)):
        index = (index + np.uint64(1)) & last
    return cells[index]


@compiled
def put(table: Table, key: int, item: int, owner: int) -> None:
    cell = locate(table.cells, key)
    table.used += cell.key == 0
    cell.key, cell.item, cell.owner = key, item, owner


@compiled
def _insert_all(source: Table, target: Table) -> None:
    for cell in source.cells:
        if cell.key:
            put(target, cell.key, cell.item, cell.owner)


# Lists that live in a table: a cell for each item, the first of which also holds the length.


@compiled
def list_length(table: Table, key: int) -> int:
    return int(locate(table.cells, key).owner)


@compiled
def list_item(table: Table, key: int, position: int) -> int:
    return int(locate(table.cells, combine(key, position) if position else key).item)


@compiled
def list_append(table: Table, key: int, item: int) -> None:
    head = locate(table.cells, key)
    if head.key:
        put(table, combine(key, head.owner), item, 0)
        head.owner += 1
    else:
        put(table, key, item, 1)

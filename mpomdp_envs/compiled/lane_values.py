"""How `lanes` compiles: its loop, and arithmetic. LLVM fits the vectors to any processor."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.core.typing import templates
from numba.extending import lower_builtin, lower_cast, models, register_model

from mpomdp_envs.compiled import lanes

WIDTH = 16
INT, LONG = ir.IntType(32), ir.IntType(64)
VECTOR = ir.VectorType(INT, WIDTH)
_PLAIN_WHERE = types.int64(types.boolean, types.int64, types.int64)
RANKS = VECTOR(list(range(WIDTH)))


class LanesType(types.Type):
    """A content, and how many of the lanes are in use. The others hold anything."""

    def __init__(self, name: str, content: Any) -> None:
        self.layout = ir.LiteralStructType([content, LONG])
        super().__init__(name)


VALUES = LanesType("values of lanes.over", VECTOR)
INDICES = LanesType("indices of lanes.over", LONG)  # Consecutive, so it holds the first.


class _LoopType(types.SimpleIteratorType):
    layout = ir.LiteralStructType([LONG.as_pointer(), LONG])  # the next index, and the end


LOOP = _LoopType("lanes.over", INDICES)


@register_model(LanesType)
@register_model(_LoopType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.layout)


def pack(builder: Any, *members: Any) -> Any:
    return cgutils.make_anonymous_struct(builder, members)


def unpack(builder: Any, packed: Any) -> Any:
    return cgutils.unpack_tuple(builder, packed, len(packed.type.elements))


def spread(builder: Any, value: Any, width: int = WIDTH) -> Any:
    """The same in every lane."""
    empty = ir.VectorType(value.type, width)(ir.Undefined)
    first = builder.insert_element(empty, value, INT(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(INT, width)(None))


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def is_whole(kind: Any) -> bool:
    return isinstance(kind, types.Integer | types.Boolean)


def is_value(kind: Any) -> bool:
    return isinstance(kind, LanesType) or is_whole(kind)


def declare(function: Any, signature_for: Callable[..., Any]) -> None:
    """`signature_for(*types)` gives None for a call that is not ours. Numba casts the arguments."""

    class Template(templates.AbstractTemplate):
        key = function

        def generic(self, given: Any, named: Any) -> Any:
            return None if named else signature_for(*given)

    templates.infer_global(function, types.Function(Template))


def _by_lane(count: int) -> Callable[..., Any]:
    """The signature of a function of so many values."""

    def signature_for(*given: Any) -> Any:
        ours = any(isinstance(kind, LanesType) for kind in given) and all(map(is_value, given))
        return VALUES(*[VALUES] * count) if ours and len(given) == count else None

    return signature_for


def _define(function: Any, count: int, compute: Callable[..., Any]) -> None:
    """`compute(builder, *vectors)` gives integers or truths."""
    declare(function, _by_lane(count))

    @lower_builtin(function, *[VALUES] * count)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors, (used, *others) = zip(*(unpack(builder, each) for each in arguments), strict=True)
        for other in others:
            used = _pick(builder, "<", used, other)
        return pack(builder, builder.zext(compute(builder, *vectors), VECTOR), used)


def _pick(builder: Any, relation: str, left: Any, right: Any) -> Any:
    return builder.select(builder.icmp_signed(relation, left, right), left, right)


def _compare(relation: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.icmp_signed(relation, left, right)


def _shift(instruction: Any) -> Callable[..., Any]:
    """LLVM leaves a shift by 32 or more undefined."""
    return lambda builder, bits, by: instruction(builder, bits, builder.and_(by, VECTOR(31)))


_ARITHMETIC = {
    "add": ir.IRBuilder.add,
    "sub": ir.IRBuilder.sub,
    "mul": ir.IRBuilder.mul,
    "and": ir.IRBuilder.and_,
    "or": ir.IRBuilder.or_,
    "xor": ir.IRBuilder.xor,
    "lshift": _shift(ir.IRBuilder.shl),
    "rshift": _shift(ir.IRBuilder.ashr),
}
_RELATIONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!=", "ge": ">=", "gt": ">"}


def _moved(*given: Any) -> Any:
    """Indices plus or minus a number are still consecutive."""
    moves = len(given) == 2 and given[0] == INDICES and is_whole(given[1])
    return INDICES(INDICES, types.int64) if moves else None


def _define_move(name: str) -> None:
    declare(getattr(operator, name), _moved)

    @lower_builtin(getattr(operator, name), INDICES, types.int64)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, used = unpack(builder, arguments[0])
        return pack(builder, _ARITHMETIC[name](builder, first, arguments[1]), used)


_define_move("add")
_define_move("sub")
for _name, _compute in _ARITHMETIC.items():
    _define(getattr(operator, f"__{_name}__"), 2, _compute)
    _define(getattr(operator, f"__i{_name}__"), 2, _compute)
for _name, _relation in _RELATIONS.items():
    _define(getattr(operator, _name), 2, _compare(_relation))
_define(operator.neg, 1, lambda builder, vector: builder.sub(VECTOR(0), vector))
_define(min, 2, lambda builder, left, right: _pick(builder, "<", left, right))
_define(max, 2, lambda builder, left, right: _pick(builder, ">", left, right))
_define(
    lanes.where,
    3,
    lambda builder, test, *cases: builder.select(
        builder.icmp_signed("!=", test, VECTOR(0)), *cases
    ),
)
declare(lanes.total, lambda kind: types.int64(VALUES) if isinstance(kind, LanesType) else None)
declare(lanes.over, lambda count: LOOP(types.int64) if is_whole(count) else None)

declare(lanes.total, lambda kind: types.int64(types.int64) if is_whole(kind) else None)
declare(
    lanes.where,
    lambda *given: _PLAIN_WHERE if len(given) == 3 and all(map(is_whole, given)) else None,
)


@lower_builtin(lanes.where, *_PLAIN_WHERE.args)
def _plain_where(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    chosen = builder.select(*arguments)
    chosen.set_metadata("unpredictable", builder.module.add_metadata([]))  # Often a random draw.
    return chosen


@lower_builtin(lanes.total, types.int64)
def _plain_total(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return arguments[0]


@lower_builtin(lanes.total, VALUES)
def _total(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector, used = unpack(builder, arguments[0])
    in_use = builder.icmp_signed("<", RANKS, spread(builder, builder.trunc(used, INT)))
    counted = builder.select(in_use, vector, VECTOR(0))
    return builder.sext(
        call_llvm(builder, f"llvm.vector.reduce.add.v{WIDTH}i32", INT, counted), LONG
    )


@lower_cast(types.Integer, VALUES)
@lower_cast(types.Boolean, VALUES)
def _from_number(context: Any, builder: Any, source: Any, target: Any, number: Any) -> Any:
    narrow = context.cast(builder, number, source, types.int32)
    return pack(builder, spread(builder, narrow), LONG(WIDTH))


@lower_cast(INDICES, VALUES)
def _from_indices(context: Any, builder: Any, source: Any, target: Any, indices: Any) -> Any:
    first, used = unpack(builder, indices)
    return pack(builder, builder.add(spread(builder, builder.trunc(first, INT)), RANKS), used)


@lower_builtin(lanes.over, types.int64)
def _start_loop(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return pack(builder, cgutils.alloca_once_value(builder, LONG(0)), arguments[0])


@lower_builtin("iternext", _LoopType)
@imputils.iternext_impl(imputils.RefType.UNTRACKED)
def _next_turn(context: Any, builder: Any, signature: Any, arguments: Any, result: Any) -> None:
    position, end = unpack(builder, arguments[0])
    first = builder.load(position)
    builder.store(builder.add(first, LONG(WIDTH)), position)
    result.set_valid(builder.icmp_signed("<", first, end))
    result.yield_(pack(builder, first, _pick(builder, "<", builder.sub(end, first), LONG(WIDTH))))

"""How `lanes` compiles: many random draws at once.

Common vector units cannot multiply 64 bits, as SplitMix64 does. So a quick generator hashes only
the low half of its counter, under a key that is one of its ordinary words. The hash is Wellons's
lowbias32, without the last shift, which changes only low bits.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.core.typing import templates
from numba.extending import lower_builtin, models, register_model

from mpomdp_envs.compiled import lanes
from mpomdp_envs.compiled.lane_arrays import (
    check_bounds,
    each_lane,
    either,
    is_array,
    load_where,
)
from mpomdp_envs.compiled.lane_values import (
    INT,
    LONG,
    RANKS,
    VALUES,
    VECTOR,
    WIDTH,
    LanesType,
    declare,
    is_value,
    pack,
    spread,
    unpack,
)
from mpomdp_envs.compiled.rng import GOLDEN, Rng, next_word, uniform

_RNG = Rng._numba_type_
_BITS = 30  # of a quick draw
_SHUFFLED = 8  # lanes, in one instruction
_MOST_CHANCES = 2 * _SHUFFLED


class _CoinsType(types.Type):
    def __init__(self, chances: Any) -> None:
        self.chances = chances
        super().__init__(f"lanes.coins of {chances}")


@register_model(_CoinsType)
class _CoinsModel(models.StructModel):
    def __init__(self, manager: Any, kind: _CoinsType) -> None:
        members = [("rng", _RNG), ("chances", kind.chances), ("limits", VALUES)]
        super().__init__(manager, kind, [*members, ("quick", types.boolean), ("key", types.int64)])


@templates.infer_getattr
class _CoinsMethods(templates.AttributeTemplate):
    key = _CoinsType

    @templates.bound_function("coins.flip")
    def resolve_flip(self, kind: _CoinsType, given: Any, named: Any) -> Any:
        if named or len(given) != 1 or not is_value(given[0]):
            return None
        return VALUES(VALUES) if isinstance(given[0], LanesType) else types.boolean(types.int64)


def _making(rng: Any, chances: Any) -> Any:
    fits = rng == _RNG and is_array(chances, 1, types.float64)
    return _CoinsType(chances)(rng, chances) if fits else None


declare(lanes.coins, _making)


@lower_builtin(lanes.coins, _RNG, types.Array)
def _make(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    coins = cgutils.create_struct_proxy(signature.return_type)(context, builder)
    coins.rng, coins.chances = arguments
    array = context.make_array(signature.args[1])(context, builder, arguments[1])
    count = builder.extract_value(array.shape, 0)
    is_quick = context.get_getattr(_RNG, "quick")(context, builder, _RNG, arguments[0], "quick")
    coins.quick = builder.and_(is_quick, builder.icmp_signed("<=", count, LONG(_MOST_CHANCES)))
    coins.key = either(
        builder, coins.quick, lambda: _draw(context, builder, next_word, coins.rng), lambda: LONG(0)
    )
    coins.limits = pack(builder, _limits(builder, array.data, count), count)
    return imputils.impl_ret_borrowed(context, builder, signature.return_type, coins._getvalue())


def _limits(builder: Any, first: Any, count: Any) -> Any:
    """For each chance, the number of quick draws that lie below it."""
    reals = ir.VectorType(ir.DoubleType(), _MOST_CHANCES)
    ranks = ir.VectorType(LONG, _MOST_CHANCES)(list(range(_MOST_CHANCES)))
    present = builder.icmp_signed("<", ranks, spread(builder, count, _MOST_CHANCES))
    chances = load_where(builder, builder.bitcast(first, reals.as_pointer()), present, reals(0.0))
    for relation, bound in ((">", reals(0.0)), ("<", reals(1.0))):
        chances = builder.select(builder.fcmp_ordered(relation, chances, bound), chances, bound)
    scaled = builder.fmul(chances, reals(2.0**_BITS))
    return builder.fptosi(scaled, ir.VectorType(INT, _MOST_CHANCES))


@lower_builtin("coins.flip", _CoinsType, types.int64)
def _flip_one(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, case = signature.args[0], arguments[1]
    coins = cgutils.create_struct_proxy(kind)(context, builder, arguments[0])
    chances = context.make_array(kind.chances)(context, builder, coins.chances)
    check_bounds(context, builder, builder.extract_value(chances.shape, 0), case, LONG(1))
    draw = _draw(context, builder, uniform, coins.rng)
    return builder.fcmp_ordered("<", draw, builder.load(builder.gep(chances.data, [case])))


@lower_builtin("coins.flip", _CoinsType, VALUES)
def _flip(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, (cases, used) = signature.args[0], unpack(builder, arguments[1])
    coins = cgutils.create_struct_proxy(kind)(context, builder, arguments[0])
    limits, _ = unpack(builder, coins.limits)

    def at_once() -> Any:
        return builder.sub(_quick_draws(context, builder, coins), _look_up(builder, limits, cases))

    def one_by_one() -> Any:
        bits = cgutils.alloca_once_value(builder, INT(0))
        stored = builder.bitcast(cgutils.alloca_once_value(builder, cases), INT.as_pointer())
        with each_lane(builder, used) as lane:
            case = builder.sext(builder.load(builder.gep(stored, [lane])), LONG)
            happens = _flip_one(context, builder, signature, (arguments[0], case))
            bit = builder.shl(builder.zext(happens, INT), builder.trunc(lane, INT))
            builder.store(builder.or_(builder.load(bits), bit), bits)
        return builder.shl(spread(builder, builder.load(bits)), builder.sub(VECTOR(31), RANKS))

    signs = either(builder, coins.quick, at_once, one_by_one)  # Negative where it happens.
    return pack(builder, builder.lshr(signs, VECTOR(31)), used)


def _draw(context: Any, builder: Any, function: Any, rng: Any) -> Any:
    callee = function._numba_type_
    signature = callee.get_call_type(context.typing_context, (_RNG,), {})
    return context.get_function(callee, signature)(builder, [rng])


def _quick_draws(context: Any, builder: Any, coins: Any) -> Any:
    counter = context.get_getattr(_RNG, "state")(context, builder, _RNG, coins.rng, "state")
    moved = builder.add(counter, LONG(WIDTH * GOLDEN % 2**64))
    context.get_setattr("state", types.none(_RNG, types.int64))(builder, (coins.rng, moved))
    keys = (builder.trunc(half, INT) for half in (coins.key, builder.lshr(coins.key, LONG(32))))
    first_key, second_key = (spread(builder, key) for key in keys)
    offsets = builder.add(builder.mul(RANKS, VECTOR(GOLDEN % 2**32)), first_key)
    bits = builder.add(spread(builder, builder.trunc(counter, INT)), offsets)
    bits = builder.mul(builder.xor(bits, builder.lshr(bits, VECTOR(16))), VECTOR(0x7FEB352D))
    bits = builder.xor(bits, second_key)
    bits = builder.mul(builder.xor(bits, builder.lshr(bits, VECTOR(15))), VECTOR(0x846CA68B))
    return builder.lshr(bits, VECTOR(32 - _BITS))


def _look_up(builder: Any, table: Any, cases: Any) -> Any:
    low, high = (_shuffle(builder, half, cases) for half in _halves(builder, table))
    return builder.select(builder.icmp_signed("<", cases, VECTOR(_SHUFFLED)), low, high)


def _halves(builder: Any, vector: Any) -> list[Any]:
    ranks = (list(range(first, first + _SHUFFLED)) for first in (0, _SHUFFLED))
    kind = ir.VectorType(INT, _SHUFFLED)
    return [builder.shuffle_vector(vector, vector, kind(each)) for each in ranks]


def _shuffle(builder: Any, table: Any, cases: Any) -> Any:
    """Lane by lane, in the pattern that LLVM turns into one instruction for each half."""
    halves = []
    for places in _halves(builder, builder.and_(cases, VECTOR(_SHUFFLED - 1))):
        found = table
        for lane in map(INT, range(_SHUFFLED)):
            entry = builder.extract_element(table, builder.extract_element(places, lane))
            found = builder.insert_element(found, entry, lane)
        halves.append(found)
    return builder.shuffle_vector(*halves, RANKS)

"""Named fields that Python and compiled code share, passed as a single pointer.

A named tuple of arrays is passed by value, seven words an array, with reference counting. That
costs more than a step of a small model. A `Struct` costs one word, and its scalars are mutable.
"""

import hashlib
import math
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, NamedTuple, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import imputils
from numba.core.typing import templates
from numba.extending import NativeValue, models, register_model, unbox
from numba.np.numpy_support import as_dtype
from numpy.typing import DTypeLike, NDArray

from mpomdp_envs.compiled.hints import LAYOUT, SCALARS, touching

_CACHE_LINE = 128
_WORD = ir.IntType(64)
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}


class ArrayOf(NamedTuple):
    """Marks an annotation as a C-contiguous array field."""

    dtype: Any
    ndim: int = 1


Bools = Annotated[NDArray[np.bool_], ArrayOf(np.bool_)]
Ints = Annotated[NDArray[np.int32], ArrayOf(np.int32)]
Longs = Annotated[NDArray[np.int64], ArrayOf(np.int64)]
Floats = Annotated[NDArray[np.float64], ArrayOf(np.float64)]
BoolMatrix = Annotated[NDArray[np.bool_], ArrayOf(np.bool_, 2)]
IntMatrix = Annotated[NDArray[np.int32], ArrayOf(np.int32, 2)]
LongMatrix = Annotated[NDArray[np.int64], ArrayOf(np.int64, 2)]
FloatMatrix = Annotated[NDArray[np.float64], ArrayOf(np.float64, 2)]
IntCube = Annotated[NDArray[np.int32], ArrayOf(np.int32, 3)]
LongCube = Annotated[NDArray[np.int64], ArrayOf(np.int64, 3)]
FloatCube = Annotated[NDArray[np.float64], ArrayOf(np.float64, 3)]


def scratch(shape: int | tuple[int, ...], dtype: DTypeLike = np.int32) -> NDArray[Any]:
    """Zeros that share no cache line with another array, so that threads do not slow each other."""
    size = (shape if isinstance(shape, int) else math.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 2 * _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


class StructType(types.Type):
    """Numba's view of a `Struct` class: each field's type and its offset in words."""

    def __init__(self, label: str, fields: dict[str, tuple[Any, int]]) -> None:
        self.fields = fields
        # The layout is in the name, which keys the disk cache.
        layout = hashlib.sha256(str(fields).encode()).hexdigest()[:12]
        super().__init__(f"{label}_{layout}")


class Struct:
    """Named fields that kernels read, such as a model's `params`. Subclass it and annotate them:

        class Plant(Struct):
            wear_chance: float
            cost: Floats

        params = Plant(wear_chance=0.1, cost=[0, 0.5, 15])

    A field is an `int`, a `float`, a `bool`, another `Struct`, or an array: `Ints` (int32) and
    `Floats` (float64) have one axis, and `IntMatrix`, `FloatMatrix` and `BoolMatrix` two. Lists
    are converted. Scalars that are not given are zero, and arrays empty. Compiled code can assign
    scalars and array entries, but a model's kernels must leave `params` as it is.
    """

    _numba_type_: ClassVar[StructType]
    _kinds: ClassVar[dict[str, tuple[Any, int]]]
    _n_words: ClassVar[int]

    def __init_subclass__(cls) -> None:
        cls._kinds, fields, offset = {}, {}, 0
        for name, hint in get_type_hints(cls, include_extras=True).items():
            if name.startswith("_"):
                continue
            kind = getattr(hint, "__metadata__", (hint,))[0]
            numba_type, width = _layout_of(kind, f"{cls.__name__}.{name}")
            cls._kinds[name] = (kind, offset)
            fields[name] = (numba_type, offset)
            offset += width
        for name, (kind, position) in cls._kinds.items():
            if name in cls.__dict__:
                raise TypeError(f"{cls.__name__}.{name} has a default; pass its value instead")
            if kind in _SCALARS:
                setattr(cls, name, _scalar_property(kind, position))
        cls._n_words = offset
        cls._numba_type_ = StructType(cls.__name__, fields)

    def __init__(self, **values: Any) -> None:
        words = scratch(max(self._n_words, 1), np.int64)
        self._integers = words.data
        self._reals = words.view(np.float64).data
        self._address = words.ctypes.data
        for name, (kind, _) in self._kinds.items():
            if name in values:
                setattr(self, name, values.pop(name))
            elif isinstance(kind, ArrayOf):
                setattr(self, name, np.zeros((0,) * kind.ndim, kind.dtype))
            elif kind not in _SCALARS:
                raise TypeError(f"{type(self).__name__} needs a value for {name!r}")
        if values:
            raise TypeError(
                f"{type(self).__name__} has no field {next(iter(values))!r}; "
                f"its fields are {', '.join(self._kinds)}"
            )

    def __setattr__(self, name: str, value: Any) -> None:
        kind, offset = self._kinds.get(name, (int, 0))
        if isinstance(kind, ArrayOf):
            value = _conform(value, kind, f"{type(self).__name__}.{name}")
            for position, word in enumerate((value.ctypes.data, *value.shape), offset):
                self._integers[position] = word
        elif kind not in _SCALARS:
            if not isinstance(value, kind):
                raise TypeError(f"{type(self).__name__}.{name} must be a {kind.__name__}")
            self._integers[offset] = value._address
        # Holding the array or struct as an attribute keeps its memory alive.
        object.__setattr__(self, name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), {name: getattr(self, name) for name in self._kinds})


def _rebuild(cls: type[Struct], values: dict[str, Any]) -> Struct:
    struct = cls.__new__(cls)
    Struct.__init__(struct, **values)
    return struct


def numba_type_of(hint: Any) -> Any:
    """For any annotation that a field may have."""
    return _layout_of(getattr(hint, "__metadata__", (hint,))[0], "an argument")[0]


def _layout_of(kind: Any, label: str) -> tuple[Any, int]:
    if isinstance(kind, ArrayOf):
        return types.Array(numba.from_dtype(np.dtype(kind.dtype)), kind.ndim, "C"), 1 + kind.ndim
    if kind in _SCALARS:
        return _SCALARS[kind], 1
    if isinstance(kind, type) and issubclass(kind, Struct):
        return kind._numba_type_, 1
    raise TypeError(
        f"{label} is annotated {kind!r}; a field is int, float, bool, Ints, Floats, "
        "IntMatrix, FloatMatrix, BoolMatrix or a Struct"
    )


def _conform(value: Any, kind: ArrayOf, label: str) -> NDArray[Any]:
    array = np.asarray(value)
    if array.ndim != kind.ndim:
        raise ValueError(f"{label} needs {kind.ndim} dimensions, not shape {array.shape}")
    if array.dtype == kind.dtype and array.flags.c_contiguous and array.flags.writeable:
        return array
    converted = array.astype(kind.dtype, order="C")
    if converted.dtype.kind in "ib" and not np.array_equal(converted, array):
        raise ValueError(f"{label} holds values that are not {converted.dtype}")
    return converted


def _scalar_property(kind: Callable[[Any], Any], offset: int) -> property:
    memory = "_reals" if kind is float else "_integers"

    def read(struct: Struct) -> Any:
        return kind(getattr(struct, memory)[offset])

    def write(struct: Struct, value: Any) -> None:
        getattr(struct, memory)[offset] = bool(value) if kind is bool else value

    return property(read, write)


@register_model(StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, struct_type: StructType) -> None:
        super().__init__(manager, struct_type, _WORD.as_pointer())


@templates.infer_getattr
class _FieldTyping(templates.AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct_type: StructType, name: str) -> Any:
        return struct_type.fields.get(name, (None,))[0]


@unbox(StructType)
def _unbox(struct_type: StructType, struct: Any, call: Any) -> NativeValue:
    address = call.pyapi.object_getattr_string(struct, "_address")
    pointer = call.pyapi.long_as_voidptr(address)
    call.pyapi.decref(address)
    return NativeValue(call.builder.bitcast(pointer, _WORD.as_pointer()))


def _word(builder: Any, struct: Any, offset: int, content: Any = _WORD) -> Any:
    return builder.bitcast(builder.gep(struct, [_WORD(offset)]), content.as_pointer())


@imputils.lower_getattr_generic(StructType)
def _read_field(context: Any, builder: Any, struct_type: StructType, struct: Any, name: str) -> Any:
    field, offset = struct_type.fields[name]
    if not isinstance(field, types.Array):
        stored = builder.load(_word(builder, struct, offset, context.get_data_type(field)))
        touching(LAYOUT if isinstance(field, StructType) else SCALARS, stored)
        return context.data_model_manager[field].from_data(builder, stored)
    model = context.data_model_manager[field]
    array, place = model.get_value_type()(None), model.get_field_position  # It owns no memory.
    data = builder.load(_word(builder, struct, offset, array.type.elements[place("data")]))
    touching(LAYOUT, data)
    itemsize = _WORD(as_dtype(field.dtype).itemsize)
    count, stride = _WORD(1), itemsize
    for axis in reversed(range(field.ndim)):
        extent = touching(LAYOUT, builder.load(_word(builder, struct, offset + 1 + axis)))
        array = builder.insert_value(array, extent, [place("shape"), axis])
        array = builder.insert_value(array, stride, [place("strides"), axis])
        count, stride = builder.mul(count, extent, flags=["nsw"]), builder.mul(stride, extent)
    for member, value in (("data", data), ("itemsize", itemsize), ("nitems", count)):
        array = builder.insert_value(array, value, place(member))
    return array


@imputils.lower_setattr_generic(StructType)
def _write_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    struct_type, given = signature.args
    field, offset = struct_type.fields[name]
    if field not in _SCALARS.values():
        raise numba.TypingError(f"compiled code can assign only scalar fields, not {name!r}")
    value = context.cast(builder, arguments[1], given, field)
    stored = context.data_model_manager[field].as_data(builder, value)
    touching(SCALARS, builder.store(stored, _word(builder, arguments[0], offset, stored.type)))

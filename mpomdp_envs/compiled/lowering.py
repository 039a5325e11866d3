"""Numba's lowering, with short cuts for what library code does most.

Numba's way of indexing suits any array and any index, and takes some fifty instructions that LLVM
then has to remove. The machine code comes out the same, but much sooner.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import lowering, typed_passes
from numba.core.compiler_machinery import register_pass
from numba.core.ir import SetAttr
from numba.np.arrayobj import load_item, store_item

from mpomdp_envs.compiled.hints import ENTRIES, hint_loop, touching


class _Lower(lowering.Lower):
    def post_block(self, block: Any) -> None:
        """Most of our loops are short: copies of their bodies cost compiling and save nothing."""
        super().post_block(block)
        label = next(label for label, each in self.blocks.items() if each is block)
        if any(target <= label for target in block.terminator.get_targets()):
            once = "llvm.loop.interleave.count", ir.IntType(32)(1)
            hint_loop(self.builder.block.terminator, ("llvm.loop.unroll.runtime.disable",), once)

    def delvar(self, name: str) -> None:
        if self.context.enable_nrt:  # Without references to count, there is nothing to do.
            super().delvar(name)

    def lower_expr(self, result: Any, expression: Any) -> Any:
        if expression.op in ("getitem", "static_getitem"):
            index = getattr(expression, "index_var" if "static" in expression.op else "index")
            if (address := self._address(expression.value, index)) is not None:
                array = self.typeof(expression.value.name)
                entry = load_item(self.context, self.builder, array, address)
                self._mark_last(ir.LoadInstr, address)
                return self.context.cast(self.builder, entry, array.dtype, result)
        return super().lower_expr(result, expression)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        array, given = self.typeof(target.name), self.typeof(value.name)
        is_number = isinstance(given, types.Number | types.Boolean)
        if not is_number or (address := self._address(target, index)) is None:
            return super().lower_setitem(target, index, value, signature)
        entry = self.context.cast(self.builder, self.loadvar(value.name), given, array.dtype)
        store_item(self.context, self.builder, array, entry, address)
        return self._mark_last(ir.StoreInstr, address)

    def lower_inst(self, statement: Any) -> None:
        super().lower_inst(statement)
        if isinstance(statement, SetAttr) and isinstance(
            self.typeof(statement.target.name), types.Record
        ):
            last = self.builder.block.instructions[-1]
            if isinstance(last, ir.StoreInstr):  # Every record is an array's entry.
                touching(ENTRIES, last)

    def _mark_last(self, kind: Any, address: Any) -> None:
        for instruction in self.builder.block.instructions[-3:]:
            if isinstance(instruction, kind) and instruction.operands[-1] is address:
                touching(ENTRIES, instruction)

    def _address(self, array: Any, index: Any) -> Any:
        """Of one entry of a contiguous array; None for any other kind of indexing."""
        kind, builder = self.typeof(array.name), self.builder
        if index is None or type(kind) is not types.Array or kind.layout != "C":
            return None
        given = self.typeof(index.name)
        axes = list(given) if isinstance(given, types.BaseTuple) else [given]
        is_entry = len(axes) == kind.ndim and all(isinstance(each, types.Integer) for each in axes)
        if not is_entry or self.context.enable_boundscheck:
            return None
        fields, value = self.context.data_model_manager[kind], self.loadvar(array.name)
        indices, offset = self.loadvar(index.name), None
        for axis, axis_kind in enumerate(axes):
            place = indices if axis_kind is given else builder.extract_value(indices, axis)
            place = self.context.cast(builder, place, axis_kind, types.intp)
            if axis or axis_kind.signed:
                extent = builder.extract_value(value, [fields.get_field_position("shape"), axis])
            if axis_kind.signed:
                from_the_end = builder.icmp_signed("<", place, ir.Constant(place.type, 0))
                place = builder.select(from_the_end, builder.add(place, extent), place)
            offset = builder.add(builder.mul(offset, extent), place) if axis else place
        return builder.gep(fields.get(builder, value, "data"), [offset])


@register_pass(mutates_CFG=True, analysis_only=False)
class ShortLowering(typed_passes.NativeLowering):
    _name = "short_lowering"
    lowering_class = _Lower

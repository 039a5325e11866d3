"""Telling LLVM what it cannot work out."""

from typing import Any

from llvmlite import ir

# Three kinds of memory that never overlap.
ENTRIES = "arrays' entries"
SCALARS = "structs' scalars"
LAYOUT = "structs' addresses and shapes"


def touching(memory: str, access: Any) -> Any:
    """Mark a load or store, so that a loop need not read a struct again after each write."""
    module = access.parent.module
    offset = ir.IntType(64)(0)
    kind = module.add_metadata([memory, module.add_metadata(["mpomdp"]), offset])
    access.set_metadata("tbaa", module.add_metadata([kind, kind, offset]))
    return access


def hint_loop(branch: Any, *hints: tuple[Any, ...]) -> None:
    """Say how to treat the loop that this branch closes."""
    module = branch.parent.module
    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, *(module.add_metadata(list(hint)) for hint in hints))
    branch.set_metadata("llvm.loop", loop)

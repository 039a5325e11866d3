"""Refusing a loop of `lanes` that would do once a turn what its text does once for each index."""

from collections.abc import Iterator
from typing import Any

from numba import types
from numba.core import analysis, errors, ir, rewrites

from mpomdp_envs.compiled import lanes
from mpomdp_envs.compiled.lane_values import INDICES, LOOP
from mpomdp_envs.compiled.rng import Rng

_WRITES = (ir.SetItem, ir.StaticSetItem, ir.SetAttr)


@rewrites.register_rewrite("after-inference")
class _Check(rewrites.Rewrite):
    """Numba shows it each block of each function that it compiles. It rewrites nothing."""

    def match(self, function: Any, block: Any, type_of: Any, calls: Any) -> bool:
        turns = block.find_exprs("iternext")
        if any(type_of[turn.value.name] == LOOP for turn in turns):
            for mistake, statement in _mistakes(function, block, type_of):
                raise errors.TypingError(f"a loop of lanes.over {mistake}", loc=statement.loc)
        return False


def _mistakes(function: Any, head: Any, type_of: Any) -> Iterator[tuple[str, Any]]:
    blocks, graph = function.blocks, analysis.compute_cfg_from_blocks(function.blocks)
    loops = [loop for loop in graph.loops().values() if blocks[loop.header] is head]
    if not loops or len(loops[0].exits) > 1:
        yield "cannot be left early", head
    body = [statement for label in loops[0].body for statement in blocks[label].body]
    for statement in body:
        if isinstance(statement, _WRITES) and not _is_at_the_index(statement, type_of):
            yield "can write only at its own index", statement
        used = (type_of.get(variable.name) for variable in statement.list_vars())
        if Rng._numba_type_ in used:
            yield "can draw only by the `flip` of lanes.coins, made before the loop", statement

    sources: dict[str, list[Any]] = {}
    for statement in body:
        if isinstance(statement, ir.Assign):
            sources.setdefault(statement.target.name, []).append(statement.value)
    uses = analysis.compute_use_defs(blocks)
    live = analysis.compute_live_map(graph, blocks, uses.usemap, uses.defmap)
    after = set().union(*(live[label] for label in loops[0].exits))
    for name in sorted((live[loops[0].header] | after) & sources.keys()):
        if not _adds_totals(name, sources, type_of, set()):
            yield "can hand a value on only as `value += lanes.total(...)`", head


def _is_at_the_index(statement: Any, type_of: Any) -> bool:
    index = type_of[statement.index.name] if isinstance(statement, ir.SetItem) else None
    return bool((index[0] if isinstance(index, types.BaseTuple) else index) == INDICES)


def _adds_totals(name: str, sources: Any, type_of: Any, seen: set[str]) -> bool:
    """Whether the loop only ever sets `name` to its old value, plus or minus totals."""
    if name in seen:
        return True
    seen.add(name)
    for source in sources.get(name, [None]):
        if isinstance(source, ir.Expr) and source.op in ("binop", "inplace_binop"):
            adds = source.fn.__name__ in ("add", "iadd", "sub", "isub")
            if not adds or not all(
                _is_total(each, type_of) for each in sources.get(source.rhs.name, [None])
            ):
                return False
            source = source.lhs
        if not isinstance(source, ir.Var) or not _adds_totals(source.name, sources, type_of, seen):
            return False
    return True


def _is_total(source: Any, type_of: Any) -> bool:
    is_call = isinstance(source, ir.Expr) and source.op == "call"
    return is_call and getattr(type_of[source.func.name], "typing_key", None) is lanes.total

"""The built-in problems' options, read from their source so that help does not wait for Numba."""

import ast
import importlib.util
from pathlib import Path
from typing import Any


def option_flags() -> dict[str, tuple[bool, str]]:
    """By option: whether it is a switch, and its help, with the problems that have it."""
    declared = declared_options()
    flags = {}
    for name in dict.fromkeys(name for options in declared.values() for name in options):
        owners: dict[str, list[str]] = {}
        for problem, options in declared.items():
            if name in options:
                is_switch, text = options[name]
                owners.setdefault(text, []).append(problem)
        meanings = [
            text if len(problems) == len(declared) else f"{', '.join(problems)}: {text}"
            for text, problems in owners.items()
        ]
        flags[name] = is_switch, "; ".join(meanings)
    return flags


def declared_options() -> dict[str, dict[str, tuple[bool, str]]]:
    """By problem and option: whether it is a switch, and its help."""
    package: Any = importlib.util.find_spec("mpomdp_envs")
    folder = Path(package.origin).with_name("problems")
    nodes = [node for path in folder.glob("*.py") for node in ast.parse(path.read_bytes()).body]
    functions = {node.name: node for node in nodes if isinstance(node, ast.FunctionDef)}
    table: Any = next(
        node.value
        for node in nodes
        if isinstance(node, ast.AnnAssign) and ast.unparse(node.target) == "PROBLEMS"
    )
    return {
        name.value: dict(map(_option, functions[factory.id].args.kwonlyargs))
        for name, factory in zip(table.keys, table.values, strict=True)
    }


def _option(parameter: Any) -> tuple[str, tuple[bool, str]]:
    kind, text = parameter.annotation.slice.elts  # of Annotated[kind, "help"]
    return parameter.arg, (ast.unparse(kind) == "bool", text.value)

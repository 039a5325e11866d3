"""Optional libraries, imported on first use."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or name the extra that provides it and the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the {extra!r} extra ({error}). "
            f"In the project's folder, run: pip install '.[{extra}]'"
        ) from error

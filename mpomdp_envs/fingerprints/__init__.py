"""Digests of code as it is now in this process, which keep caches and results from going stale."""

from typing import TYPE_CHECKING, Any

from mpomdp_envs.fingerprints.walk import Walk

if TYPE_CHECKING:
    from mpomdp_envs.model import Model

__all__ = ["code_fingerprint", "model_fingerprint"]


def code_fingerprint(obj: Any) -> str:
    """A hex digest of a function, class, kernel, partial or instance, and of all that it reaches.

    Users' code counts by its bytecode, defaults, closure and the globals that it reads; instances
    by what pickle would keep of them; installed libraries by name and version; our own packages by
    their source. Comments, line numbers, locations and hash seeds do not count, nor do files that
    the code opens, nor counters and lists that it only adds to. If anything reached cannot be
    read, no two calls give the same digest.
    """
    return Walk().fingerprint(obj)


def model_fingerprint(model: "Model") -> str:
    """A hex digest of all that decides how `model` behaves: fields, parameters and code."""
    return code_fingerprint(model)

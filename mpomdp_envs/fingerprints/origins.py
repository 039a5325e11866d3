"""Whose code something is: a user's, an installed library's or ours."""

import functools
import hashlib
import importlib.metadata
import importlib.util
import site
import sys
import sysconfig
from pathlib import Path

OUR_PACKAGES = ("mpomdp_envs", "mpomdp_agents")
_LIBRARY_FOLDERS = {
    Path(folder).resolve()
    for folder in (
        *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )
}


def release_of(module: str | None) -> str | None:
    """What stands for all the code of the package that holds `module`, or None for a user's."""
    package = str(module).partition(".")[0]
    if package in ("__main__", "__mp_main__"):
        return None
    return _release(package, getattr(sys.modules.get(package), "__file__", None))


@functools.cache
def _release(package: str, file: str | None) -> str | None:
    places = [Path(place).resolve() for place in ([file] if file else _places(package))]
    if package in OUR_PACKAGES:
        sources = sorted(places[0].parent.rglob("*.py"))
        return hashlib.sha256(b"\0".join(path.read_bytes() for path in sources)).hexdigest()
    if package in sys.stdlib_module_names and not places:
        return "python"
    if not places or not all(_LIBRARY_FOLDERS.intersection(place.parents) for place in places):
        return None
    return "python" if package in sys.stdlib_module_names else _version(package)


def _places(package: str) -> list[str]:
    """Where a package is, without importing it."""
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    return [str(spec.origin)] if spec.has_location else list(spec.submodule_search_locations or ())


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:  # It is distributed under another name.
        names = importlib.metadata.packages_distributions().get(package, ())
        return " ".join(sorted(map(importlib.metadata.version, names)))

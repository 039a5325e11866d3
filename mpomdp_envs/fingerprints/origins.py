"""Whose code something is: a user's, an installed library's or ours."""

import functools
import hashlib
import importlib.metadata
import importlib.util
import site
import sys
import sysconfig
from pathlib import Path
from types import FunctionType

_OUR_PACKAGES = ("mpomdp_envs", "mpomdp_agents")
_LIBRARY_FOLDERS = {
    Path(folder).resolve()
    for folder in (
        *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )
}


def is_ours(module: str | None) -> bool:
    return str(module).partition(".")[0] in _OUR_PACKAGES


def is_users(function: FunctionType) -> bool:
    """Its file counts as well as its module's name, which may also be that of a library."""
    module, file = function.__globals__.get("__name__"), function.__code__.co_filename
    if release_of(module) is None:
        return True
    return not (is_ours(module) or file.startswith("<frozen") or _is_installed(file))


@functools.cache
def _is_installed(place: str) -> bool:
    return not _LIBRARY_FOLDERS.isdisjoint(Path(place).resolve().parents)


def release_of(module: str | None) -> str | None:
    """What stands for all the code of the package that holds `module`, or None for a user's."""
    package = str(module).partition(".")[0]
    if package in ("__main__", "__mp_main__"):
        return None
    return _release(package, getattr(sys.modules.get(package), "__file__", None))


@functools.cache
def _release(package: str, file: str | None) -> str | None:
    places = [file] if file else _places(package)
    if package in _OUR_PACKAGES:
        sources = sorted(Path(places[0]).parent.rglob("*.py"))
        return hashlib.sha256(b"\0".join(path.read_bytes() for path in sources)).hexdigest()
    if package in sys.stdlib_module_names and not places:
        return "python"
    if not places or not all(map(_is_installed, places)):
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
        found = [importlib.metadata.distribution(package)]
    except importlib.metadata.PackageNotFoundError:  # It is distributed under another name.
        names = importlib.metadata.packages_distributions().get(package, ())
        found = [importlib.metadata.distribution(name) for name in sorted(names)]
    # One that was installed from a folder or a repository changes without a new version.
    files = [each.read_text("RECORD") for each in found if each.read_text("direct_url.json")]
    return hashlib.sha256(repr(([each.version for each in found], files)).encode()).hexdigest()

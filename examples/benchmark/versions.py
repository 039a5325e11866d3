"""Running one measurement in this checkout and in release 0.2.0, which comes from git history."""

import contextlib
import importlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import timing

CHECKOUT = Path(__file__).resolve().parents[2]
RELEASE = "88f4873"
# A process's peak memory starts at its parent's, so it needs a small parent.
LAUNCH = """
import os, subprocess, sys
child = subprocess.Popen([sys.executable, *sys.argv[1:]], stdout=sys.stderr)
_, status, usage = os.wait4(child.pid, 0)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
sys.exit(status != 0)
"""


class Version:
    """The packages in a folder, for processes to import. `scratch` is a folder of its own."""

    def __init__(self, packages: Path, scratch: Path) -> None:
        self.packages, self.scratch = packages, scratch
        self.worker: subprocess.Popen[str] | None = None

    def start(self, *words: str, cache: str | None = None, **streams: Any) -> Any:
        variables = os.environ | {"PYTHONPATH": str(self.packages)}
        variables |= {"MPOMDP_CACHE_DIR": cache} if cache else {}
        variables.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
        command = [sys.executable, *words]
        return subprocess.Popen(command, cwd=self.scratch, env=variables, text=True, **streams)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The result of a module's function, in a process that lasts. Values travel as JSON."""
        if self.worker is None:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            self.worker = self.start(__file__, str(self.packages), **pipes)
        request = [timing.SHORT, function.__module__, function.__name__, arguments]
        print(json.dumps(request), file=self.worker.stdin, flush=True)
        if not (answer := self.worker.stdout.readline()):
            raise RuntimeError(f"{function.__name__} failed, with the packages in {self.packages}")
        return json.loads(answer)

    def run(self, *words: str, cache: str | None = None) -> tuple[float, float]:
        """Python with these arguments: its CPU seconds, and on Linux its peak megabytes."""
        with tempfile.TemporaryFile("w+") as errors:
            streams = {"stdout": subprocess.PIPE, "stderr": errors}
            launcher = self.start("-c", LAUNCH, *words, cache=cache, **streams)
            figures = launcher.communicate()[0]
            if launcher.returncode:
                errors.seek(0)
                raise RuntimeError(f"with the packages in {self.packages}:\n{errors.read()}")
        seconds, kilobytes = map(float, figures.split())
        return seconds, kilobytes / 1000


class Comparison(NamedTuple):
    """A row of the `release` section."""

    title: str
    target: float  # times faster than the release. A row with 1 guards against getting slower.
    seconds: Callable[[Version], float]  # one measurement
    most_repeats: int = 100
    warm_up: bool = True


@contextlib.contextmanager
def release_and_checkout() -> Iterator[tuple[Version, Version]]:
    try:
        archive = subprocess.run(
            ["git", "-C", CHECKOUT, "archive", RELEASE], capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        sys.exit(f"comparing with the release needs git, and a clone with the commit {RELEASE}")
    with tempfile.TemporaryDirectory() as folder:
        release, *scratch = (Path(tempfile.mkdtemp(dir=folder)) for _ in range(3))
        subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)
        old, new = map(Version, (release, CHECKOUT), scratch)
        try:
            yield old, new
        finally:
            for worker in filter(None, (old.worker, new.worker)):
                worker.communicate()


def _serve(packages: str) -> None:
    origin = Path(importlib.import_module("mpomdp_envs").__file__).resolve()
    if not origin.is_relative_to(Path(packages).resolve()):
        sys.exit(f"expected the packages in {packages}, but imported {origin}")
    for request in sys.stdin:
        timing.SHORT, module, name, arguments = json.loads(request)
        with contextlib.redirect_stdout(sys.stderr):
            answer = getattr(importlib.import_module(module), name)(*arguments)
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    _serve(sys.argv[1])

"""The disk cache of compiled code, exercised in fresh processes on a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mpomdp_envs

CALLEE = """
from mpomdp_envs.compiled.functions import compiled

@compiled
def inner(x):
    return x + {}
"""
CALLER = """
from mpomdp_envs.callee import inner
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.constants import FACTOR

@compiled
def outer(x):
    return FACTOR * inner(x)
"""
SCRIPT = """
import logging, sys
logging.basicConfig(stream=sys.stdout, level=logging.INFO, format="%(message)s")
from mpomdp_envs.caller import outer
print(outer(1))
"""
COMPILING = "compiling mpomdp_envs.caller.outer\n"


class Installation:
    """Only the package's compiler, plus a function whose callee lives in another file."""

    def __init__(self, folder):
        self.package, self.cache = folder / "mpomdp_envs", folder / "cache"
        for part in ("compiled", "fingerprints"):
            shutil.copytree(Path(mpomdp_envs.__file__).parent / part, self.package / part)
        self.write(__init__="", callee=CALLEE.format(1), caller=CALLER, constants="FACTOR = 10")

    def write(self, **modules):
        for name, source in modules.items():
            (self.package / f"{name}.py").write_text(source)

    def start(self):
        return subprocess.Popen(
            [sys.executable, "-B", "-c", SCRIPT],
            cwd=self.package.parent,
            env={**os.environ, "MPOMDP_CACHE_DIR": str(self.cache)},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def run(self):
        return self.start().communicate()[0]


@pytest.fixture
def installation(tmp_path):
    return Installation(tmp_path)


def test_workers_share_a_cold_cache_and_then_compile_nothing(installation):
    workers = [installation.start() for _ in range(3)]
    printed = [worker.communicate()[0] for worker in workers]
    assert set(printed) <= {COMPILING + "20\n", "20\n"}
    assert len(list(installation.cache.iterdir())) == 1
    assert installation.run() == "20\n"


def test_stale_or_damaged_files_are_never_used(installation):
    assert installation.run() == COMPILING + "20\n"
    (stored,) = installation.cache.iterdir()
    stored.write_bytes(stored.read_bytes()[:-100])
    assert installation.run() == COMPILING + "20\n"
    assert installation.run() == "20\n"
    installation.write(callee=CALLEE.format(2))
    assert installation.run() == COMPILING + "30\n"
    installation.write(constants="FACTOR = 100")
    assert installation.run() == COMPILING + "300\n"


INDIRECT = """
from mpomdp_envs import callee
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.constants import TABLE, offset

@compiled
def outer(x):
    return TABLE[0] * callee.inner(x) + offset()
"""
CONSTANTS = """
import numpy
from numba import extending, types

TABLE = numpy.array([{}])

@extending.intrinsic
def offset(typing_context):
    return types.int64(), lambda context, *_: context.get_constant(types.int64, {})
"""


def test_modules_attributes_arrays_and_intrinsics_count_too(installation):
    installation.write(caller=INDIRECT, constants=CONSTANTS.format(10, 0))
    assert installation.run() == COMPILING + "20\n"
    installation.write(callee=CALLEE.format(2))
    assert installation.run() == COMPILING + "30\n"
    installation.write(constants=CONSTANTS.format(10, 5))
    assert installation.run() == COMPILING + "35\n"
    installation.write(constants=CONSTANTS.format("__import__('mpomdp_envs').SCALE", 5))
    for scale in (1, 2):
        installation.write(__init__=f"SCALE = {scale}")
        assert installation.run() == f"{COMPILING}{3 * scale + 5}\n"


def test_a_location_that_cannot_be_written_only_costs_a_compilation(installation):
    # Permissions do not stop root, but nobody can make a folder inside a file.
    installation.cache = installation.package / "constants.py" / "cache"
    assert installation.run() == COMPILING + "20\n"

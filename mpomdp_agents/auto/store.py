"""Preparing once for a model: results are kept in memory, and on disk for other processes.

A stored preparation is used only if the model has the same fingerprint, behaves the same in a
sample of episodes, and replays the stored policy's own episodes. Otherwise it is made again.
"""

import contextlib
import hashlib
import logging
import multiprocessing
import os
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import filelock
import numpy as np
from tqdm.auto import tqdm

from mpomdp_agents.auto import forking, pickling
from mpomdp_agents.auto.candidates import Preparation
from mpomdp_agents.auto.effort import Effort
from mpomdp_agents.auto.learned.proposing import own_work
from mpomdp_agents.auto.preparing import (
    FULL_EFFORT,
    prepare,
    prepare_if_slow,
    share_for_speed,
    slowness_note,
)
from mpomdp_agents.auto.recordings import Recording, is_repeatable, record, replays
from mpomdp_envs.compiled.cache import cache_directory, read_checked, write_checked
from mpomdp_envs.fingerprints import code_fingerprint, model_fingerprint
from mpomdp_envs.model import Model
from mpomdp_envs.runtime.behaviour import behaviour_digest

_KEPT_IN_MEMORY = 8
_KEPT_ON_DISK = 500 * 10**6  # bytes
_LOCKS = 16
_SECONDS_BEFORE_BAR = 1.0
_UNREPEATABLE = "unrepeatable"  # in place of a digest, for a model with randomness of its own
_log = logging.getLogger("mpomdp.auto")


class Preparer(NamedTuple):
    """What prepares in place of `auto`. It has to cope with a very slow model by itself."""

    name: str
    run: Callable[[Model, int, Effort, bool, int, float], Preparation]  # as `prepare`
    learns: bool = False  # whether it gets the extra work for that


class _Stored(NamedTuple):
    preparation: Preparation
    behaviour: str
    recordings: tuple[Recording, ...]

    def fits(self, model: Model, behaviour: str) -> bool:
        return self.behaviour == behaviour and replays(model, self.recordings)


_prepared: dict[str, _Stored] = {}
_unreadable: dict[int, tuple[str, object]] = {}  # Holding each keeps its id from being reused.
_preparing = threading.RLock()


def prepared_once(
    model: Model,
    max_cycles: int,
    effort: float,
    uses_terms: bool,
    seed: int = 0,
    other: Preparer | None = None,
    threads: int = 1,
) -> Preparation:
    preparer = other or Preparer("auto", prepare, learns=True)
    # Forks must not share what cannot be read, such as a connection to a simulator.
    may_fork = threads > 1 and model_fingerprint(model) == model_fingerprint(model)
    processes = forking.usable_processes(threads) if may_fork else 1

    def current_key() -> str:
        """A model that keeps results of its own has another key once it has run."""
        parts = _identity(model), code_fingerprint(preparer.run), np.__version__
        options = max_cycles, effort, uses_terms, seed, processes
        return hashlib.sha256(repr((parts, options)).encode()).hexdigest()

    with _preparing:
        key = current_key()
        stored = _prepared.get(key)
        # What a very slow model gets is not stored: checking it would take as long as making it.
        may_skip = stored is None and other is None
        if may_skip and (slow := prepare_if_slow(model, max_cycles, effort * FULL_EFFORT)):
            return slow
        behaviour = behaviour_digest(model, max_cycles)
        if stored is None or not stored.fits(model, behaviour):
            if not is_repeatable(model, max_cycles):
                behaviour = _UNREPEATABLE
            if stored is None or behaviour != _UNREPEATABLE or stored.behaviour != behaviour:
                job = _Job(model, max_cycles, effort, uses_terms, seed, behaviour, preparer)
                # Each fork would repeat the same draws of a model's own randomness.
                with forking.using(1 if behaviour == _UNREPEATABLE else processes):
                    stored = job.load_or_prepare(key, current_key)
                method = stored.preparation.chosen.name
                _log.info("%s's method for %r is %r", preparer.name, model.name, method)
        for name in (key, current_key()):
            _prepared.pop(name, None)
            _prepared[name] = stored
        for old in list(_prepared)[:-_KEPT_IN_MEMORY]:
            del _prepared[old]
        return stored.preparation


def _identity(model: Model) -> object:
    """Where a Python model holds something unreadable, such as a connection, that object counts."""
    digest, source = model_fingerprint(model), getattr(model, "source", None)
    if source is None or digest == model_fingerprint(model):
        return digest
    parts = {**vars(model), "source": type(source), **vars(source)}
    for name, value in parts.items():
        parts[name] = code_fingerprint(value)
        if name in vars(source) and parts[name] != code_fingerprint(value):
            parts[name] = _unreadable.setdefault(id(value), (uuid.uuid4().hex, value))[0]
    return parts


class _Job(NamedTuple):
    model: Model
    max_cycles: int
    effort: float
    uses_terms: bool
    seed: int
    behaviour: str
    preparer: Preparer

    def load_or_prepare(self, key: str, current_key: Callable[[], str]) -> _Stored:
        if self.behaviour == _UNREPEATABLE:
            return _Stored(self._prepare(), self.behaviour, ())
        folder = cache_directory() / "prepared"
        with _locked(folder / f"{int(key[:8], 16) % _LOCKS}.lock"):
            if (stored := self._load(self._path(folder, key))) is not None:
                return stored
            preparation = self._prepare()
            recordings = record(self.model, self.max_cycles, preparation)
            if not replays(self.model, recordings):  # As when its states equal nothing, like NaN.
                return _Stored(preparation, self.behaviour, ())
            stored = _Stored(preparation, self.behaviour, recordings)
            with contextlib.suppress(Exception):  # A Python model's states may be anything.
                data = pickling.dumps(stored)
                for name in {key, current_key()}:
                    write_checked(self._path(folder, name), data)
            _prune(folder)
            return stored

    def _path(self, folder: Path, key: str) -> Path:
        return folder / f"{key}-{self.behaviour[:16]}.bin"

    def _load(self, path: Path) -> _Stored | None:
        """Whatever is wrong with the file only costs a new preparation."""
        try:
            if (data := read_checked(path)) is None:
                return None
            sample = record(self.model, self.max_cycles)
            stored: _Stored = pickling.loads(data, self.model, sample)
            if not stored.fits(self.model, self.behaviour):
                return None
        except Exception as error:
            _log.info("auto prepares again, as it cannot read %s: %r", path, error)
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return stored

    def _prepare(self) -> Preparation:
        model, work, (name, run, learns) = self.model, self.effort * FULL_EFFORT, self.preparer
        share = share_for_speed(model, work) or 1 / 64
        extra = self.effort * own_work(model.bind()) * learns
        with _progress(name, model, share * work + extra) as report:
            effort = Effort(share * work, report)
            made = run(model, self.max_cycles, effort, self.uses_terms, self.seed, extra)
        if share == 1:
            return made
        note = f"Preparing did 1/{1 / share:.0f} of its usual work, as {slowness_note(model)}."
        return made._replace(reasons=(*made.reasons, "", note))


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """So that workers wait for one of them to prepare. Trouble with the disk only costs time."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(path))
        yield


def _prune(folder: Path) -> None:
    """Keep the files that were used last, and always the very last."""
    with contextlib.suppress(OSError):
        files = sorted(folder.glob("*.bin"), key=os.path.getmtime, reverse=True)
        for file, total in zip(
            files[1:], np.cumsum(list(map(os.path.getsize, files[1:]))), strict=True
        ):
            if total > _KEPT_ON_DISK:
                file.unlink()


def _is_main() -> bool:
    return multiprocessing.current_process().name == "MainProcess"


@contextlib.contextmanager
def _progress(name: str, model: Model, total: float) -> Iterator[Callable[[float], object]]:
    watched = (hasattr(sys.stderr, "isatty") and sys.stderr.isatty()) or "ipykernel" in sys.modules
    with tqdm(
        total=total,
        desc=f"{name} is preparing for {model.name!r}",
        bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}",
        disable=not _is_main(),
        delay=_SECONDS_BEFORE_BAR,
        miniters=0,
        mininterval=0.2 if watched else 5,  # A log file keeps every redraw.
        leave=False,
    ) as bar:
        yield lambda work: bar.update(min(work, 0.999 * total - bar.n))

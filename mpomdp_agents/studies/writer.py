"""Adding to a result file, so that no finished episode is lost."""

import contextlib
import json
import logging
import os
import time
from pathlib import Path
from typing import Any

import filelock

from mpomdp_agents.studies.lines import Line, Parser, Record
from mpomdp_agents.studies.records import Reader, read_results
from mpomdp_agents.studies.runs import Run, gather

_SYNC_SECONDS = 1.0
_log = logging.getLogger("mpomdp.study")


class ResultWriter:
    """The only writer of a result file, for as long as it is open.

    `runs` are what the file held at first. A new file is made when its first line is added.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._name = os.fspath(path)
        self._path = Path(path).absolute()
        if (target := self._path.resolve()).exists() and not target.is_file():
            raise ValueError(f"{path} is not a regular file")
        if not target.parent.is_dir():
            raise ValueError(f"cannot write {path}: there is no folder {target.parent}")
        self._file: Any = None
        self._written: list[bytes] = []
        self._state: tuple[int, ...] | None = None  # of the file, as we left it
        self._synced = time.monotonic()
        with contextlib.ExitStack() as stack:
            # The system releases this lock when its holder dies, however it dies.
            lock = filelock.FileLock(target.with_name(f".{target.name}.lock"), timeout=0)
            try:
                stack.enter_context(lock)
            except filelock.Timeout:
                raise ValueError(f"another run is writing to {path}") from None
            stack.callback(self._close_file)
            self.runs = self._open() if target.exists() else []
            self._resources = stack.pop_all()

    @property
    def records(self) -> list[Record]:
        return read_results(self._path).records if self._path.exists() else []

    def close(self) -> None:
        with self._resources:
            if self._written:
                self._follow()

    def append(self, record: Record) -> None:
        self._follow()
        text = json.dumps(record).encode() + b"\n"
        self._write(text)
        self._written.append(text)
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def _follow(self) -> None:
        """An editor saves a new file in place of the old, without the lines added meanwhile."""
        with contextlib.suppress(FileNotFoundError):
            if _state_of(self._path.stat()) == self._state:
                return
        held = {_identity(line) for run in self._open() for line in run.lines()}
        parser = Parser()
        lost = [text for text in self._written if _identity(parser.parse(text)) not in held]
        self._write(b"".join(lost))
        if self._written:
            _log.warning("%s changed during the run; %d lines were put back", self._name, len(lost))

    def _open(self) -> list[Run]:
        self._close_file()
        self._file = open(self._path, "a+b", buffering=0)  # noqa: SIM115
        reader = Reader(self._path)
        runs = gather([(self._name, reader.lines())])
        if reader.is_compressed:
            raise ValueError(f"{self._name} is compressed; unpack it with gunzip to add to it")
        if not reader.is_utf8:
            raise ValueError(f"{self._name} is not in UTF-8; save it as UTF-8 to add to it")
        size = self._file.seek(0, os.SEEK_END) - reader.torn_bytes
        if reader.torn_bytes:
            self._file.truncate(size)
        self._file.seek(max(size - 1, 0))
        self._write(b"" if self._file.read(1) in (b"", b"\n") else b"\n")
        return runs

    def _close_file(self) -> None:
        file, self._file, self._state = self._file, None, None
        if file is not None:
            with file:
                os.fsync(file.fileno())

    def _write(self, data: bytes) -> None:
        size = self._file.seek(0, os.SEEK_END)
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            with contextlib.suppress(OSError):
                self._file.truncate(size)
            cause = f"{error.strerror}; the episodes in it are kept, and the same run resumes"
            raise OSError(error.errno, cause, self._name) from None
        finally:
            self._state = _state_of(os.fstat(self._file.fileno()))


def _state_of(status: os.stat_result) -> tuple[int, ...]:
    return status.st_dev, status.st_ino, status.st_size


def _identity(line: Line) -> tuple[str, type, int]:
    head, entry = line
    return head.settings.key, type(entry), entry.episode

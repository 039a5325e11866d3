"""Result files: one JSON line per finished episode. See docs/studies.md."""

import contextlib
import dataclasses
import json
import math
import os
import re
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from mpomdp_agents.studies.setups import Setup
from mpomdp_agents.studies.text import encoding_of

FORMAT = 1
Record = dict[str, Any]

_LINE_START = b'{"mpomdp_format": %d,' % FORMAT
_STATED_FORMAT = re.compile(rb'{"mpomdp_format": (\d{1,9})')
_FOREIGN = "not an mpomdp result file, in which each line is one episode as a JSON object"
_MAX_LINE = 64 * 2**20
_SYNC_SECONDS = 1.0
_NUMBER = (int, float)
_FIELDS: dict[str, tuple[type, ...]] = {
    "version": (str,),
    "label": (str,),
    "n_agents": (int,),
    "settings": (dict,),
    "episode": (int,),
    "seed": (int,),
    "return": _NUMBER,
    "undiscounted_return": _NUMBER,
    "steps": (int,),
    "terminated": (bool,),
    "seconds": _NUMBER,
    "decision_seconds": (list,),
    "simulations": (list,),
    "deprivations": (int,),
}
_SETTINGS: dict[str, tuple[type, ...]] = {
    "problem": (str,),
    "file_sha256": (str, type(None)),
    "env": (dict,),
    "planner": (str,),
    "options": (dict,),
    "planning_model": (dict,),
    "seed": (int,),
}


def settings_of(record: Record) -> Setup:
    return Setup(version=record["version"], **record["settings"])


def settings_fields(settings: Setup) -> dict[str, Any]:
    fields = dataclasses.asdict(settings)
    del fields["version"]
    return fields


class Contents(NamedTuple):
    records: list[Record]
    torn_bytes: int  # of a last line that was cut off while it was written
    is_utf8: bool


def read_results(path: str | os.PathLike[str]) -> Contents:
    """Raises ValueError unless every line, but for a torn last one, is an episode of ours."""
    records: list[Record] = []
    torn = 0
    with open(path, "rb") as file:
        encoding = encoding_of(file.peek(4))
        lines: Iterable[bytes] = iter(lambda: file.readline(_MAX_LINE), b"")
        if encoding != "utf-8-sig":
            lines = file.read().decode(encoding, "replace").encode().splitlines(keepends=True)
        for number, line in enumerate(lines, 1):
            try:
                records += _parse(line)
            except ValueError as error:
                if not _is_torn(line, after_records=bool(records)):
                    raise ValueError(f"{path}, line {number}: {error}") from None
                torn = len(line)
    return Contents(records, torn, encoding == "utf-8-sig")


def _parse(line: bytes) -> Iterator[Record]:
    for part in line.removeprefix(b"\xef\xbb\xbf").split(b"\r"):
        if not part.strip():
            continue
        try:
            record = json.loads(part.decode())
        except (ValueError, RecursionError):
            if (stated := _STATED_FORMAT.match(part)) is None:
                raise ValueError(_FOREIGN) from None
            _check_format(int(stated[1]))
            raise ValueError("this line is damaged; delete it to run its episode again") from None
        yield _checked(record)


def _is_torn(line: bytes, after_records: bool) -> bool:
    if line.endswith((b"\n", b"\r")) or len(line) >= _MAX_LINE:
        return False
    written = line.rstrip(b"\0")  # After a power cut, a file can end in zeros.
    if not written:
        return after_records
    with contextlib.suppress(ValueError, RecursionError):
        json.loads(line.decode())
        return False  # It is whole, so its content is at fault.
    return _LINE_START.startswith(written[: len(_LINE_START)])


def _checked(record: Any) -> Record:
    if not isinstance(record, dict) or "mpomdp_format" not in record:
        raise ValueError(_FOREIGN)
    _check_types(record, {"mpomdp_format": (int,)})
    _check_format(record["mpomdp_format"])
    _check_types(record, _FIELDS)
    _check_types(record["settings"], _SETTINGS)
    if unknown := record["settings"].keys() - _SETTINGS.keys():
        raise ValueError(f"unknown setting {min(unknown)!r}")
    for name in ("return", "undiscounted_return", "seconds", "decision_seconds", "simulations"):
        for value in record[name] if isinstance(record[name], list) else [record[name]]:
            if type(value) not in _NUMBER or not abs(value) < math.inf:
                raise ValueError(f"{name!r} must hold finite numbers, not {value!r:.60}")
    return record


def _check_format(stated: int) -> None:
    if stated != FORMAT:
        raise ValueError(
            f"the result format is {stated}, and this version reads format {FORMAT}; "
            "a newer format needs a newer mpomdp"
        )


def _check_types(values: dict[str, Any], kinds: dict[str, tuple[type, ...]]) -> None:
    for name, allowed in kinds.items():
        if name not in values:
            raise ValueError(f"{name!r} is missing")
        if type(values[name]) not in allowed:
            raise ValueError(f"{name!r} has the wrong type: {values[name]!r:.60}")


class ResultWriter:
    """The only writer of a result file, for as long as it is open."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._name = os.fspath(path)
        target = Path(path).resolve()
        if target.exists() and not target.is_file():
            raise ValueError(f"{path} is not a regular file")
        if not target.parent.is_dir():
            raise ValueError(f"cannot write {path}: there is no folder {target.parent}")
        with contextlib.ExitStack() as stack:
            # The system releases this lock when its holder dies, however it dies.
            lock = filelock.FileLock(target.with_name(f".{target.name}.lock"), timeout=0)
            try:
                stack.enter_context(lock)
            except filelock.Timeout:
                raise ValueError(f"another run is writing to {path}") from None
            contents = read_results(path) if target.exists() else Contents([], 0, True)
            if not contents.is_utf8:
                raise ValueError(f"{path} is not in UTF-8; save it as UTF-8 to add to it")
            self.records = contents.records
            self._file = stack.enter_context(open(target, "a+b", buffering=0))
            self._mend(contents.torn_bytes)
            stack.callback(os.fsync, self._file.fileno())
            self._resources = stack.pop_all()
        self._synced = time.monotonic()

    def close(self) -> None:
        self._resources.close()

    def append(self, record: Record) -> None:
        self._write(json.dumps(record).encode() + b"\n")
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def _mend(self, torn_bytes: int) -> None:
        size = self._file.seek(0, os.SEEK_END) - torn_bytes
        if torn_bytes:
            self._file.truncate(size)
        self._file.seek(max(size - 1, 0))
        if self._file.read(1) not in (b"", b"\n"):
            self._write(b"\n")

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

"""Reading result files."""

import contextlib
import functools
import gzip
import io
import json
import os
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

from mpomdp_agents.studies.lines import Line, Parser, Record, could_begin_a_line, parse_record
from mpomdp_agents.studies.text import encoding_of

Parsed = TypeVar("Parsed")
_RETURN = ord("\r")
_GZIP_MARK = b"\x1f\x8b"
_MAX_LINE = 64 * 2**20


class Reader:
    """Raises ValueError unless every line, but for a torn last one, is one of ours."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = path
        # These are known once the file has been read.
        self.torn_bytes = 0  # of a last line that was cut off while it was written
        self.is_utf8, self.is_compressed = True, False

    def lines(self) -> Iterator[Line]:
        return self.parsed(Parser().parse)

    def parsed(self, parse: Callable[[bytes], Parsed]) -> Iterator[Parsed]:
        has_content = False
        for number, line in enumerate(self._texts(), 1):
            try:
                text = line.removeprefix(b"\xef\xbb\xbf")
                for part in text.split(b"\r") if _RETURN in text else (text,):
                    if part and not part.isspace():
                        yield parse(part)
                        has_content = True
            except ValueError as error:
                if not _is_torn(line, has_content):
                    raise ValueError(f"{self.path}, line {number}: {error}") from None
                self.torn_bytes = len(line)

    def _texts(self) -> Iterable[bytes]:
        with io.BufferedReader(io.FileIO(self.path), 2**20) as file:
            self.is_compressed = file.peek(2).startswith(_GZIP_MARK)
            try:
                yield from self._split(gzip.GzipFile(fileobj=file) if self.is_compressed else file)
            except (EOFError, gzip.BadGzipFile, zlib.error) as error:
                raise ValueError(f"{self.path} is a damaged gzip file: {error}") from None

    def _split(self, file: "io.BufferedReader[Any] | gzip.GzipFile") -> Iterable[bytes]:
        encoding = encoding_of(file.peek(4))
        self.is_utf8 = encoding == "utf-8-sig"
        if self.is_utf8:
            return iter(functools.partial(file.readline, _MAX_LINE), b"")
        return file.read().decode(encoding, "replace").encode().splitlines(keepends=True)


def _is_torn(line: bytes, after_records: bool) -> bool:
    if line.endswith((b"\n", b"\r")) or len(line) >= _MAX_LINE:
        return False
    written = line.rstrip(b"\0")  # After a power cut, a file can end in zeros.
    if not written:
        return after_records
    with contextlib.suppress(ValueError, RecursionError):
        json.loads(line.decode())
        return False  # It is whole, so its content is at fault.
    return could_begin_a_line(written)


class Contents(NamedTuple):
    records: list[Record]
    torn_bytes: int
    is_utf8: bool


def read_results(path: str | os.PathLike[str]) -> Contents:
    """The finished episodes, each as the dict that its line holds."""
    reader = Reader(path)
    records = [record for record in reader.parsed(parse_record) if record.get("error") is None]
    return Contents(records, reader.torn_bytes, reader.is_utf8)

"""From a file's bytes to its statements."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpomdp_envs.tabular.limits import MAX_BYTES, MAX_VALUES, FileError, check_size

MAX_LINES = 20_000_000
MAX_LINE_LENGTH = 2**25  # for one with a colon
MAX_RATIO, _ANY_RATIO = 100, 64 * 2**20  # of compression, in a file that unfolds to more bytes

HEADER_KEYWORDS = ("agents", "discount", "values", "states", "actions", "observations")
START_KEYWORDS = ("start", "start include", "start exclude")
ENTRY_KEYWORDS = ("t", "o", "r")
_KEYWORDS = frozenset(HEADER_KEYWORDS + START_KEYWORDS + ENTRY_KEYWORDS)

# Cassandra's format ignores line ends, so a statement may begin after any complete one.
_ANY_KEYWORD = "|".join(sorted(_KEYWORDS)).replace(" ", r"\s+")
_LATER_STATEMENT = re.compile(rf"(?<=[^:\s])\s+(?=(?:{_ANY_KEYWORD})\s*:)", re.IGNORECASE)
_COMMENT, _FILLED, _SPACE = re.compile("#.*"), re.compile(r"\S.*"), re.compile(r"[^\S ]")
_CHUNK, _MAX_PIECES = 2**20, 100
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = {"\ufeff": "", "\u200b": "", "\x1a": "", "\u2212": "-"}


class Statement(NamedTuple):
    """A keyword and what follows its colon. `text` keeps its line ends, for exact errors."""

    keyword: str
    text: str
    line: int


def read_text(path: Path) -> str:
    """The file's text, whatever its compression and encoding, with plain line ends."""
    with path.open("rb") as file:
        try:
            is_gzipped = file.peek(2).startswith(b"\x1f\x8b")
            source = gzip.GzipFile(fileobj=file) if is_gzipped else file
            text = _decode(
                _read_within_limits(source, path.stat().st_size if is_gzipped else MAX_BYTES)
            )
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise FileError(f"the gzip data is damaged: {error}") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise FileError("this is not a text file", text.count("\n", 0, text.index("\0")) + 1)
    for character, plain in _TYPOGRAPHY.items():
        text = text.replace(character, plain)
    return text


def _read_within_limits(file: Any, packed_size: int) -> bytes:
    """A small gzipped file can unfold to far more, so this stops as soon as it has too much."""
    chunks, size, feeds, returns = [], 0, 0, 0
    while chunk := file.read(_CHUNK):
        chunks.append(chunk)
        size, feeds, returns = (
            size + len(chunk),
            feeds + chunk.count(b"\n"),
            returns + chunk.count(b"\r"),
        )
        if size > MAX_BYTES:
            raise FileError(f"the file is larger than the limit of {MAX_BYTES // 2**20} MiB")
        if size > max(MAX_RATIO * packed_size, _ANY_RATIO):
            raise FileError(
                f"the file unfolds to over {_ANY_RATIO // 2**20} MiB, and to more than the limit "
                f"of {MAX_RATIO} times its size; if it is a real model, decompress it first"
            )
        if max(feeds, returns) > MAX_LINES:
            raise FileError(f"the file has more lines than the limit of {MAX_LINES:,}")
    return b"".join(chunks)


def _decode(data: bytes) -> str:
    wide = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    even, odd = data[0:200:2].count(0), data[1:200:2].count(0)
    if wide is None and max(even, odd) > min(len(data), 200) // 4:
        wide = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return data.decode(wide or "utf-8")
    except UnicodeDecodeError as error:
        if wide:
            raise FileError(f"the file is not valid {wide.upper()}: {error.reason}") from None
        # The code page cannot change the model: it spells only comments and names.
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")


def statements(text: str) -> Iterator[Statement]:
    """Split the text at its keywords, and drop the comments."""
    text = "".join(_COMMENT.sub("", part) for part in _whole_lines(text)) if "#" in text else text
    _check_entry_counts(text)
    keyword, first_line = "", 0
    body: list[str] = []
    line_bound = False  # as `.dpomdp` is, where `T: L R : ...` has an action named R
    for number, lines in split_at_colons(text, 1):
        whole = line_bound or lines.count(":") < 2
        for piece in (lines,) if whole else _LATER_STATEMENT.split(lines):
            head, colon, rest = piece.partition(":")
            word = " ".join(head.lower().split(None, 2)) if colon else ""
            if word in _KEYWORDS:
                if keyword:
                    yield Statement(keyword, "\n".join(body), first_line)
                keyword, first_line, body = word, number, [rest]
                line_bound |= word == "agents"
            elif colon and keyword not in ENTRY_KEYWORDS:
                raise FileError(f"unknown keyword {head.strip()[:40]!r}", number)
            elif keyword:
                body.append(piece)
                if len(body) > _MAX_PIECES:  # It has too many colons, as its reader will say.
                    yield Statement(keyword, "\n".join(body), first_line)
            else:
                for line, found in filled_lines(piece, number):
                    cause = f"expected a keyword such as 'states:', not {found.strip()[:40]!r}"
                    raise FileError(cause, line)
    if keyword:
        yield Statement(keyword, "\n".join(body), first_line)


def split_at_colons(text: str, line: int) -> Iterator[tuple[int, str]]:
    """Each line that has a colon, and each whole run of lines between, after its line number."""
    done = 0
    while (colon := text.find(":", done)) >= 0:
        start, end = text.rfind("\n", 0, colon) + 1, text.find("\n", colon)
        end = len(text) if end < 0 else end
        if start > done:
            yield line, text[done : start - 1]
            line += text.count("\n", done, start)
        check_size("characters on a line with a colon", end - start, MAX_LINE_LENGTH, line)
        yield line, text[start:end].rstrip()
        done, line = end + 1, line + 1
    if done < len(text):
        yield line, text[done:]


def filled_lines(text: str, line: int) -> Iterator[tuple[int, str]]:
    """Those that are not blank, after their line numbers."""
    done = 0
    for found in _FILLED.finditer(text):
        line, done = line + text.count("\n", done, found.start()), found.end()
        yield line, found[0]


def count_words(text: str) -> int:
    """Without the memory and the time that a list of them would take."""
    if len(text) <= _CHUNK:
        return len(text.split())
    count = 0
    for start in range(0, len(text), _CHUNK):
        chunk = (text[start - 1] if start else " ") + text[start : start + _CHUNK]
        if not chunk.isascii():
            chunk = _SPACE.sub(" ", chunk)
        filled = np.frombuffer(chunk.encode(), np.uint8) > ord(" ")
        count += int(np.count_nonzero(filled[1:] > filled[:-1]))
    return count


def _whole_lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        yield text[start:end]
        start = end


def _check_entry_counts(text: str) -> None:
    """Each entry stores a value, and counting them is far quicker than reading them."""
    if len(text) > 3 * MAX_VALUES:
        for letter in "TOR":
            count = sum(text.count(f"\n{letter}{gap}:") for gap in ("", " "))
            check_size(f"{letter} entries", count, MAX_VALUES)

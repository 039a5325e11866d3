"""From a file's bytes to its statements."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mpomdp_envs.tabular.limits import MAX_BYTES, FileError

HEADER_KEYWORDS = ("agents", "discount", "values", "states", "actions", "observations")
START_KEYWORDS = ("start", "start include", "start exclude")
ENTRY_KEYWORDS = ("t", "o", "r")
_KEYWORDS = frozenset(HEADER_KEYWORDS + START_KEYWORDS + ENTRY_KEYWORDS)

# Cassandra's format ignores line ends, so a statement may begin after any complete one.
_ANY_KEYWORD = "|".join(sorted(_KEYWORDS)).replace(" ", r"\s+")
_LATER_STATEMENT = re.compile(rf"(?<=[^:\s])\s+(?=(?:{_ANY_KEYWORD})\s*:)", re.IGNORECASE)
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
        data = file.read(MAX_BYTES + 1)
    if data.startswith(b"\x1f\x8b") and len(data) <= MAX_BYTES:
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise FileError(f"the gzip data is damaged: {error}") from None
    if len(data) > MAX_BYTES:
        raise FileError(f"the file is larger than the limit of {MAX_BYTES // 2**20} MiB")
    text = _decode(data).replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise FileError("this is not a text file", text.count("\n", 0, text.index("\0")) + 1)
    for character, plain in _TYPOGRAPHY.items():
        text = text.replace(character, plain)
    return text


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
    keyword, first_line = "", 0
    body: list[str] = []
    line_bound = False  # as `.dpomdp` is, where `T: L R : ...` has an action named R
    for number, line in enumerate(io.StringIO(text), 1):
        line = line.partition("#")[0].rstrip()
        whole = line_bound or ":" not in line
        for piece in (line,) if whole else _LATER_STATEMENT.split(line):
            head, colon, rest = piece.partition(":")
            word = " ".join(head.lower().split()) if colon else ""
            if word in _KEYWORDS:
                if keyword:
                    yield Statement(keyword, "\n".join(body), first_line)
                keyword, first_line, body = word, number, [rest]
                line_bound |= word == "agents"
            elif colon and keyword not in ENTRY_KEYWORDS:
                raise FileError(f"unknown keyword {head.strip()[:40]!r}", number)
            elif keyword:
                body.append(piece)
            elif piece.strip():
                raise FileError(
                    f"expected a keyword such as 'states:', not {piece.strip()[:40]!r}", number
                )
    if keyword:
        yield Statement(keyword, "\n".join(body), first_line)

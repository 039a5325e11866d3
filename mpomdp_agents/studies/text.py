"""Reading users' text files, and showing users' text safely."""

import codecs
import json
import re
import unicodedata
from typing import Any

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BIDIRECTIONAL_CONTROLS = set(map(chr, [*range(0x202A, 0x202F), *range(0x2066, 0x206A)]))
_REFERENCE = re.compile(r"([^\W\d][\w.]*|.+\.py):[^\W\d][\w.]*")


def is_reference(text: str) -> bool:
    """Whether it has the form module:name or file.py:name."""
    return _REFERENCE.fullmatch(text) is not None


def encoding_of(start: bytes) -> str:
    return next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")


def printable(text: str) -> str:
    """On one line, with nothing that a terminal would take as a command."""
    if text.isprintable():
        return text
    return "".join(
        character.encode("unicode_escape").decode()
        if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")
        or character in _BIDIRECTIONAL_CONTROLS
        else character
        for character in text
    )


def one_line(message: object) -> str:
    return printable(" ".join(str(message).split()))


def show(value: Any) -> str:
    """A setting's value, as a study file or the command would spell it."""
    if value is None:
        return "default"
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))

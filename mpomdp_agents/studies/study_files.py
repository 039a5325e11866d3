"""Finding and reading study files."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from mpomdp_agents.studies.text import encoding_of

_MAX_BYTES = 2**20
# What web pages and word processors put in place of TOML's characters.
_LOOK_ALIKES = {
    **dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " "),
    **dict.fromkeys([0x200B, 0x2060, 0xFEFF], ""),
    0x2212: "-",
}
_QUOTED = re.compile(
    r"""("{3}(?:\\.|[^\\])*?"{3,5}|'{3}.*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*"""
    r"|[\u201c\u2018][^\n\u201c\u201d\u2018\u2019]*[\u201d\u2019])",
    re.DOTALL,
)


def ready_studies() -> dict[str, Path]:
    paths = Path(__file__).with_name("ready").glob("*.toml")
    return dict(sorted((path.stem, path) for path in paths))


def find_study(name: str | os.PathLike[str]) -> Path:
    path, ready = Path(name), ready_studies()
    if os.fspath(name) in ready and not path.is_file():
        return ready[os.fspath(name)]
    if not path.exists():
        raise ValueError(
            f"there is no study file {os.fspath(name)!r}; the ready studies are {', '.join(ready)}"
        )
    return path


def read_study(path: Path) -> dict[str, Any]:
    with open(path, "rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise ValueError(f"{path} is over 1 MB, which is too large for a study file")
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: not UTF-8; save the file as UTF-8") from None
    if "\0" in text:
        raise ValueError(f"{path} is not UTF-8 text; save the file as UTF-8")
    try:
        return tomllib.loads(_as_typed(text.replace("\r\n", "\n").replace("\r", "\n")))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None


def _as_typed(text: str) -> str:
    """Strings and comments stay as they are."""
    if text.isascii():
        return text
    parts = _QUOTED.split(text)
    parts[::2] = [part.translate(_LOOK_ALIKES) for part in parts[::2]]
    parts[1::2] = [part if part[0].isascii() else f'"{part[1:-1]}"' for part in parts[1::2]]
    return "".join(parts)
